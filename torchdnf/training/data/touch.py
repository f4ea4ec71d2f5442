"""Touches on a patch of skin, for ``presets.skin_map``."""

from typing import Any

import torch
from torch import Tensor

from torchdnf.core import checks
from torchdnf.core.grid import wrap
from torchdnf.metrics.measured import Probes
from torchdnf.training.data.batches import SeededData, seeded

_JITTER = 0.02  # in sides of the skin, as is the width
_TOUCH_WIDTH = 0.08
_TRAINING, _VALIDATION = range(2)


class TouchData(SeededData):
    """Touches at uniform places on a torus of receptors (Detorakis & Rougier 2012).

    The skin's side is 1. A touch excites a receptor at the distance ``d`` by
    ``exp(-d² / (4 * 0.08²))``. A batch is ``(B, side * side)``. Every epoch has new touches.

    Args:
        side: the receptors along each axis. Each lies a little off its place on the grid.
        touches: in an epoch.
        lesion_epoch: from this epoch on, counted from 0, the middle quarter of the skin is numb.
        batch_size: per process.
        seed: of the receptors' places and of all touches.
        num_workers: the processes that make batches ahead.
    """

    def __init__(
        self,
        side: int = 16,
        touches: int = 2400,
        lesion_epoch: int | None = None,
        batch_size: int = 100,
        seed: int = 0,
        num_workers: int = 0,
    ) -> None:
        super().__init__(batch_size, seed, num_workers)
        self.touches = checks.whole("touches", touches)
        self.lesion_epoch = lesion_epoch
        if lesion_epoch is not None:
            checks.whole("lesion_epoch", lesion_epoch, 0)
        grid = _grid(checks.whole("side", side))
        self.receptors = grid + _JITTER * (2 * torch.rand(grid.shape, generator=seeded(seed)) - 1)

    def felt(self, places: Tensor, epoch: int) -> Tensor:
        """The receptors' activity in this epoch, for touches at ``(B, 2)`` places."""
        squares = wrap(places[:, None] - self.receptors, 1.0).square().sum(2)
        activity = torch.exp(-squares / (4 * _TOUCH_WIDTH**2))
        if self.lesion_epoch is None or epoch < self.lesion_epoch:
            return activity
        return activity * ((self.receptors - 0.5).abs().amax(1) > 0.25)

    def probes(self, epoch: int | None = None) -> Probes:
        """A grid of 32 x 32 touches, by default on the skin as it now is.

        ``FieldInspector`` measures receptive fields with these.
        """
        epoch = self._epoch() if epoch is None else epoch
        places = _grid(32)
        return Probes(self.felt(places, epoch), places, period=1.0)

    def train_dataloader(self) -> Any:
        return self._loader(self._training_batch, self.touches)

    def val_dataloader(self) -> Any:
        return self._loader(self._validation_batch, 1000, workers=0)  # it asks the trainer's epoch

    def _epoch(self) -> int:
        return self.trainer.current_epoch if self.trainer else 0

    def _training_batch(self, epoch: int, rows: Tensor) -> Tensor:
        places = torch.rand(self.touches, 2, generator=seeded(self.seed, _TRAINING, epoch))
        return self.felt(places[rows], epoch)

    def _validation_batch(self, epoch: int, rows: Tensor) -> Tensor:
        places = torch.rand(1000, 2, generator=seeded(self.seed, _VALIDATION))
        return self.felt(places[rows], self._epoch())


def _grid(side: int) -> Tensor:
    return torch.cartesian_prod(*[(torch.arange(side) + 0.5) / side] * 2)
