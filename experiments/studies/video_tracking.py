"""The trained video tracker, beside the hand-set field, two plain readouts and OpenCV's CSRT.

``--data`` is a folder of labeled clips, as for ``VideoData``. They are dealt into three folds, and
each is scored by a tracker that was trained on the other two.
"""

import functools
import importlib.util
import multiprocessing
import time
from collections.abc import Callable, Sequence
from concurrent.futures import ProcessPoolExecutor
from pathlib import Path
from typing import Any

import lightning as L
import numpy as np
import torch
from matplotlib.patches import Rectangle
from torch import Tensor, nn

import torchdnf as dnf
from experiments.report import Report, panels
from torchdnf.training import VideoData, VideoModule
from torchdnf.video import Frames, Tracker, box_scores, read_boxes

FIELD = (40, 40)
# One swap to a look-alike decides a clip, so each is scored from five first boxes.
FOLDS, EPOCHS = 3, 20
NUDGES = [(0, 0, 0, 0), (1, 0, 0, 0), (-1, 0, 0, 0), (0, 1, 0, 0), (0, -1, 0, 0)]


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


class CSRT:
    def init(self, frame: np.ndarray, box: np.ndarray) -> None:
        self.tracker, self.box = _opencv().TrackerCSRT_create(), box
        self.tracker.init(frame, [round(value) for value in box])

    def update(self, frame: np.ndarray) -> tuple[Any]:
        found, box = self.tracker.update(frame)
        self.box = box if found else self.box
        return (self.box,)


def trackers(checkpoint: Path) -> dict[str, Callable[[], Any]]:
    return {
        "Trained": lambda: Tracker(checkpoint=checkpoint),
        "Hand-set field": lambda: Tracker(checkpoint=None),
        "Window": lambda: Tracker(cell=ArgMax(windowed=True), steps=1),
        "Arg-max": lambda: Tracker(cell=ArgMax(windowed=False), steps=1),
        "CSRT": CSRT,
    }


def follow(tracker: Any, frames: list[np.ndarray], box: np.ndarray) -> tuple[np.ndarray, float]:
    """The boxes, and the seconds for those after the first."""
    if isinstance(tracker, CSRT):
        frames = [np.ascontiguousarray(frame[..., ::-1]) for frame in frames]
    tracker.init(frames[0], box)
    start = time.perf_counter()
    boxes = [box, *(tracker.update(frame)[0] for frame in frames[1:])]
    return np.array(boxes, float), time.perf_counter() - start


def load(clip: Any, most: int | None) -> tuple[list[np.ndarray], np.ndarray]:
    frames = zip(read_boxes(clip.labels)[:most], Frames(clip.frames), strict=False)
    boxes, pixels = zip(*frames, strict=True)
    return list(pixels), np.array(boxes)


def train(data: Callable[..., VideoData], held: list[str], epochs: int, path: Path) -> None:
    L.seed_everything(0, verbose=False)
    trainer = L.Trainer(
        max_epochs=epochs, limit_val_batches=0, accelerator="cpu", logger=False,
        enable_checkpointing=False, enable_progress_bar=False, enable_model_summary=False,
    )  # fmt: skip
    trainer.fit(VideoModule(), data(validation=held))
    trainer.save_checkpoint(path, weights_only=True)


def track(clip: Any, checkpoint: Path, most: int | None, starts: int) -> np.ndarray:
    """``(trackers, starts, frames, 4)``."""
    frames, truth = load(clip, most)
    built = [build() for build in trackers(checkpoint).values()]
    return np.array(
        [[follow(t, frames, box)[0] for box in truth[0] + NUDGES[:starts]] for t in built]
    )


def rates(clips: Sequence[Any], checkpoint: Path, most: int) -> np.ndarray:
    """Frames per second. The trackers take turns, clip by clip, with every core."""
    built, frames_done, seconds = [build() for build in trackers(checkpoint).values()], 0, 0
    for clip in clips:
        frames, truth = load(clip, most)
        seconds = seconds + np.array([follow(each, frames, truth[0])[1] for each in built])
        frames_done += len(frames) - 1
    return frames_done / seconds


