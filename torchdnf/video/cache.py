"""Recorded evidence on disk, so that the backbone sees each clip once."""

import hashlib
import tempfile
import warnings
from collections.abc import Callable, Iterable, Iterator
from pathlib import Path

import numpy as np
import torch
from sklearn.datasets import load_sample_images

from torchdnf.video import evidence
from torchdnf.video.clips import LabeledClip
from torchdnf.video.files import Frames, size_of
from torchdnf.video.recording import LONGEST, Sighting, sightings
from torchdnf.video.synthetic import puppet_clip
from torchdnf.video.truth import read_labels

_REVISION = 2  # of the evidence, and of the puppets
_PUPPET_FRAMES = 16
Source = Callable[[], tuple[Iterable[np.ndarray], np.ndarray]]


class EvidenceCache:
    """A clip's runs are files in a folder that is named after all that they depend on."""

    def __init__(self, folder: Path, backbone: str, device: torch.device) -> None:
        self._folder = folder
        self._name = backbone
        self._device = device
        self._backbone: torch.nn.Module | None = None

    def of_clip(self, clip: LabeledClip) -> list[Path]:
        frames = Frames(clip.frames)
        boxes, _ = read_labels(clip.labels, None, frames.count, size_of(frames))
        stamps = [
            (file.name, file.stat().st_size, file.stat().st_mtime_ns) for file in frames.files
        ]
        runs = self._runs(
            clip.name, (stamps, boxes.tobytes()), lambda: (_counted(frames, clip, boxes), boxes)
        )
        if not runs:
            raise ValueError(f"{clip.labels} has no box that lies in a frame of {clip.frames}")
        return runs

    def of_puppet(self, number: int) -> list[Path]:
        def source() -> tuple[list[np.ndarray], np.ndarray]:
            pictures = [torch.tensor(p).permute(2, 0, 1) / 255 for p in load_sample_images().images]
            return puppet_clip(pictures, _PUPPET_FRAMES, torch.Generator().manual_seed(number))

        return self._runs("puppets/clip", number, source)

    def _runs(self, name: str, key: object, source: Source) -> list[Path]:
        digest = hashlib.sha256(repr((_REVISION, self._name, key)).encode()).hexdigest()[:16]
        folder = self._folder / f"{name}-{digest}"
        if not folder.exists():
            folder.parent.mkdir(parents=True, exist_ok=True)
            with tempfile.TemporaryDirectory(".partial", ".", folder.parent) as temporary:
                partial = Path(temporary, "runs")
                partial.mkdir()
                self._record(*source(), partial)
                try:
                    partial.rename(folder)
                except OSError:
                    if not folder.exists():  # else another process was first
                        raise
        return sorted(folder.glob("*.pt"))

    def _record(self, frames: Iterable[np.ndarray], boxes: np.ndarray, folder: Path) -> None:
        with torch.random.fork_rng([]):  # a run is the same whether or not its cache was there
            self._backbone = self._backbone or evidence.pretrained(self._name, self._device)
        runs: dict[int, list[Sighting]] = {}

        def write(start: int) -> None:
            parts = zip(*runs.pop(start), strict=True)
            torch.save([torch.stack(part) for part in parts], folder / f"{start:08}.pt")

        backbone = self._backbone.to(self._device)
        for start, sighting in sightings(frames, boxes, backbone, self._device):
            runs.setdefault(start, []).append(sighting)
            if len(runs[start]) == LONGEST:
                write(start)
        for start in list(runs):
            write(start)


def read_run(path: Path) -> Sighting:
    """All its frames, which stay on disk until they are used."""
    try:
        return Sighting(*torch.load(path, mmap=True, weights_only=True))
    except Exception as error:  # torch has no one type for a file that it cannot read
        raise ValueError(f"{path} is damaged: delete its folder, which is only a cache") from error


def _counted(frames: Frames, clip: LabeledClip, boxes: np.ndarray) -> Iterator[np.ndarray]:
    count = 0
    for frame in frames:
        count += 1
        yield frame
    # This is reached only if the frames end before the labels do.
    warnings.warn(f"{clip.labels} has {len(boxes)} lines for {count} frames", stacklevel=2)
