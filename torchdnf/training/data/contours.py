"""Generated scenes in which a smooth curve is hidden among dashes."""

import math
from typing import Any

import torch
from torch import Tensor

from torchdnf.core import checks
from torchdnf.training.data.batches import SeededData, seeded

_TRAINING, _VALIDATION = range(2)
_ORIENTATIONS = 8
_SPACING = 2.5
_TURN = math.radians(15)  # the deviation of the curve's turn from one dash to the next
_JITTER = math.radians(8)  # and of a dash from the curve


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
        num_workers: the processes that make batches ahead.
    """

    def __init__(
        self,
        size: int = 32,
        dashes: int = 14,
        distractors: int = 160,
        scenes: int = 4096,
        batch_size: int = 8,
        seed: int = 0,
        num_workers: int = 0,
    ) -> None:
        super().__init__(batch_size, seed, num_workers)
        self.size = checks.whole("size", size, 4)
        self.dashes = checks.whole("dashes", dashes)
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
        angles, labels = self._scenes([seeded(self.seed, part, row) for row in rows.tolist()])
        preferred = torch.arange(_ORIENTATIONS)[:, None, None] * (math.pi / _ORIENTATIONS)
        tuning = torch.exp(3 * (torch.cos(2 * (angles[:, None] - preferred)) - 1))
        return [tuning * ~labels.isnan()[:, None], labels]

    def _scenes(self, generators: list[torch.Generator]) -> tuple[Tensor, Tensor]:
        """An angle and a label for each cell. Each scene has a generator of its own."""
        size = self.size

        def drawn(sample: Any, *shape: int) -> Tensor:
            return torch.stack([sample(*shape, generator=each) for each in generators])

        start, first = drawn(torch.rand, 3)[:, None].split([2, 1], 2)
        turns, jitter = drawn(torch.randn, 2, self.dashes).unbind(1)
        tangent = (2 * math.pi * first[:, 0].double()).to(turns.dtype) + (_TURN * turns).cumsum(1)
        chord = (tangent + torch.cat([tangent[:, :1], tangent[:, :-1]], 1)) / 2
        path = size * start + _SPACING * torch.stack([chord.sin(), chord.cos()], 2).cumsum(1)
        rows, columns = (path.round().long() % size).unbind(2)

        angles = math.pi * drawn(torch.rand, size, size)
        labels = torch.full_like(angles, math.nan)
        scenes = torch.arange(len(generators))
        for dash, angle in enumerate((tangent + _JITTER * jitter).T):  # a later one covers another
            angles[scenes, rows[:, dash], columns[:, dash]] = angle
        labels[scenes[:, None], rows, columns] = 1
        order = drawn(torch.randperm, size * size)
        return angles, labels.masked_fill(self._scattered(labels == 1, order), 0)

    def _scattered(self, curve: Tensor, order: Tensor) -> Tensor:
        """The first cells in this order that touch no dash so far.

        A free cell that comes before all its free neighbors is one of them. So a few rounds find
        the same cells as a walk through the whole order would.
        """
        cells = order.shape[1]
        places = torch.empty_like(order).scatter_(1, order, torch.arange(cells).expand_as(order))
        priority = cells - places.view(curve.shape)
        is_free = ~_most_around(curve)
        chosen = torch.zeros_like(curve)
        while is_free.any():
            chosen |= priority == _most_around(priority * is_free)
            is_free &= ~_most_around(chosen)
        counts = chosen.flatten(1).gather(1, order).cumsum(1).gather(1, places)
        return chosen & (counts.view(curve.shape) <= self.distractors)


def _most_around(values: Tensor) -> Tensor:
    """The largest of each cell's value and of its eight neighbors', on a torus."""
    for axis in (1, 2):
        values = values.maximum(values.roll(1, axis)).maximum(values.roll(-1, axis))
    return values
