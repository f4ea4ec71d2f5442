"""Reading and writing video, a frame at a time."""

import math
import os
from collections.abc import Callable, Iterator
from contextlib import contextmanager
from fractions import Fraction
from pathlib import Path
from typing import Any, NamedTuple

import numpy as np

from torchdnf.core.modules import internal
from torchdnf.readers.images import STACKS, count_pages, read_pages, sort_images
from torchdnf.video.evidence import require

_TICK = Fraction(1, 60_000)


class TimedFrame(NamedTuple):
    """Times are in seconds from the first frame. ``aspect`` is a pixel's width over its height."""

    pixels: np.ndarray
    start: Fraction
    duration: Fraction
    aspect: float = 1.0


class Frames:
    """The upright RGB frames of a video, a TIFF stack, or a folder of images in natural order.

    They are the frames that FFmpeg shows: trimmed, turned and mirrored as the file says.

    Attributes:
        count: how many there should be, if that is known.
        rate: frames per second, on average.
    """

    def __init__(self, path: str | os.PathLike[str]) -> None:
        path = Path(path)
        self.path = path
        self.rate = Fraction(25)
        self._images = []
        if path.is_dir():
            paths = sort_images(path, path.rglob("*"))[0]
            folders = sorted({file.parent for file in paths}, key=lambda folder: len(folder.parts))
            if len(folders) > 1 and folders[0] != path:
                raise ValueError(f"{path} has images in {len(folders)} folders; name one of them")
            self._images = [file for file in paths if file.parent == folders[0]]
            self.count: int | None = sum(map(count_pages, self._images))
        elif not path.exists():
            raise FileNotFoundError(f"{path} does not exist")
        elif path.suffix.lower() in STACKS:
            self._images = [path]
            self.count = count_pages(path)
        else:
            with self._opened() as stream:
                self.rate = stream.average_rate or stream.guessed_rate or self.rate
                self.count = stream.frames or None
                lasts = _duration(stream)
                if self.count and lasts and stream.container.format.name != "avi":
                    self.count = min(self.count, round(lasts * self.rate))  # it may be trimmed

    def __setstate__(self, state: dict[str, Any]) -> None:
        if "_files" in state:  # as an older pickle names them
            state["_images"] = state.pop("_files")
        self.__dict__.update(state)

    @property
    @internal
    def files(self) -> list[Path]:
        return self._images or [self.path]

    def __iter__(self) -> Iterator[np.ndarray]:
        return (frame.pixels for frame in self.timed())

    @internal
    def timed(self) -> Iterator[TimedFrame]:
        if self._images:
            pages = (page for file in self._images for page in read_pages(file))
            for number, page in enumerate(pages):
                yield TimedFrame(np.asarray(page), number / self.rate, 1 / self.rate)
            return
        with self._opened() as stream:
            reached = 0
            in_slots = stream.container.format.name == "avi"
            first = None
            end = Fraction(0)
            lasts = {}
            aspect = float(stream.sample_aspect_ratio or 1)
            rotation = None
            for packet in stream.container.demux(stream):
                # An AVI counts time slots, and those of dropped or repeated frames are empty.
                if packet.size:
                    reached = max(reached, packet.dts or 0) + 1 if in_slots else reached + 1
                    lasts[packet.pts] = (packet.duration or 0) * stream.time_base
                for frame in packet.decode():  # which leaves out what an edit list hides
                    first = frame.pts if first is None else first
                    start = end if frame.pts is None else (frame.pts - first) * stream.time_base
                    end = start + (lasts.pop(frame.pts, 0) or 1 / self.rate)
                    if frame.rotation != rotation:
                        rotation = frame.rotation
                        swap, down, across = _orientation(frame)
                    pixels = frame.to_ndarray(format="rgb24")
                    pixels = (pixels.swapaxes(0, 1) if swap else pixels)[::down, ::across]
                    yield TimedFrame(pixels, start, end - start, 1 / aspect if swap else aspect)
            whole = _duration(stream)
            if whole and not in_slots:
                if end + 2 / self.rate < 0.95 * whole and reached < (stream.frames or math.inf):
                    raise ValueError(
                        f"{self.path} ends after {float(end):.1f} of its {float(whole):.1f} seconds"
                    )
            elif self.count and reached < 0.95 * self.count:
                raise ValueError(f"{self.path} ends after {reached} of its {self.count} frames")

    @contextmanager
    def _opened(self) -> Iterator[Any]:
        av = require("av")
        try:
            # A playlist must not make the decoder fetch anything.
            with av.open(
                str(self.path.resolve()),
                options={"protocol_whitelist": "file"},
                metadata_errors="replace",
            ) as container:
                if not container.streams.video or container.format.name == "tty":
                    raise ValueError(f"{self.path} is not a video")
                yield container.streams.best("video")
        except av.FFmpegError as error:
            raise ValueError(
                f"{self.path} is not a video, or is damaged: {error.strerror}"
            ) from error


