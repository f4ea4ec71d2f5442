"""How a field's units lie in the memory of the loops.

A *plane* holds one number for each unit: ``height`` rows of ``width``, each padded to whole
vectors. A ring is one row, and a volume stacks its sheets. In what a lateral method reads, the
padding is zero. Elsewhere it may hold anything.
"""

import functools
import math
from typing import NamedTuple

import numpy as np
import torch

from torchdnf.core.grid import Grid
from torchdnf.engine.cpu.runtime.packing import Array, Precision, aligned
from torchdnf.engine.cpu.runtime.simd import VECTOR_BYTES

# A plane has room for a whole number of tiles, whether of this many vectors or of this many rows.
TILE = 8


class Geometry(NamedTuple):
    """A grid as planes."""

    shape: tuple[int, ...]
    circular: tuple[bool, ...]
    precision: Precision
    lanes: int
    height: int
    width: int
    stride: int
    vectors: int  # in whole tiles
    size: int  # from one plane to the next
    dtype: torch.dtype  # the precision, as torch names it

    @staticmethod
    @functools.lru_cache(64)
    def of(grid: Grid) -> "Geometry":
        precision = precision_of(grid.dtype)
        lanes = padded(1, precision)
        height = math.prod(grid.shape[:-1])
        width = grid.shape[-1]
        stride = padded(width, precision)
        vectors = rounded_up(height * stride // lanes, TILE)
        # A cache line more, so that the planes do not all fall on the same cache sets.
        rows = rounded_up(height, TILE) if len(grid.shape) > 1 else 1
        size = max(vectors * lanes, rows * stride) + 64 // precision.itemsize
        return Geometry(
            grid.shape,
            grid.circular,
            precision,
            lanes,
            height,
            width,
            stride,
            vectors,
            size,
            grid.dtype,
        )

    @property
    def tiled_vectors(self) -> int:
        """The vectors that a method computes if it takes a tile of rows at a time."""
        if len(self.shape) == 1:
            return self.vectors
        return rounded_up(self.height, TILE) * self.stride // self.lanes

    @functools.lru_cache(16)  # noqa: B019
    def inside(self) -> Array:
        """A plane that is 1 at the units and 0 in the padding. Nobody may change it."""
        return self.planes(np.ones((1, *self.shape), self.precision))

    def planes(self, values: Array) -> Array:
        """``(count, *shape)`` values, padded."""
        planes = aligned(self.precision, len(values), self.size)
        self.units(planes)[:] = values.reshape(len(values), self.height, self.width)
        return planes

    def units(self, planes: Array) -> Array:
        """A view of ``(..., size)`` planes without their padding."""
        rows = planes[..., : self.height * self.stride]
        rows = rows.reshape(*planes.shape[:-1], self.height, self.stride)
        return rows[..., : self.width]


def precision_of(dtype: torch.dtype) -> Precision:
    return np.dtype(np.float64 if dtype == torch.float64 else np.float32)


def padded(width: int, precision: Precision) -> int:
    return rounded_up(width, VECTOR_BYTES // precision.itemsize)


def rounded_up(count: int, multiple: int) -> int:
    return math.ceil(count / multiple) * multiple
