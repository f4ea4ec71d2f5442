"""Plans for ``bands``: which taps matter, and where they reach."""

import functools
import math
from typing import NamedTuple

import numpy as np

from torchdnf.core.grid import center
from torchdnf.engine.cpu.lateral import bands
from torchdnf.engine.cpu.lateral.method import Couplings, Gradients, Method
from torchdnf.engine.cpu.lateral.taps import Window, window
from torchdnf.engine.cpu.layout import Geometry, padded
from torchdnf.engine.cpu.packing import Array, Packed

# In vector multiplications: a tap that reads whole vectors, one that reads across their borders,
# and giving a map its margin.
_ALIGNED, _UNALIGNED, _MARGIN = 1.1, 1.5, 8
_IMPULSE = (0, 1)


class _Pass(NamedTuple):
    """One stencil: the taps within some windows, times a scale."""

    taps: Array
    windows: tuple[Window, ...]  # one for each axis of the field
    inside: tuple[slice, ...]
    length: int
    scale: Array | None


class Stencils:
    """The kernels as chains of stencils. In ``training`` a dense tap counts even if it is zero."""

    def __init__(
        self, couplings: Couplings, geometry: Geometry, channels: int, training: bool, tails: bool
    ) -> None:
        self._geometry, self._channels, ndim = geometry, channels, len(geometry.shape)
        self._tails = tails
        self._terms: list[tuple[int, int, list[_Pass]]] = []
        self._windows: dict[int, tuple[Array, Window]] = {}  # of each distinct profile
        self._weights: list[Array] = []
        for weights, source, target in couplings:
            for scale, profiles in weights.separable:
                chain = [
                    _pass(profile, [self._window(profile)], axis, ndim, None if axis else scale)
                    for axis, profile in enumerate(profiles)
                ]
                self._terms.append((source, target, chain))
            for taps in weights.dense:
                windows = [window(taps, 1 + axis, training) for axis in range(ndim)]
                self._terms.append((source, target, [_pass(taps, windows, 0, ndim, None)]))
        self._passes = [one for *_, chain in self._terms for one in chain]
        self.taps = sum(one.length for one in self._passes)
        self.cost = geometry.vectors * sum(
            one.length * (_ALIGNED if one.windows[-1] == _IMPULSE else _UNALIGNED) + _MARGIN
            for one in self._passes
        )

    def _window(self, profile: Array) -> Window:
        if id(profile) not in self._windows:
            self._windows[id(profile)] = profile, window(profile, 1, tails=self._tails)
        return self._windows[id(profile)][1]

    def reload(self) -> bool:
        """In training, after the taps have changed. ``False`` if others matter now."""
        self._fill()
        pairs = self._windows.values()
        return all(window(profile, 1, tails=self._tails) == before for profile, before in pairs)

    def _fill(self) -> None:
        for one, weights in zip(self._passes, self._weights, strict=True):
            taps = one.taps[one.inside].reshape(-1, weights.shape[1])
            weights[:] = taps if one.scale is None else taps * one.scale[:, None]

    def method(self, backward: bool) -> Method:
        kernels, room = self._packed
        if not backward:
            return Method(bands.convolve, kernels, self.cost, room)
        cost, tallies = 2 * self.cost, self.taps
        return Method(bands.convolve_back, kernels, cost, room, 0, tallies, 0, self._gradients)

    @functools.cached_property
    def _packed(self) -> tuple[Packed, int]:
        """The kernels, which serve both ways, and the scratch space that they need."""
        terms, tally, room = [], 0, 0
        for source, target, chain in self._terms:
            stencils = []
            for one in chain:
                frame, size = _frame(self._geometry, one.windows)
                weights = np.empty((self._channels, one.length), self._geometry.precision)
                self._weights.append(weights)
                stencils.append(bands.Stencil(frame, weights, tally))  # type: ignore[arg-type]
                tally, room = tally + one.length, max(room, size)
            terms.append(bands.Term(source, target, len(chain), stencils))
        self._fill()
        kernels = Packed(bands.Bands(len(terms), terms), self._geometry.precision)
        return kernels, room + bands.SCRATCH_MAPS * self._geometry.size

    def _gradients(self, tallies: Array) -> Gradients:
        for taps, _, inside, length, scale in self._passes:
            tally, tallies = tallies[:, :length], tallies[:, length:]
            if scale is not None:
                yield scale, (tally * taps[inside]).sum(1)
                tally = tally * scale[:, None]
            gradient = np.zeros((len(tally), *taps.shape[1:]))
            gradient[inside] = tally.reshape(gradient[inside].shape)
            yield taps, gradient


def _pass(
    taps: Array, windows: list[Window], first_axis: int, ndim: int, scale: Array | None
) -> _Pass:
    """``windows`` are for the axes that the taps have, from ``first_axis`` of the field on."""
    pairs = zip(windows, map(center, taps.shape[1:]), strict=True)
    inside = [slice(start + middle, stop + middle) for (start, stop), middle in pairs]
    length = math.prod(stop - start for start, stop in windows)
    everywhere = ([_IMPULSE] * first_axis + windows + [_IMPULSE] * ndim)[:ndim]
    return _Pass(taps, tuple(everywhere), (slice(None), *inside), length, scale)


@functools.lru_cache(32)
def _frame(geometry: Geometry, windows: tuple[Window, ...]) -> tuple[Packed, int]:
    """A frame, and the room that a map with its margin takes."""
    *margins, margin = (max(-start, stop - 1) for start, stop in windows)
    pitch = padded(geometry.stride + 2 * margin, geometry.precision)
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
    places = starts[:, None] * pitch + margin + np.arange(0, geometry.stride, geometry.lanes)
    frame = bands.Frame(
        taps=len(offsets),
        offsets=offsets,
        vectors=geometry.vectors,
        places=np.resize(places, geometry.vectors),  # a last tile repeats the first vectors
        rows=len(origins),
        origins=origins * geometry.stride,
        pitch=pitch,
        margin=margin,
        circular=geometry.circular[-1],
    )
    return Packed(frame, geometry.precision), len(origins) * pitch + geometry.lanes
