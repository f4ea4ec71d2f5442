"""Sequences of inputs and positions, from ``.npz`` files."""

from pathlib import Path
from typing import Any

import numpy as np
from numpy.typing import NDArray

from torchdnf.readers import npz

Pair = tuple[NDArray[Any], NDArray[Any]]


def read_sequences(paths: npz.Paths, inputs: str, positions: str) -> list[Pair]:
    """``(T, ...)`` inputs and ``(T, ndim)`` positions, from files and the files in folders."""
    found: list[Pair] = []
    for file in npz.archives(paths):
        found += _sequences(file, inputs, positions)
        (x, where), (first_x, first_where) = found[-1], found[0]
        if (x.shape[1:], where.shape[1:]) != (first_x.shape[1:], first_where.shape[1:]):
            raise ValueError(
                f"{file} has frames of {x.shape[1:]} and {where.shape[1]} axes, but the first "
                f"file has {first_x.shape[1:]} and {first_where.shape[1]}"
            )
    return found


def _sequences(file: Path, inputs: str, positions: str) -> list[Pair]:
    arrays = npz.named_arrays(file, [inputs, positions])
    x, where = arrays[inputs], arrays[positions]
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
