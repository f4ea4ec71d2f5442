"""Reading and writing video, a frame at a time."""

import os
from collections.abc import Callable, Iterator
from contextlib import contextmanager
from fractions import Fraction
from pathlib import Path
from typing import Any

import numpy as np

from torchdnf.readers.images import read_image, sort_images
from torchdnf.video.evidence import require


class Frames:
    """The upright RGB frames of a video file, or of a folder of images in natural order.

    Attributes:
        count: how many there should be, if that is known.
        rate: frames per second.
    """

    def __init__(self, path: str | os.PathLike[str]) -> None:
        path = Path(path)
        self.path, self.rate, self._files = path, Fraction(25), []
        if path.is_dir():
            paths = sort_images(path, path.rglob("*"))[0]
            folders = sorted({file.parent for file in paths}, key=lambda folder: len(folder.parts))
            if len(folders) > 1 and folders[0] != path:
                raise ValueError(f"{path} has images in {len(folders)} folders; name one of them")
            self._files = [file for file in paths if file.parent == folders[0]]
            self.count: int | None = len(self._files)
        elif not path.exists():
            raise FileNotFoundError(f"{path} does not exist")
        else:
            with self._opened() as stream:
                self.count, self.rate = stream.frames or None, stream.guessed_rate or self.rate

    def __iter__(self) -> Iterator[np.ndarray]:
        if self._files:
            yield from (np.asarray(read_image(file)) for file in self._files)
            return
        with self._opened() as stream:
            reached, in_slots = 0, stream.container.format.name == "avi"
            for packet in stream.container.demux(stream):
                # An AVI counts time slots, and those of dropped or repeated frames are empty.
                if packet.size:
                    reached = max(reached, packet.dts or 0) + 1 if in_slots else reached + 1
                for frame in packet.decode():
                    yield np.rot90(frame.to_ndarray(format="rgb24"), round(frame.rotation / 90))
            if self.count and reached < 0.95 * self.count:
                raise ValueError(f"{self.path} ends after {reached} of its {self.count} frames")

    @contextmanager
    def _opened(self) -> Iterator[Any]:
        av = require("av")
        try:
            # A playlist must not make the decoder fetch anything.
            with av.open(
                str(self.path.resolve()), options={"protocol_whitelist": "file"}
            ) as container:
                if not container.streams.video or container.format.name == "tty":
                    raise ValueError(f"{self.path} is not a video")
                yield container.streams.video[0]
        except av.FFmpegError as error:
            raise ValueError(
                f"{self.path} is not a video, or is damaged: {error.strerror}"
            ) from error


@contextmanager
def video_writer(path: Path, rate: Fraction) -> Iterator[Callable[[np.ndarray], None]]:
    """A function that appends an RGB frame. The file is complete even if the block fails."""
    av = require("av")
    with av.open(str(path.resolve()), "w") as container:
        codec = "libx264" if "libx264" in av.codecs_available else "mpeg4"
        stream = container.add_stream(codec, rate.limit_denominator(1001), {"preset": "veryfast"})

        def write(pixels: np.ndarray) -> None:
            even = np.pad(pixels, [(0, len(pixels) % 2), (0, pixels.shape[1] % 2), (0, 0)], "edge")
            if not stream.codec_context.is_open:
                stream.height, stream.width = even.shape[:2]
            container.mux(stream.encode(av.VideoFrame.from_ndarray(even, "rgb24")))

        try:
            yield write
        finally:
            container.mux(stream.encode())
