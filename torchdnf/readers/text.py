"""Text files in any encoding."""

import codecs
import re
from pathlib import Path

_MARKS = (
    (codecs.BOM_UTF32_LE, "utf-32"),
    (codecs.BOM_UTF32_BE, "utf-32"),
    (codecs.BOM_UTF16_LE, "utf-16"),
    (codecs.BOM_UTF16_BE, "utf-16"),
)


def read_text(path: Path, encoding: str | None = None) -> tuple[str, str | None]:
    """The text, and the name of the code page if one had to be guessed."""
    raw = path.read_bytes()
    if raw.startswith((b"PK\x03\x04", b"\xd0\xcf\x11\xe0", b"\x1f\x8b")):
        raise ValueError(f"{path} is a workbook or an archive, not text: save it as CSV")
    return decoded(raw, path, encoding)


def decoded(raw: bytes, path: Path, encoding: str | None) -> tuple[str, str | None]:
    encoding = encoding or _marked(raw)
    guessed = None
    if encoding is None:
        encoding = "utf-8"
        try:
            if not raw.isascii():
                raw.decode(encoding)
        except UnicodeDecodeError:
            # Damaged UTF-8 is reported below. Read as a code page, its accents would be garbled.
            lenient = raw.decode(errors="replace")
            intact = len(re.findall("[^\x00-\x7f\ufffd]", lenient))
            if intact < lenient.count("\ufffd"):
                guessed = _code_page(raw)
                encoding = guessed
    try:
        text = raw.decode(encoding)
    except LookupError as error:
        raise ValueError(f"there is no encoding named {encoding!r}") from error
    except UnicodeDecodeError as error:
        line = raw.count(b"\n", 0, error.start) + 1
        raise ValueError(
            f"{path}, line {line}: this is not {encoding} text (see --encoding)"
        ) from error
    text = text.replace("\ufeff", "").rstrip("\x1a\x00")
    if "\x00" in text:
        raise ValueError(f"{path} is not a text file")
    if "\r" in text:  # which is found much sooner than three characters are
        text = text.replace("\r\r\n", "\r\n")
    return text, guessed


def _marked(raw: bytes) -> str | None:
    for mark, name in _MARKS:
        if raw.startswith(mark):
            return name
    start = raw[:400]
    for name, high_bytes in (("utf-16-le", start[1::2]), ("utf-16-be", start[::2])):
        if high_bytes.count(0) > len(high_bytes) / 2:
            return name
    return None


def _code_page(raw: bytes) -> str:
    # Western accents stand alone among plain letters, which gives a detector too little to go on.
    runs = re.findall(rb"[\x80-\xff]+", raw[:1_000_000])
    if sum(map(len, runs)) > 2 * len(runs):
        from charset_normalizer import from_bytes

        best = from_bytes(raw).best()
        if best is not None:
            return best.encoding
    return "latin-1" if re.search(rb"[\x81\x8d\x8f\x90\x9d]", raw) else "cp1252"
