"""A table's cells, which pandas parses, and the role of each of its columns."""

import io
import itertools
import re
import tempfile
import unicodedata
import warnings
from collections import Counter
from collections.abc import Callable, Collection, Iterator, Mapping, Sequence
from contextlib import contextmanager
from functools import partial
from pathlib import Path
from typing import NamedTuple

import numpy as np
import pandas as pd

from torchdnf.readers import formats, numbers, roles
from torchdnf.readers.dataset import Dataset, require_at_most
from torchdnf.readers.formats import MOST_BYTES
from torchdnf.readers.layout import TableLayout, find_table
from torchdnf.readers.text import decoded

_MOST_CATEGORIES = 200
_ROUNDS = pd.__version__ < "3.1"  # it loses the last digit of a long number, unless told not to


class TableOptions(NamedTuple):
    """What is ``None`` is found from the file. Columns are named, or numbered from 1.

    ``one_hot`` columns become a feature for each of their values: the file's, or those given.
    ``missing`` are further codes for a missing value. Of those, only words apply to the label.
    """

    encoding: str | None = None
    delimiter: str | None = None
    decimal: str | None = None
    header: bool | None = None
    columns: Sequence[str] | None = None
    ignore: Sequence[str] = ()
    label: str | None = None
    one_hot: Sequence[str] | Mapping[str, list[str]] = ()
    missing: Sequence[str] = ()
    sheet: str | None = None


def read_table(path: Path, options: TableOptions) -> Dataset:
    raw, notes = formats.unpacked(path, options.sheet)
    if raw.startswith(b"PAR1"):
        with _naming(path):
            table, declared = _parquet(raw)
            return _interpret(table, options, ".", declared, notes, lambda row: row + 1)
    text, guessed = decoded(raw, path, options.encoding)
    del raw  # as later the text, since a large table's copies add up
    if guessed:
        notes.append(f"The file is not UTF-8, and was read as {guessed} (see --encoding).")
    if "\r" in text:
        text = text.replace("\r\n", "\n").replace("\r", "\n")
    with _naming(path), tempfile.TemporaryDirectory() as folder:
        text, declared = formats.declared(text) or (text, [])
        if declared:
            options = options._replace(delimiter=",", header=True)
        body = Path(folder, "samples.csv")  # pandas reads a file on several threads
        layout = find_table(text, options.delimiter, options.header, body)
        del text
        table, point = _parsed(layout, body, options)
        line = partial(_line, body, layout.first_line)
        return _interpret(table, options, point, declared, notes + layout.notes, line)


@contextmanager
def _naming(path: Path) -> Iterator[None]:
    try:
        yield
    except ValueError as error:
        raise ValueError(f"{path}: {error}") from error


