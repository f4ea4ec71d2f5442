"""Lateral sums as one matrix product for each axis."""
