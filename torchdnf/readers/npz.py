"""Named arrays from ``.npz`` files."""

import warnings
import zipfile
from collections.abc import Collection, Sequence
from pathlib import Path
from typing import Any

import numpy as np
from numpy.typing import NDArray

from torchdnf.core import checks

Paths = str | Path | list[str | Path]


def archives(paths: Paths) -> list[Path]:
    """The files that are named, and the ``.npz`` files in the folders that are."""
    found: list[Path] = []
    for each in paths if isinstance(paths, list) else [paths]:
        given = Path(each).expanduser()
        if not given.exists():
            raise FileNotFoundError(f"{given} does not exist")
        files = [given] if given.is_file() else sorted(filter(_is_archive, given.iterdir()))
        if not files:
            raise ValueError(f"{given} holds no .npz file")
        found += files
    if not found:
        raise ValueError("path names no file")
    return found


def named_arrays(
    file: Path, names: Sequence[str], optional: Collection[str] = ()
) -> dict[str, NDArray[Any]]:
    """Arrays of real numbers. Those that are ``optional`` may be absent."""
    if not zipfile.is_zipfile(file):
        raise ValueError(f"{file} is truncated, or not an .npz file")
    with np.load(file) as archive:
        if missing := [name for name in names if name not in archive and name not in optional]:
            raise ValueError(f"{file} has no array {missing[0]!r}, only {sorted(archive)}")
        try:
            arrays = {name: np.asarray(archive[name]) for name in names if name in archive}
        except Exception as error:  # numpy, zipfile and zlib each have their own
            raise ValueError(
                f"{file} is damaged, or holds Python objects. For sequences of different lengths, "
                f"write one file for each"
            ) from error
    for name, array in arrays.items():
        if array.dtype.kind not in "biuf":
            raise ValueError(f"{name} in {file} must hold real numbers, got {array.dtype}")
    return arrays


def in_cells(
    positions: NDArray[Any], cell_size: float | Sequence[float], origin: float | Sequence[float]
) -> NDArray[Any]:
    """From ``(..., ndim)`` positions that are ``origin + cell_size * cells``."""
    sizes = np.atleast_1d(cell_size).astype(float)
    origins = np.atleast_1d(origin).astype(float)
    ndim = positions.shape[-1]
    if len(sizes) not in (1, ndim) or len(origins) not in (1, ndim):
        raise ValueError(f"cell_size and origin need one value, or one for each of {ndim} axes")
    for size in sizes:
        checks.positive("cell_size", size)
    return (positions - origins) / sizes


def warn_of_placeholders(file: Path, positions: NDArray[Any]) -> None:
    """Many tools write (0, 0) or (-1, -1) for a label that is missing."""
    if positions.shape[-1] < 2:  # on a line, 0 is too ordinary a place
        return
    known = positions[~np.isnan(positions).any(-1)]
    places, counts = np.unique(known, axis=0, return_counts=True)
    is_code = (places == places[:, :1]).all(1) & (places[:, 0] <= 0) & (places[:, 0] % 1 == 0)
    usual = np.median(counts[~is_code]) if not is_code.all() else 1
    for place, count in zip(places[is_code], counts[is_code], strict=True):
        if count >= 3 * usual:
            warnings.warn(
                f"{count} of the {len(known)} labels in {file} are exactly "
                f"({', '.join(f'{value:g}' for value in place)}), and would be trained on. If that "
                f"stands for a part that is hidden, write NaN",
                stacklevel=3,
            )


def _is_archive(path: Path) -> bool:
    return path.suffix.lower() == ".npz" and not path.name.startswith(".")