def _duration(stream: Any) -> Fraction | None:
    if stream.duration:
        return stream.duration * stream.time_base
    try:  # Matroska has it as text
        hours, minutes, seconds = map(Fraction, stream.metadata["DURATION"].split(":"))
    except (KeyError, ValueError):
        return None
    return 3600 * hours + 60 * minutes + seconds - (stream.start_time or 0) * stream.time_base


def _orientation(frame: Any) -> tuple[bool, int, int]:
    """Whether rows and columns change places, and then the step along each, 1 or -1.

    Call it seldom: before PyAV 18, side data keeps its frame until the garbage collector runs.
    """
    try:
        matrix = frame.side_data.get("DISPLAYMATRIX")
    except ValueError:  # those versions cannot list side data that includes EXIF
        matrix = None
    if matrix is None:
        cos = math.cos(math.radians(frame.rotation))
        sin = math.sin(math.radians(frame.rotation))
        turn = [[cos, -sin], [sin, cos]]
    else:
        turn = np.frombuffer(bytes(matrix), np.int32).reshape(3, 3)[:2, :2].tolist()
    (a, b), (c, d) = turn  # it takes (x, y) to (a x + c y, b x + d y)
    swap = abs(a) < abs(b)
    down = b if swap else d
    across = c if swap else a
    return swap, -1 if down < 0 else 1, -1 if across < 0 else 1


@contextmanager
def video_writer(path: Path, rate: Fraction) -> Iterator[Callable[..., None]]:
    """A function that appends an RGB frame, and takes its start and duration if they vary.

    The file is complete even if the block fails.
    """
    av = require("av")
    with av.open(str(path.resolve()), "w") as container:
        codec = "libx264" if "libx264" in av.codecs_available else "mpeg4"
        options = {"preset": "veryfast", "bf": "0"}
        stream = container.add_stream(codec, rate.limit_denominator(1001), options)
        stream.codec_context.time_base = _TICK
        stream.time_base = _TICK
        durations = dict[int, int]()
        last = -1
        end = Fraction(0)

        def mux(frame: Any) -> None:
            for packet in stream.encode(frame):
                packet.duration = durations.pop(packet.pts)
                container.mux(packet)

        def write(
            pixels: np.ndarray, start: Fraction | None = None, duration: Fraction = 1 / rate
        ) -> None:
            nonlocal last, end
            even = np.pad(pixels, [(0, len(pixels) % 2), (0, pixels.shape[1] % 2), (0, 0)], "edge")
            if not stream.codec_context.is_open:
                stream.height, stream.width = even.shape[:2]
            frame = av.VideoFrame.from_ndarray(even, "rgb24")
            start = end if start is None else start
            last = max(last + 1, round(start / _TICK))
            end = start + duration
            frame.pts = last
            frame.time_base = _TICK
            durations[last] = round(duration / _TICK)
            mux(frame)

        try:
            yield write
        finally:
            mux(None)


def size_of(frames: Frames) -> tuple[int, int] | None:
    """The width and the height of the first, if there is one."""
    return next(((frame.shape[1], frame.shape[0]) for frame in frames), None)
