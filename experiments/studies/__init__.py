"""Our own measurements: on real data, and beside other methods."""
