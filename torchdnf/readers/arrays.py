"""NumPy files."""

import os
from pathlib import Path

import numpy as np

from torchdnf.readers.dataset import Dataset, require_at_most

MOST_NUMBERS = 10**9


def open_npy(path: str | os.PathLike[str]) -> np.ndarray:
    """The numbers in an ``.npy`` file, memory-mapped."""
    try:
        array = np.lib.format.open_memmap(path, mode="r")
    except (ValueError, EOFError, SyntaxError) as error:
        raise ValueError(f"{path} is not a whole .npy file of numbers: {error}") from error
    if array.dtype.kind not in "biuf" or array.ndim == 0:
        raise ValueError(f"{path} must hold rows of real numbers, got {array.dtype} {array.shape}")
    return array


def read_array(path: Path) -> Dataset:
    """Rows of features, or a stack of gray images."""
    array = open_npy(path)
    require_at_most(path, array.size, MOST_NUMBERS, "numbers")
    if array.size == 0:
        raise ValueError(f"{path} is empty: its shape is {array.shape}")
    images = array.ndim == 3 or (array.ndim == 4 and array.shape[1] in (1, 3))
    shape = (1, *array.shape[1:])[-3:] if images else None
    return Dataset(array.reshape(len(array), -1), image_shape=shape)
