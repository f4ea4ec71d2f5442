"""Sequences of inputs and positions, from ``.npz`` files."""

from pathlib import Path
from typing import Any, NamedTuple

import numpy as np
from numpy.typing import NDArray

from torchdnf.readers import npz

# The arrays of one sequence by their roles, each with time as its first axis.
Frames = dict[str, NDArray[Any]]


class SequenceFile(NamedTuple):
    """A file's sequences, and whether it has an axis for them, and an array of positions."""

    path: Path
    sequences: list[Frames]
    is_stacked: bool
    has_positions: bool


def read_sequences(
    paths: npz.Paths, names: dict[str, str], channels: int | None, stacked: bool
) -> list[SequenceFile]:
    """From files and the files in folders. A file with no positions gets NaN for them.

    Args:
        names: of the ``"inputs"`` and the ``"positions"``, and perhaps of a ``"velocity"`` and of
            ``"times"``.
        channels: the positions are ``(T, channels, ndim)``, and not ``(T, ndim)``.
        stacked: a file with only inputs has a first axis for sequences.
    """
    found = []
    sizes = dict[str, tuple[int, ...]]()
    for file in npz.archives(paths):
        stored = npz.named_arrays(file, list(names.values()), optional=[names["positions"]])
        arrays = {role: stored[name] for role, name in names.items() if name in stored}
        found.append(_checked(file, arrays, names, channels, stacked))
        own = {names[role]: found[-1].sequences[0][role].shape[1:] for role in arrays}
        if any(sizes.setdefault(name, size) != size for name, size in own.items()):
            raise ValueError(f"{file} has frames of {own}, but the first file has {sizes}")
    return found


def _stand_in(arrays: Frames, channels: int | None, stacked: bool) -> NDArray[Any]:
    """Unknown positions, in the shape that the other arrays call for."""
    timed = arrays.get("times", arrays["inputs"])
    if "times" in arrays:
        stacked = timed.shape[1:] not in ((), (1,))
    lead = timed.shape[:2] if stacked else timed.shape[:1]
    velocity = arrays.get("velocity")
    ndim = 1 if velocity is None or velocity.shape == lead else velocity.shape[-1]
    return np.full((*lead, *([channels] if channels else []), ndim), np.nan)


def _checked(
    file: Path, arrays: Frames, names: dict[str, str], channels: int | None, stacked: bool
) -> SequenceFile:
    has_positions = "positions" in arrays
    x = arrays["inputs"]
    each = (channels,) if channels else ()
    where = arrays["positions"] if has_positions else _stand_in(arrays, channels, stacked)
    has_axes = where.shape[-1 - len(each) : -1] == each and where.ndim > 1 + len(each)
    if not has_axes or (where.shape[-1] > 3 and where.shape == x.shape[: where.ndim]):
        where = where[..., None]  # a field with one axis
    lead = where.shape[: -1 - len(each)]
    fits = where.shape[len(lead) : -1] == each and x.shape[: len(lead)] == lead
    if not (fits and len(lead) in (1, 2) and 1 <= where.shape[-1] <= 3):
        form = f"(time, {channels}, axes)" if channels else "(time, axes)"
        advice = "" if channels or where.ndim < 3 else ". For several targets, set channels"
        raise ValueError(
            f"{file} needs {names['inputs']} of (time, ...) with {names['positions']} of {form}, "
            f"or both with an axis for sequences first, got {x.shape} and {where.shape}{advice}"
        )
    if x.size == 0:
        raise ValueError(f"{file} holds no frames")
    arrays = arrays | {"inputs": x[..., None] if x.shape == lead else x, "positions": where}
    forms = {"velocity": [where.shape, (*lead, where.shape[-1])], "times": [lead]}
    for role, array in arrays.items():
        if role in forms:
            arrays[role] = _in_form(array, forms[role], f"{names[role]} in {file}")
        _require_numbers(array, role, names[role], file)
    if "times" in arrays:
        back = arrays["times"][..., 1:] < arrays["times"][..., :-1]
        if back.any():
            index = tuple(np.argwhere(back)[0].tolist())
            raise ValueError(f"{names['times']} in {file} must not run backwards, as after {index}")
    npz.warn_of_placeholders(file, where)
    if len(lead) == 1:
        return SequenceFile(file, [arrays], is_stacked=False, has_positions=has_positions)
    sequences = [{role: array[row] for role, array in arrays.items()} for row in range(lead[0])]
    return SequenceFile(file, sequences, is_stacked=True, has_positions=has_positions)


def _require_numbers(array: NDArray[Any], role: str, name: str, file: Path) -> None:
    if role == "inputs":  # a logit may be infinite
        wrong = np.isnan(array)
    elif role == "positions":  # which are NaN where they are unknown
        wrong = np.isinf(array)
    else:
        wrong = ~np.isfinite(array)
    if wrong.any():
        index = tuple(np.argwhere(wrong)[0].tolist())
        raise ValueError(f"{file} has a value that is not finite in {name}, at {index}")


def _in_form(array: NDArray[Any], forms: list[tuple[int, ...]], what: str) -> NDArray[Any]:
    """A last axis of size 1 may be present or absent."""
    for form in forms:
        if form in (array.shape, (*array.shape, 1)) or array.shape == (*form, 1):
            return array.reshape(form)
    raise ValueError(
        f"{what} must be {' or '.join(map(str, dict.fromkeys(forms)))}, got {array.shape}"
    )
