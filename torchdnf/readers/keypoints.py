"""A detector's heat maps and their labels, checked against each other."""

import math
from pathlib import Path
from typing import Any

import numpy as np
from numpy.typing import NDArray

Array = NDArray[Any]
# Heat maps that were trained with a squared error overshoot the range from 0 to 1 a little.
_CONFIDENCES = -0.5, 1.5
_MOST_COMPARED = 200  # labelled frames
_LEAST_COMPARED = 10  # labels; fewer may miss their peaks by chance


def as_tracks(file: Path, maps: Array, labels: Array | None) -> tuple[Array, Array]:
    """``(frames, animals, keypoints, height, width)`` heat maps, and their ``(..., 2)`` labels."""
    if maps.ndim not in (4, 5) or maps.size == 0:
        raise ValueError(
            f"{file} needs heat maps of (frames, keypoints, height, width), or with an axis for "
            f"animals after the frames, got {maps.shape}"
        )
    expected = (*maps.shape[:-2], 2)
    labels = np.full(expected, np.nan) if labels is None else labels
    if labels.shape != expected:
        hint = ""
        if labels.shape[:-1] == (*maps.shape[:-3], maps.shape[-1]):
            hint = ". The keypoints seem to be the last axis: use np.moveaxis(heat_maps, -1, -3)"
        elif labels.shape[1:] == expected[1:]:
            hint = ". Give each frame its labels, with NaN where it has none"
        raise ValueError(
            f"{file} has heat maps of {maps.shape}, which need positions of {expected}, got "
            f"{labels.shape}{hint}"
        )
    if np.isinf(labels).any():
        raise ValueError(f"{file} has an infinite position. A missing label is NaN")
    labels = np.where(np.isnan(labels).any(-1, keepdims=True), np.nan, labels)
    return (maps, labels) if maps.ndim == 5 else (maps[:, None], labels[:, None])


def holds_logarithms(file: Path, maps: Array, scale: float, log: bool | None) -> bool:
    """Whether ``scale * maps`` are logarithms. Where ``log`` says, it is checked."""
    low, high = sorted([scale * float(maps.min()), scale * float(maps.max())])
    if not high < np.inf or np.isnan(low):
        wrong = np.isnan(maps) | (scale * maps == np.inf)
        raise ValueError(
            f"{file} has NaN or +inf in the heat maps of frame {np.argwhere(wrong)[0, 0]}. Where "
            f"the detector saw nothing, give a flat map"
        )
    values = f"the heat maps in {file} run from {low:.4g} to {high:.4g}"
    if log is False and (low < _CONFIDENCES[0] * abs(high) or high <= 0):
        raise ValueError(f"{values}, so they are no confidences: set log=True")
    if log is True and low >= 0 and high <= 1:
        raise ValueError(f"{values}, so they are confidences and no logarithms: set log=False")
    if log is not None:
        return log
    if _CONFIDENCES[0] <= low and 0 < high <= _CONFIDENCES[1]:
        return False
    if low < _CONFIDENCES[0]:
        return True
    raise ValueError(
        f"{values}, which are neither confidences from 0 to 1 nor log probabilities. Set scale to "
        f"the factor that makes them one or the other, such as 0.00392 for bytes, or set log"
    )


def check_labels(file: Path, maps: Array, cells: Array, scale: float) -> None:
    """Refuse labels, in cells, that cannot be meant for these heat maps."""
    known = ~np.isnan(cells[..., 0])
    sides = np.array(maps.shape[-2:])
    if not known.any():
        return
    span = f"the labels in {file} run from {np.nanmin(cells):.4g} to {np.nanmax(cells):.4g} cells"
    if not ((cells[known] > -1) & (cells[known] < sides)).all():
        raise ValueError(
            f"{span}, but the heat maps are {sides[0]} x {sides[1]}. For pixels set cell_size, for "
            f"(x, y) set xy=True, and write NaN for a label that is missing or outside"
        )
    if np.nanmax(cells) <= 1 and sides.min() > 4:
        raise ValueError(f"{span}. For fractions of the side, set cell_size to 1 / {sides[0]}")

    frames = np.flatnonzero(known.any((1, 2)))
    frames = frames[:: math.ceil(len(frames) / _MOST_COMPARED)]
    labels = cells[frames][known[frames]]
    heat = maps[frames][known[frames]]
    heat = np.sign(scale) * heat.reshape(len(heat), -1).astype(np.float32)
    has_peak = heat.max(1) > heat.min(1)
    if has_peak.sum() < _LEAST_COMPARED:
        return

    def miss(indices: Array, places: Array) -> float:
        peaks = np.stack(np.unravel_index(indices, sides), 1)
        return float(np.median(np.linalg.norm(peaks - places, axis=1)[has_peak]))

    found = miss(heat.argmax(1), labels)
    for other, remedy in (
        (miss(heat.argmax(1), labels[:, ::-1]), "their two axes swapped: change xy"),
        (miss(heat.argmin(1), labels), "the heat maps upside down: change the sign of scale"),
    ):
        if found > max(1.5, 3 * other):
            raise ValueError(
                f"the labels in {file} lie {found:.1f} cells from the detector's peaks in the "
                f"median, but only {other:.1f} with {remedy}"
            )
    if found > sides.max() / 4:
        raise ValueError(
            f"the labels in {file} lie {found:.1f} cells from the detector's peaks in the median, "
            f"on maps of {sides[0]} x {sides[1]}. Check cell_size, origin and the order of the "
            f"keypoints"
        )
