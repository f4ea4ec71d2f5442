"""Where the table is in a text, from its first and last rows: its delimiter, header and body."""

import contextlib
import csv
import io
import itertools
import re
from collections import Counter
from collections.abc import Callable, Iterator, Sequence
from pathlib import Path
from typing import NamedTuple

import numpy as np
import pandas as pd

from torchdnf.readers import numbers

_ROWS = 200
_SIGNS = 2_000_000
_SUMMARY = re.compile(
    r"(?i)((grand |sub)?totals?|sums?|mean|average|avg|median|min(imum)?|max(imum)?|count"
    r"|var(iance)?|s\.?[de]\.?m?|std|st(d|andar[dt])?\.? ?(dev(iation)?|err(or)?))\.?:?"
)
_NAMES_TOO = re.compile(r"(?i)min|max|count|var|s[de]")
Row = list[str]
Numbered = list[tuple[int, Row]]
Test = Callable[[Row], bool]


class Layout(NamedTuple):
    """A delimiter of a space is any blanks."""

    delimiter: str
    names: Row
    sample: list[Row]
    first_line: int
    notes: list[str]


def find_table(text: str, delimiter: str | None, header: bool | None, body: Path) -> Layout:
    """It writes the lines from the first sample on to ``body``, all empty but the samples."""
    if hint := re.match(r'"?sep=(.)"?(?=\n)', text):
        text = text[hint.end() :]
        delimiter = delimiter or hint[1]
    top = text[: text.find("\n", _SIGNS) % (len(text) + 1)]
    mark = delimiter or max("\t;|, ", key=lambda mark: _fit(top[: _SIGNS // 8], mark))
    lines, rows = zip(*_rows(top, mark) or [(1, [""])], strict=True)
    later = rows[max(1, len(rows) // 4) :] or rows
    width = Counter(map(len, later)).most_common(1)[0][0]
    columns = itertools.zip_longest(*later[:: 1 + len(later) * width // 2_000], fillvalue="")
    if not (numeric := [k for k, cells in enumerate(columns) if numbers.are_most(cells)]):
        raise ValueError("found no column of numbers")

    def known(row: Row) -> Row:
        return [row[k] for k in numeric if k < len(row) and not numbers.is_missing(row[k])]

    def is_filled(row: Row) -> bool:
        remark = row[0] in ("#", "%") or row[0].startswith(("# ", "% "))
        return numbers.are_most(known(row)) and not remark

    def is_data(row: Row) -> bool:
        return 2 * len(row) >= width and is_filled(row)

    def starts(index: int) -> bool:
        lone = len(numeric) > 2 and sum(map(bool, rows[index])) == 1
        return is_data(rows[index]) and not (lone and all(len(known(r)) < 2 for r in rows[:index]))

    start = next(filter(starts, range(len(rows))), 0)
    early = start  # short rows between a header and the first full one are samples too
    while early and len(rows[early - 1]) < width and is_filled(rows[early - 1]):
        early -= 1
    start = early if early and len(_uncommented(rows[early - 1], mark, width)) >= width else start
    while start > 1 and len(rows[start - 2]) == width and not known(row := rows[start - 1]):
        if not any(cell[:1].isalpha() for k, cell in enumerate(row) if k in numeric):
            break
        start -= 1  # a first sample that is all NA
    below = known(rows[start + 1]) if start + 2 < len(rows) else []
    if len(below) > 1 and not any(map(numbers.is_number, below)) and header is not False:
        start += 2 * (start == 0)  # two rows of names, of which the first is numbers
    above = [_uncommented(row, mark, width) for row in rows[:start]]
    head = max(reversed(above), key=lambda row: len(set(row) - {""}), default=[])
    levels = _levels(head, above)
    if header is False or len(set(_joined(levels)) - {""}) < max(len(numeric) / 2, min(2, width)):
        head = []
        levels = []
    rows_above = zip(lines, rows, above, strict=False)
    skipped = [(line, row) for line, row, names in rows_above if names not in levels]
    notes = []
    if not head and (
        header or (header is None and _is_header(rows[start:], numeric, lines[start]))
    ):
        head = rows[start]
        start = start + 1
        levels = _levels(head, above)
        notes += [] if header else [f"Row {lines[start - 1]} is taken for a header (see --header)."]
    if start >= len(rows):
        raise ValueError("found no row of numbers")
    split = all(re.fullmatch(r"-?\d+(,\d+)?", ",".join(row)) for row in rows[start:])
    if header is None and not head and above and (mark, width) == (",", 2) and split:
        raise ValueError(
            f"row {lines[start]}, column 1: {','.join(rows[start])} could be one number or two; "
            f"say which with --delimiter ';' or --header no"
        )

    def is_note(row: Row) -> bool:
        # A spreadsheet pads a remark with empty cells. A sample's name is shorter than a remark.
        is_remark = len(row) == 1 or bool(known(row[:1])) or bool(re.search(r": | .* ", row[0]))
        lone = width > 1 and not any(row[1:]) and is_remark and not numbers.is_number(row[0])
        return (
            row == head
            or row in levels
            or lone
            or (row[0].startswith(("#", "%")) and not is_data(row))
        )

    own = top.split("\n", lines[start - 1])[lines[start - 1] - 1] if start else "#"
    with body.open("w", encoding="utf-8", newline="") as file:
        file.writelines(_pieces(text, mark, lines[start], own, is_note, skipped))
    notes += [
        f"Row {n} is not a sample: {' '.join(filter(None, r))[:60]}"
        for n, r in sorted(skipped)[:10]
    ]
    notes += [f"In all, {len(skipped):,} rows are left out."] if len(skipped) > 1 else []
    sample = [row for row in rows[start:] if is_data(row)]
    return Layout(mark, _joined(levels), sample, lines[start], notes)


def _end_of_samples(text: str, start: int, mark: str, is_note: Test, skipped: Numbered) -> int:
    """Below them there may be summaries, notes and blank rows."""
    end = len(text)
    above = len(skipped)
    while (cut := text.rfind("\n", start, end)) > 0 and text.count('"', cut, end) % 2 == 0:
        for _, row in _rows(text[cut:end], mark):
            word = next(filter(None, row))
            before = text[text.rfind("\n", 0, cut) + 1 : cut]
            # Max may be a name, and SD a state, unless another summary stands beside it.
            beside = len(skipped) > above or _SUMMARY.fullmatch(before.split(mark)[0].strip('" '))
            summary = _SUMMARY.fullmatch(word) and (beside or not _NAMES_TOO.fullmatch(word))
            if not (is_note(row) or summary):
                return end
            skipped.append((text.count("\n", 0, end) + 1, row))
        end = cut
    return end


def _pieces(
    text: str, mark: str, first: int, head: str, is_note: Test, skipped: Numbered
) -> Iterator[str]:
    """The text from line ``first`` on, in which each line that is no sample is empty."""
    start = 0
    for _ in range(first - 1):
        start = text.find("\n", start) + 1
    end = _end_of_samples(text, start, mark, is_note, skipped)
    line = first
    quotes = 0
    seen = start

    def kept(match: re.Match[str]) -> str:
        nonlocal seen, line, quotes
        upto = start + match.end()
        line = line + text.count("\n", seen, upto)
        quotes = quotes + text.count('"', seen, upto)
        seen = upto
        for _, row in _rows(match[0], mark):
            if quotes % 2 or not is_note(row):  # it may be a line within a cell
                return match[0]
            skipped.append((line, row))
        return "\n"

    # Only a line that is blank, a comment, the header again or one word is looked at in Python.
    marks = re.escape(" \t" if mark == " " else mark)
    blank = rf'[{marks} \t]++|(?:""[{marks}]?)++'
    word = rf'[^\n\d"{marks}][^\n"{marks}]*+'
    odd = re.compile(
        rf'\n(?:{blank}|"?[#%].*|{re.escape(head)}|(?:{word}|"[^\n"]*+")[{marks}]*+)(?=\n|\Z)'
    )
    while start < end:
        stop = min(end, text.find("\n", start + _SIGNS // 8) % (len(text) + 1))
        yield odd.sub(kept, text[start:stop])
        start = stop


def _rows(text: str, mark: str) -> Numbered:
    """The first that are not blank, each with the number of its line."""
    text = re.sub(r"(?m) +$", "", text.replace("\t", " ")) if mark == " " else text
    reader = csv.reader(io.StringIO(text), delimiter=mark, skipinitialspace=True)
    rows = Numbered()
    line = 1
    with contextlib.suppress(csv.Error):  # what is wrong is named when the body is read
        while len(rows) < _ROWS and (cells := next(reader, None)) is not None:
            if any(row := [cell.strip() for cell in cells]):
                rows.append((line, row))
            line = reader.line_num + 1
    return rows


def _fit(text: str, mark: str) -> float:
    """High where rows have one width and their cells are numbers."""
    rows = [row for _, row in _rows(text, mark) if not row[0].startswith("# ")] or [[]]
    width, alike = Counter(map(len, rows)).most_common(1)[0]
    cells = [cell for row in rows for cell in row[:20] if cell]
    cells = cells[:: 1 + len(cells) // 400]
    clean = sum(map(numbers.is_number, cells)) / max(1, len(cells))
    return alike / len(rows) * (0.1 + clean) * (1 if width > 1 else 0.5)


def _uncommented(row: Row, mark: str, width: int) -> Row:
    """A comment names the columns only if it has a name for each."""
    if not re.match("[#%]" if mark == " " else "[#%] ", row[0]):
        return row
    names = [row[0].lstrip("#% "), *row[1:]]
    names = names[not names[0] :]
    return names if len(names) == width else []


def _levels(head: Row, above: list[Row]) -> list[Row]:
    """The rows of names: all that are full, or any if the names of the fullest repeat."""
    levels = [row for row in above if len(row) == len(head) and any(row[1:])]
    repeats = len(set(head) - {""}) < sum(map(bool, head))
    corner = len(levels) > 2  # which may be blank. Of two rows, the second might then be units.
    are_full = all(all(row[corner:]) and len(set(row)) > 1 for row in levels)
    return levels if len(levels) > 1 and (repeats or are_full) else [head]


def _joined(levels: list[Row]) -> Row:
    """A blank cell belongs to the name on its left, as in a spreadsheet's merged cells."""
    if len(levels) == 1:
        return levels[0]
    spread = [pd.Series([name or None for name in row]).ffill().fillna("") for row in levels]
    return [" ".join(names).strip() for names in zip(*spread, strict=True)]


def _is_header(rows: Sequence[Row], numeric: list[int], line: int) -> bool:
    """Whether the first row runs in order, as years and wavelengths do, and the others do not."""
    table = [[c for k in numeric if k < len(row) and (c := row[k])] for row in rows[:20]]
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
