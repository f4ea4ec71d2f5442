"""Annotated boxes, and how close a track comes to them."""

import math
import os
import re
from pathlib import Path

import numpy as np

from torchdnf.readers import numbers
from torchdnf.readers.text import read_text

_LONGEST_GAP = 10**6


def read_boxes(path: str | os.PathLike[str]) -> np.ndarray:
    """``(frames, 4)`` from a line per frame: a box, or a polygon whose bounds are taken.

    A frame with no annotation, or with an empty one, is NaN. Lines of text before the first box
    are headings. With a heading that starts with ``frame``, the file is a ``boxes.csv``, which
    may leave frames out.
    """
    boxes: list[list[float]] = []
    numbered, latest = False, None
    for number, line in enumerate(read_text(Path(path))[0].splitlines(), 1):
        cells = _cells(line)
        if not cells or re.match(r"\s*#(?![A-Z/0]+[!?,;\t])", line):
            continue  # a comment, but not a spreadsheet's #N/A
        if not boxes and sum(numbers.is_number(c) or numbers.is_missing(c) for c in cells) < min(
            3, len(cells)
        ):
            numbered = cells[0].lower() == "frame"
            continue
        try:
            box = _box([numbers.value(cell, ".") for cell in (cells[1:5] if numbered else cells)])
        except ValueError as error:
            raise ValueError(
                f"{path}, line {number}: expected x, y, width and height, or the corners of a "
                f"polygon, got {line.strip()[:60]!r}"
            ) from error
        frame = int(cells[0]) if numbered and cells[0].isdecimal() else None
        if frame is not None and latest is not None:
            if not latest < frame < latest + _LONGEST_GAP:
                raise ValueError(f"{path}, line {number}: frame {frame} comes after frame {latest}")
            boxes += [[math.nan] * 4] * (frame - latest - 1)
        elif frame is not None and 1 < frame < _LONGEST_GAP:  # 0 and 1 both name the first frame
            boxes += [[math.nan] * 4] * frame
        boxes.append(box)
        latest = frame
    if np.isnan(boxes).all():
        raise ValueError(f"{path} holds no boxes")
    return np.array(boxes)


def box_scores(boxes: np.ndarray, truth: np.ndarray) -> tuple[float, float]:
    """The share of annotated frames with the center within 20 pixels, and the mean overlap."""
    count = min(len(boxes), len(truth))
    a, b = (part[:count][np.isfinite(truth[:count]).all(1)] for part in (boxes, truth))
    gaps = np.linalg.norm(a[:, :2] + a[:, 2:] / 2 - b[:, :2] - b[:, 2:] / 2, axis=1)
    corner = np.minimum(a[:, :2] + a[:, 2:], b[:, :2] + b[:, 2:])
    shared = (corner - np.maximum(a[:, :2], b[:, :2])).clip(0).prod(1)
    return float((gaps <= 20).mean()), float(
        (shared / (a[:, 2:].prod(1) + b[:, 2:].prod(1) - shared)).mean()
    )


def _cells(line: str) -> list[str]:
    line = line.replace('"', "").replace("\u200b", "")
    parts = [part.strip() for part in re.split(r"[;\t|]", line) if part.strip()]
    if len(parts) >= 4:  # the commas that are left are decimal ones
        return [part.replace(",", ".") for part in parts]
    return re.sub(r"[,;|]", " ", line).split()


def _box(values: list[float]) -> list[float]:
    if len(values) == 1 or any(map(math.isnan, values)):  # how benchmarks mark a hidden target
        return [math.nan] * 4
    if len(values) >= 6 and len(values) % 2 == 0:
        xs, ys = values[::2], values[1::2]
        values = [min(xs), min(ys), max(xs) - min(xs), max(ys) - min(ys)]
    if len(values) != 4:
        raise ValueError("neither a box nor a polygon")
    return values if min(values[2:]) > 0 else [math.nan] * 4
