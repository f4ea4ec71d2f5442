"""Where the units of a map lie. Units are numbered in row-major order."""

import itertools
import math
from collections.abc import Sequence
from typing import NamedTuple

import torch
from torch import Tensor

from torchdnf.core.grid import wrap

_ROW_HEIGHT = math.sqrt(3) / 2


class Lattice(NamedTuple):
    """On a hexagonal lattice the odd rows are shifted by half a unit."""

    shape: tuple[int, ...]
    circular: tuple[bool, ...]
    hexagonal: bool

    @property
    def units(self) -> int:
        return math.prod(self.shape)

    @property
    def periods(self) -> tuple[float, ...]:
        """The length of each circular axis, and 0 for an open one."""
        spacing = (_ROW_HEIGHT, 1.0) if self.hexagonal else (1.0,) * len(self.shape)
        return tuple(map(math.prod, zip(self.shape, spacing, self.circular, strict=True)))

    def indices(self, unit: Tensor) -> Tensor:
        """``(..., ndim)`` row and column of each numbered unit."""
        strides = [math.prod(self.shape[axis + 1 :]) for axis in range(len(self.shape))]
        return torch.stack([unit // s % n for s, n in zip(strides, self.shape, strict=True)], -1)

    def positions(self, unit: Tensor, dtype: torch.dtype = torch.float32) -> Tensor:
        """``(..., ndim)`` coordinates in which nearest neighbors are 1 apart."""
        at = self.indices(unit).to(dtype)
        if not self.hexagonal:
            return at
        return torch.stack([at[..., 0] * _ROW_HEIGHT, at[..., 1] + at[..., 0] % 2 / 2], -1)

    def offsets(self, a: Tensor, b: Tensor, dtype: torch.dtype = torch.float32) -> list[Tensor]:
        """The shortest way from units ``b`` to units ``a``, axis by axis."""
        here = self.positions(a, dtype)
        there = self.positions(b, dtype)
        plain = [here[..., axis] - there[..., axis] for axis in range(len(self.shape))]
        return [wrap(d, p) if p else d for d, p in zip(plain, self.periods, strict=True)]

    def squared_distances(self, unit: Tensor, weights: Sequence[float], like: Tensor) -> Tensor:
        """``(B, units)`` from each given unit to all, with a weight on each axis's square."""
        offsets = self.offsets(
            unit[:, None], torch.arange(self.units, device=unit.device), like.dtype
        )
        return torch.stack([w * d * d for w, d in zip(weights, offsets, strict=True)]).sum(0)

    def adjacent(self, a: Tensor, b: Tensor) -> Tensor:
        """Whether units touch: 8 neighbors on a rectangular sheet, 6 on a hexagonal one."""
        offsets = torch.stack(self.offsets(a, b))
        return (offsets.norm(dim=0) if self.hexagonal else offsets.abs().amax(0)) < 1.01

    def edges(self, device: torch.device) -> tuple[Tensor, Tensor]:
        """All ordered pairs of adjacent units."""
        grid = torch.arange(self.units, device=device).view(self.shape)
        shifts = itertools.product((-1, 0, 1), repeat=len(self.shape))
        others = torch.stack([grid.roll(shift, tuple(range(grid.ndim))) for shift in shifts])
        pairs = (grid * self.units + others).unique()
        a = pairs // self.units
        b = pairs % self.units
        keep = self.adjacent(a, b) & (a != b)
        return a[keep], b[keep]

    # A field over a hexagonal lattice runs on a grid with twice the columns, on which the units
    # form a checkerboard. Gaussians stay separable there.

    @property
    def field_shape(self) -> tuple[int, ...]:
        return (self.shape[0], 2 * self.shape[1]) if self.hexagonal else self.shape

    def in_field_cells(self, length: float) -> float | tuple[float, float]:
        return (length / _ROW_HEIGHT, 2 * length) if self.hexagonal else length

    def sites(self, device: torch.device) -> Tensor:
        """Each unit's number on the field's grid."""
        unit = torch.arange(self.units, device=device)
        return 2 * unit + unit // self.shape[1] % 2 if self.hexagonal else unit
