"""The bell curve that a velocity field's kernels and stimuli are made of."""

import math
import warnings
from collections.abc import Sequence
from typing import Any

import torch
from torch import Tensor

from torchdnf.core.contained import self_contained
from torchdnf.core.grid import Grid
from torchdnf.core.kernels import VonMises
from torchdnf.core.parameters import MIN_LOG_WIDTH
from torchdnf.core.weights import Separable, Weights


@self_contained
class VelocityKernel(VonMises):
    """``amplitude * (bell - 1)``, where the bell falls from 1 to exactly 0 across the field."""

    def curves(
        self, offsets: Sequence[Tensor], shape: Sequence[int]
    ) -> list[tuple[Tensor, Tensor]]:
        """The bell and its slope along each axis, for ``(..., C or 1, length)`` offsets."""
        sigma = self.log_sigma.to(offsets[0].dtype).clamp(min=MIN_LOG_WIDTH).exp()
        curves = []
        for axis, size in enumerate(shape):
            step = 2 * math.pi / size
            kappa = (step * (sigma[:, axis] if sigma.ndim == 2 else sigma).view(-1, 1)) ** -2
            angle = step * offsets[axis]
            floor = torch.exp((-2 * kappa).clamp(min=-40))
            bell = torch.exp((kappa * (angle.cos() - 1)).clamp(min=-40))
            slope = -kappa * step * angle.sin() * bell
            curves.append(((bell - floor) / (1 - floor), slope / (1 - floor)))
        return curves

    def on_grid(self, grid: Grid) -> list[tuple[Tensor, Tensor]]:
        return self.curves([grid.offsets(axis)[None] for axis in range(grid.ndim)], grid.shape)

    def mean(self, grid: Grid) -> Tensor:
        """The bell's mean over the field, delta in the paper, ``(C or 1,)``."""
        return torch.stack([bell.mean(1) for bell, _ in self.on_grid(grid)]).prod(0)

    def term(self, grid: Grid, scale: Tensor, slope_axis: int | None = None) -> Weights:
        """``scale`` times the bell, or times its slope along one axis."""
        profiles = profiles_of(self.on_grid(grid), slope_axis)
        return Weights((Separable(scale.to(grid.dtype).view(-1), tuple(profiles)),))

    def _assign(self, name: str, place: str, value: Any) -> None:
        super()._assign(name, place, value)
        warnings.warn(f"for its speeds to follow {name}, call the cell's calibrate()", stacklevel=3)

    def weights_on(self, grid: Grid) -> Weights:
        amplitude = self.amplitude.to(grid.dtype).view(-1)
        return self.term(grid, amplitude).plus(Weights(uniform=(-amplitude,)))


def profiles_of(curves: list[tuple[Tensor, Tensor]], slope_axis: int | None) -> list[Tensor]:
    """The bell along each axis, but its slope along ``slope_axis``."""
    return [slope if axis == slope_axis else bell for axis, (bell, slope) in enumerate(curves)]
