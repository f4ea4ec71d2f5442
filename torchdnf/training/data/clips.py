"""Generated clips for trackers."""

import math
from typing import Any

import torch
from torch import Tensor

from torchdnf import stimuli
from torchdnf.core import checks
from torchdnf.core.grid import wrap
from torchdnf.core.weights import FAINTEST_TAP
from torchdnf.training.data.batches import SeededData, seeded

_TRAINING, _VALIDATION = range(2)
_FAINTEST = math.log(FAINTEST_TAP)
_CLEAN = 2  # first frames, which show the target alone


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
        num_workers: the processes that make batches ahead. The clips are the same with any number.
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
        num_workers: int = 0,
    ) -> None:
        super().__init__(batch_size, seed, num_workers)
        self.shape = (checks.whole("size", size),) * 2
        self.length = checks.whole("length", length)
        self.clips = checks.whole("clips", clips)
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
        """Each clip has a generator of its own, so it is the same in a batch of any size."""
        generators = [seeded(self.seed, part, epoch, row) for row in rows.tolist()]
        frames, paths = self._clips(length, part, generators)
        if self.command_noise is None:
            return [frames, paths]
        moves = wrap(paths.diff(dim=1, prepend=paths[:, :1]), self.shape[0])
        noise = torch.stack([torch.randn(length, 2, generator=each) for each in generators])
        return [frames, paths, moves + self.speed * self.command_noise * noise]

    def _clips(
        self, length: int, part: int, generators: list[torch.Generator]
    ) -> tuple[Tensor, Tensor]:
        """As ``stimuli.moving_target`` would make each, in a fraction of the operations."""
        draws = [torch.rand(2, generator=each).tolist() for each in generators]
        walks = stimuli.random_walks(length, 1, self.shape, self.speed, generators)
        paths = walks[:, :, 0].transpose(0, 1).contiguous()
        visible = torch.ones(paths.shape[:2], dtype=torch.bool)
        cluttered = max(0, length - _CLEAN)
        places = []
        variances = []
        for clip, generator in enumerate(generators):
            kind, strength = draws[clip]
            strength = strength**0.5  # mostly hard clips
            is_noisy = kind < 0.25 or not self.distractors
            count = 0 if is_noisy else round(strength * self.distractors)
            if self.occlusion and kind > 0.85:
                first = int(torch.randint(length // 4, length // 2 + 1, (), generator=generator))
                visible[clip, first : first + self.occlusion] = False
                count //= 8
            places.append(torch.rand(cluttered, count, 2, generator=generator))
            variances.append(strength * self.variance if is_noisy else 0.0)

        rows, columns = self._profiles(paths).unbind(2)
        frames = (rows * visible[..., None])[..., None] * columns[:, :, None]
        for clip, later in enumerate(frames[:, _CLEAN:]):
            if places[clip].numel():  # one product adds a clip's distractors to all its frames
                rows, columns = self._profiles(places[clip] * self.shape[0] - 0.5).unbind(2)
                later.baddbmm_(rows.mT, columns)
            if variances[clip]:
                noise = torch.randn(later.shape, generator=generators[clip])
                later.add_(noise, alpha=variances[clip] ** 0.5)
        return frames.clamp_(0, 1)[:, :, None], paths

    def _profiles(self, centers: Tensor) -> Tensor:
        """A blob's bell curve along each axis, ``(..., 2, size)``, for ``(..., 2)`` centers."""
        size = self.shape[0]
        offsets = (torch.arange(float(size)) - centers[..., None]).abs_()
        distances = torch.minimum(offsets, size - offsets, out=offsets)
        sharpness = -0.5 / self.sigma**2
        exponents = distances.square_().mul_(sharpness)
        if sharpness * (size / 2) ** 2 > _FAINTEST:
            return exponents.exp_()
        # The tails end where their products would be denormal, which is very slow.
        return torch.threshold_(exponents.clamp_(min=_FAINTEST - 1).exp_(), FAINTEST_TAP, 0.0)


class MovingDigitsData(MovingTargetData):
    """Clips in which one handwritten ``digit`` wanders over a torus among ``others``, in noise.

    After the first four frames a second digit of its class joins them, so that neither shape nor
    continuity alone tells the target. Validation uses handwriting that training does not. With
    ``jumps`` that second digit does not wander, but has a new place in each frame.
    """

    jumps = False

    def __init__(
        self,
        digit: int = 3,
        others: int = 3,
        size: int = 32,
        length: int = 16,
        clips: int = 800,
        batch_size: int = 8,
        seed: int = 0,
        num_workers: int = 0,
        *,
        jumps: bool = False,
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
            num_workers=num_workers,
        )
        if digit not in range(10):
            raise ValueError(f"digit must be 0 to 9, got {digit!r}")
        self.jumps = bool(jumps)
        data = load_digits()
        images = torch.tensor(data.images).float() / 16
        wanted = torch.tensor(data.target == digit)
        parts = (slice(None, 1200), slice(1200, None))
        self._pools = [(images[part][wanted[part]], images[part][~wanted[part]]) for part in parts]

    def _clips(
        self, length: int, part: int, generators: list[torch.Generator]
    ) -> tuple[Tensor, Tensor]:
        size = self.shape[0]
        chosen = []
        for pool, count in zip(self._pools[part], (2, self.distractors), strict=True):
            picks = [torch.randint(len(pool), (count,), generator=each) for each in generators]
            chosen.append(pool[torch.stack(picks)])
        digits = torch.cat(chosen, 1)[:, None].repeat(1, length, 1, 1, 1)
        digits[:, :4, 1] = 0
        walks = stimuli.random_walks(length, digits.shape[2], self.shape, self.speed, generators)
        corners = walks.transpose(0, 1).long().contiguous()
        if self.jumps:
            places = [torch.randint(size, (length, 2), generator=each) for each in generators]
            corners[:, :, 1] = torch.stack(places)
        rows, columns = ((corners[..., None] + torch.arange(8)) % size).unbind(3)
        cells = rows[..., None] * size + columns[..., None, :]
        frames = torch.zeros(len(generators), length, size * size)
        frames.scatter_reduce_(2, cells.flatten(2), digits.flatten(2).to(frames.dtype), "amax")
        noise = torch.stack([torch.randn(length, size * size, generator=g) for g in generators])
        frames = frames + self.variance**0.5 * noise
        return frames.unflatten(2, (1, size, size)), (corners[:, :, 0] + 3.5) % size
