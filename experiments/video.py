"""The video tracker beside OpenCV's CSRT, and beside other ways to read the same evidence.

``--data`` is a folder of clips, each a folder with its frames and one ``groundtruth*.txt``.
"""

import importlib
import time
from collections.abc import Callable
from pathlib import Path
from typing import Any

import numpy as np
import torch
from torch import Tensor, nn

import torchdnf as dnf
from experiments.report import Report, panels
from torchdnf.video import Frames, Tracker, box_scores, read_boxes

FIELD = (40, 40)
# One swap to a look-alike decides a clip, so the scores from nearby first boxes are given too.
NUDGES = [(1, 0, 0, 0), (-1, 0, 0, 0), (0, 1, 0, 0), (0, -1, 0, 0)]


class ArgMax(nn.Module):
    """No memory: a small blob on the best evidence, which a window may weight first."""

    def __init__(self, windowed: bool) -> None:
        super().__init__()
        hann = torch.hann_window(FIELD[0], periodic=False)
        self.window = hann[:, None] * hann if windowed else 1.0

    def forward(self, x: Tensor, state: Any) -> tuple[Tensor, Any]:
        peak = torch.unravel_index((x * self.window)[0, 0].argmax(), FIELD)
        near = dnf.stimuli.blob(torch.stack(peak), FIELD, 2.0, boundary="zeros") > 0.3
        # On the field's scale, so that the same heights mean lost and safe to adapt.
        return 1.2 * (x - 0.12).relu() * near, state


class Coasting(nn.Module):
    """Velocity sublayers, commanded with the target's recent motion, keep a bump moving."""

    def __init__(self) -> None:
        super().__init__()
        self.cell = dnf.presets.velocity_torus(FIELD[0], tau=1.0, dt=0.2, sigma=2.0, shift=0.6)

    def forward(self, x: Tensor, state: Any) -> tuple[Tensor, Any]:
        field, velocity = state or (
            dnf.FieldState(self.cell.initial_state().u.roll((20, 20), (3, 4))),
            torch.zeros(1, 2),
        )
        layer = dnf.Recurrent(self.cell, 40, record="last", check_finite=False)
        rate, field = layer(3 * x[None], field, velocity=velocity[None] / 8)
        seen = 1.2 * (x - 0.12).relu() * rate / rate.max().clamp(min=1e-6)
        if seen.max() > 0.2:
            velocity = 0.7 * velocity + 0.3 * (dnf.decode(rate)[0] - 19.5)
        return (seen if seen.max() > 0.06 else 0.06 * rate / rate.max().clamp(min=1e-6)), (
            field,
            velocity,
        )


class CSRT:
    def init(self, frame: np.ndarray, box: np.ndarray) -> None:
        self.tracker, self.box = importlib.import_module("cv2").TrackerCSRT_create(), box
        self.tracker.init(frame, [round(value) for value in box])

    def update(self, frame: np.ndarray) -> tuple[Any]:
        found, box = self.tracker.update(frame)
        self.box = box if found else self.box
        return (self.box,)


TRACKERS: dict[str, Callable[[], Any]] = {
    "field": Tracker,
    "CSRT": CSRT,
    "arg-max": lambda: Tracker(cell=ArgMax(windowed=False), steps=1),
    "window": lambda: Tracker(cell=ArgMax(windowed=True), steps=1),
    "velocity sublayers": lambda: Tracker(cell=Coasting(), steps=1),
}


def follow(tracker: Any, frames: list[np.ndarray], box: np.ndarray) -> tuple[np.ndarray, float]:
    """The boxes, and the frames per second after the first."""
    if isinstance(tracker, CSRT):
        frames = [np.ascontiguousarray(frame[..., ::-1]) for frame in frames]
    tracker.init(frames[0], box)
    start = time.perf_counter()
    boxes = [box, *(tracker.update(frame)[0] for frame in frames[1:])]
    return np.array(boxes, float), (len(frames) - 1) / (time.perf_counter() - start)


def load(clip: Path, most: int | None = None) -> tuple[list[np.ndarray], np.ndarray]:
    return list(Frames(clip))[:most], read_boxes(next(clip.glob("groundtruth*.txt")))[:most]


def run(report: Report) -> None:
    clips = (
        sorted({path.parent for path in report.data.rglob("groundtruth*.txt")})
        if report.data
        else []
    )
    if not clips:
        print("  Left out: give --data a folder of clips, each with frames and a groundtruth file.")
        return
    results: dict[str, list[tuple[float, ...]]] = {name: [] for name in TRACKERS}
    nudged: dict[str, list[list[float]]] = {name: [] for name in TRACKERS}
    figure, axes = panels(1, len(clips))
    for clip, ax in zip(clips, axes, strict=True):
        frames, truth = load(clip, report.size(None, 30))
        for name, build in TRACKERS.items():
            boxes, pace = follow(build(), frames, truth[0])
            results[name].append((*box_scores(boxes, truth), pace))
            starts = truth[0] + NUDGES[: report.size(4, 1)]
            nudged[name].append(
                [box_scores(follow(build(), frames, box)[0], truth)[0] for box in starts]
            )
            gaps = boxes[:, :2] + boxes[:, 2:] / 2 - truth[:, :2] - truth[:, 2:] / 2
            ax.semilogy(np.linalg.norm(gaps, axis=1).clip(1), label=name, linewidth=1)
        ax.axhline(20, color="k", linestyle=":")
        ax.set(title=clip.name, xlabel="frame", ylabel="pixels off")
    axes[0].legend(fontsize="small")
    means = {name: np.mean(rows, 0) for name, rows in results.items()}
    for name, rows in results.items():
        measured = {
            "precision": [row[0] for row in rows],
            **dict(zip(("mean", "overlap", "frames/s"), means[name], strict=True)),
        }
        report.claim(name, name[0].upper() + name[1:], measured, None)
    report.claim(
        "nudged",
        "Mean precision with the first box a pixel to the right, left, down and up",
        {name: np.mean(rows, 0).tolist() for name, rows in nudged.items()},
        None,
    )
    precision, _, pace = means["field"]
    report.claim("precision", "Mean precision is at least 0.88", precision, precision >= 0.88)
    for name in ("CSRT", "arg-max", "window"):
        report.claim(
            f"above {name}",
            f"It is above {name}",
            precision - means[name][0],
            precision > means[name][0],
        )
    ratio = pace / means["CSRT"][2]
    report.claim("pace", "The frame rate is at least CSRT's (ratio)", ratio, ratio >= 1)
    report.save("video", figure)
