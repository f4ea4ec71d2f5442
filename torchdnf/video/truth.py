"""Annotated boxes, and how close a track comes to them."""

import os
from pathlib import Path

import numpy as np

from torchdnf.readers.text import read_text
from torchdnf.video import label_formats
from torchdnf.video.label_formats import Label, Size

_MOST_FRAMES = 10**7


def read_boxes(path: str | os.PathLike[str], target: str | int | None = None) -> np.ndarray:
    """``(frames, 4)``: x, y, width and height in pixels, and NaN for a frame with no label.

    Args:
        path: text with a box or a polygon per line, a table whose headings say what its columns
            are, a MOT file, or CVAT's XML.
        target: the id or the name of one target, if the file has several.
    """
    return read_labels(Path(path), target)[0]


def read_labels(
    path: Path, target: str | int | None, frames: int | None = None, size: Size | None = None
) -> tuple[np.ndarray, str]:
    """The boxes, and a line that says how the file was understood.

    Blank lines are skipped, unless the video has so many ``frames`` that each must stand for one.
    Their ``size`` may show that four bare numbers are two corners.
    """
    text = read_text(path)[0]
    try:
        is_xml = text.lstrip().startswith("<") and not text.lstrip().startswith("<NA>")
        reading = label_formats.from_xml(text) if is_xml else label_formats.from_text(text, size)
        labels, how, first = reading
        if not any(np.isfinite(label.box).all() for label in labels):
            raise ValueError("it holds no boxes")
        if given := [label.frame for label in labels if label.frame is not None]:
            if first is None:
                first = 1 if min(given) == 1 else 0
            how += f", with frames counted from {first}"
        labels = _of_target(labels, target)
        if labels[0].names:
            how += f", for target {labels[0].names[0]}"
        if given:
            places = [(label.frame or 0) - (first or 0) for label in labels]
        elif labels[-1].line - labels[0].line + 1 == frames:
            places = [label.line - labels[0].line for label in labels]
        else:
            places = list(range(len(labels)))
        boxes = _placed(labels, places)
    except ValueError as error:
        mark = "," if str(error).startswith("line ") else ":"
        raise ValueError(f"{path}{mark} {error}") from error
    count = np.isfinite(boxes).all(1).sum()
    return boxes, f"{path} is read as {how}: {count} of {len(boxes)} frames have a box."


def box_scores(boxes: np.ndarray, truth: np.ndarray) -> tuple[float, float]:
    """The share of annotated frames with the center within 20 pixels, and the mean overlap."""
    count = min(len(boxes), len(truth))
    known = np.isfinite(truth[:count]).all(1)
    a = boxes[:count][known]
    b = truth[:count][known]
    gaps = np.linalg.norm(a[:, :2] + a[:, 2:] / 2 - b[:, :2] - b[:, 2:] / 2, axis=1)
    corner = np.minimum(a[:, :2] + a[:, 2:], b[:, :2] + b[:, 2:])
    shared = (corner - np.maximum(a[:, :2], b[:, :2])).clip(0).prod(1)
    overlaps = shared / (a[:, 2:].prod(1) + b[:, 2:].prod(1) - shared)
    return float((gaps <= 20).mean()), float(overlaps.mean())


def _of_target(labels: list[Label], target: str | int | None) -> list[Label]:
    chosen = [label for label in labels if target is None or str(target) in label.names]
    if len({label.names for label in chosen if label.names}) <= 1 and chosen:
        return chosen
    found = list(dict.fromkeys(" ".join(label.names).strip() for label in labels if label.names))
    if not found:
        raise ValueError("it has no ids, so there is no target to choose")
    listed = ", ".join(found[:12]) + (", ..." if found[12:] else "")
    raise ValueError(f"choose one of its {len(found)} targets with --target: {listed}")


def _placed(labels: list[Label], places: list[int]) -> np.ndarray:
    if max(places) > _MOST_FRAMES:
        raise ValueError(f"{max(places)} is too large for the number of a frame")
    boxes = np.full((max(places) + 1, 4), np.nan)
    taken = set()
    for label, place in zip(labels, places, strict=True):
        if place in taken:
            line = f"line {label.line}: " if label.line else ""
            raise ValueError(f"{line}frame {label.frame} has two boxes, and no id tells them apart")
        taken.add(place)
        boxes[place] = label.box
    known = boxes[np.isfinite(boxes).all(1)]
    if not len(known):
        raise ValueError("it holds no boxes for this target")
    if known.max() < 1.5:
        raise ValueError("its boxes are fractions of the frame: multiply them to get pixels")
    return boxes
