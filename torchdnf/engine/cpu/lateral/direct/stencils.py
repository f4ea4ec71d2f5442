"""Plans for ``bands``: which taps matter, and where they reach."""

import functools
import math
from array import array
from typing import Any, NamedTuple

import numpy as np

from torchdnf.core.grid import center
from torchdnf.engine.cpu.lateral.direct import bands
from torchdnf.engine.cpu.lateral.method import PRICES, Extent, Gradients, Method, Taps, Window
from torchdnf.engine.cpu.runtime import jit
from torchdnf.engine.cpu.runtime.layout import Geometry, padded
from torchdnf.engine.cpu.runtime.packing import Array, Packed

_IMPULSE = (0, 1)


class _PlannedStencil(NamedTuple):
    """One stencil: the taps within some windows, times a scale."""

    taps: Array
    windows: tuple[Window, ...]  # one for each axis of the field
    inside: tuple[Any, ...]
    length: int  # of all repeats
    scale: Array | None
    repeats: int


class Stencils:
    """A kernel as chains of stencils."""

    def __init__(
        self, weights: Taps, extents: tuple[Extent, ...], geometry: Geometry, channels: int
    ) -> None:
        self._geometry = geometry
        self._channels = channels
        ndim = len(geometry.shape)
        # Only a filter's profiles have an axis for sublayers.
        self._is_filter = any(term.profiles[0].ndim > 2 for term in weights.separable)
        self._terms: list[list[_PlannedStencil]] = []
        for term, extent in zip(weights.separable, extents, strict=False):
            self._terms.append([])
            for axis, profile in enumerate(term.profiles):
                scale = None if axis else term.scale
                self._terms[-1].append(_planned(profile, [extent.windows[axis]], axis, ndim, scale))
        for dense, extent in zip(weights.dense, extents[len(weights.separable) :], strict=True):
            self._terms.append([_planned(dense, list(extent.windows), 0, ndim, None)])
        self._stencils = [one for chain in self._terms for one in chain]
        self.sums = sum(one.length for one in self._stencils)

    @staticmethod
    def costs(extents: tuple[Extent, ...], geometry: Geometry) -> tuple[float, float]:
        forward = 0.0
        backward = 0.0
        for extent in extents:
            *down, across = [stop - start for start, stop in extent.windows]
            price = PRICES.unaligned if across > 1 else PRICES.aligned
            if extent.is_dense:
                first = 0.0
                last = math.prod(down) * across * price + 2 * PRICES.frame
            else:
                first = sum(down) * PRICES.aligned + 2 * PRICES.frame * len(down)
                last = across * price + 2 * PRICES.frame
            forward += extent.repeats * (first + last)
            backward += extent.repeats * (first + 1.8 * (first + last))
        return forward * geometry.vectors, backward * geometry.vectors

    def method(self, backward: bool) -> Method:
        tables, room = self._packed
        stage = bands.convolve_back if backward else bands.convolve
        code = jit.compiled(stage, self._geometry.precision)
        return Method(code, tables, room, vectors=self.sums if backward else 0)

    @functools.cached_property
    def _packed(self) -> tuple[Packed, int]:
        """The kernels, which serve both ways, and the scratch space that they need."""
        terms = []
        first = 0
        room = 0
        for chain in self._terms:
            stencils = []
            for one in chain:
                frame, size = _frame(self._geometry, one.windows)
                weights, ranges = self._weights_of(one)
                stencils.append(bands.Stencil(frame, one.repeats, weights, ranges, first))  # type: ignore[arg-type]
                first = first + one.length
                room = max(room, size)
            terms.append(bands.Term(len(chain), stencils))
        # The filter convolves again just before it goes back.
        between = max(((len(chain) - 1) * chain[0].repeats for chain in self._terms), default=0)
        kernels = bands.Bands(len(terms), terms, between, self._is_filter)
        return Packed(kernels, self._geometry.precision), room + (1 + between) * self._geometry.size

    def _weights_of(self, one: _PlannedStencil) -> tuple[Array, Any]:
        """Those of each channel, and the range of them that each repeat needs."""
        weights = np.empty((self._channels, one.length), self._geometry.precision)
        taps = one.taps[one.inside].reshape(-1, one.length)
        weights[:] = taps if one.scale is None else taps * one.scale[:, None]
        if one.repeats == 1:
            return weights, array("q", (0, one.length))
        used: Any = weights.reshape(len(weights), one.repeats, -1).any(0)
        return weights, np.stack([used.argmax(1), used.shape[1] - used[:, ::-1].argmax(1)], 1)

    def gradients(self, accumulated: Array) -> Gradients:
        for taps, _, inside, length, scale, _ in self._stencils:
            own = accumulated[:, :length]
            accumulated = accumulated[:, length:]
            if scale is not None:
                yield scale, (own * taps[inside].reshape(-1, length)).sum(1)
                own = own * scale[:, None]
            gradient = np.zeros((len(own), *taps.shape[1:]))
            gradient[inside] = own.reshape(gradient[inside].shape)
            yield taps, gradient


