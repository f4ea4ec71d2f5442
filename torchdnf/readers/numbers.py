"""Numbers as people and spreadsheets write them."""

import math
import re
import unicodedata
from collections.abc import Iterable, Sequence

import numpy as np

_MARKS = "NA N/A n.a. #N/A <NA> NaN -NaN NaT NULL None nil n.d. missing \\N - -- --- – — ? . .. :"
_ERRORS = "#DIV/0! #VALUE! #REF! #NAME? #NUM! #NULL! #WERT! #NV #ZAHL!"  # of spreadsheets
SPELLINGS = [
    "",
    *{f(m) for m in f"{_MARKS} {_ERRORS}".split() for f in (str, str.lower, str.upper)},
]
_MISSING = {mark.lower() for mark in SPELLINGS}
_BOOLEANS = {"true": 1.0, "false": 0.0}
# For each decimal mark. Digits may be grouped in threes, or as in India.
_NUMBER = {
    point: re.compile(
        rf"[+-]?(?:(?:\d+|[1-9]\d{{0,2}}(?:[{group}]\d{{2,3}})*[{group}]\d{{3}})(?:[{point}]\d*)?|[{point}]\d+)(?:e[+-]?\d+)?"
    )
    for point, group in ((".", ", '"), (",", ". '"))
}
_SIMPLE = re.compile(r"-?\d+(\.\d+)?").fullmatch
_DECORATION = re.compile(r"""^(?:'|=")|"$| ?[$€£¥%] ?""")


def plain(cell: str) -> str:
    """Without currency signs, typographic signs and spaces, and accountants' parentheses."""
    text = unicodedata.normalize("NFKC", cell).strip().lower().replace("\u200b", "")
    text = _DECORATION.sub("", text).replace("\u2212", "-").replace("\u2019", "'")
    text = re.sub(r"^\u2013(?=\d)", "-", text)
    return re.sub(r"^\((.+)\)$|^(\d.*)-$", r"-\1\2", text)


def is_missing(cell: str) -> bool:
    return cell.strip().lower() in _MISSING


def classes_among(cells: Iterable[str]) -> set[str]:
    """Those that are not missing. Beside other words, NA and None are classes like them."""
    distinct = set(cells)
    known = {cell for cell in distinct if not is_missing(cell)}
    if all(map(is_number, known)):
        return known
    return known | {cell for cell in distinct if cell.lower() in ("na", "none", "nil")}


def readings(cell: str) -> dict[str, float]:
    """The cell's value under each decimal mark that makes it a number."""
    text = plain(cell)
    if text in _BOOLEANS:
        return dict.fromkeys(".,", _BOOLEANS[text])
    return {
        point: float(re.sub(rf"[^\d{point}e+-]", "", text).replace(point, "."))
        for point, pattern in _NUMBER.items()
        if pattern.fullmatch(text)
    }


def is_number(cell: str) -> bool:
    if _SIMPLE(cell) or readings(cell):
        return True
    return cell.strip().lower().lstrip("+-") in ("inf", "infinity")


def are_most(cells: Sequence[str]) -> bool:
    known = [cell for cell in cells if not is_missing(cell)]
    return 2 * sum(map(is_number, known)) >= max(1, len(known))


def guess(cell: str) -> float:
    return min(readings(cell).values(), key=abs, default=math.nan)


def marks(cells: Sequence[str]) -> set[str]:
    """The decimal mark that the first telling cell shows, if there is one."""
    for cell in cells:
        if "." in cell or "," in cell:
            found = readings(cell)
            if len(found) == 1:
                return set(found)
    return set()


def parse_all(cells: Sequence[str], point: str | None) -> tuple[np.ndarray, dict[int, str]]:
    """The values, with NaN for a missing one, and what is wrong with those that are no number."""
    values = np.full(len(cells), np.nan)
    faults = {}
    simple = re.compile(rf"-?\d{{1,99}}([{point}]\d+)?" if point else r"-?\d{1,99}").fullmatch
    for index, cell in enumerate(cells):
        try:
            values[index] = float(cell.replace(",", ".")) if simple(cell) else value(cell, point)
        except ValueError as error:
            faults[index] = str(error)
    return values, faults


def value(cell: str, point: str | None) -> float:
    if is_missing(cell):
        return math.nan
    found = readings(cell)
    if not found or any(map(math.isinf, found.values())):
        raise ValueError(f"{cell!r} is not a finite number")
    if point is None and len(set(found.values())) > 1:
        either = " or ".join(f"{value:g}" for value in found.values())
        raise ValueError(f"{cell!r} could be {either}; say which with --decimal")
    if point is not None and point not in found:
        raise ValueError(f"{cell!r} does not use the decimal mark {point!r} of the rest")
    return found[point or next(iter(found))]
