"""The steps of ``torchdnf track``."""

import itertools
from collections.abc import Sequence
from pathlib import Path

import numpy as np
from matplotlib import colormaps
from PIL import Image, ImageDraw
from tqdm import tqdm

from torchdnf.video.files import Frames, video_writer
from torchdnf.video.tracker import Estimate, Tracker
from torchdnf.video.truth import box_scores, read_boxes

_MOST_HEIGHT = 720


def track(
    source: Path,
    box: Sequence[float] | None,
    out: Path,
    truth: Path | None,
    backbone: str,
    device: str,
    checkpoint: Path | None = None,
) -> None:
    table, video = out / "boxes.csv", out / "tracked.mp4"
    if taken := [path for path in (table, video) if path.exists()]:
        raise FileExistsError(f"{taken[0]} exists already; choose another --out")
    annotated = None if truth is None else read_boxes(truth)
    if box is None:
        if annotated is None or np.isnan(annotated[0]).any():
            raise ValueError("give the target's first --box, or a --truth that starts with it")
        box = annotated[0].tolist()
    frames = Frames(source)
    first = next(stream := frames.timed(), None)
    if first is None:
        raise ValueError(f"{source} has no frames")
    tracker = Tracker(backbone, device=device, checkpoint=checkpoint)
    tracker.init(first.pixels, box)

    out.mkdir(parents=True, exist_ok=True)
    done, lost, timed = 0, 0, itertools.chain([first], stream)
    estimate = Estimate((box[0], box[1], box[2], box[3]), 1.0, False)
    with video_writer(video, frames.rate) as write, table.open("x", buffering=1) as file:
        file.write("frame,x,y,w,h,confidence\n")
        try:
            for frame, *times in tqdm(timed, total=frames.count, unit=" frames"):
                estimate = tracker.update(frame) if done else estimate
                file.write(
                    ",".join(
                        [str(done), *(f"{v:.2f}" for v in (*estimate.box, estimate.confidence))]
                    )
                    + "\n"
                )
                write(_annotated(frame, estimate, tracker), *times)
                done, lost = done + 1, lost + estimate.lost
        except ValueError as error:
            raise ValueError(f"{error}. The first {done} frames are kept in {out}.") from error
    print(f"{done} frames, with the target lost in {lost}. See {table} and {video}.")
    if annotated is not None:
        if len(annotated) != done:
            print(f"{truth} has {len(annotated)} boxes, so only frames with one are scored.")
        precision, overlap = box_scores(read_boxes(table), annotated)
        print(f"Precision at 20 pixels: {precision:.3f}\nMean overlap: {overlap:.3f}")


def _annotated(frame: np.ndarray, estimate: Estimate, tracker: Tracker) -> np.ndarray:
    """The frame with the box and the field's window, and the field beside it."""
    assert tracker.window is not None
    zoom = min(1, _MOST_HEIGHT / len(frame))
    width, height = (max(2, round(zoom * n)) for n in (frame.shape[1], len(frame)))
    picture = Image.fromarray(np.ascontiguousarray(frame)).resize((width, height))
    (x, y, w, h), (top, left, side) = estimate.box, tracker.window
    pen, color = ImageDraw.Draw(picture), "red" if estimate.lost else "lime"
    pen.rectangle([zoom * v for v in (left, top, left + side, top + side)], outline="white")
    pen.rectangle([zoom * v for v in (x, y, x + w, y + h)], outline=color, width=2)
    field = Image.fromarray(colormaps["magma"](tracker.activity.numpy(), bytes=True)[..., :3])
    field = field.resize((height, height), Image.Resampling.NEAREST)
    text = "lost" if estimate.lost else f"confidence {estimate.confidence:.2f}"
    ImageDraw.Draw(field).text((8, 6), text, color, font_size=max(10, height // 18))
    return np.hstack([np.asarray(picture), np.asarray(field)])
