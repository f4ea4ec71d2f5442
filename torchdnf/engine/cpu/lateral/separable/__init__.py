"""Lateral sums as one matrix product for each axis.

``matrices`` plans those of rings and small sheets, and ``tiles`` is their compiled code.
``products`` takes fields of any size, and skips the rows and columns that are silent.
"""