def cross_validated(
    report: Report, follow: Callable[[Any, Path], np.ndarray]
) -> tuple[Sequence[Any], list[np.ndarray]]:
    """The clips, and what ``follow`` gives for each, with a checkpoint that has not seen it."""
    if report.data is None or report.folder is None:
        raise FileNotFoundError("give --data a folder of labeled clips")
    cache = report.folder.with_name("evidence")
    data = functools.partial(VideoData, report.data, cache=cache, puppets=report.size(300, 10))
    (everything := data(validation=0)).prepare_data()
    clips = everything.clips
    folds = [[clip.name for clip in clips[fold::FOLDS]] for fold in range(FOLDS)]
    paths = [report.folder / f"fold-{fold}.ckpt" for fold in range(FOLDS)]
    context, epochs = multiprocessing.get_context("spawn"), report.size(EPOCHS, 1)
    with ProcessPoolExecutor(torch.get_num_threads(), context, _use_one_thread) as pool:
        list(pool.map(train, [data] * FOLDS, folds, [epochs] * FOLDS, paths))
        own = [paths[number % FOLDS] for number in range(len(clips))]
        return clips, list(pool.map(follow, clips, own))


def run(report: Report) -> None:
    most, starts = report.size(None, 20), report.size(5, 1)
    clips, tracks = cross_validated(report, functools.partial(track, most=most, starts=starts))
    assert report.folder is not None
    truths = [read_boxes(clip.labels) for clip in clips]
    pairs = zip(tracks, truths, strict=True)
    scores = np.array([[[box_scores(b, truth) for b in t] for t in each] for each, truth in pairs])
    np.save(report.folder / "scores.npy", scores)  # clips, trackers, starts, precision and overlap
    _tables(
        report,
        [clip.name for clip in clips],
        scores.mean(2),
        rates(clips, report.folder / "fold-0.ckpt", most or 60),
    )
    report.save("video", _examples(clips, tracks, most))


def _tables(report: Report, clips: list[str], scores: np.ndarray, pace: np.ndarray) -> None:
    table = report.table("scores", f"Mean of {len(clips)} clips")
    by_clip = report.table("clips", "Overlap")
    for number, name in enumerate(trackers(Path())):
        precision, overlap = scores[:, number].T
        for row, values in (("Overlap", overlap), ("Precision", precision)):
            table.put(row, name, values.mean(), ".3f")
            table.put(f"{row}, deviation over clips", name, values.std(ddof=1), ".2f")
        better = None if number == 1 else (overlap > scores[:, 1, 1]).sum()
        table.put("Clips with more overlap than the hand-set field", name, better, ".0f")
        table.put("Frames per second", name, pace[number], ".0f")
        by_clip.column(name, dict(zip(clips, overlap, strict=True)), ".2f")
    for row in ("Overlap", "Precision", "Frames per second"):
        table.embolden(row, max)


def _examples(clips: Sequence[Any], tracks: list[np.ndarray], most: int | None) -> Any:
    figure, axes = panels(-(-len(clips) // 5), 5, 2.4)
    figure.set_figwidth(12)
    for ax in axes:
        ax.axis("off")
    for clip, boxes, ax in zip(clips, tracks, axes, strict=False):
        frames, truth = load(clip, most)
        known = np.flatnonzero(np.isfinite(truth).all(1))
        ax.imshow(frames[at := known[3 * len(known) // 4]])
        shown = {"true": truth[at], "hand-set field": boxes[1, 0, at], "trained": boxes[0, 0, at]}
        for (label, (x, y, w, h)), color in zip(
            shown.items(), ("cyan", "yellow", "red"), strict=True
        ):
            ax.add_patch(Rectangle((x, y), w, h, fill=False, color=color, label=label))
        (x, y), reach = truth[at, :2] + truth[at, 2:] / 2, 1.1 * truth[at, 2:].max()
        ax.set(title=clip.name, xlim=(x - reach, x + reach), ylim=(y + reach, y - reach))
    figure.legend(handles=axes[0].patches, loc="outside lower center", ncols=3, facecolor="0.7")
    return figure


def _use_one_thread() -> None:
    torch.set_num_threads(1)
    if importlib.util.find_spec("cv2"):
        _opencv().setNumThreads(1)


def _opencv() -> Any:
    return importlib.import_module("cv2")
