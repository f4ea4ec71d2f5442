"""Where the table is in a text file: its delimiter, its header and its rows."""

import csv
import io
import itertools
import re
from collections import Counter
from collections.abc import Iterator
from typing import NamedTuple

from torchdnf.readers import numbers

_SAMPLE = 200
_SUMMARY = re.compile(r"(grand )?(totals?|sum|mean|average):?", re.IGNORECASE)


class Row(NamedTuple):
    line: int
    cells: list[str]

    @property
    def filled(self) -> list[str]:
        return [cell for cell in self.cells if cell]


class Layout(NamedTuple):
    """``names`` is empty without a header. ``skipped`` are the titles, notes and totals."""

    delimiter: str
    names: list[str]
    rows: list[Row]
    skipped: list[Row]


def find_table(text: str, delimiter: str | None, header: bool | None) -> Layout:
    if hint := re.match(r'"?sep=(.)"?(?=[\r\n])', text):
        text, delimiter = text[hint.end() :], delimiter or hint[1]
    delimiter = delimiter or max("\t;|, ", key=lambda mark: _fit(text, mark))
    rows = list(_rows(text, delimiter))
    sample = rows[max(1, len(rows) // 4) :: 1 + len(rows) // _SAMPLE] or rows
    width = max((len(row.cells) for row in sample), default=0)
    numeric = [k for k in range(width) if mostly_numbers([_cell(row, k) for row in sample])]
    if not numeric:
        raise ValueError("found no column of numbers")

    def is_data(row: Row) -> bool:
        known = [cell for k in numeric if not numbers.is_missing(cell := _cell(row, k))]
        is_title = 2 * len(row.cells) < width or (len(row.filled) == 1 and len(numeric) > 2)
        return 2 * sum(map(numbers.is_number, known)) >= max(1, len(known)) and not is_title

    start = next((index for index, row in enumerate(rows) if is_data(row)), 0)
    start = _with_blank_samples(rows, start, numeric)
    above, body = rows[:start], rows[start:]
    head = max(reversed(above), key=lambda row: len(set(row.filled)), default=None)
    if header is False or (head and len(set(head.filled)) < max(len(numeric) / 2, min(2, width))):
        head = None
    if head is None and (header or (header is None and _is_numeric_header(body, numeric))):
        head, *body = body
    if header is None and head is None and above and delimiter == "," and width == 2:
        _refuse_decimal_commas(body)
    skipped = [row for row in above if row is not head]

    def is_note(row: Row) -> bool:
        if head is not None and row.cells == head.cells:
            return True
        alone = width > 1 and len(row.filled) == 1 and not numbers.is_number(row.filled[0])
        return alone and (len(row.cells) == 1 or row.cells[0].startswith("#"))

    while body and (_SUMMARY.fullmatch(body[-1].filled[0]) or is_note(body[-1])):
        skipped.append(body.pop())
    skipped += filter(is_note, body)
    body = [row for row in body if not is_note(row)]
    return Layout(delimiter, head.cells if head else [], body, sorted(skipped))


def mostly_numbers(cells: list[str]) -> bool:
    known = [cell for cell in cells if not numbers.is_missing(cell)]
    known = known[:: 1 + len(known) // _SAMPLE]
    return 2 * sum(map(numbers.is_number, known)) >= max(1, len(known))


def _rows(text: str, delimiter: str, strict: bool = True) -> Iterator[Row]:
    reader = csv.reader(io.StringIO(text, newline=""), delimiter=delimiter, skipinitialspace=True)
    line = 1
    try:
        for cells in reader:
            # A quote that is never closed swallows the rest of the file without a word.
            if (
                strict
                and reader.line_num - line > 1
                and cells[-1].count(delimiter) > reader.line_num - line > 1
                and text.count('"') % 2
            ):
                raise csv.Error("a quote is never closed")
            if any(cells := [cell.strip() for cell in cells]):
                yield Row(line, cells)
            line = reader.line_num + 1
    except csv.Error as error:
        if strict:
            raise ValueError(f"row {line}: {error}") from error


def _fit(text: str, delimiter: str) -> float:
    """High where rows have one width and their cells are numbers."""
    rows = list(itertools.islice(_rows(text[:500_000], delimiter, strict=False), _SAMPLE))
    if not rows:
        return 0.0
    width, alike = Counter(len(row.cells) for row in rows).most_common(1)[0]
    cells = [cell for row in rows for cell in row.cells[:50] if cell]
    clean = sum(numbers.is_number(cell) for cell in cells) / max(1, len(cells))
    return alike / len(rows) * (0.1 + clean) * (1 if width > 1 else 0.5)


def _cell(row: Row, column: int) -> str:
    return row.cells[column] if column < len(row.cells) else ""


def _with_blank_samples(rows: list[Row], start: int, numeric: list[int]) -> int:
    """Sparse rows between the header and the first full one are samples too."""
    while start > 1 and len(rows[start - 1].cells) == len(rows[start].cells):
        cells = [_cell(rows[start - 1], k) for k in numeric]
        if not all(numbers.is_missing(cell) or numbers.is_number(cell) for cell in cells):
            break
        if not any(map(numbers.is_number, cells)):
            break
        if not any(len(row.filled) >= len(numeric) for row in rows[: start - 1]):
            break
        start -= 1
    return start


def _is_numeric_header(rows: list[Row], numeric: list[int]) -> bool:
    """Whether the first row counts evenly, as years and wavelengths do, and the others do not."""

    def counts(row: Row) -> bool:
        cells = [cell for k in numeric if (cell := _cell(row, k))]
        if len(cells) < 2 or not all(cell.isdecimal() for cell in cells):
            return False
        steps = {int(b) - int(a) for a, b in itertools.pairwise(cells)}
        return len(steps) == 1 and (steps == {1} or (len(cells) > 2 and min(steps) > 0))

    if len(rows) < 3 or not counts(rows[0]) or counts(rows[1]):
        return False
    whole = all(_cell(row, numeric[-1]).isdecimal() for row in rows[1:_SAMPLE])
    if whole and int(_cell(rows[0], numeric[-1]) or 0) < 1000:
        raise ValueError(f"row {rows[0].line} could be a header or data; say which with --header")
    return True


def _refuse_decimal_commas(rows: list[Row]) -> None:
    if all(re.fullmatch(r"-?\d+(,\d+)?", ",".join(row.cells)) for row in rows):
        raise ValueError(
            f"row {rows[0].line}, column 1: {','.join(rows[0].cells)} could be one number or two; "
            f"say which with --delimiter ';' or --header no"
        )
