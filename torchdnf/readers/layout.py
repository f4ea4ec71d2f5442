"""Where the table is in a text, from its first rows: its delimiter, first sample and header."""

import itertools
import re
from collections import Counter
from collections.abc import Sequence
from pathlib import Path
from typing import NamedTuple

import numpy as np
import pandas as pd

from torchdnf.readers import numbers
from torchdnf.readers.body import Numbered, Row, end_of_line, first_rows, samples_only

_SIGNS = 2_000_000  # in which the first rows are looked for


class TableLayout(NamedTuple):
    """A delimiter of a space is any blanks."""

    delimiter: str
    names: Row
    sample: list[Row]
    first_line: int
    notes: list[str]


class _Header(NamedTuple):
    """The rows of names, of which ``main`` has the most, and the index of the first sample."""

    main: Row
    levels: list[Row]
    start: int


class _Top:
    """The first rows of a text, and what the later of them show of the table.

    Attributes:
        lines: the number of each row's line.
        width: the usual number of cells.
        numeric: the columns that hold mostly numbers.
    """

    def __init__(self, text: str, mark: str) -> None:
        self.mark = mark
        numbered = first_rows(text, mark) or [(1, [""])]
        self.lines = [line for line, _ in numbered]
        self.rows = [row for _, row in numbered]
        later = self.rows[max(1, len(self.rows) // 4) :] or self.rows
        self.width = Counter(map(len, later)).most_common(1)[0][0]
        some = later[:: 1 + len(later) * self.width // 2_000]
        columns = itertools.zip_longest(*some, fillvalue="")
        self.numeric = [k for k, cells in enumerate(columns) if numbers.are_most(cells)]
        if not self.numeric:
            raise ValueError("found no column of numbers")

    def known(self, row: Row) -> Row:
        """Its cells in the numeric columns that are not missing."""
        return [row[k] for k in self.numeric if k < len(row) and not numbers.is_missing(row[k])]

    def is_filled(self, row: Row) -> bool:
        is_comment = row[0] in ("#", "%") or row[0].startswith(("# ", "% "))
        return numbers.are_most(self.known(row)) and not is_comment

    def is_sample(self, row: Row) -> bool:
        return 2 * len(row) >= self.width and self.is_filled(row)

    def is_remark(self, row: Row) -> bool:
        if row[0].startswith(("#", "%")) and not self.is_sample(row):
            return True
        if self.width == 1 or any(row[1:]) or numbers.is_number(row[0]):
            return False
        # A spreadsheet pads a remark with empty cells. A sample's name is shorter than a remark.
        return len(row) == 1 or bool(self.known(row[:1])) or bool(re.search(r": | .* ", row[0]))

    def names_in(self, row: Row) -> Row:
        """A comment names the columns only if it has a name for each."""
        if not re.match("[#%]" if self.mark == " " else "[#%] ", row[0]):
            return row
        names = [row[0].lstrip("#% "), *row[1:]]
        if names[0] == "":
            del names[0]
        return names if len(names) == self.width else []


def find_table(text: str, delimiter: str | None, header: bool | None, body: Path) -> TableLayout:
    """It writes the lines from the first sample on to ``body``, all empty but the samples."""
    if hint := re.match(r'"?sep=(.)"?(?=\n)', text):
        text = text[hint.end() :]
        delimiter = delimiter or hint[1]
    beginning = text[: end_of_line(text, _SIGNS)]
    mark = delimiter or max("\t;|, ", key=lambda mark: _fit(beginning[: _SIGNS // 8], mark))
    top = _Top(beginning, mark)
    first_numbers = _first_sample(top, header)
    head = _header(top, first_numbers, header)
    if head.start >= len(top.rows):
        raise ValueError("found no row of numbers")
    if header is None and not head.main and first_numbers > 0:
        _refuse_decimal_commas(top, head.start)

    def is_note(row: Row) -> bool:
        return row == head.main or row in head.levels or top.is_remark(row)

    skipped = _rows_above(top, first_numbers, head)
    first_line = top.lines[head.start]
    line_above = "#"
    if head.start > 0:
        number = top.lines[head.start - 1]
        line_above = beginning.split("\n", number)[number - 1]
    with body.open("w", encoding="utf-8", newline="") as file:
        file.writelines(samples_only(text, mark, first_line, line_above, is_note, skipped))

    notes = []
    if header is None and head.start > first_numbers:
        notes.append(f"Row {top.lines[first_numbers]} is taken for a header (see --header).")
    for line, row in sorted(skipped)[:10]:
        notes.append(f"Row {line} is not a sample: {' '.join(filter(None, row))[:60]}")
    if len(skipped) > 1:
        notes.append(f"In all, {len(skipped):,} rows are left out.")
    sample = [row for row in top.rows[head.start :] if top.is_sample(row)]
    return TableLayout(mark, _joined(head.levels), sample, first_line, notes)


def _fit(text: str, mark: str) -> float:
    """How well a delimiter fits: high where rows have one width and their cells are numbers."""
    rows = [row for _, row in first_rows(text, mark) if not row[0].startswith("# ")] or [[]]
    width, alike = Counter(map(len, rows)).most_common(1)[0]
    cells = [cell for row in rows for cell in row[:20] if cell]
    cells = cells[:: 1 + len(cells) // 400]
    clean = sum(map(numbers.is_number, cells)) / max(1, len(cells))
    return alike / len(rows) * (0.1 + clean) * (1 if width > 1 else 0.5)


def _first_sample(top: _Top, header: bool | None) -> int:
    """The index of its row. It may still turn out to be a header of numbers."""
    rows = top.rows
    start = next((index for index in range(len(rows)) if _may_be_first(top, index)), 0)

    # Short rows between a header and the first full one are samples too.
    early = start
    while early > 0 and len(rows[early - 1]) < top.width and top.is_filled(rows[early - 1]):
        early -= 1
    if early > 0 and len(top.names_in(rows[early - 1])) >= top.width:
        start = early

    # So is a row under the header that is all NA.
    while start > 1 and len(rows[start - 2]) == top.width and _is_all_na(top, rows[start - 1]):
        start -= 1

    # Numbers with words under them are the first of two rows of names.
    if start == 0 and len(rows) > 2 and header is not False:
        below = top.known(rows[1])
        if len(below) > 1 and not any(map(numbers.is_number, below)):
            return 2
    return start


def _may_be_first(top: _Top, index: int) -> bool:
    """A single number above all names is a title, such as a year."""
    row = top.rows[index]
    is_single = len(top.numeric) > 2 and sum(map(bool, row)) == 1
    is_title = is_single and all(len(top.known(above)) < 2 for above in top.rows[:index])
    return top.is_sample(row) and not is_title


def _is_all_na(top: _Top, row: Row) -> bool:
    has_word = any(row[k][:1].isalpha() for k in top.numeric if k < len(row))
    return has_word and not top.known(row)


def _header(top: _Top, start: int, header: bool | None) -> _Header:
    """The rows above ``start`` that name the columns, or else perhaps that row itself."""
    above = [top.names_in(row) for row in top.rows[:start]]
    fullest = max(reversed(above), key=lambda row: len(set(row) - {""}), default=[])
    levels = _levels(fullest, above)
    enough = max(len(top.numeric) / 2, min(2, top.width))
    if header is not False and len(set(_joined(levels)) - {""}) >= enough:
        return _Header(fullest, levels, start)
    if header is None:
        header = _is_header(top.rows[start:], top.numeric, top.lines[start])
    if header:
        return _Header(top.rows[start], _levels(top.rows[start], above), start + 1)
    return _Header([], [], start)


def _rows_above(top: _Top, start: int, head: _Header) -> Numbered:
    """Those before ``start`` that are no part of the header, such as a title."""
    numbered = zip(top.lines[:start], top.rows[:start], strict=True)
    return [(line, row) for line, row in numbered if top.names_in(row) not in head.levels]


def _refuse_decimal_commas(top: _Top, start: int) -> None:
    """Under one name, two columns of whole numbers may be one column with a decimal comma."""
    lines = [",".join(row) for row in top.rows[start:]]
    are_numbers = all(re.fullmatch(r"-?\d+(,\d+)?", line) for line in lines)
    if top.mark == "," and top.width == 2 and are_numbers:
        raise ValueError(
            f"row {top.lines[start]}, column 1: {lines[0]} could be one number or two; "
            f"say which with --delimiter ';' or --header no"
        )


def _levels(head: Row, above: list[Row]) -> list[Row]:
    """The rows of names: all that are full, or any if the names of the fullest repeat."""
    levels = [row for row in above if len(row) == len(head) and any(row[1:])]
    repeats = len(set(head) - {""}) < sum(map(bool, head))
    # The corner may be blank. But of two rows, the second might then hold units.
    first = 1 if len(levels) > 2 else 0
    are_full = all(all(row[first:]) and len(set(row)) > 1 for row in levels)
    return levels if len(levels) > 1 and (repeats or are_full) else [head]


def _joined(levels: list[Row]) -> Row:
    """A blank cell belongs to the name on its left, as in a spreadsheet's merged cells."""
    if len(levels) == 1:
        return levels[0]
    spread = [pd.Series([name or None for name in row]).ffill().fillna("") for row in levels]
    return [" ".join(names).strip() for names in zip(*spread, strict=True)]


def _is_header(rows: Sequence[Row], numeric: list[int], line: int) -> bool:
    """Whether the first row runs in order, as years and wavelengths do, and the others do not."""
    table = [[row[k] for k in numeric if k < len(row) and row[k]] for row in rows[:20]]
    first, *rest = [np.array([*map(numbers.guess, row)]) for row in table]

    def ordered(values: np.ndarray) -> bool:
        return len(values) > 1 and set(np.sign(np.diff(values))) in ({1}, {-1})

    def even(values: np.ndarray) -> bool:
        steps = np.diff(values)
        whole = (values % 1 == 0).all()
        enough = len(steps) > (1 if whole else 2) or (whole and (steps == 1).all())
        return ordered(values) and enough and steps[0] > 0 and np.allclose(steps, steps[0])

    if len(rest) < 2 or not ordered(first) or even(rest[0]):
        return False
    whole = [all(cell.isdecimal() for cell in row) for row in table]
    if not rows[0][0] and all(row[0] for row in rows[1:]):  # the blank corner of pandas and R
        return True
    if even(first) and all(whole) and first[-1] < 1000:
        raise ValueError(f"row {line} could be a header or data; say which with --header")
    unlike = len(first) > 7 or (len(first) > 3 and whole[0] and not any(whole[1:]))
    return even(first) or (unlike and not any(map(ordered, rest)))