def _parquet(raw: bytes) -> tuple[dict[str, pd.Series], list[str | None]]:
    """The columns by name, and the role of those whose bytes are no text."""
    from pyarrow import ArrowException, parquet

    try:
        about = parquet.read_metadata(io.BytesIO(raw))
        require_at_most("it", about.num_rows * about.num_columns, MOST_BYTES // 2, "cells")
        frame = pd.read_parquet(io.BytesIO(raw))
    except (ArrowException, OSError) as error:
        raise ValueError(f"it is damaged ({error})") from error
    if not isinstance(frame.index, pd.RangeIndex):
        frame = frame.rename_axis([name or "id" for name in frame.index.names])
        frame = frame.reset_index(allow_duplicates=True)
    table = _named([str(name) for name in frame.columns], [cells for _, cells in frame.items()])
    declared: list[str | None] = []
    for name, cells in table.items():
        try:
            table[name] = cells.astype(roles.TEXT) if _holds_bytes(cells) else cells
            declared.append(None)
        except (UnicodeDecodeError, ArrowException):
            table[name] = cells.notna().map({True: "bytes", False: ""})
            declared.append("binary")
    return table, declared


def _holds_bytes(cells: pd.Series) -> bool:
    return cells.dtype == object and pd.api.types.infer_dtype(cells) == "bytes"


def _parsed(
    layout: TableLayout, body: Path, options: TableOptions
) -> tuple[dict[str, pd.Series], str | None]:
    """The columns by name, and the table's decimal mark if it shows one."""
    mark, names, sample, first, notes = layout
    width = Counter(map(len, sample)).most_common(1)[0][0] if sample else len(names)
    if names and width == len(names) + 1 and all(row[-1] for row in sample):
        if any(numbers.is_number(row[0]) and not row[0].isdecimal() for row in sample):
            raise ValueError(f"its rows have {width} cells, and the header {len(names)}")
        names = ["id", *names]  # R leaves the column of row names out of the header
    width = len(names) or width
    room = max([len(names), *map(len, sample)]) + 1
    if not names:
        notes.append("The table has no header (see --header).")
    cells = [[row[k] for row in sample[: 1 + 20_000 // room] if k < len(row)] for k in range(width)]
    shown = set().union(*map(numbers.marks, cells))
    point = options.decimal or (next(iter(shown)) if len(shown) == 1 else None)
    # pandas reads the columns of plain numbers. The others stay text, as 007 must if it is a name.
    likely = point or ("" if mark == ";" else ".")
    plain = re.compile(rf"[-+]?(?!0\d)[\d{likely}]*([eE][-+]?\d+)?")
    texts = {
        k for k, name in enumerate(names) if roles.is_named_as_text(name) or name == options.label
    }
    for k, column in enumerate(cells):
        if not all(plain.fullmatch(cell) or numbers.is_missing(cell) for cell in column):
            texts.add(k)
    exact = any(len(cell) > 16 for k in set(range(width)) - texts for cell in cells[k])

    def read(as_text: Collection[int]) -> pd.DataFrame:
        with warnings.catch_warnings(action="ignore", category=pd.errors.DtypeWarning):
            return pd.read_csv(
                body, sep=r"\s+" if mark == " " else mark, names=range(room), header=None,
                index_col=False, skipinitialspace=True, dtype=dict.fromkeys(as_text, roles.TEXT),
                decimal=point if point and point != mark else ".", keep_default_na=False,
                na_values={k: [""] if k in texts else numbers.SPELLINGS for k in range(room)},
                **({"float_precision": "round_trip"} if exact and _ROUNDS else {}),
            )  # fmt: skip

    # pandas is faster where it finds out by itself that a column is text. But it decides that for
    # each part of a long file, and may take a part for numbers.
    words = {k for k in texts if not any(map(numbers.is_number, cells[k]))}
    try:
        frame = read(texts - words)
        if any(pd.api.types.infer_dtype(frame[k]) != "string" for k in words):
            frame = read(texts)
    except pd.errors.ParserError as error:
        found = re.search(r"(?:line|row) (\d+)", str(error))
        line = first - 1 + (int(found[1]) if found else 0)
        if "EOF" in str(error):
            raise ValueError(f"row {line + 1}: a quote is never closed") from error
        raise _too_wide(line, width, mark) from error
    beyond = frame.iloc[:, width:].notna().any(axis=1)
    if beyond.any():
        raise _too_wide(_line(body, first, int(beyond.argmax())), width, mark)
    short = _short_lines(body, first, mark, width) if frame[width - 1].hasnans else []
    if short:
        notes.append(
            f"Some rows end early, {len(short):,} from row {short[0]} on; the rest of them counts "
            f"as missing."
        )
    if not point and not shown and mark != ";":
        point = ""  # nothing speaks for a comma
    return _named(names or [""] * width, [frame[k] for k in range(width)]), point


def _too_wide(line: int, width: int, mark: str) -> ValueError:
    return ValueError(
        f"row {line}, column {width + 1}: the table has only {width} columns; quote cells that "
        f"contain {mark!r}, or see --delimiter"
    )


def _short_lines(body: Path, first: int, mark: str, width: int) -> list[int]:
    separator = None if mark == " " else mark.encode()
    short = []
    is_open = False
    with body.open("rb") as file:
        for number, line in enumerate(file, first):
            was_open = is_open
            if line.count(b'"') % 2:  # a quote opens or closes
                is_open = not is_open
            cells = line.count(separator) + 1 if separator else len(line.split())
            if cells < width and line != b"\n" and not (was_open or is_open):
                short.append(number)
    return short


def _line(body: Path, first: int, sample: int) -> int:
    with body.open("rb") as file:
        filled = (number for number, line in enumerate(file, first) if line != b"\n")
        return next(itertools.islice(filled, sample, None))


def _named(names: list[str], columns: list[pd.Series]) -> dict[str, pd.Series]:
    table: dict[str, pd.Series] = {}
    for number, (given, cells) in enumerate(zip(names, columns, strict=True), 1):
        name = " ".join(given.split())
        if name or cells.notna().any():
            cells.name = name or ("unnamed: 0" if number == 1 and any(names) else "")
            name = name or f"column {number}"
            table[f"{name} (column {number})" if name in table else name] = cells
    return table


def _interpret(
    table: dict[str, pd.Series],
    options: TableOptions,
    point: str | None,
    declared: list[str | None],
    notes: list[str],
    line: Callable[[int], int],
) -> Dataset:
    columns = {
        name: roles.Column(cells, options.decimal, point, options.missing)
        for name, cells in table.items()
    }
    found = {name: column.role() for name, column in columns.items()}
    for name, role in zip(table, declared, strict=False):
        found[name] = columns[name].text_role("label") if role == "class" else role or found[name]
    found |= {_find(table, name, notes): "ignored" for name in options.ignore}
    label = None if options.label is None else _find(table, options.label, notes)
    coded = {name: _find(table, name, notes) for name in options.one_hot}
    if options.columns is None:
        used = [name for name in table if found[name] is None and name != label]
    else:
        used = [_find(table, name, notes) for name in options.columns]
    used = [name for name in used if name not in coded.values()]
    if not used and not coded:
        raise ValueError("found no column of numbers that vary; name some with --columns")
    taken = {*used, *coded.values()}
    unused = {name: found[name] or "not chosen" for name in table if name not in taken}
    label = label or _likely_label(unused, notes)
    if label and label in unused:
        unused[label] = "label"
    for name, column in columns.items():
        if column.bad and (name in used or unused.get(name) == "partly text"):
            fault = f"row {line(column.bad[0])}, column {name!r}: {column.bad[1]}"
            if name in used:
                raise ValueError(fault)
            notes.append(f"Left out, for {fault}.")
    if guessed := [n for n in unused if unused[n] == "identifier" and columns[n].has_numbers]:
        notes.append(f"Taken for row names: {', '.join(guessed)} (see --columns).")
    features = {name: columns[name].values for name in used}
    categories = {}
    for given, name in coded.items():
        known = options.one_hot[given] if isinstance(options.one_hot, Mapping) else None
        hot = _one_hot(name, columns[name].text(), known, notes)
        features |= {f"{name}={kind}": values for kind, values in hot.items()}
        categories[name] = list(hot)
    text = {n: columns[n].text() for n in table if unused.get(n) == "identifier" or n == label}
    for word in numbers.classes_among(text[label]) if label else ():
        if numbers.is_missing(word):
            notes.append(f"{word} is a class of {label}. If it marks none, give --missing {word}.")
    values = np.stack(list(features.values())).T
    return Dataset(values, list(features), text, label, unused, notes, categories=categories)


def _likely_label(unused: dict[str, str], notes: list[str]) -> str | None:
    """The first column that is named like one, or else the last that holds categories."""
    for name, role in unused.items():
        if role == "label":
            return name
    for name, role in reversed(unused.items()):
        if role == "category":
            notes.append(f"{name} is taken for the label (see --label and --one-hot).")
            return name
    return None


def _one_hot(
    name: str, text: list[str], known: list[str] | None, notes: list[str]
) -> dict[str, np.ndarray]:
    cells = pd.Series(text)
    there = sorted(c for c in set(text) if not numbers.is_missing(c))
    if known is None:
        require_at_most(repr(name), len(there), _MOST_CATEGORIES, "values for --one-hot")
    elif new := set(there) - set(known):
        notes.append(f"{name} has values that are new to the map, such as {min(new)}.")
    present = cells.isin(there)
    return {kind: np.where(present, cells == kind, np.nan) for kind in known or there}


def _find(table: dict[str, pd.Series], wanted: str, notes: list[str]) -> str:
    def folded(text: str) -> str:
        return unicodedata.normalize("NFKC", text).casefold().lstrip("#%").strip()

    matches = [wanted] if wanted in table else [n for n in table if folded(n) == folded(wanted)]
    joined = [n for n in table if n.startswith(f"{wanted} ") or n.endswith(f" {wanted}")]
    if matches:
        return matches[0]
    if len(joined) == 1 and not wanted.isdecimal():  # as when two rows of names were joined
        notes.append(f"No column is named {wanted!r}, so {joined[0]!r} is taken.")
        return joined[0]
    number = re.fullmatch(r"(?:column |.* \(column )?(\d+)\)?", wanted)
    if number and 0 < int(number[1]) <= len(table):
        return list(table)[int(number[1]) - 1]
    raise ValueError(f"there is no column {wanted!r}, only {', '.join(map(repr, table))}")
