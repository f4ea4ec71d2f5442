"""Numbers as people and spreadsheets write them."""

import math
import re
import unicodedata
from collections.abc import Sequence

import numpy as np

_MISSING = {
    "",
    "na",
    "n/a",
    "n.a.",
    "#n/a",
    "<na>",
    "nan",
    "null",
    "none",
    "-",
    "--",
    "–",
    "—",
    "?",
    ".",
}
_NUMBER = {
    point: re.compile(
        rf"[+-]?(?:(?:\d+|[1-9]\d{{0,2}}(?:[{group}]\d{{2,3}})*[{group}]\d{{3}})(?:[{point}]\d*)?|[{point}]\d+)(?:e[+-]?\d+)?"
    )
    for point, group in ((".", ", '"), (",", ". '"))
}
_DECORATION = re.compile(r"""^(?:'|=")|"$| ?[$€£¥%] ?""")


def plain(cell: str) -> str:
    """Without currency signs, typographic signs and spaces, and accountants' parentheses."""
    text = unicodedata.normalize("NFKC", cell).strip().lower().replace("\u200b", "")
    text = _DECORATION.sub("", text).replace("\u2212", "-").replace("\u2019", "'")
    text = re.sub(r"^\u2013(?=\d)", "-", text)
    return re.sub(r"^\((.+)\)$|^(\d.*)-$", r"-\1\2", text)


def is_missing(cell: str) -> bool:
    return cell.strip().lower() in _MISSING


def readings(cell: str) -> dict[str, float]:
    """The cell's value under each decimal mark that makes it a number."""
    text = plain(cell)
    return {
        point: float(re.sub(rf"[^\d{point}e+-]", "", text).replace(point, "."))
        for point, pattern in _NUMBER.items()
        if pattern.fullmatch(text)
    }


def is_number(cell: str) -> bool:
    return bool(readings(cell)) or cell.strip().lower().lstrip("+-") in ("inf", "infinity")


def marks(cells: Sequence[str]) -> set[str]:
    """The decimal mark that the first telling cell shows, if there is one."""
    for cell in cells:
        if ("." in cell or "," in cell) and len(found := readings(cell)) == 1:
            return set(found)
    return set()


class BadCell(ValueError):
    def __init__(self, index: int, problem: str) -> None:
        super().__init__(problem)
        self.index = index


def parse(cells: Sequence[str], point: str | None) -> np.ndarray:
    """A column's values, with NaN where one is missing."""
    if point is not None:
        joined = "".join(cells)
        if not any(sign in joined for sign in ("_", "," if point == "." else ".")):
            try:
                values = np.array([cell.replace(",", ".") or "nan" for cell in cells], np.float64)
            except ValueError:
                pass
            else:
                if not np.isinf(values).any():
                    return values
    return np.array([_value(index, cell, point) for index, cell in enumerate(cells)], np.float64)


def _value(index: int, cell: str, point: str | None) -> float:
    if is_missing(cell):
        return math.nan
    found = readings(cell)
    if not found or any(map(math.isinf, found.values())):
        raise BadCell(index, f"{cell!r} is not a finite number; correct it, or --ignore the column")
    if point is None and len(set(found.values())) > 1:
        either = " or ".join(f"{value:g}" for value in found.values())
        raise BadCell(index, f"{cell!r} could be {either}; say which with --decimal")
    if point is not None and point not in found:
        raise BadCell(index, f"{cell!r} does not use the decimal mark {point!r} of the rest")
    return found[point or next(iter(found))]
