"""Cells, which take one step of a field: the base class, and a file for each model's equation."""
