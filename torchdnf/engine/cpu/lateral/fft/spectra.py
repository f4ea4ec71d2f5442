"""Plans for Fourier transforms: their lengths, their order, and the kernel's spectra."""

import functools
import itertools
import math
from collections.abc import Sequence

import numpy as np

from torchdnf.core.grid import center
from torchdnf.engine.cpu.lateral import taps as taps_
from torchdnf.engine.cpu.lateral.fft import fourier
from torchdnf.engine.cpu.lateral.fft.transform import Transform
from torchdnf.engine.cpu.lateral.method import PRICES, Extent, Gradients, Method, Taps
from torchdnf.engine.cpu.runtime.layout import Geometry, padded
from torchdnf.engine.cpu.runtime.packing import Array, Precision, compiled

_RADICES = (4, 2, 3, 5, 7, 11, 13)
_LEAST_SIDE = 16


class Spectra:
    """The kernel of a sheet as transforms: two for each separable term, and one for all others."""

    def __init__(
        self, weights: Taps, extents: tuple[Extent, ...], geometry: Geometry, channels: int
    ) -> None:
        self._geometry = geometry
        self._weights = weights
        self._channels = channels
        self._reach, self._lengths = _sizes(extents, geometry)
        factors = taps_.factors(weights._replace(dense=()), geometry, channels, math.inf)
        assert factors is not None
        self._terms = factors.terms
        self._down = transform(factors.down, self._lengths[0], self._reach[0], halved=True)
        self._across = transform(factors.across, self._lengths[1], self._reach[1], halved=False)
        down, across = self._lengths
        self.sums = 2 * across * padded(down // 2 + 1, geometry.precision)

    @staticmethod
    def costs(extents: tuple[Extent, ...], geometry: Geometry) -> tuple[float, float] | None:
        if len(geometry.shape) != 2 or min(geometry.shape) < _LEAST_SIDE:
            return None
        down, across = _sizes(extents, geometry)[1]
        blocks = padded(down // 2 + 1, geometry.precision) // geometry.lanes
        along_rows = _cost(across) + 25 * geometry.stride + 4 * len(extents) * across
        forward = PRICES.butterfly * (_strips(geometry) * _cost(down) + blocks * along_rows)
        return forward, 1.6 * forward

    def method(self, backward: bool) -> Method:
        down = _mirrored(self._down) if backward else self._down
        across = _mirrored(self._across) if backward else self._across
        pair = 2 * self._geometry.lanes
        strips = _strips(self._geometry)
        sheet = fourier.SheetSpectra(
            down=down,
            across=across,
            terms=self._terms,
            strips=strips,
            dense=self._dense_spectrum(backward),
            pitch=pair * (down.length + 1),  # so that they do not all fall on the same cache sets
            spare_size=spare_size(pair),
            line_size=pair * max(strips * pair, across.length),
        )
        transformed = 2 if backward else 1  # planes at a time
        room = sheet.spare_size + transformed * (sheet.line_size + sheet.strips * sheet.pitch)
        stage = fourier.convolve_back if backward else fourier.convolve
        code, tables = compiled(stage, sheet, self._geometry.precision)
        return Method(code, tables, room, numbers=self.sums if backward else 0)

    def _dense_spectrum(self, backward: bool) -> Array | None:
        """``(C, blocks, across, 2, lanes)``, in the order in which the loop meets them."""
        if not self._weights.dense:
            return None
        geometry = self._geometry
        down, across = self._lengths
        rows = np.arange(-self._reach[0], self._reach[0] + 1)
        columns = np.arange(-self._reach[1], self._reach[1] + 1)
        sheet = np.zeros((self._channels, down, across))
        for dense in self._weights.dense:
            lines = taps_.lines(dense, geometry, 0)
            lines = lines[:, rows + geometry.height - 1][:, :, columns + geometry.width - 1]
            sheet[:, rows[:, None], columns] = lines + sheet[:, rows[:, None], columns]
        spectrum = np.fft.rfftn(sheet, axes=(2, 1)) / (2 * down * across)
        kept = np.minimum(np.arange(padded(down // 2 + 1, geometry.precision)), down // 2)
        spectrum = spectrum[:, kept][:, :, _order(across)]
        spectrum = spectrum.reshape(self._channels, -1, geometry.lanes, across).swapaxes(2, 3)
        parts = spectrum.real, -spectrum.imag if backward else spectrum.imag
        return np.stack(parts, 3).astype(geometry.precision, order="C")

    def gradients(self, accumulated: Array) -> Gradients:
        down, across = self._lengths
        lanes = self._geometry.lanes
        parts = accumulated.reshape(len(accumulated), -1, across, 2, lanes)
        # Each of the two transforms left its result doubled.
        spectra = (parts[..., 0, :] + 1j * parts[..., 1, :]).swapaxes(2, 3) / 4
        spectra = spectra.reshape(len(parts), -1, across)[:, : down // 2 + 1]
        correlation = np.fft.irfftn(spectra[..., _positions(across)], (across, down), (2, 1))
        for taps in self._weights.dense:
            yield taps, self._at_taps(correlation, taps.shape[1:])
        for scale, (first, second), _ in self._weights.separable:
            whole = self._at_taps(correlation, (first.shape[1], second.shape[1]))
            of_first = (whole @ second[:, :, None])[:, :, 0]
            yield scale, (of_first * first).sum(1)
            yield first, scale[:, None] * of_first
            yield second, scale[:, None] * (first[:, None] @ whole)[:, 0]

    def _at_taps(self, correlation: Array, counts: Sequence[int]) -> Array:
        """From each index difference, modulo the transform's length, to centered taps."""
        for axis, (count, length) in enumerate(zip(counts, self._lengths, strict=True)):
            size = self._geometry.shape[axis]
            wraps = self._geometry.circular[axis] and length > size
            correlation = correlation.swapaxes(1 + axis, 2)
            differences = _differences(count, length, self._reach[axis], size, wraps)
            parts = [correlation[..., places] * is_reached for places, is_reached in differences]
            correlation = functools.reduce(np.add, parts).swapaxes(1 + axis, 2)
        return correlation


@functools.lru_cache(64)
def _differences(
    count: int, length: int, reach: int, size: int, wraps: bool
) -> list[tuple[Array, Array]]:
    """Where each tap lies in a transform, and whether it does. One that ``wraps`` lies twice."""
    offsets = np.arange(count) - center(count)
    differences = [offsets]
    if wraps:
        differences.append(np.where(offsets > 0, offsets - size, offsets + size))
    return [(each % length, np.abs(each) <= reach) for each in differences]


def _sizes(extents: tuple[Extent, ...], geometry: Geometry) -> tuple[list[int], list[int]]:
    """How far the kernel reaches along each axis, and the length of that axis's transform."""
    reaches = []
    for axis, size in enumerate(geometry.shape):
        windows = [extent.windows[axis] for extent in extents]
        reach = max(max(-start, stop - 1) for start, stop in windows)
        # By plain index difference, a kernel on a ring also joins the two ends.
        reaches.append(size - 1 if reach and geometry.circular[axis] else reach)
    return reaches, [*map(length_for, geometry.shape, geometry.circular, reaches)]


def _strips(geometry: Geometry) -> int:
    return math.ceil(geometry.stride / (2 * geometry.lanes))


def length_for(size: int, circular: bool, reach: int) -> int:
    """Where it is longer than the field, the zeros after the field keep it from wrapping."""
    return size if circular and _factors(size) is not None else _cheapest_length(size + reach)


def transform(lines: Array, length: int, reach: int, halved: bool) -> Transform:
    """For one axis, given ``(C, terms, 2 size - 1)`` weights by plain index difference.

    The axis that is transformed first is real, so only half of its spectrum is kept.
    """
    size = (lines.shape[2] + 1) // 2
    taps = np.zeros((*lines.shape[:2], length))
    taps[..., np.arange(-reach, reach + 1)] = lines[..., size - 1 - reach : size + reach]
    axis, frequencies = _axis(length, halved, lines.dtype)
    spectra = np.fft.fft(taps, norm="forward")[..., frequencies]
    parts = np.empty((*spectra.shape[:2], 2, len(frequencies)), lines.dtype)
    parts[:, :, 0] = spectra.real
    parts[:, :, 1] = spectra.imag
    return axis._replace(spectra=parts / 2 if halved else parts)


@functools.lru_cache(64)
def _axis(length: int, halved: bool, precision: Precision) -> tuple[Transform, Array]:
    """A transform with no spectra yet, and the frequency at each place of those."""
    radices = np.array(_factors(length), np.int64)
    kept = np.minimum(np.arange(padded(length // 2 + 1, precision)), length // 2)
    frequencies = kept if halved else _order(length)
    angles = -2 * np.pi * np.arange(length) / length
    positions = _positions(length)
    axis = Transform(
        length=length,
        stages=len(radices),
        radices=radices,
        roots=np.stack([np.cos(angles), np.sin(angles)], 1).astype(precision),
        frequencies=len(frequencies),
        pairs=np.stack([positions[kept], positions[-kept]], 1),
        spectra=None,
    )
    return axis, frequencies


def _mirrored(axis: Transform) -> Transform:
    """Mirrored taps have the conjugate spectrum."""
    spectra = axis.spectra.copy()
    spectra[:, :, 1] *= -1
    return axis._replace(spectra=spectra)


def spare_size(pair: int) -> int:
    """Room for two transposed squares, or for the elements of the largest radix."""
    return pair * max(pair, 16)


@functools.lru_cache(64)
def _order(length: int) -> Array:
    """The frequency at each place of a transform's result."""
    order = np.zeros(1, np.int64)
    for radix in reversed(_factors(length) or ()):
        order = (np.arange(radix)[:, None] + radix * order).ravel()
    return order


@functools.lru_cache(64)
def _positions(length: int) -> Array:
    """The place of each frequency in a transform's result."""
    return np.argsort(_order(length))


def _cost(length: int) -> int:
    return length * sum({2: 10, 4: 14}.get(radix, 16 * radix) for radix in _factors(length) or ())


@functools.cache
def _factors(length: int) -> tuple[int, ...] | None:
    for radix in _RADICES:
        if length % radix == 0:
            rest = _factors(length // radix)
            return None if rest is None else (*rest, radix)
    return () if length == 1 else None


@functools.cache
def _cheapest_length(least: int) -> int:
    lengths = (n for n in itertools.count(least) if _factors(n) is not None)
    return min(itertools.takewhile(lambda n: n < 2 * least, lengths), key=_cost)
