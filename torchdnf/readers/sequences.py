"""Sequences of inputs and positions, from ``.npz`` files."""

import zipfile
from collections.abc import Sequence
from pathlib import Path
from typing import Any

import numpy as np
from numpy.typing import NDArray

Pair = tuple[NDArray[Any], NDArray[Any]]


def read_sequences(paths: Sequence[Path], inputs: str, positions: str) -> list[Pair]:
    """``(T, ...)`` inputs and ``(T, ndim)`` positions, from files and the files in folders."""
    found: list[Pair] = []
    for given in paths:
        if not given.exists():
            raise FileNotFoundError(f"{given} does not exist")
        files = [given] if given.is_file() else sorted(filter(_is_archive, given.iterdir()))
        if not files:
            raise ValueError(f"{given} holds no .npz file")
        for file in files:
            found += _sequences(file, inputs, positions)
            (x, where), (first_x, first_where) = found[-1], found[0]
            if (x.shape[1:], where.shape[1:]) != (first_x.shape[1:], first_where.shape[1:]):
                raise ValueError(
                    f"{file} has frames of {x.shape[1:]} and {where.shape[1]} axes, but the first "
                    f"file has {first_x.shape[1:]} and {first_where.shape[1]}"
                )
    return found


def _is_archive(path: Path) -> bool:
    return path.suffix.lower() == ".npz" and not path.name.startswith(".")


def _sequences(file: Path, inputs: str, positions: str) -> list[Pair]:
    x, where = _arrays(file, inputs, positions)
    where = where[:, None] if where.ndim == 1 else where
    if where.ndim == 2 and where.shape[1] > 3 and where.shape == x.shape[:2]:
        where = where[..., None]  # several sequences on one axis
    lead = where.shape[:-1]
    if where.ndim not in (2, 3) or not 1 <= where.shape[-1] <= 3 or x.shape[: len(lead)] != lead:
        raise ValueError(
            f"{file} needs {inputs} of (time, ...) with {positions} of (time, axes), or both with "
            f"an axis for sequences first, got {x.shape} and {where.shape}"
        )
    if x.size == 0:
        raise ValueError(f"{file} holds no frames")
    for name, wrong in ((inputs, np.isnan(x)), (positions, np.isinf(where))):
        if wrong.any():
            index = tuple(np.argwhere(wrong)[0].tolist())
            raise ValueError(f"{file} has a value that is not finite in {name}, at {index}")
    x = x[..., None] if x.shape == lead else x
    return list(zip(x, where, strict=True)) if where.ndim == 3 else [(x, where)]


def _arrays(file: Path, *names: str) -> list[NDArray[Any]]:
    if not zipfile.is_zipfile(file):
        raise ValueError(f"{file} is truncated, or not an .npz file")
    with np.load(file) as archive:
        if missing := [name for name in names if name not in archive]:
            raise ValueError(f"{file} has no array {missing[0]!r}, only {sorted(archive)}")
        try:
            arrays = [np.asarray(archive[name]) for name in names]
        except Exception as error:  # numpy, zipfile and zlib each have their own
            raise ValueError(
                f"{file} is damaged, or holds Python objects. For sequences of different lengths, "
                f"write one file for each"
            ) from error
    for name, array in zip(names, arrays, strict=True):
        if array.dtype.kind not in "biuf":
            raise ValueError(f"{name} in {file} must hold real numbers, got {array.dtype}")
    return arrays
