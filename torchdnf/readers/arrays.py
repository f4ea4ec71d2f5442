"""NumPy files."""

import os

import numpy as np


def open_npy(path: str | os.PathLike[str]) -> np.ndarray:
    """The numbers in an ``.npy`` file, memory-mapped."""
    try:
        array = np.lib.format.open_memmap(path, mode="r")
    except (ValueError, EOFError, SyntaxError) as error:
        raise ValueError(f"{path} is not a whole .npy file of numbers: {error}") from error
    if array.dtype.kind not in "biuf" or array.ndim == 0:
        raise ValueError(f"{path} must hold rows of real numbers, got {array.dtype} {array.shape}")
    return array
