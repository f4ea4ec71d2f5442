"""The compiled loops of learning. Importing a module from here imports numba."""
