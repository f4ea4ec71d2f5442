"""Cells, which take one step of a field, and the layers that run them over time."""
