"""Plans for ``bands``: which taps matter, and where they reach."""

import functools
import math
from array import array
from typing import Any, NamedTuple

import numpy as np

from torchdnf.core.grid import center
from torchdnf.engine.cpu.lateral.direct import bands
from torchdnf.engine.cpu.lateral.method import Gradients, Method, Taps
from torchdnf.engine.cpu.lateral.taps import Window, window
from torchdnf.engine.cpu.runtime.layout import Geometry, padded
from torchdnf.engine.cpu.runtime.packing import Array, Packed

# In vector multiplications: a tap that reads whole vectors, one that reads across their borders,
# and giving a map its margin.
_ALIGNED, _UNALIGNED, _MARGIN = 1.1, 1.5, 8
_IMPULSE = (0, 1)


class _Pass(NamedTuple):
    """One stencil: the taps within some windows, times a scale."""

    taps: Array
    windows: tuple[Window, ...]  # one for each axis of the field
    inside: tuple[Any, ...]
    length: int  # of all repeats
    scale: Array | None
    repeats: int


class Stencils:
    """A kernel as chains of stencils. In ``training`` a dense tap counts even if it is zero."""

    def __init__(
        self, weights: Taps, geometry: Geometry, channels: int, training: bool, tails: bool
    ) -> None:
        self._geometry, self._channels, ndim = geometry, channels, len(geometry.shape)
        self._tails = tails
        self._terms: list[list[_Pass]] = []
        known: dict[int, Window] = {}  # the axes often share a profile
        for scale, profiles in weights.separable:
            self._terms.append([])
            for axis, profile in enumerate(profiles):
                if id(profile) not in known:
                    known[id(profile)] = window(profile, profile.ndim - 1, tails=tails)
                factor = None if axis else scale
                self._terms[-1].append(_pass(profile, [known[id(profile)]], axis, ndim, factor))
        for taps in weights.dense:
            windows = [window(taps, 1 + axis, training) for axis in range(ndim)]
            self._terms.append([_pass(taps, windows, 0, ndim, None)])
        self._passes = [one for chain in self._terms for one in chain]
        self.taps = sum(one.length for one in self._passes)
        self.cost = geometry.vectors * sum(
            one.length * (_ALIGNED if one.windows[-1] == _IMPULSE else _UNALIGNED) + _MARGIN
            for one in self._passes
        )

    def method(self, backward: bool) -> Method:
        kernels, room = self._packed
        if not backward:
            return Method(bands.convolve, kernels, self.cost, room)
        return Method(
            bands.convolve_back,
            kernels,
            2 * self.cost,
            room,
            0,
            self.taps,
            0,
            self.taps,
            None,
            self._gradients,
        )

    @functools.cached_property
    def _packed(self) -> tuple[Packed, int]:
        """The kernels, which serve both ways, and the scratch space that they need."""
        terms, first, room = [], 0, 0
        for chain in self._terms:
            stencils = []
            for one in chain:
                frame, size = _frame(self._geometry, one.windows)
                members: Any = frame, one.repeats, *self._weights_of(one), first
                stencils.append(bands.Stencil(*members))
                first, room = first + one.length, max(room, size)
            terms.append(bands.Term(len(chain), stencils))
        # The filter, which has tails, convolves again just before it goes back.
        between = max(((len(chain) - 1) * chain[0].repeats for chain in self._terms), default=0)
        kernels = bands.Bands(len(terms), terms, between, self._tails)
        return Packed(kernels, self._geometry.precision), room + (1 + between) * self._geometry.size

    def _weights_of(self, one: _Pass) -> tuple[Array, Any]:
        """Those of each channel, and the range of them that each repeat needs."""
        weights = np.empty((self._channels, one.length), self._geometry.precision)
        taps = one.taps[one.inside].reshape(-1, one.length)
        weights[:] = taps if one.scale is None else taps * one.scale[:, None]
        if one.repeats == 1:
            return weights, array("q", (0, one.length))
        used: Any = weights.reshape(len(weights), one.repeats, -1).any(0)
        return weights, np.stack([used.argmax(1), used.shape[1] - used[:, ::-1].argmax(1)], 1)

    def _gradients(self, accumulated: Array) -> Gradients:
        for taps, _, inside, length, scale, _ in self._passes:
            own, accumulated = accumulated[:, :length], accumulated[:, length:]
            if scale is not None:
                yield scale, (own * taps[inside].reshape(-1, length)).sum(1)
                own = own * scale[:, None]
            gradient = np.zeros((len(own), *taps.shape[1:]))
            gradient[inside] = own.reshape(gradient[inside].shape)
            yield taps, gradient


def _pass(
    taps: Array, windows: list[Window], first_axis: int, ndim: int, scale: Array | None
) -> _Pass:
    """``windows`` are for the axes that the taps have, from ``first_axis`` of the field on."""
    pairs = zip(windows, map(center, taps.shape[-len(windows) :]), strict=True)
    inside = [slice(start + middle, stop + middle) for (start, stop), middle in pairs]
    repeats = math.prod(taps.shape[1 : -len(windows)])
    length = repeats * math.prod(stop - start for start, stop in windows)
    everywhere = ([_IMPULSE] * first_axis + windows + [_IMPULSE] * ndim)[:ndim]
    return _Pass(taps, tuple(everywhere), (..., *inside), length, scale, repeats)


@functools.lru_cache(32)
def _frame(geometry: Geometry, windows: tuple[Window, ...]) -> tuple[Packed, int]:
    """A frame, and the room that a map with its margin takes."""
    *margins, margin = (max(-start, stop - 1) for start, stop in windows)
    left = padded(margin, geometry.precision)  # so that a row itself is copied in whole vectors
    pitch = padded(left + geometry.stride + margin, geometry.precision)
    if pitch * geometry.precision.itemsize % 512 == 0:  # the rows would share their cache sets
        pitch += geometry.lanes
    origins, starts, offsets = (np.zeros(1, np.int64) for _ in range(3))
    for size, circular, extra, reach in zip(*geometry[:2], margins, windows, strict=False):
        rows, length = np.arange(-extra, size + extra), size + 2 * extra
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
    width, stride, lanes = geometry.width, geometry.stride, geometry.lanes
    left = padded(margin, geometry.precision)
    before, after = np.arange(-left, 0, lanes), np.arange(width, stride + margin, lanes)
    to = np.concatenate([before, np.arange(0, stride, lanes), after if margin else before])
    beyond = (to < 0) | (to >= width)
    origin = origins[:, None] * stride + np.where(beyond, to - np.sign(to) * width, to)
    origin[(origins[:, None] < 0) | (beyond & (not geometry.circular[-1]))] = bands.ZEROS
    return np.stack([np.arange(len(origins))[:, None] * pitch + left + to, origin], 2).reshape(
        -1, 2
    )
