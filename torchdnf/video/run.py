"""The steps of ``torchdnf track``."""

import itertools
from collections.abc import Sequence
from pathlib import Path

import numpy as np
from matplotlib import colormaps
from PIL import Image, ImageDraw
from tqdm import tqdm

from torchdnf.core import stopping
from torchdnf.video.files import Frames, TimedFrame, size_of, video_writer
from torchdnf.video.tracker import Estimate, Tracker
from torchdnf.video.truth import box_scores, read_boxes, read_labels

_MOST_HEIGHT = 720


def track(
    source: Path,
    box: Sequence[float] | None,
    out: Path,
    truth: Path | None,
    backbone: str,
    device: str,
    checkpoint: Path | None = None,
    target: str | None = None,
) -> None:
    table = out / "boxes.csv"
    video = out / "tracked.mp4"
    if taken := [path for path in (table, video) if path.exists()]:
        raise FileExistsError(f"{taken[0]} exists already; choose another --out")
    frames = Frames(source)
    start = 0
    annotated = None
    if truth is not None:
        annotated, understood = read_labels(truth, target, frames.count, size_of(frames))
        print(understood)
    if box is None:
        if annotated is None:
            raise ValueError("give the target's first --box, or a --truth")
        start = int(np.isfinite(annotated).all(1).argmax())
        box = annotated[start].tolist()
    stream = itertools.islice(frames.timed(), start, None)
    first = next(stream, None)
    if first is None:
        raise ValueError(f"{source} has no frame {start}" if start else f"{source} has no frames")
    if start:
        print(f"Tracking starts at frame {start}, which has the first box.")
    tracker = Tracker(backbone, device=device, checkpoint=checkpoint)
    tracker.init(first.pixels, box)

    out.mkdir(parents=True, exist_ok=True)
    done = start
    lost = 0
    timed = itertools.chain([first], stream)
    estimate = Estimate((box[0], box[1], box[2], box[3]), 1.0, False)
    try:
        with (
            stopping.held_back() as stop_if_asked,
            video_writer(video, frames.rate) as write,
            table.open("x", buffering=1) as file,
        ):
            file.write("frame,x,y,w,h,confidence\n")
            file.writelines(f"{number},,,,,\n" for number in range(start))
            for frame in tqdm(timed, total=frames.count, initial=start, unit=" frames"):
                estimate = tracker.update(frame.pixels) if done > start else estimate
                values = (f"{value:.2f}" for value in (*estimate.box, estimate.confidence))
                file.write(f"{done},{','.join(values)}\n")
                picture = _annotated(frame, estimate, tracker)
                write(picture, frame.start - first.start, frame.duration)
                done += 1
                lost += int(estimate.lost)
                stop_if_asked()
    except (ValueError, OSError, KeyboardInterrupt) as error:
        error.add_note(f"The first {done} frames are kept in {out}.")
        raise
    print(f"{done - start} frames, with the target lost in {lost}. See {table} and {video}.")
    if annotated is not None:
        if len(annotated) != done:
            print(f"{truth} covers {len(annotated)} frames, and the video has {done}.")
        _print_scores(read_boxes(table)[start + 1 :], annotated[start + 1 : done])


def _print_scores(boxes: np.ndarray, truth: np.ndarray) -> None:
    count = np.isfinite(truth).all(1).sum()
    if count == 0:
        print("There is no score, since no frame after the given box has a label.")
        return
    precision, overlap = box_scores(boxes, truth)
    print(f"The scores rest on {count} labeled frames, without that of the given box.")
    print(f"Precision at 20 pixels: {precision:.3f}\nMean overlap: {overlap:.3f}")


def _annotated(frame: TimedFrame, estimate: Estimate, tracker: Tracker) -> np.ndarray:
    """The frame with the box and the field's window, and the field beside it, in square pixels."""
    assert tracker.window is not None
    rows, columns = frame.pixels.shape[:2]
    down = min(1, _MOST_HEIGHT / rows)
    across = down * frame.aspect
    width = max(2, round(across * columns))
    height = max(2, round(down * rows))
    picture = Image.fromarray(np.ascontiguousarray(frame.pixels)).resize((width, height))
    zoom = np.array([across, down] * 2)
    x, y, w, h = estimate.box
    top, left, side = tracker.window
    pen = ImageDraw.Draw(picture)
    color = "red" if estimate.lost else "lime"
    pen.rectangle(list(zoom * (left, top, left + side, top + side)), outline="white")
    pen.rectangle(list(zoom * (x, y, x + w, y + h)), outline=color, width=2)
    field = Image.fromarray(colormaps["magma"](tracker.activity.numpy(), bytes=True)[..., :3])
    field = field.resize((height, height), Image.Resampling.NEAREST)
    text = "lost" if estimate.lost else f"confidence {estimate.confidence:.2f}"
    ImageDraw.Draw(field).text((8, 6), text, color, font_size=max(10, height // 18))
    return np.hstack([np.asarray(picture), np.asarray(field)])
