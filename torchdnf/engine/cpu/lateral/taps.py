"""Kernels as arrays: how far they reach, and their separable terms by index difference."""

import math
from functools import lru_cache, reduce
from typing import NamedTuple

import numpy as np

from torchdnf.core.grid import center
from torchdnf.engine.cpu.lateral.method import Taps, Window
from torchdnf.engine.cpu.runtime.layout import Geometry
from torchdnf.engine.cpu.runtime.packing import Array

# By the size of a number: taps this far below a kernel's largest are lost in its rounding.
NEGLIGIBLE = {4: 3e-8, 8: 1e-19}


class Factors(NamedTuple):
    """Separable terms, each as weights by plain index difference down and across the planes."""

    down: Array  # (C, terms, *): for a volume, a flattened sheet of weights
    across: Array  # (C, terms, 2 width - 1)

    @property
    def terms(self) -> int:
        return self.across.shape[1]


def window(taps: Array, axis: int, whole: bool = False, tails: bool = False) -> Window:
    """The offsets along one axis that hold offset 0 and all taps that matter. NaN matters."""
    length = taps.shape[axis]
    if whole:
        return -center(length), length - center(length)
    sizes = np.abs(taps)
    if taps.ndim > 2:
        sizes = sizes.swapaxes(1, axis).reshape(len(taps), length, -1).max(2)
    if tails:
        lost = sizes == 0
    else:
        lost = sizes < NEGLIGIBLE[taps.itemsize] * sizes.max(1, keepdims=True, initial=1e-30)
    flags = (lost[0] if len(lost) == 1 else lost.all(0)).tobytes()
    middle = center(length)
    if 0 not in flags:
        return 0, 1
    return min(flags.find(0) - middle, 0), max(flags.rfind(0) - middle, 0) + 1


def factors(weights: Taps, geometry: Geometry, channels: int, most: float) -> Factors | None:
    """``None`` if it takes more than ``most`` terms."""
    if (pairs := _pairs(weights, geometry, most)) is None:
        return None
    spans = [2 * size - 1 for size in geometry.shape]
    down = np.empty((channels, len(pairs), math.prod(spans[:-1])), geometry.precision)
    across = np.empty((channels, len(pairs), spans[-1]), geometry.precision)
    for index, (vertical, horizontal) in enumerate(pairs):
        down[:, index] = vertical.reshape(len(vertical), -1)
        across[:, index] = horizontal
    return Factors(down, across)


def _pairs(weights: Taps, geometry: Geometry, most: float) -> list[tuple[Array, Array]] | None:
    ndim = len(geometry.shape)
    pairs: list[tuple[Array, Array]] = []
    for scale, (*leading, last), _ in weights.separable:
        down = reduce(lambda a, b: a[:, :, None] * b[:, None], leading) if leading else np.ones(1)
        pairs.append((down, scale[:, None] * last))
    for dense in weights.dense:
        taps = _trimmed(dense)
        if ndim == 1:
            pairs.append((np.ones(1), taps))
            continue
        matrices = taps.reshape(len(taps), -1, taps.shape[-1]).astype(np.float64)
        if min(matrices.shape[1:]) > 4 * most:  # not worth factoring
            return None
        left, values, right = np.linalg.svd(np.nan_to_num(matrices), full_matrices=False)
        values += 0 * matrices.sum((1, 2))[:, None]  # a NaN weight stays one
        rank = (~(values <= np.finfo(taps.dtype).eps * values[:, :1])).sum(1).max()
        pairs += [
            (left[..., k].reshape(taps.shape[:-1]), values[:, k, None] * right[:, k])
            for k in range(max(1, rank))
        ]
    pairs = [
        (lines(down, geometry, 0), lines(across, geometry, ndim - 1)) for down, across in pairs
    ]
    if ndim == 1 and pairs:
        pairs = [(np.ones((1, 1)), reduce(np.add, [across for _, across in pairs]))]
    return pairs if len(pairs) <= most else None


def _trimmed(taps: Array) -> Array:
    """Without the margins in which all taps are zero."""
    for axis, used in enumerate(np.nonzero(taps)[1:], 1):
        middle = center(taps.shape[axis])
        radius = np.abs(used - middle).max(initial=0)
        if radius < middle:
            taps = taps.take(range(middle - radius, middle + radius + 1), axis)
    return taps


def lines(taps: Array, geometry: Geometry, first_axis: int) -> Array:
    """Centered taps along the axes from ``first_axis``, at each difference of two indices."""
    for index in range(1, taps.ndim):
        axis = first_axis + index - 1
        at, present = _places(geometry.shape[axis], geometry.circular[axis], taps.shape[index])
        taps = taps.take(at, index, mode="clip")
        if present is not None:
            taps *= present.reshape(-1, *[1] * (taps.ndim - 1 - index))
    return taps


@lru_cache(256)
def _places(size: int, circular: bool, length: int) -> tuple[Array, Array | None]:
    """The tap for each difference, and whether there is one. ``None`` if there always is."""
    offsets = np.arange(1 - size, size)
    if circular:
        offsets = (offsets + center(size)) % size - center(size)
    at = offsets + center(length)
    present = (at >= 0) & (at < length)
    return at, None if present.all() else present
