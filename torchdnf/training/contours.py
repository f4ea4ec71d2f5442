"""Generated scenes in which a smooth curve is hidden among dashes."""

import itertools
import math
from typing import Any

import torch
from torch import Tensor

from torchdnf.core import checks
from torchdnf.training.batches import SeededData, seeded

_TRAINING, _VALIDATION = range(2)
_ORIENTATIONS, _SPACING = 8, 2.5
_TURN, _JITTER = math.radians(15), math.radians(8)  # deviations


class ContourData(SeededData):
    """A curve of dashes among dashes of random orientation (after Field, Hayes & Hess 1993).

    A dash is one cell of a torus. Those of the curve lie 2.5 cells apart, and only their alignment
    gives them away. A batch is scenes ``(B, 8, size, size)`` and labels ``(B, size, size)``.
    Channel ``k`` prefers dashes at ``k`` eighths of a half turn, from along a row toward higher
    rows. A label is 1 on the curve, 0 on any other dash, and NaN where there is none.

    Args:
        size: the side of a scene.
        dashes: how many the curve has.
        distractors: the most other dashes. None of them touches another dash.
        scenes: how many there are for training. They are the same in each epoch.
        batch_size: per process.
        seed: of all scenes.
    """

    def __init__(
        self,
        size: int = 32,
        dashes: int = 14,
        distractors: int = 160,
        scenes: int = 4096,
        batch_size: int = 8,
        seed: int = 0,
    ) -> None:
        super().__init__(batch_size, seed)
        self.size, self.dashes = checks.whole("size", size, 4), checks.whole("dashes", dashes)
        self.distractors = checks.whole("distractors", distractors, 0)
        self.scenes = checks.whole("scenes", scenes)

    def train_dataloader(self) -> Any:
        return self._loader(self._training_batch, self.scenes, shuffle=True)

    def val_dataloader(self) -> Any:
        return self._loader(self._validation_batch, 256)

    def _training_batch(self, epoch: int, rows: Tensor) -> list[Tensor]:
        return self._batch(rows, _TRAINING)

    def _validation_batch(self, epoch: int, rows: Tensor) -> list[Tensor]:
        return self._batch(rows, _VALIDATION)

    def _batch(self, rows: Tensor, part: int) -> list[Tensor]:
        scenes = [self._scene(seeded(self.seed, part, row)) for row in rows.tolist()]
        angles, labels = (torch.stack(each) for each in zip(*scenes, strict=True))
        preferred = torch.arange(_ORIENTATIONS)[:, None, None] * (math.pi / _ORIENTATIONS)
        tuning = torch.exp(3 * (torch.cos(2 * (angles[:, None] - preferred)) - 1))
        return [tuning * ~labels.isnan()[:, None], labels]

    def _scene(self, generator: torch.Generator) -> tuple[Tensor, Tensor]:
        """An angle and a label for each cell."""
        size = self.size
        *start, first = torch.rand(3, generator=generator).tolist()
        turns, jitter = torch.randn(2, self.dashes, generator=generator)
        tangent = 2 * math.pi * first + (_TURN * turns).cumsum(0)
        chord = (tangent + torch.cat([tangent[:1], tangent[:-1]])) / 2
        path = size * torch.tensor(start) + _SPACING * torch.stack(
            [chord.sin(), chord.cos()], 1
        ).cumsum(0)
        curve = path.round().long() % size

        angles = math.pi * torch.rand(size, size, generator=generator)
        labels = torch.full((size, size), math.nan)
        for (row, column), angle in zip(curve.tolist(), tangent + _JITTER * jitter, strict=True):
            angles[row, column], labels[row, column] = angle, 1
        order = torch.randperm(size * size, generator=generator).tolist()
        labels.view(-1)[self._scattered(curve.tolist(), order)] = 0
        return angles, labels

    def _scattered(self, curve: list[list[int]], order: list[int]) -> list[int]:
        """The first cells in this order that touch no dash so far."""
        size, blocked, chosen = self.size, set[int](), list[int]()

        def block(row: int, column: int) -> None:
            around = itertools.product((row - 1, row, row + 1), (column - 1, column, column + 1))
            blocked.update([y % size * size + x % size for y, x in around])

        for cell in curve:
            block(*cell)
        for index in order:
            if len(chosen) < self.distractors and index not in blocked:
                chosen.append(index)
                block(*divmod(index, size))
        return chosen
