"""The arrays that describe a field to the compiled loops, and the arrays that they work in.

A field is ``height`` rows of ``width`` units, each row padded to ``stride``. A ring is one row,
and a volume stacks its planes. Every model then has the same three stages:

1. *sources*: a rate of the potential, mixed over sublayers. Source 0 is the cell's output.
2. *sums*: each separable kernel term filters one source into one lateral sum.
3. *equation*: each unit changes with its own state, its drive and its lateral sums.
"""

from typing import Any, NamedTuple

import numpy as np
from numpy.typing import NDArray

from torchdnf._compiled.simd import VECTOR_BYTES

Array = NDArray[Any]

AMARI, ADAPTIVE, TOUCHSTONE, BINP, BINP_CLIP = range(5)
EQUATIONS = ("amari", "adaptive", "touchstone", "binp calibrated", "binp clip")


class Transform(NamedTuple):
    """A Fourier transform along one axis."""

    radices: Array
    roots: Array  # (length, 2): of unity
    pairs: Array  # (half the length, 2): where each frequency and its negative end up
    spectra: Array  # (C, terms, 2, frequencies): the real and the imaginary parts


class Model(NamedTuple):
    """Read-only. ``C`` is the number of channels that have parameters of their own."""

    equation: int
    rk4: bool
    asynchronous: bool
    height: int
    width: int
    stride: int
    gains: Array  # (C, variables, height * stride): the step size over the time constant
    constants: Array  # (C, 5): the bounds on u, then up to three constants of the equation
    rates: Array  # (C, sources, 5): is it a sigmoid, slope, offset, lower and upper bound
    mix: Array  # (sources, sublayers)
    uniform: Array  # (C, sums, sources): global coupling
    routes: Array  # (terms, 2): the source and the sum of each term
    vertical: Array  # (C, terms, *): the weight between rows i and k is at rows[0, i] - rows[1, k]
    horizontal: Array  # (C, terms, 2, width + stride): by receiver - sender, and mirrored
    rows: Array  # (3, height): the two offsets above, and where each row starts
    inside: Array  # (stride,): 1 for a unit and 0 for padding
    down: Transform
    across: Transform
    transform_cost: int  # in vector multiplications; 0 where there is no transform


class Work(NamedTuple):
    """One thread's scratch space. The last axis of a map is ``height * stride``."""

    state: Array  # (sublayers or variables, map)
    stage: Array  # the same: where Runge-Kutta evaluates next
    change: Array  # the same: Runge-Kutta's running total
    drive: Array  # (sublayers, map)
    sources: Array  # (sources, map)
    totals: Array  # (sources,)
    columns: Array  # (sources, stride): not zero where a column has any activity
    active: Array  # (sources, 2, 2, *): operand offsets of the active rows, and of the columns
    counts: Array  # (sources, 2): how many of each
    filtered: Array  # (terms, map): the source after the term's vertical profile
    sums: Array  # (sums, map)
    order: Array  # (units,): the order of an asynchronous step
    strips: Array  # (pairs of vectors in a row, elements): the transform down the columns
    line: Array  # the transform along the rows
    spare: Array


def padded(width: int, dtype: np.dtype[Any]) -> int:
    lanes = VECTOR_BYTES // dtype.itemsize
    return -(-width // lanes) * lanes


def aligned(dtype: np.dtype[Any], *shape: int) -> Array:
    """Zeros that start on a cache line."""
    size = dtype.itemsize
    for length in shape:
        size *= length
    raw = np.zeros(size + 64, np.uint8)
    return np.ndarray(shape, dtype, raw, -raw.ctypes.data % 64)


def workspace(model: Model) -> Work:
    dtype, size = model.gains.dtype, model.height * model.stride
    (sources, sublayers), sums = model.mix.shape, model.uniform.shape[1]
    rows = max(sublayers, model.gains.shape[1])
    staged = rows if model.rk4 else 0
    lengths = [rows, staged, staged, sublayers, sources, len(model.routes), sums]
    maps, parts = aligned(dtype, sum(lengths), size), []
    for length in lengths:
        parts.append(maps[:length])
        maps = maps[length:]
    pair = 2 * padded(1, dtype)
    strips = -(-model.stride // pair) * (model.transform_cost > 0)
    return Work(
        state=parts[0],
        stage=parts[1],
        change=parts[2],
        drive=parts[3],
        sources=parts[4],
        totals=np.zeros(sources, dtype),
        columns=np.zeros((sources, model.stride), dtype),
        active=np.zeros((sources, 2, 2, max(model.height, model.width)), np.int64),
        counts=np.zeros((sources, 2), np.int64),
        filtered=parts[5],
        sums=parts[6],
        order=np.zeros(sublayers * model.height * model.width * model.asynchronous, np.int64),
        # One element more, so that the strips do not all fall on the same cache sets.
        strips=aligned(dtype, strips, pair * (len(model.down.roots) + 1)),
        line=aligned(dtype, pair * max(strips * pair, len(model.across.roots))),
        spare=aligned(dtype, pair * max(pair, 13)),
    )