def _planned(
    taps: Array, windows: list[Window], first_axis: int, ndim: int, scale: Array | None
) -> _PlannedStencil:
    """``windows`` are for the axes that the taps have, from ``first_axis`` of the field on."""
    pairs = zip(windows, map(center, taps.shape[-len(windows) :]), strict=True)
    inside = [slice(start + middle, stop + middle) for (start, stop), middle in pairs]
    repeats = math.prod(taps.shape[1 : -len(windows)])
    length = repeats * math.prod(stop - start for start, stop in windows)
    everywhere = ([_IMPULSE] * first_axis + windows + [_IMPULSE] * ndim)[:ndim]
    return _PlannedStencil(taps, tuple(everywhere), (..., *inside), length, scale, repeats)


@functools.lru_cache(32)
def _frame(geometry: Geometry, windows: tuple[Window, ...]) -> tuple[Packed, int]:
    """A frame, and the room that a plane with its margin takes."""
    *margins, margin = (max(-start, stop - 1) for start, stop in windows)
    left = padded(margin, geometry.precision)  # so that a row itself is copied in whole vectors
    pitch = padded(left + geometry.stride + margin, geometry.precision)
    if pitch * geometry.precision.itemsize % 512 == 0:  # the rows would share their cache sets
        pitch += geometry.lanes
    origins = np.zeros(1, np.int64)  # for each row with margins, the plain row that it copies
    starts = np.zeros(1, np.int64)  # where each plain row lies among those
    offsets = np.zeros(1, np.int64)  # how far each tap reaches
    for size, circular, extra, reach in zip(
        geometry.shape, geometry.circular, margins, windows, strict=False
    ):
        rows = np.arange(-extra, size + extra)
        length = size + 2 * extra
        present = (origins[:, None] >= 0) & (circular | (rows == rows % size))
        origins = np.where(present, origins[:, None] * size + rows % size, -1).ravel()
        starts = (starts[:, None] * length + np.arange(extra, extra + size)).ravel()
        offsets = (offsets[:, None] * length - np.arange(*reach)).ravel()
    offsets = (offsets[:, None] * pitch - np.arange(*windows[-1])).ravel()
    places = starts[:, None] * pitch + left + np.arange(0, geometry.stride, geometry.lanes)
    route = _route(geometry, origins, margin, pitch)
    frame = bands.Frame(
        taps=len(offsets),
        offsets=offsets,
        vectors=geometry.vectors,
        places=np.resize(places, geometry.vectors),  # a last tile repeats the first vectors
        moves=len(route),
        route=route,
    )
    return Packed(frame, geometry.precision), len(origins) * pitch + geometry.lanes


def _route(geometry: Geometry, origins: Array, margin: int, pitch: int) -> Array:
    """The moves that give each row its margin. ``origins`` has -1 for a row of zeros."""
    width = geometry.width
    stride = geometry.stride
    lanes = geometry.lanes
    left = padded(margin, geometry.precision)
    before = np.arange(-left, 0, lanes)
    after = np.arange(width, stride + margin, lanes)
    to = np.concatenate([before, np.arange(0, stride, lanes), after if margin else before])
    beyond = (to < 0) | (to >= width)
    origin = origins[:, None] * stride + np.where(beyond, to - np.sign(to) * width, to)
    origin[(origins[:, None] < 0) | (beyond & (not geometry.circular[-1]))] = bands.ZEROS
    target = np.arange(len(origins))[:, None] * pitch + left + to
    return np.stack([target, origin], 2).reshape(-1, 2)
