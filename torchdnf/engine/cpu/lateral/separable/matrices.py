"""Plans for ``tiles``: the matrices of a kernel on a ring or on a small sheet.

A kernel's weights are first joined into one row for each channel, which ends in a zero. Its
matrices are then that row at a table of places, which depends on sizes alone and is made once. The
same kind of table leads the gradient back to the row.
"""

import functools
from array import array
from typing import Any, NamedTuple

import numpy as np
import torch

from torchdnf.core.grid import center
from torchdnf.engine.cpu.lateral.method import PRICES, Extent, Gradients, Method, Taps
from torchdnf.engine.cpu.lateral.separable import tiles
from torchdnf.engine.cpu.runtime import jit
from torchdnf.engine.cpu.runtime.layout import TILE, Geometry, rounded_up
from torchdnf.engine.cpu.runtime.packing import Array, Packed

_CODE: dict[int, Any] = {
    1: (tiles.convolve_ring, tiles.convolve_ring_back),
    2: (tiles.convolve_sheet, tiles.convolve_sheet_back),
}


class _MatrixLayout(NamedTuple):
    """``places`` lead from the row to the table. The method still lacks its code and its table."""

    places: Array
    sums: int
    method: Method


class Matrices:
    def __init__(
        self, weights: Taps, extents: tuple[Extent, ...], geometry: Geometry, channels: int
    ) -> None:
        # Each part is an array, what it is scaled by, the slice of it that counts, and its place.
        self._parts: list[tuple[Array, Array | None, slice, int]] = []
        self._geometry = geometry
        if len(geometry.shape) == 1:
            places, self.sums, self._method = self._on_ring(weights, extents)
        else:
            places, self.sums, self._method = self._on_sheet(weights)
        row = np.zeros((channels, self.sums), geometry.precision)
        for taps, scale, used, first in self._parts:
            part = taps[:, used] if scale is None else taps[:, used] * scale[:, None]
            row[:, first : first + part.shape[1]] += part
        # Unlike numpy's, torch's memory starts on a cache line.
        self._table = torch.empty(channels, len(places), dtype=geometry.dtype, device="cpu").numpy()
        row.take(places, 1, self._table, "clip")

    @staticmethod
    def costs(extents: tuple[Extent, ...], geometry: Geometry) -> tuple[float, float] | None:
        if len(geometry.shape) == 1:
            starts, stops = zip(*[extent.windows[0] for extent in extents], strict=True)
            band = PRICES.product * (max(stops) - min(starts) + geometry.lanes) * geometry.vectors
            frame = PRICES.frame * geometry.vectors
            return band + frame, 2.2 * band + frame
        if len(geometry.shape) > 2 or any(extent.is_dense for extent in extents):
            return None
        sides = geometry.height + geometry.width + 4
        forward = PRICES.product * len(extents) * sides * geometry.tiled_vectors
        return forward, 2.7 * forward

    def method(self, backward: bool) -> Method:
        return self._method._replace(code=_code(self._geometry, backward), table=self._table)

    def _on_ring(self, weights: Taps, extents: tuple[Extent, ...]) -> _MatrixLayout:
        terms: list[tuple[Array, Array | None]] = [
            (term.profiles[0], term.scale) for term in weights.separable
        ]
        terms += [(taps, None) for taps in weights.dense]
        windows = [extent.windows[0] for extent in extents]
        starts, stops = zip(*windows, strict=True)
        for (taps, scale), (start, stop) in zip(terms, windows, strict=True):
            middle = center(taps.shape[1])
            self._parts.append(
                (taps, scale, slice(middle + start, middle + stop), start - min(starts))
            )
        return _ring(self._geometry, -min(starts), max(stops) - 1)

    def _on_sheet(self, weights: Taps) -> _MatrixLayout:
        first = 0
        for scale, profiles, _ in weights.separable:
            for profile, factor in zip(profiles, (scale, None), strict=True):
                self._parts.append((profile, factor, slice(None), first))
                first += profile.shape[1]
        return _sheet(self._geometry, tuple([taps.shape[1] for taps, *_ in self._parts]))

    def gradients(self, of_row: Array) -> Gradients:
        for taps, scale, used, first in self._parts:
            gradient = np.zeros((len(of_row), taps.shape[1]), of_row.dtype)
            own = gradient[:, used]
            own[:] = of_row[:, first : first + own.shape[1]]
            if scale is not None:
                yield scale, np.vecdot(gradient, taps)
                own *= scale[:, None]
            yield taps, gradient


@functools.lru_cache(64)
def _code(geometry: Geometry, backward: bool) -> int:
    return jit.compiled(_CODE[len(geometry.shape)][backward], geometry.precision)


@functools.lru_cache(64)
def _ring(geometry: Geometry, before: int, after: int) -> _MatrixLayout:
    """For the offsets from ``-before`` to ``after``."""
    lanes = geometry.lanes
    count = before + after + 1
    depth = rounded_up(count + lanes - 1, TILE)
    mirrored = np.arange(depth)[:, None] - np.arange(lanes)
    bands = np.stack([count - 1 - mirrored, mirrored])
    bands[(bands < 0) | (bands >= count)] = count
    tables = Packed(tiles.RingBand(geometry.circular[0], depth, before, after), geometry.precision)
    scratch = geometry.size + count + (TILE + 4) * lanes
    places = bands[1].ravel()
    method = Method(
        code=0, tables=tables, scratch=scratch, numbers=len(places), places=array("q", places)
    )
    return _MatrixLayout(bands.ravel(), count + 1, method)


@functools.lru_cache(64)
def _sheet(geometry: Geometry, lengths: tuple[int, ...]) -> _MatrixLayout:
    """For profiles of these lengths: the first axis of the first term, its second, and so on."""
    height = geometry.height
    width = geometry.width
    stride = geometry.stride
    zero = sum(lengths)
    rows = rounded_up(width, TILE)
    line_size = rounded_up(2 * height - 1, 2 * TILE)
    senders = np.arange(rows)[:, None]
    receivers = np.arange(stride)
    is_unit = (senders < width) & (receivers < width)

    def places_of(part: int, differences: Array) -> Array:
        size = geometry.shape[part % 2]
        length = lengths[part]
        is_possible = np.abs(differences) < size
        if geometry.circular[part % 2]:
            differences = (differences + center(size)) % size - center(size)
        at = differences + center(length)
        return np.where(is_possible & (at >= 0) & (at < length), sum(lengths[:part]) + at, zero)

    taps = []
    lines = []
    matrices = []
    for part in range(0, len(lengths), 2):
        line = places_of(part, np.arange(-tiles.MARGIN, line_size + tiles.MARGIN) - (height - 1))
        matrix = np.where(is_unit, places_of(part + 1, receivers - senders), zero).ravel()
        transposed = np.where(is_unit, places_of(part + 1, senders - receivers), zero).ravel()
        taps += [matrix, transposed, line]
        lines.append(line[tiles.MARGIN : -tiles.MARGIN])
        matrices.append(matrix)
    terms = len(lengths) // 2
    places = np.concatenate(lines + matrices)
    tables = Packed(tiles.SheetMatrices(terms, rows * stride, line_size), geometry.precision)
    method = Method(
        code=0,
        tables=tables,
        scratch=2 * (geometry.size + TILE * stride),
        vectors=terms * line_size,
        numbers=terms * rows * stride,
        places=array("q", places),
    )
    return _MatrixLayout(np.concatenate(taps), zero + 1, method)
