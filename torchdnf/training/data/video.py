"""The user's own labeled clips, for a video tracker."""

import math
from collections.abc import Sequence
from pathlib import Path
from typing import Any

import numpy as np
import torch
from torch import Tensor, nn
from tqdm import tqdm

from torchdnf.core import checks
from torchdnf.core.modules import internal
from torchdnf.training.data.batches import SeededData, seeded
from torchdnf.video.cache import EvidenceCache, read_run
from torchdnf.video.clips import find_clips
from torchdnf.video.cues import SIDE
from torchdnf.video.evidence import DEFAULT_BACKBONE
from torchdnf.video.files import Frames, size_of
from torchdnf.video.follower import transposed
from torchdnf.video.recording import Sighting
from torchdnf.video.tracker import Tracker
from torchdnf.video.truth import read_labels

_WINDOWS_PER_CLIP = 30  # in an epoch, however long it is


class VideoData(SeededData):
    """What a tracker sees in labeled clips, for ``VideoModule``.

    A clip is ``NAME.mp4`` or a folder ``NAME`` of frames beside ``NAME.txt``, or a folder that
    holds ``groundtruth*.txt`` and the frames. The labels are as for ``torchdnf track --truth``, and
    a frame with no label or no target has no loss. The backbone runs once, into ``cache``.

    Args:
        path: a clip, a folder that is searched for them, or a list of either.
        validation: the share of the clips that is held out, or their names.
        backbone: the name of a timm model.
        cache: a folder, which takes about 90 KB for each frame.
        puppets: how many made-up clips join the training. They keep the outline from learning a
            few objects by heart. With many clips of your one kind of target, use 0.
        length: the frames in a window.
        batch_size: per process.
        seed: of the split, and of where the windows start.
        device: on which the backbone runs.

    Attributes:
        clips: each has a ``name``, and the paths of its ``frames`` and its ``labels``.
        held_out: the names of those that are not trained on.
    """

    def __init__(
        self,
        path: str | Path | list[str | Path],
        validation: float | list[str] = 0.2,
        backbone: str = DEFAULT_BACKBONE,
        cache: str | Path = "runs/evidence",
        puppets: int = 300,
        length: int = 8,
        batch_size: int = 16,
        seed: int = 0,
        device: str = "cpu",
    ) -> None:
        super().__init__(batch_size, seed)
        self.backbone = backbone
        self.length = checks.whole("length", length, 2)
        self.puppets = checks.whole("puppets", puppets, 0)
        self._cache = Path(cache).expanduser(), backbone, checks.device(device)
        paths = path if isinstance(path, list) else [path]
        self.clips = find_clips(Path(each).expanduser() for each in paths)
        self.held_out = self._held_out(validation)
        self._training: list[tuple[list[Path], bool]] = []
        self._validation: list[tuple[Path, int]] = []
        if all(clip.name in self.held_out for clip in self.clips):
            raise ValueError("validation leaves no clip to train on")

    def prepare_data(self) -> None:
        self._files(progress=True)

    def setup(self, stage: str) -> None:
        self._training = []
        self._validation = []
        for name, runs in self._files(progress=False):
            if name not in self.held_out:
                self._training += [(runs, bool(name))] * (_WINDOWS_PER_CLIP if name else 1)
                continue
            for run in runs:
                starts = range(0, len(read_run(run).truth) - 1, self.length - 1)
                self._validation += [(run, start) for start in starts]

    def train_dataloader(self) -> Any:
        self._set_up()
        return self._loader(self._training_batch, len(self._training), shuffle=True)

    def val_dataloader(self) -> Any:
        self._set_up()
        held = len(self._validation)
        return self._loader(self._validation_batch, held) if held else []

    def predict_dataloader(self) -> Any:
        """The views of the held-out clips, or if there are none, the first of a clip."""
        self._set_up()
        if not self._validation:
            _, runs = self._files(progress=False)[0]
            self._validation = [(runs[0], 0)]
        return super().predict_dataloader()

    @internal
    def tracked_by(self, module: nn.Module) -> dict[str, Tensor]:
        """Each clip's box in every frame, which is NaN before its first label.

        A clip with several targets is named by each of its files of labels.
        """
        tracker = Tracker(self.backbone, device=self._cache[2], checkpoint=module)
        found = {}
        for clip in self._own_share(self.clips):
            frames = Frames(clip.frames)
            labels, _ = read_labels(clip.labels, None, frames.count, size_of(frames))
            start = int(np.isfinite(labels).all(1).argmax())
            boxes = [[math.nan] * 4] * start + [labels[start].tolist()]
            for number, frame in enumerate(frames):
                if number == start:
                    tracker.init(frame, boxes[start])
                elif number > start:
                    boxes.append(list(tracker.update(frame).box))
            is_alone = sum(other.frames == clip.frames for other in self.clips) == 1
            found[str(clip.frames if is_alone else clip.labels)] = torch.tensor(boxes).float()
        return found

    def _set_up(self) -> None:
        if not self._training:
            self.setup("fit")

    def _held_out(self, validation: float | Sequence[str]) -> list[str]:
        names = list(dict.fromkeys(clip.name for clip in self.clips))
        if isinstance(validation, int | float):
            rest, held = self._split(len(names), validation)
            if validation and len(held) == 0 and len(names) > 1:  # a share of too few clips
                held = rest[:1]
            return [names[row] for row in sorted(held.tolist())]
        if unknown := [name for name in validation if name not in names]:
            raise ValueError(f"validation names {unknown[0]!r}, but the clips are {names}")
        return list(validation)

    def _files(self, progress: bool) -> list[tuple[str, list[Path]]]:
        """A puppet has no name."""
        is_predicting = self.trainer is not None and self.trainer.state.fn == "predict"
        cache = EvidenceCache(*self._cache)
        work = [*self.clips, *range(0 if is_predicting else self.puppets)]
        files = []
        for each in tqdm(work, "Evidence", unit=" clips", delay=2, disable=not progress):
            if isinstance(each, int):
                files.append(("", cache.of_puppet(each)))
            else:
                files.append((each.name, cache.of_clip(each)))
        return files

    def _training_batch(self, epoch: int, rows: Tensor) -> list[Tensor]:
        windows = []
        for row in rows.tolist():
            runs, real = self._training[row]
            generator = seeded(self.seed, epoch, row)
            which, where, *turns = torch.rand(5, generator=generator).tolist()
            run = read_run(runs[int(which * len(runs))])
            start = int(where * max(1, len(run.truth) - self.length + 1))
            window = _turned(self._window(run, start), *[turn < 0.5 for turn in turns])
            windows.append([*window, torch.tensor(real)])
        return [torch.stack(part) for part in zip(*windows, strict=True)]

    def _validation_batch(self, epoch: int, rows: Tensor) -> list[Tensor]:
        places = [self._validation[row] for row in rows.tolist()]
        windows = [[*self._window(read_run(run), at), torch.tensor(True)] for run, at in places]
        return [torch.stack(part) for part in zip(*windows, strict=True)]

    def _window(self, run: Sighting, start: int) -> Sighting:
        """Past the run's end its last frame repeats, with no label."""
        frames = torch.arange(start, start + self.length)
        window = Sighting(*[part[frames.clamp(max=len(part) - 1)] for part in run])
        window.truth[frames >= len(run.truth)] = torch.nan
        return window._replace(evidence=window.evidence.float())


def _turned(window: Sighting, down: bool, across: bool, swapped: bool) -> Sighting:
    """Mirrored along either axis, and transposed."""
    evidence, truth, guess, carry, picture = window
    for axis in [axis for axis, chosen in enumerate((down, across)) if chosen]:
        evidence = evidence.flip(2 + axis)
        picture = picture.flip(2 + axis)
        truth[:, axis] = SIDE - 1 - truth[:, axis]
        guess[:, axis] = SIDE - 1 - guess[:, axis]
        carry[:, 1 + axis] *= -1
    if not swapped:
        return Sighting(evidence, truth, guess, carry, picture)
    boxes = truth[:, [1, 0, 3, 2]], guess[:, [1, 0, 3, 2]]
    return Sighting(transposed(evidence), *boxes, carry[:, [0, 2, 1]], picture.mT)
