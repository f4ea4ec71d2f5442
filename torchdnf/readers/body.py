"""The rows of a text, and the copy of a table that holds only its samples."""

import contextlib
import csv
import io
import re
from collections.abc import Callable, Iterator

_ROWS = 200  # that are split in Python, from the top of a table
_PIECE = 250_000  # signs
_SUMMARY = re.compile(
    r"(?i)((grand |sub)?totals?|sums?|mean|average|avg|median|min(imum)?|max(imum)?|count"
    r"|var(iance)?|s\.?[de]\.?m?|std|st(d|andar[dt])?\.? ?(dev(iation)?|err(or)?))\.?:?"
)
_NAMES_TOO = re.compile(r"(?i)min|max|count|var|s[de]")
Row = list[str]
Numbered = list[tuple[int, Row]]  # rows, each with the number of its line
RowTest = Callable[[Row], bool]


def end_of_line(text: str, position: int) -> int:
    end = text.find("\n", position)
    return len(text) if end < 0 else end


def first_rows(text: str, mark: str) -> Numbered:
    """Without those that are blank."""
    if mark == " ":
        text = re.sub(r"(?m) +$", "", text.replace("\t", " "))
    reader = csv.reader(io.StringIO(text), delimiter=mark, skipinitialspace=True)
    rows = Numbered()
    line = 1
    with contextlib.suppress(csv.Error):  # what is wrong is named when the body is read
        for cells in reader:
            row = [cell.strip() for cell in cells]
            if any(row):
                rows.append((line, row))
            if len(rows) == _ROWS:
                break
            line = reader.line_num + 1
    return rows


def samples_only(
    text: str, mark: str, first: int, head: str, is_note: RowTest, skipped: Numbered
) -> Iterator[str]:
    """The text from line ``first`` on, in which each line that is no sample is empty.

    It comes in pieces, and the rows that are left out are added to ``skipped``. ``head`` is the
    line above the first sample, which some files repeat further down.
    """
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
        line += text.count("\n", seen, upto)
        quotes += text.count('"', seen, upto)
        seen = upto
        for _, row in first_rows(match[0], mark):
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
        stop = min(end, end_of_line(text, start + _PIECE))
        yield odd.sub(kept, text[start:stop])
        start = stop


def _end_of_samples(text: str, start: int, mark: str, is_note: RowTest, skipped: Numbered) -> int:
    """Below them there may be summaries, notes and blank rows."""
    end = len(text)
    above = len(skipped)
    while True:
        cut = text.rfind("\n", start, end)
        if cut <= 0 or text.count('"', cut, end) % 2:  # the first sample, or a line within a cell
            return end
        for _, row in first_rows(text[cut:end], mark):
            word = next(filter(None, row))
            before = text[text.rfind("\n", 0, cut) + 1 : cut]
            # Max may be a name, and SD a state, unless another summary stands beside it.
            beside = len(skipped) > above or _SUMMARY.fullmatch(before.split(mark)[0].strip('" '))
            summary = _SUMMARY.fullmatch(word) and (beside or not _NAMES_TOO.fullmatch(word))
            if not (is_note(row) or summary):
                return end
            skipped.append((text.count("\n", 0, end) + 1, row))
        end = cut
