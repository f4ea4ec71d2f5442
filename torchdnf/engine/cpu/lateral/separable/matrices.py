"""Plans for ``tiles``: the matrices of a kernel on a ring or on a small sheet.

A kernel's weights are first joined into one row for each channel, which ends in a zero. Its
matrices are then that row at a table of places, which depends on sizes alone and is made once. The
same kind of table leads the gradient back to the row.
"""

import functools
from typing import Any

import numpy as np

from torchdnf.core.grid import center
from torchdnf.engine.cpu.lateral.method import Gradients, Method, Taps
from torchdnf.engine.cpu.lateral.separable import tiles
from torchdnf.engine.cpu.lateral.taps import window
from torchdnf.engine.cpu.runtime import jit
from torchdnf.engine.cpu.runtime.layout import TILE, Geometry
from torchdnf.engine.cpu.runtime.packing import Array, Packed, aligned

# Their multiplications take this share of the time of the other methods'.
_CHEAPER = 0.6


class Matrices:
    """In ``training`` a dense tap counts even if it is zero.

    Attributes:
        table: ``(channels, *)`` taps, as ``tiles`` reads them.
        taps: how many multiplications a unit takes, at most.
    """

    def __init__(self, weights: Taps, geometry: Geometry, channels: int, training: bool) -> None:
        # Each part is an array, what it is scaled by, the slice of it that counts, and its place.
        self._parts: list[tuple[Array, Array | None, slice, int]] = []
        self._code: tuple[Any, Any]
        if len(geometry.shape) == 1:
            self._code = tiles.convolve_ring, tiles.convolve_ring_back
            places, self._method = self._on_ring(weights, geometry, training)
        else:
            self._code = tiles.convolve_sheet, tiles.convolve_sheet_back
            places, self._method = self._on_sheet(weights, geometry)
        self._precision, self.cost = geometry.precision, self._method.cost
        self.taps = int(self.cost / _CHEAPER / geometry.vectors)
        row = np.zeros((channels, self._method.sums), geometry.precision)
        for taps, scale, used, first in self._parts:
            part = taps[:, used] if scale is None else taps[:, used] * scale[:, None]
            row[:, first : first + part.shape[1]] += part
        self.table = aligned(geometry.precision, channels, len(places))
        row.take(places, 1, self.table, "clip")

    def method(self, backward: bool) -> Method:
        code: Any = jit.compiled(self._code[backward], self._precision)
        return self._method._replace(code=code, gradients=self._gradients)

    def _on_ring(self, weights: Taps, geometry: Geometry, training: bool) -> tuple[Array, Method]:
        terms = [(profiles[0], scale) for scale, profiles in weights.separable]
        terms += [(taps, None) for taps in weights.dense]
        windows = [window(taps, 1, whole=training and scale is None) for taps, scale in terms]
        starts, stops = zip(*windows, strict=True)
        for (taps, scale), (start, stop) in zip(terms, windows, strict=True):
            middle = center(taps.shape[1])
            self._parts.append(
                (taps, scale, slice(middle + start, middle + stop), start - min(starts))
            )
        return _ring(geometry, -min(starts), max(stops) - 1)

    def _on_sheet(self, weights: Taps, geometry: Geometry) -> tuple[Array, Method]:
        first = 0
        for scale, profiles in weights.separable:
            for profile, factor in zip(profiles, (scale, None), strict=True):
                self._parts.append((profile, factor, slice(None), first))
                first += profile.shape[1]
        return _sheet(geometry, tuple([taps.shape[1] for taps, *_ in self._parts]))

    def _gradients(self, of_row: Array) -> Gradients:
        for taps, scale, used, first in self._parts:
            gradient = np.zeros((len(of_row), taps.shape[1]), of_row.dtype)
            own = gradient[:, used]
            own[:] = of_row[:, first : first + own.shape[1]]
            if scale is not None:
                yield scale, np.vecdot(gradient, taps)
                own *= scale[:, None]
            yield taps, gradient


def sheet_cost(terms: int, geometry: Geometry) -> float:
    return _CHEAPER * terms * (geometry.height + geometry.width) * geometry.vectors


@functools.lru_cache(64)
def _ring(geometry: Geometry, before: int, after: int) -> tuple[Array, Method]:
    """For the offsets from ``-before`` to ``after``."""
    lanes, count = geometry.lanes, before + after + 1
    depth = -(-(count + lanes - 1) // TILE) * TILE
    mirrored = np.arange(depth)[:, None] - np.arange(lanes)
    bands = np.stack([count - 1 - mirrored, mirrored])
    bands[(bands < 0) | (bands >= count)] = count
    tables = Packed(tiles.Ring(geometry.circular[0], depth, before, after), geometry.precision)
    cost = _CHEAPER * (count + lanes + 8) * geometry.vectors
    scratch = geometry.size + count + (TILE + 4) * lanes
    places = bands[1].ravel()
    return bands.ravel(), Method(None, tables, cost, scratch, 0, 0, len(places), count + 1, places)


@functools.lru_cache(64)
def _sheet(geometry: Geometry, lengths: tuple[int, ...]) -> tuple[Array, Method]:
    """For profiles of these lengths: the first axis of the first term, its second, and so on."""
    height, width, stride, zero = geometry.height, geometry.width, geometry.stride, sum(lengths)
    rows, line_size = -(-width // TILE) * TILE, -(-(2 * height - 1) // (2 * TILE)) * 2 * TILE
    senders, receivers = np.arange(rows)[:, None], np.arange(stride)
    is_unit = (senders < width) & (receivers < width)

    def places_of(part: int, differences: Array) -> Array:
        size, length = geometry.shape[part % 2], lengths[part]
        is_possible = np.abs(differences) < size
        if geometry.circular[part % 2]:
            differences = (differences + center(size)) % size - center(size)
        at = differences + center(length)
        return np.where(is_possible & (at >= 0) & (at < length), sum(lengths[:part]) + at, zero)

    taps, lines, matrices = [], [], []
    for part in range(0, len(lengths), 2):
        line = places_of(part, np.arange(-tiles.MARGIN, line_size + tiles.MARGIN) - (height - 1))
        matrix, transposed = (
            np.where(is_unit, places_of(part + 1, sign * (receivers - senders)), zero).ravel()
            for sign in (1, -1)
        )
        taps += [matrix, transposed, line]
        lines.append(line[tiles.MARGIN : -tiles.MARGIN])
        matrices.append(matrix)
    terms, places = len(lengths) // 2, np.concatenate(lines + matrices)
    tables = Packed(tiles.Sheet(terms, rows * stride, line_size), geometry.precision)
    cost, scratch = sheet_cost(terms, geometry), 2 * (geometry.size + TILE * stride)
    room = scratch, 0, terms * line_size, terms * rows * stride
    return np.concatenate(taps), Method(None, tables, cost, *room, zero + 1, places)
