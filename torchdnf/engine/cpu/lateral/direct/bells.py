"""Plans for ``symmetric``: the bands of a kernel whose terms are all bells."""

import functools
from typing import NamedTuple

import numpy as np

from torchdnf.core.grid import center
from torchdnf.engine.cpu.lateral.direct import symmetric
from torchdnf.engine.cpu.lateral.method import PRICES, Extent, Gradients, Method, Taps
from torchdnf.engine.cpu.runtime.layout import TILE, Geometry, padded
from torchdnf.engine.cpu.runtime.packing import Array, compiled

_CODE = {
    1: (symmetric.convolve_ring, symmetric.convolve_ring_back),
    2: (symmetric.convolve_sheet, symmetric.convolve_sheet_back),
}


class _Part(NamedTuple):
    """A profile in the table.

    Attributes:
        used: its taps from offset 0 on, as far as they matter.
        place: where those lie in the table.
        shares: for each of them 1, or a half if both units of its pair are the same one.
    """

    used: slice
    place: slice
    shares: Array


class Bells:
    """On a ring all terms are added up into one band."""

    def __init__(
        self, weights: Taps, extents: tuple[Extent, ...], geometry: Geometry, channels: int
    ) -> None:
        self._layout = extents, geometry
        parts, self.sums = _parts(extents, geometry)
        self._profiles: list[tuple[Array, Array | None, _Part]] = []
        self._table = np.zeros((channels, self.sums), geometry.precision)
        for term, own in zip(weights.separable, parts, strict=True):
            for axis, profile in enumerate(term.profiles):
                part = own[axis]
                scale = None if axis else term.scale[:, None]
                band = profile[:, part.used] * part.shares
                self._table[:, part.place] += band if scale is None else band * scale
                self._profiles.append((profile, None if axis else term.scale, part))

    @staticmethod
    def costs(extents: tuple[Extent, ...], geometry: Geometry) -> tuple[float, float] | None:
        if len(geometry.shape) > 2 or not all(extent.is_bell for extent in extents):
            return None
        forward = 0.0
        backward = 0.0
        for down, across in _counts(extents, geometry):
            pairs = PRICES.aligned_pair * down + PRICES.unaligned_pair * across
            forward += pairs
            backward += PRICES.aligned_pair * down
            backward += PRICES.pair_back * pairs
            margins = 2 * down / geometry.height + 2 * across / geometry.stride
            forward += PRICES.frame * (1 + margins)
            backward += PRICES.frame * (1 + margins) * len(geometry.shape)
        return forward * geometry.tiled_vectors, backward * geometry.tiled_vectors

    def method(self, backward: bool) -> Method:
        return _method(*self._layout, backward)._replace(table=self._table)

    def gradients(self, sums: Array) -> Gradients:
        """A profile is symmetric, so the taps from offset 0 on may stand for the others too."""
        for profile, scale, part in self._profiles:
            own = sums[:, part.place] * part.shares
            if scale is not None:
                yield scale, np.vecdot(own, profile[:, part.used])
                own *= scale[:, None]
            gradient = np.zeros((len(own), profile.shape[1]))
            gradient[:, part.used] = own
            yield profile, gradient


def _counts(extents: tuple[Extent, ...], geometry: Geometry) -> list[tuple[int, int]]:
    """The distances of each term's two bands."""
    if len(geometry.shape) == 1:
        return [(0, max(extent.windows[0][1] for extent in extents))]
    return [(extent.windows[0][1], extent.windows[1][1]) for extent in extents]


@functools.lru_cache(256)
def _parts(extents: tuple[Extent, ...], geometry: Geometry) -> tuple[list[list[_Part]], int]:
    """Those of each term, and the length of the table."""
    parts: list[list[_Part]] = []
    first = 0
    for extent in extents:
        parts.append([])
        for axis, (_, count) in enumerate(extent.windows):
            shares = np.ones(count, geometry.precision)
            shares[0] = 0.5
            if geometry.circular[axis] and 2 * (count - 1) == geometry.shape[axis]:
                shares[-1] = 0.5
            middle = center(extent.lengths[axis])
            parts[-1].append(
                _Part(slice(middle, middle + count), slice(first, first + count), shares)
            )
            if len(geometry.shape) > 1:
                first += count
    return parts, sum(map(sum, _counts(extents, geometry)))


@functools.lru_cache(256)
def _method(extents: tuple[Extent, ...], geometry: Geometry, backward: bool) -> Method:
    counts = np.array(_counts(extents, geometry), np.int64)
    above, beside = (counts.max(0) - 1).tolist()
    margin = padded(beside, geometry.precision)
    wide_pitch = _pitch(geometry.stride + 2 * margin + geometry.lanes, geometry)
    tall_pitch = _pitch(geometry.stride, geometry)
    if len(geometry.shape) == 1:
        scratch = wide_pitch + TILE * geometry.lanes
        tall_start = scratch  # a ring uses neither of these
        plane_start = scratch
    else:
        tall_start = TILE * wide_pitch + above * tall_pitch
        plane_start = tall_start + (geometry.height + TILE + above) * tall_pitch
        scratch = plane_start + geometry.size if backward else plane_start
    bands = symmetric.SymmetricBands(
        terms=len(counts),
        counts=counts,
        wraps_down=geometry.circular[0],
        wraps_across=geometry.circular[-1],
        margin=margin,
        wide_pitch=wide_pitch,
        tall_pitch=tall_pitch,
        tall_start=tall_start,
        plane_start=plane_start,
    )
    code, tables = compiled(_CODE[len(geometry.shape)][backward], bands, geometry.precision)
    return Method(code, tables, scratch, vectors=int(counts.sum()) if backward else 0)


def _pitch(length: int, geometry: Geometry) -> int:
    """Rows that are a multiple of 512 bytes apart would share their cache sets."""
    is_aliased = length * geometry.precision.itemsize % 512 == 0
    return length + geometry.lanes if is_aliased else length
