"""CSV and TSV tables, and the role of each of their columns."""

import re
import unicodedata
from collections import Counter
from collections.abc import Sequence
from pathlib import Path
from typing import NamedTuple

import numpy as np

from torchdnf.readers import numbers
from torchdnf.readers.dataset import Dataset, require_at_most
from torchdnf.readers.layout import Layout, find_table, mostly_numbers
from torchdnf.readers.text import read_text

MOST_BYTES = 256_000_000
_ID = re.compile(r"(?i:id|index|no\.?|nr\.?|#|row|key|unnamed: 0|.*[ _.-]id)|.*[a-z](Id|ID)")
_LABEL = re.compile(r"(?i)label|class|target|category|species|group")


class TableOptions(NamedTuple):
    """What is ``None`` is found from the file. Columns are named, or numbered from 1."""

    encoding: str | None = None
    delimiter: str | None = None
    decimal: str | None = None
    header: bool | None = None
    columns: Sequence[str] | None = None
    ignore: Sequence[str] = ()
    label: str | None = None


def read_table(path: Path, options: TableOptions) -> Dataset:
    require_at_most(path, path.stat().st_size, MOST_BYTES, "bytes; save larger tables as .npy")
    text, guessed = read_text(path, options.encoding)
    try:
        layout = find_table(text, options.delimiter, options.header)
        data = _interpret(layout, options)
    except ValueError as error:
        raise ValueError(f"{path}: {error}") from error
    if guessed:
        data.notes.append(f"The file is not UTF-8, and was read as {guessed} (see --encoding).")
    for row in layout.skipped[:10]:
        data.notes.append(f"Row {row.line} is not a sample: {' '.join(row.filled)[:60]}")
    return data


def _interpret(layout: Layout, options: TableOptions) -> Dataset:
    table, notes = _columns(layout)
    ignored = {_find(table, name) for name in options.ignore}
    label = None if options.label is None else _find(table, options.label)
    roles = {name: "ignored" if name in ignored else _role(name, table[name]) for name in table}
    if options.columns is None:
        used = [name for name in table if roles[name] is None and name != label]
    else:
        used = [_find(table, name) for name in options.columns]
    if not used:
        raise ValueError("found no column of numbers that vary; name some with --columns")
    unused = {name: roles[name] or "not chosen" for name in table if name not in used}
    label = label or next((name for name in unused if unused[name] == "label"), None)
    label = label or next((name for name in reversed(unused) if unused[name] == "category"), None)
    unused |= {} if label is None or label in used else {label: "label"}

    shown = set().union(*(numbers.marks(table[name][:1000]) for name in used))
    usual = options.decimal or (shown.pop() if len(shown) == 1 else None)
    values = np.empty((len(layout.rows), len(used)))
    for index, name in enumerate(used):
        cells = table[name]
        point = options.decimal or next(iter(numbers.marks(cells)), usual)
        if point is None and layout.delimiter != ";" and not any("," in cell for cell in cells):
            point = "."
        try:
            values[:, index] = numbers.parse(cells, point)
        except numbers.BadCell as error:
            raise ValueError(
                f"row {layout.rows[error.index].line}, column {name!r}: {error}"
            ) from error
    carried = [name for name in unused if unused[name] == "identifier" or name == label]
    return Dataset(values, used, {name: table[name] for name in carried}, label, unused, notes)


def _columns(layout: Layout) -> tuple[dict[str, list[str]], list[str]]:
    names, rows, notes = list(layout.names), layout.rows, []
    if not rows:
        raise ValueError("found no row of numbers")
    width = Counter(len(row.cells) for row in rows).most_common(1)[0][0]
    if names and width == len(names) + 1 and all(row.cells[-1] for row in rows):
        if any(numbers.is_number(row.cells[0]) and not row.cells[0].isdecimal() for row in rows):
            raise ValueError(f"row {rows[0].line} has {width} cells, and the header {len(names)}")
        names.insert(0, "id")  # R leaves the column of row names out of the header
    width = len(names) or width
    for row in rows:
        if any(row.cells[width:]):
            raise ValueError(
                f"row {row.line}, column {width + 1}: the table has only {width} columns; quote "
                f"cells that contain {layout.delimiter!r}"
            )
    if short := [row.line for row in rows if len(row.cells) < width]:
        notes.append(
            f"{len(short)} rows end early, first row {short[0]}; the rest counts as missing."
        )
    if not names:
        notes.append("The table has no header (see --header).")
    table: dict[str, list[str]] = {}
    for index in range(width):
        cells = [row.cells[index] if index < len(row.cells) else "" for row in rows]
        name = " ".join(names[index].split()) if names else ""
        if name or any(cells):
            name = name or f"column {index + 1}"
            table[f"{name} (column {index + 1})" if name in table else name] = cells
    return table, notes


def _role(name: str, cells: list[str]) -> str | None:
    """Why a column is no measurement, or ``None``."""
    distinct = {cell for cell in set(cells) if not numbers.is_missing(cell)}
    if not distinct:
        return "empty"
    if _ID.fullmatch(name):
        return "identifier"
    if _LABEL.fullmatch(name):
        return "label"
    if name.casefold() in ("date", "datetime", "timestamp"):  # spreadsheets save them as numbers
        return "date"
    if not mostly_numbers(cells):
        if len(distinct) == len(cells):
            return "identifier"
        return "category" if 1 < len(distinct) <= 50 else "text"
    if len(cells) > 4 and cells[0] in ("0", "1"):
        counted = enumerate(cells, int(cells[0]))
        if all(cell == str(number) for number, cell in counted):
            return "identifier"
    return "constant" if len(distinct) == 1 < len(cells) else None


def _find(table: dict[str, list[str]], wanted: str) -> str:
    def folded(text: str) -> str:
        return unicodedata.normalize("NFKC", text).casefold().strip()

    matches = [wanted] if wanted in table else [n for n in table if folded(n) == folded(wanted)]
    if matches:
        return matches[0]
    if wanted.isdecimal() and 1 <= int(wanted) <= len(table):
        return list(table)[int(wanted) - 1]
    raise ValueError(f"there is no column {wanted!r}, only {', '.join(map(repr, table))}")
