"""From a data file to a map, its assignments and a report."""
