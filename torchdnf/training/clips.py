"""Generated clips for trackers."""

from typing import Any

import torch
from torch import Tensor

from torchdnf import stimuli
from torchdnf.core import checks
from torchdnf.training.batches import SeededData, seeded

_TRAINING, _VALIDATION = range(2)


class MovingTargetData(SeededData):
    """Clips of a blob that wanders over a torus, among distractors or in noise.

    A batch is frames ``(B, T, 1, size, size)`` and positions ``(B, T, 2)``. The first two frames
    show the target alone. Every epoch has new training clips.

    Args:
        size: the side of a frame.
        length: the frames in a training clip. Validation clips are five times as long.
        distractors: the most identical blobs that a clip has, at fresh places in each frame.
        variance: the strongest noise. A clip has either distractors or noise.
        speed: the target's root mean square speed, in cells per frame.
        sigma: the width of a blob.
        clips: the training clips in an epoch.
        batch_size: per process.
        seed: of all clips.
    """

    def __init__(
        self,
        size: int = 30,
        length: int = 24,
        distractors: int = 30,
        variance: float = 1.5,
        speed: float = 0.5,
        sigma: float = 2.12,
        clips: int = 800,
        batch_size: int = 16,
        seed: int = 0,
    ) -> None:
        super().__init__(batch_size, seed)
        self.shape = (checks.whole("size", size),) * 2
        self.length, self.clips = checks.whole("length", length), checks.whole("clips", clips)
        self.distractors = checks.whole("distractors", distractors, 0)
        self.variance = checks.positive("variance", variance, or_zero=True)
        self.speed = checks.positive("speed", speed, or_zero=True)
        self.sigma = checks.positive("sigma", sigma)

    def train_dataloader(self) -> Any:
        return self._loader(self._training_batch, self.clips)

    def val_dataloader(self) -> Any:
        return self._loader(self._validation_batch, 32)

    def _training_batch(self, epoch: int, rows: Tensor) -> list[Tensor]:
        return self._batch(rows, self.length, _TRAINING, epoch)

    def _validation_batch(self, epoch: int, rows: Tensor) -> list[Tensor]:
        return self._batch(rows, 5 * self.length, _VALIDATION, 0)

    def _batch(self, rows: Tensor, length: int, *stream: int) -> list[Tensor]:
        clips = [self._clip(length, seeded(self.seed, *stream, row)) for row in rows.tolist()]
        return [torch.stack(part) for part in zip(*clips, strict=True)]

    def _clip(self, length: int, generator: torch.Generator) -> tuple[Tensor, Tensor]:
        kind, strength = torch.rand(2, generator=generator).tolist()
        noisy, strength = kind < 0.25 or not self.distractors, strength**0.5  # mostly hard clips
        path = stimuli.random_walk(length, 1, self.shape, speed=self.speed, generator=generator)
        frames = stimuli.moving_target(
            path,
            self.shape,
            self.sigma,
            distractors=0 if noisy else round(strength * self.distractors),
            variance=strength * self.variance if noisy else 0.0,
            clean=2,
            generator=generator,
        )
        return frames[:, 0], path[:, 0]
