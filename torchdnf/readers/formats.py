"""Other kinds of table as CSV text, with the roles that they declare for their columns."""

import bz2
import csv
import gzip
import io
import lzma
import re
import zipfile
import zlib
from collections.abc import Iterable
from pathlib import Path
from typing import Any

from torchdnf.readers.dataset import require_at_most

MOST_BYTES = 256_000_000
_PACKED: dict[bytes, Any] = {b"\x1f\x8b": gzip, b"BZh": bz2, b"\xfd7zXZ": lzma}
_DAMAGE = (zipfile.BadZipFile, zlib.error, lzma.LZMAError)
# Comments, and then perhaps SOM_PAK's first line: the number of features, and a map's topology.
_TOP = re.compile(r"(?:[ \t]*(?:[#%].*)?\n)*(?:[ \t]*(\d+)(?:[ \t]+(?:hexa|rect).*)?[ \t]*\n)?")
_DATA = re.compile(r"(?m)^[ \t]*[^#%\s].*")
_VALUE = re.compile(r"(?i)x|nan|[-+.\de]+")
_HIDDEN = re.compile(r"/$|(^|/)(\.|__MAC)")  # in an archive, as are its folders
_ESOM = {"9": "identifier", "0": "ignored", "3": "label"}


def unpacked(path: Path, sheet: str | None = None) -> tuple[bytes, list[str]]:
    """What a file holds, if it is compressed or a workbook too, and what was assumed."""
    require_at_most(path, path.stat().st_size, MOST_BYTES, "bytes; save larger tables as .npy")
    raw = path.read_bytes()
    if raw.startswith(b"\xd0\xcf\x11\xe0"):
        raise ValueError(f"{path} is an old or a locked workbook: save it as .xlsx or CSV")
    packer = next((m for magic, m in _PACKED.items() if raw.startswith(magic)), None)
    try:
        if packer is not None:
            raw = packer.open(io.BytesIO(raw)).read(MOST_BYTES + 1)
        elif raw.startswith(b"PK\x03\x04"):
            archive = zipfile.ZipFile(io.BytesIO(raw))
            require_at_most(path, sum(e.file_size for e in archive.infolist()), MOST_BYTES, "bytes")
            if "xl/workbook.xml" in archive.namelist():
                return _sheet(path, raw, sheet)
            names = [name for name in archive.namelist() if not _HIDDEN.search(name)]
            if len(names) != 1:
                raise ValueError(f"{path} holds {len(names)} files, not one table: unpack it")
            raw = archive.read(names[0])
    except (OSError, EOFError, KeyError, SyntaxError, RuntimeError, *_DAMAGE) as error:
        raise ValueError(f"{path} is damaged ({error}): save it as CSV") from error
    if sheet is not None:
        raise ValueError(f"{path} is not a workbook, so --sheet does not apply")
    require_at_most(path, len(raw), MOST_BYTES, "bytes when unpacked")
    return raw, []


def declared(text: str) -> tuple[str, list[str | None]] | None:
    """For SOM_PAK, the SOM Toolbox and ESOM. A column with no role is found one as usual."""
    top = _TOP.match(text)
    assert top is not None
    esom = [line.strip("% \t") for line in top[0].split("\n") if line.startswith("%")]
    kinds = next((line.split() for line in esom[2:3] if re.fullmatch(r"(\d\s+)+\d", line)), [])
    count = len(kinds) or int(top[1] or 0)
    first = _DATA.search(text, top.end())
    cells = first[0].split() if first else []
    if not (0 < count <= len(cells) and len(cells) > 1 and _VALUE.fullmatch(cells[count - 1])):
        return None
    headers = esom[3:4] or re.findall(r"(?m)^#n[ \t](.*)", text)
    named = headers[0].strip() if headers else ""
    names = named.split("\t") if named.count("\t") == count - 1 else named.split()
    rows: list[list[str]] = [[] for _ in range(top[0].count("\n"))]  # which keeps the line numbers
    for line in text[top.end() :].split("\n"):
        cells = line.split() if _DATA.match(line) else []
        values = ["NA" if cell == "x" else cell for cell in cells[:count]]
        rows.append([*values, " ".join(cells[count:])] if cells else [])
    if len(names) != count:
        names = [f"column {number + 1}" for number in range(count)]
    has_labels = any(row[-1] for row in rows if row)
    rows[0] = [*names, f"column {count + 1}" if has_labels else ""]
    roles = [_ESOM.get(kind) for kind in kinds] if kinds else [None] * count
    return _as_csv(rows), [*roles, "class"]


def _sheet(path: Path, raw: bytes, wanted: str | None) -> tuple[bytes, list[str]]:
    """The sheet of that name or number, or else the largest."""
    import openpyxl

    book = openpyxl.load_workbook(io.BytesIO(raw), read_only=True, data_only=True)
    sheets = {sheet.title: sheet for sheet in book.worksheets}
    if wanted is not None:
        known = {str(number): name for number, name in enumerate(sheets, 1)}
        known |= {name.strip().casefold(): name for name in sheets}
        name = known.get(wanted.strip().casefold())
        if name is None:
            raise ValueError(f"{path} has no sheet {wanted!r}, only {', '.join(map(repr, sheets))}")
        sheets = {name: sheets[name]}
    texts = {name: _as_csv(_even_rows(sheet)) for name, sheet in sheets.items()}
    name = max(texts, key=lambda name: len(texts[name].replace(",", "")))
    note = f"Of its {len(texts)} sheets the largest, {name}, is read (see --sheet)."
    return texts[name].encode(), [note] if len(texts) > 1 else []


def _even_rows(sheet: Any) -> list[list[Any]]:
    """All as long as the longest, as a spreadsheet saves them in CSV."""
    sheet.reset_dimensions()  # which some programs write wrongly
    rows = [list(row) for row in sheet.values]
    for row in rows:
        while row and row[-1] is None:
            row.pop()
    width = max(map(len, rows), default=0)
    require_at_most(f"sheet {sheet.title}", width * len(rows), MOST_BYTES, "cells")
    return [row + [None] * (width - len(row)) if row else [] for row in rows]


def _as_csv(rows: Iterable[Iterable[Any]]) -> str:
    text = io.StringIO()
    csv.writer(text, lineterminator="\n").writerows(rows)
    return text.getvalue()
