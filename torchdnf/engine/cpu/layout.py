"""What the loops know of a field, and the memory that they work in.

A *map* holds one number for each unit: ``height`` rows of ``width``, each padded to whole vectors.
A ring is one row, and a volume stacks its planes. Every model then has the same three stages:

1. *sources*: rates of the potential, which may be mixed over sublayers. Source 0 is the output.
2. *sums*: each kernel filters one source into one lateral sum.
3. *rule*: each unit changes with its own state, its drive and its lateral sums.

In sources and adjoints the padding is zero. Elsewhere it holds anything.
"""

import functools
import math
from typing import NamedTuple

import numpy as np
import torch

from torchdnf.core.grid import Grid
from torchdnf.engine.cpu.packing import Array, Precision, aligned
from torchdnf.engine.cpu.simd import VECTOR_BYTES
from torchdnf.engine.cpu.structs import Code, Ints, Reals

# A map has room for a whole number of tiles of this many vectors.
TILE = 8
# The numbers that describe one rate, and the room for a rule's constants.
RATE, CONSTANTS = 6, 4


class Geometry(NamedTuple):
    """A grid as maps."""

    shape: tuple[int, ...]
    circular: tuple[bool, ...]
    precision: Precision
    lanes: int
    height: int
    width: int
    stride: int
    vectors: int  # in whole tiles
    size: int  # from one map to the next

    @staticmethod
    @functools.lru_cache(64)
    def of(grid: Grid) -> "Geometry":
        precision = precision_of(grid.dtype)
        lanes, height, width = padded(1, precision), math.prod(grid.shape[:-1]), grid.shape[-1]
        stride = padded(width, precision)
        vectors = -(-height * stride // (TILE * lanes)) * TILE
        # A cache line more, so that the maps do not all fall on the same cache sets.
        size = vectors * lanes + 64 // precision.itemsize
        return Geometry(*grid[:2], precision, lanes, height, width, stride, vectors, size)

    def inside(self) -> Array:
        inside = np.zeros(self.stride, self.precision)
        inside[: self.width] = 1
        return inside

    def maps(self, values: Array) -> Array:
        """``(count, *shape)`` values, padded."""
        maps = aligned(self.precision, len(values), self.size)
        self.units(maps)[:] = values.reshape(len(values), self.height, self.width)
        return maps

    def units(self, maps: Array) -> Array:
        """A view of ``(..., size)`` maps without their padding."""
        rows = maps[..., : self.height * self.stride]
        rows = rows.reshape(*maps.shape[:-1], self.height, self.stride)
        return rows[..., : self.width]


class Model(NamedTuple):
    """Read-only. ``C`` is ``channels``, the number that have parameters of their own."""

    height: int
    width: int
    stride: int
    size: int
    inside: Reals  # (stride,): 1 for a unit and 0 for padding
    channels: int
    sublayers: int
    layers: int  # the maps of a state: the sublayers of u, then v if there is one

    curves: int  # one for each source, or where sublayers are mixed one for each of them
    rates: Reals  # (C, curves, RATE)
    mixed: bool
    mix: Reals  # (sources, sublayers)
    sources: int
    gather: Code

    sums: int
    globals: int  # the total of each source, and then perhaps the peak of the first
    uniform: Reals  # (C, sums, globals): global coupling
    convolve: Code
    kernels: Ints  # the struct that ``convolve`` takes
    afferent: "Model | None" = None

    drives: int = 1  # the maps of the drive: one for each sublayer, or one for all
    table: Reals = None  # (C, table_size): of a rule with its own stages, and likewise the maps
    table_size: int = 0
    maps: Reals = None  # (C, map_count)
    map_count: int = 0

    gains: Reals = None  # (C, variables, gain_size): the step over the time constant
    gain_size: int = 0  # a map, or one vector for all units
    paced: bool = False  # each frame has its own gains, which are in ``Work``
    constants: Reals = None  # (C, CONSTANTS)
    clamped: bool = False
    bounds: Reals = None  # (layers, 2)
    advance: Code = None
    step: Code = None

    # For the backward pass.
    gather_back: Code = None
    convolve_back: Code = None
    kernels_back: Ints = None
    advance_back: Code = None
    step_back: Code = None
    replays: bool = False  # ``step_back`` needs the drive
    tallies: int = 0  # vectors that add up to one gradient each: see ``tallies``
    plain_tallies: int = 0  # and after them, numbers that stand as they are


class Work(NamedTuple):
    """One thread's memory, in maps unless it says otherwise."""

    state: Reals  # (layers,)
    drive: Reals  # (drives,)
    gains: Reals  # (variables, gain_size)
    rates: Reals  # (curves,): the sources themselves, unless they are mixed
    sources: Reals
    sums: Reals
    spare: Reals  # its padding stays zero
    stages: Reals  # Runge-Kutta's, or a rule's own: some multiple of (layers,)
    probe: Reals  # (2, layers): what ``screen`` remembers
    totals: Reals  # (globals,) numbers
    scratch: Reals  # the lateral method's numbers
    indices: Ints

    # For the backward pass. An adjoint is the gradient of the loss with respect to its namesake.
    after: Reals  # (layers,): the result of the step that is being undone, before its clamp
    state_adjoint: Reals
    gain_adjoint: Reals  # (layers,): times the gain
    drive_adjoint: Reals  # within this frame
    held_adjoint: Reals  # the same, over all frames
    fresh_adjoint: Reals  # of the state that resets start from
    rate_adjoint: Reals
    source_adjoint: Reals
    sum_adjoint: Reals
    tally: Reals
    segment: Reals  # states that the tape left out, without padding

    afferent: "Work | None"


def precision_of(dtype: torch.dtype) -> Precision:
    return np.dtype(np.float64 if dtype == torch.float64 else np.float32)


def padded(width: int, precision: Precision) -> int:
    lanes = VECTOR_BYTES // precision.itemsize
    return -(-width // lanes) * lanes
