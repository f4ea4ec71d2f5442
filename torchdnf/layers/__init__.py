"""The layers that take any cell through its steps."""
