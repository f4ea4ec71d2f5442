"""Numbers such as -9999, which stand for a missing value."""

import re
from collections.abc import Sequence

import numpy as np

from torchdnf.readers import numbers
from torchdnf.readers.dataset import Dataset

_MOST_CELLS = 2_000_000
_FAR = 5  # in ranges between the quartiles of the column's other values


def without(values: np.ndarray, codes: Sequence[str]) -> np.ndarray:
    """With NaN for those of the codes that are numbers."""
    wanted = np.array([numbers.guess(code) for code in codes if numbers.is_number(code)])
    if not len(wanted):
        return values
    wanted = wanted.astype(values.dtype) if values.dtype.kind == "f" else wanted
    return np.where(np.isin(values, wanted), np.nan, values)


def suspected(data: Dataset) -> list[str]:
    """A note for each value that repeats far outside the rest of its column."""
    found: dict[float, list[str]] = {}
    for number, column in enumerate(data.values[:: 1 + data.values.size // _MOST_CELLS].T):
        column = np.sort(column[~np.isnan(column)].astype(float))
        for ordered in (column, column[::-1]):
            if _starts_with_a_code(ordered):
                name = data.features[number] if data.features else f"feature {number}"
                found.setdefault(float(ordered[0]), []).append(name)
    commonest = sorted(found.items(), key=lambda item: -len(item[1]))[:3]
    return [
        f"Warning: {code:.10g} repeats far from the other values of {', '.join(names[:3])}"
        f"{' and others' if names[3:] else ''}. If it marks a missing value, give "
        f"--missing={code:.10g}."
        for code, names in commonest
    ]


def _starts_with_a_code(ordered: np.ndarray) -> bool:
    if len(ordered) < 7:
        return False
    rest = ordered[ordered != ordered[0]]
    is_nines = re.fullmatch(r"-9{2,}(\.\d*)?|9{3,}(\.\d*)?", f"{ordered[0]:.10g}")
    if len(rest) < 5 or not (is_nines or ordered[1] == ordered[0]):
        return False
    if is_nines and ordered[0] < 0 <= rest[0]:
        return True
    gap = abs(rest[0] - ordered[0])
    spread = abs(rest[len(rest) // 4] - rest[3 * len(rest) // 4])
    # A column of few levels, such as 0 and 1, has no spread by which to judge.
    return bool(spread > 0 and gap > _FAR * spread and gap > abs(rest[0] - rest[len(rest) // 2]))
