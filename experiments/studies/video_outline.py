"""The trained outline on top of the hand-set field, under the protocol of ``video``.

The outline changes only the box that is reported, so one pass gives the boxes of both trackers.
"""

import functools
from pathlib import Path
from typing import Any

import numpy as np

from experiments.report import Report
from experiments.studies.video_tracking import NUDGES, cross_validated, load
from torchdnf.video import Tracker, box_scores, follower, read_boxes
from torchdnf.video.attention import FieldAttention, TrainedAttention
from torchdnf.video.target import Target, View

TRACKERS = ("Hand-set field", "With the trained outline")


class OutlinedField(FieldAttention):
    needs_cues = True

    def __init__(self, checkpoint: Path) -> None:
        super().__init__(None, 24)
        self._trained = TrainedAttention(follower.load(checkpoint)[0])

    def start(self, view: View) -> Any:
        self._trained.start(view)
        return super().start(view)

    def outline(self, view: View, target: Target) -> None:
        self._trained.outline(view, target)


def track(clip: Any, checkpoint: Path, most: int | None, starts: int) -> np.ndarray:
    """``(trackers, starts, frames, 4)``."""
    frames, truth = load(clip, most)
    tracker = Tracker()
    tracker._attention = OutlinedField(checkpoint)  # noqa: SLF001
    boxes = np.empty((len(TRACKERS), starts, len(frames), 4))
    for start, box in enumerate(truth[0] + NUDGES[:starts]):
        tracker.init(frames[0], box)
        boxes[:, start, 0], target = box, tracker._target  # noqa: SLF001
        for number, frame in enumerate(frames[1:], 1):
            boxes[1, start, number] = tracker.update(frame).box
            boxes[0, start, number] = *(target.center - target.size / 2)[::-1], *target.size[::-1]
    return boxes


def run(report: Report) -> None:
    follow = functools.partial(track, most=report.size(None, 20), starts=report.size(5, 1))
    clips, tracks = cross_validated(report, follow)
    truths = [read_boxes(clip.labels) for clip in clips]
    table = report.table("scores", f"Mean of {len(clips)} clips")
    for first, suffix in ((0, ""), (1, ", without the given box")):
        scores = np.array(
            [
                [[box_scores(boxes[first:], truth[first:]) for boxes in runs] for runs in each]
                for each, truth in zip(tracks, truths, strict=True)
            ]
        ).mean(2)
        for row, values in (("Overlap", scores[..., 1]), ("Precision", scores[..., 0])):
            for name, column in zip(TRACKERS, values.T, strict=True):
                table.put(row + suffix, name, column.mean(), ".3f")
            gains = values[:, 1] - values[:, 0]
            table.put(row + suffix, "Standard error of the gap", _standard_error(gains), ".3f")


def _standard_error(values: np.ndarray) -> float:
    return float(values.std(ddof=1) / np.sqrt(len(values)))
