"""Generated clips for trackers."""

from typing import Any

import torch
from torch import Tensor

from torchdnf import stimuli
from torchdnf.core import checks
from torchdnf.core.grid import wrap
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
        occlusion: the frames for which the target may vanish, once in a clip with few distractors.
        speed: the target's root mean square speed, in cells per frame.
        sigma: the width of a blob.
        clips: the training clips in an epoch.
        batch_size: per process.
        seed: of all clips.
        command_noise: with it, a batch has a third part: a velocity command ``(B, T, 2)``, in cells
            per frame. It is the target's move into each frame, plus noise on each axis whose
            deviation is this share of ``speed``.
    """

    command_noise: float | None = None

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
        occlusion: int = 0,
        command_noise: float | None = None,
    ) -> None:
        super().__init__(batch_size, seed)
        self.shape = (checks.whole("size", size),) * 2
        self.length, self.clips = checks.whole("length", length), checks.whole("clips", clips)
        self.distractors = checks.whole("distractors", distractors, 0)
        self.variance = checks.positive("variance", variance, or_zero=True)
        self.speed = checks.positive("speed", speed, or_zero=True)
        self.occlusion = checks.whole("occlusion", occlusion, 0)
        self.sigma = checks.positive("sigma", sigma)
        if command_noise is not None:
            self.command_noise = checks.positive("command_noise", command_noise, or_zero=True)

    def train_dataloader(self) -> Any:
        return self._loader(self._training_batch, self.clips)

    def val_dataloader(self) -> Any:
        return self._loader(self._validation_batch, 32)

    def _training_batch(self, epoch: int, rows: Tensor) -> list[Tensor]:
        return self._batch(rows, self.length, _TRAINING, epoch)

    def _validation_batch(self, epoch: int, rows: Tensor) -> list[Tensor]:
        return self._batch(rows, 5 * self.length, _VALIDATION, 0)

    def _batch(self, rows: Tensor, length: int, part: int, epoch: int) -> list[Tensor]:
        clips = []
        for row in rows.tolist():
            frames, path = self._clip(
                length, part, generator := seeded(self.seed, part, epoch, row)
            )
            command = [] if self.command_noise is None else [self._command(path, generator)]
            clips.append([frames, path, *command])
        return [torch.stack(part) for part in zip(*clips, strict=True)]

    def _command(self, path: Tensor, generator: torch.Generator) -> Tensor:
        moves = wrap(path.diff(dim=0, prepend=path[:1]), self.shape[0])
        deviation = self.speed * (self.command_noise or 0)
        return moves + deviation * torch.randn(moves.shape, generator=generator)

    def _clip(self, length: int, part: int, generator: torch.Generator) -> tuple[Tensor, Tensor]:
        kind, strength = torch.rand(2, generator=generator).tolist()
        noisy, strength = kind < 0.25 or not self.distractors, strength**0.5  # mostly hard clips
        path = stimuli.random_walk(length, 1, self.shape, speed=self.speed, generator=generator)
        distractors = 0 if noisy else round(strength * self.distractors)
        visible = torch.ones(length, 1, dtype=torch.bool)
        if self.occlusion and kind > 0.85:
            first = int(torch.randint(length // 4, length // 2 + 1, (), generator=generator))
            visible[first : first + self.occlusion], distractors = False, distractors // 8
        frames = stimuli.moving_target(
            path,
            self.shape,
            self.sigma,
            distractors=distractors,
            variance=strength * self.variance if noisy else 0.0,
            clean=2,
            visible=visible,
            generator=generator,
        )
        return frames[:, 0], path[:, 0]


class MovingDigitsData(MovingTargetData):
    """Clips in which one handwritten ``digit`` wanders over a torus among ``others``, in noise.

    After the first four frames a second digit of its class joins them, so that neither shape nor
    continuity alone tells the target. Validation uses handwriting that training does not.
    """

    def __init__(
        self,
        digit: int = 3,
        others: int = 3,
        size: int = 32,
        length: int = 16,
        clips: int = 800,
        batch_size: int = 8,
        seed: int = 0,
    ) -> None:
        from sklearn.datasets import load_digits

        super().__init__(
            checks.whole("size", size, 16),
            length,
            others,
            0.02,
            clips=clips,
            batch_size=batch_size,
            seed=seed,
        )
        if digit not in range(10):
            raise ValueError(f"digit must be 0 to 9, got {digit!r}")
        data = load_digits()
        images, wanted = torch.tensor(data.images).float() / 16, torch.tensor(data.target == digit)
        parts = (slice(None, 1200), slice(1200, None))
        self._pools = [(images[part][wanted[part]], images[part][~wanted[part]]) for part in parts]

    def _clip(self, length: int, part: int, generator: torch.Generator) -> tuple[Tensor, Tensor]:
        picks = zip(self._pools[part], (2, self.distractors), strict=True)
        digits = torch.cat(
            [pool[torch.randint(len(pool), (n,), generator=generator)] for pool, n in picks]
        )
        corners = stimuli.random_walk(
            length, len(digits), self.shape, speed=self.speed, generator=generator
        ).long()
        sheets = torch.nn.functional.pad(digits, (0, self.shape[0] - 8) * 2)
        rows, columns = ((torch.arange(self.shape[0]) - corners[..., None]) % self.shape[0]).unbind(
            2
        )
        layers = sheets[
            torch.arange(len(digits))[:, None, None], rows[..., None], columns[:, :, None]
        ]
        layers[:4, 1] = 0
        frames = stimuli.add_noise(layers.amax(1, keepdim=True), self.variance, generator=generator)
        return frames, (corners[:, 0] + 3.5) % self.shape[0]
