"""NumPy files."""

import os
import zlib
from collections.abc import Sequence
from pathlib import Path
from zipfile import BadZipFile

import numpy as np

from torchdnf.readers.dataset import Dataset, require_at_most

MOST_NUMBERS = 10**9
_MOST_UNPACKED = 2 * 10**9


def open_npy(path: str | os.PathLike[str]) -> np.ndarray:
    """The numbers in an ``.npy`` file, memory-mapped."""
    try:
        array = np.lib.format.open_memmap(path, mode="r")
    except (ValueError, EOFError, SyntaxError) as error:
        raise ValueError(f"{path} is not a whole .npy file of numbers: {error}") from error
    return _real(path, array)


def _real(path: str | os.PathLike[str], array: np.ndarray) -> np.ndarray:
    if array.dtype.kind not in "biuf" or array.ndim == 0:
        raise ValueError(f"{path} must hold rows of real numbers, got {array.dtype} {array.shape}")
    return array


def read_archive(
    path: Path, chosen: Sequence[str] | None, label: str | None, as_images: bool = True
) -> Dataset:
    """An ``.npz`` file: its one array of samples, and a line of labels of the same length."""
    try:
        with np.load(path) as archive:
            size = sum(entry.file_size for entry in archive.zip.infolist())
            require_at_most("it", size, _MOST_UNPACKED, "bytes; save it as .npy")
            arrays = {name: archive[name] for name in archive}
    except (ValueError, EOFError, TypeError, MemoryError, BadZipFile, zlib.error) as error:
        raise ValueError(f"{path} cannot be read as an .npz file: {error}") from error
    name = _name_of_samples(path, arrays, chosen, label)
    data = _samples(path, _real(path, arrays[name]), as_images)
    count = len(data.values)
    lines = [
        n for n, array in arrays.items() if array.shape in ((count,), (count, 1)) and n != name
    ]
    if label is not None and label not in lines:
        raise ValueError(f"{path}: {label} must have one value for each of {count} samples")
    classes = [n for n in lines if arrays[n].dtype.kind != "f" or n in ("y", "target")]
    if not label and len(classes) == 1:
        label = classes[0]
    if label:
        data.label = label
        data.text = {label: arrays[label].ravel().astype(str).tolist()}
    data.notes.append(f"The samples are {name}, and the label {label or 'is none'} (see --label).")
    return data


def _name_of_samples(
    path: Path, arrays: dict[str, np.ndarray], chosen: Sequence[str] | None, label: str | None
) -> str:
    tables = chosen or [n for n, a in arrays.items() if a.ndim > 1 and a.dtype.kind in "biuf"]
    if len(tables) > 1 and not chosen:  # a single column beside the samples holds their labels
        tables = [name for name in tables if arrays[name].shape[1:] != (1,)]
    if len(tables) != 1 or tables[0] not in arrays or (label and label not in arrays):
        held = ", ".join(f"{name} {array.shape}" for name, array in arrays.items())
        raise ValueError(f"{path} holds {held}: name the samples with --columns, and see --label")
    return tables[0]


def read_array(path: Path, as_images: bool = True) -> Dataset:
    return _samples(path, open_npy(path), as_images)


def _samples(path: Path, array: np.ndarray, as_images: bool) -> Dataset:
    """Rows of features, or a stack of images.

    Images have their channels first. Without ``as_images``, numbers keep the order of the file.
    """
    require_at_most(path, array.size, MOST_NUMBERS, "numbers")
    if array.size == 0:
        raise ValueError(f"{path} is empty: its shape is {array.shape}")
    if as_images and array.ndim == 4 and array.shape[1] not in (1, 3) and array.shape[3] in (1, 3):
        array = np.moveaxis(array, 3, 1)
    images = array.ndim == 3 or (array.ndim == 4 and array.shape[1] in (1, 3))
    shape = (1, *array.shape[1:])[-3:] if images else None
    data = Dataset(array.reshape(len(array), -1), image_shape=shape)
    if array.ndim > 2 and not images:
        data.notes.append(f"Each sample of shape {array.shape[1:]} is read as one row of features.")
    return data
