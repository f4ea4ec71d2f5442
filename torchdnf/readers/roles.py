"""What a column is: a measurement, a name, a class, or something else."""

import re
from collections.abc import Sequence

import numpy as np
import pandas as pd

from torchdnf.readers import codes, numbers

_ID = re.compile(r"(?i:id|unnamed: 0(\.\d)?|.*[ _.-]id)|.*[a-z](Id|ID)")
# These are names of measurements too: NO is nitric oxide.
_NUMBERING = re.compile(r"(?i)index|#|row|key|(.*[ _.-])?(no|nr|num|number)\.?")
_LABEL = re.compile(r"(?i)label|class|target|category|species|group")
_DATE = re.compile(
    r"(?i)\d{1,4}([-/.])(\d\d?|\w{3})\1\d{1,4}([ T].*)?|\d\d?:\d\d(:\d\d.*)?"
    r"|(\d\d?\.? )?(jan|feb|mar|apr|may|jun|jul|aug|sep|oct|nov|dec)[a-z.]* (\d\d?,? )?\d{4}"
)
TEXT = "string[pyarrow]"
_WORD = "is not a finite number"


def is_named_as_text(name: str) -> bool:
    return bool(_LABEL.fullmatch(name) or (_ID.fullmatch(name) and "nnamed" not in name))


class Column:
    """``values`` has NaN for a cell that is no number. ``bad`` is the first, and its fault."""

    def __init__(
        self, cells: pd.Series, given: str | None, usual: str | None, missing: Sequence[str]
    ) -> None:
        words = [code for code in missing if not numbers.is_number(code)]
        if words and cells.dtype.kind not in "biuf":
            cells = cells.mask(_as_text(cells).isin(words))
        self._cells = cells
        self._words = 0
        self.bad: tuple[int, str] | None = None
        self._doubt = False  # its cells are numbers, but their decimal mark is unclear
        is_plain = cells.dtype.kind in "biuf"
        self.values = cells.to_numpy(float, na_value=np.nan) if is_plain else np.empty(0)
        if not is_plain or np.isinf(self.values).any():
            self._parse(given, usual)
        self.values = codes.without(self.values, missing)

    @property
    def has_numbers(self) -> bool:
        return not np.isnan(self.values).all()

    def text(self) -> list[str]:
        text = _as_text(self._cells)
        if 2 * text[:1000].nunique() > len(text[:1000]):
            return text.tolist()
        index, kinds = text.factorize()  # so that a label that repeats takes its memory once
        return kinds.to_numpy(object)[index].tolist()

    def role(self) -> str | None:
        """Why it is no measurement, or ``None``."""
        name = str(self._cells.name)
        values = self.values[:100]
        if self.bad or not (values % 1 > 0).any() or not np.nanmin(values) < np.nanmax(values):
            values = self.values  # its first rows do not settle it
        values = values[~np.isnan(values)]
        if not (self._words or len(values)):
            return "empty"
        if _LABEL.fullmatch(name):
            return "label"
        if _ID.fullmatch(name):
            return "identifier"
        if name.casefold() in ("date", "datetime", "timestamp"):  # spreadsheets save numbers
            return "date"
        if self._words > len(values) and not self._doubt:
            return self.text_role("category")
        if self.bad:
            return None if self._doubt else "partly text"
        if _numbers_the_rows(name, values):
            return "identifier"
        return "constant" if len(self.values) > 1 and values.min() == values.max() else None

    def text_role(self, few: str) -> str:
        some = _as_text(self._cells.iloc[:: 1 + len(self._cells) // 5000])
        distinct = sorted(numbers.classes_among(some.unique()))
        rows = len(some)
        if all(_DATE.fullmatch(cell) or numbers.is_missing(cell) for cell in distinct[:100]):
            return "date"
        if len(distinct) == rows or len(distinct) > max(8, 0.6 * rows):
            return "identifier"
        return few if few == "label" or 1 < len(distinct) <= 50 else "text"

    def _parse(self, given: str | None, usual: str | None) -> None:
        """Each distinct cell that pandas has left as text is read once."""
        some = _as_text(self._cells.iloc[:: 1 + len(self._cells) // 300])
        some = [cell for cell in some if not numbers.is_missing(cell)]
        if len(some) > 100 and not any(map(numbers.is_number, some)):  # words, to its end
            self.values = np.full(len(self._cells), np.nan)
            self._words = int(self._cells.count())
            first = int(self._cells.notna().argmax())
            self.bad = first, f"{self._cells.iloc[first]!r} {_WORD}"
            return
        cells = self._cells.astype(object)
        self.values = np.array([c if type(c) is float else np.nan for c in cells.tolist()], float)
        rest = np.flatnonzero(~np.isfinite(self.values) & cells.notna().to_numpy())
        index, found = pd.factorize(cells.iloc[rest].astype(str))
        distinct = [cell.strip() for cell in found.tolist()]
        point = given or next(iter(numbers.marks(distinct[:1000])), usual)
        if point == "":  # a table that shows no mark, and whose delimiter does not suggest a comma
            point = None if any("," in cell for cell in distinct) else "."
        values, faults = numbers.parse_all(distinct, point)
        self.values[rest] = values[index]
        if faults:
            self._words = int(np.isin(index, list(faults)).sum())
            self.bad = int(rest[index == min(faults)][0]), faults[min(faults)]
            self._doubt = not any(fault.endswith(_WORD) for fault in faults.values())


def _numbers_the_rows(name: str, values: np.ndarray) -> bool:
    """It counts from 0 or 1, or it is named like a number and mostly rises."""
    steps = np.diff(values)
    if len(values) > 4 and values[0] in (0, 1) and (steps == 1).all():
        return True
    if not _NUMBERING.fullmatch(name) or name == "NO":
        return False
    return bool((values % 1 == 0).all() and (steps > 0).sum() >= 0.7 * len(steps))


def _as_text(cells: pd.Series) -> pd.Series:
    text = cells.astype(TEXT).fillna("").str.strip()
    # Whole numbers become floats beside a blank.
    return text.str.removesuffix(".0") if cells.dtype.kind == "f" else text
