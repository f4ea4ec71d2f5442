"""Plans for Fourier transforms: their lengths, their order, and the kernel's spectra."""

import functools
import itertools
from collections.abc import Sequence

import numpy as np

from torchdnf.core.grid import center
from torchdnf.engine.cpu.lateral.fft import fourier
from torchdnf.engine.cpu.lateral.fft.transform import Transform
from torchdnf.engine.cpu.lateral.method import Gradients, Method, Taps
from torchdnf.engine.cpu.lateral.taps import Factors, window
from torchdnf.engine.cpu.runtime.layout import Geometry, padded
from torchdnf.engine.cpu.runtime.packing import Array

_RADICES = (4, 2, 3, 5, 7, 11, 13)


class Spectra:
    """The kernel of a sheet as transforms. In ``training`` a dense tap counts even if it is 0."""

    factors: Factors  # which are dear, and so are given only once this method has been chosen

    def __init__(self, weights: Taps, geometry: Geometry, training: bool) -> None:
        self._geometry, self._weights = geometry, weights
        self._reach = [self._reach_along(axis, training) for axis in (0, 1)]
        down, across = self._lengths = [*map(length_for, *geometry[:2], self._reach)]
        self._strips = -(-geometry.stride // (2 * geometry.lanes))
        self._frequencies = padded(down // 2 + 1, geometry.precision)
        along_rows = _cost(across) + 50 * geometry.stride // 2
        self.cost = self._strips * _cost(down) + self._frequencies // geometry.lanes * along_rows

    def _reach_along(self, axis: int, training: bool) -> int:
        windows = [window(profiles[axis], 1) for _, profiles in self._weights.separable]
        windows += [window(taps, 1 + axis, training) for taps in self._weights.dense]
        reach = max(max(-start, stop - 1) for start, stop in windows)
        # By plain index difference, a kernel on a ring also joins the two ends.
        return self._geometry.shape[axis] - 1 if reach and self._geometry.circular[axis] else reach

    def method(self, backward: bool) -> Method:
        factors = self.factors
        order = slice(None, None, -1 if backward else 1)
        down, across = (
            transform(lines[..., order], length, reach, halved)
            for lines, length, reach, halved in zip(
                factors, self._lengths, self._reach, (True, False), strict=True
            )
        )
        pair = 2 * self._geometry.lanes
        sheet = fourier.Sheet(
            down=down,
            across=across,
            terms=factors.terms,
            strips=self._strips,
            pitch=pair * (down.length + 1),  # so that they do not all fall on the same cache sets
            spare_size=spare_size(pair),
            line_size=pair * max(self._strips * pair, across.length),
        )
        room = sheet.spare_size + (1 + backward) * (sheet.line_size + sheet.strips * sheet.pitch)
        if not backward:
            return Method(fourier.convolve, sheet, self.cost, room)
        sums = 2 * across.length * down.frequencies
        return Method(
            fourier.convolve_back,
            sheet,
            2 * self.cost,
            room,
            0,
            0,
            sums,
            sums,
            None,
            self._gradients,
        )

    def _gradients(self, accumulated: Array) -> Gradients:
        (down, across), lanes = self._lengths, self._geometry.lanes
        parts = accumulated.reshape(len(accumulated), -1, across, 2, lanes)
        # Each of the two transforms left its result doubled.
        spectra = (parts[..., 0, :] + 1j * parts[..., 1, :]).swapaxes(2, 3) / 4
        spectra = spectra.reshape(len(parts), -1, across)[:, : down // 2 + 1]
        correlation = np.fft.irfftn(
            spectra[..., np.argsort(_order(across))], (across, down), (2, 1)
        )
        for taps in self._weights.dense:
            yield taps, self._at_taps(correlation, taps.shape[1:])
        for scale, (first, second) in self._weights.separable:
            whole = self._at_taps(correlation, (first.shape[1], second.shape[1]))
            of_first = (whole @ second[:, :, None])[:, :, 0]
            yield scale, (of_first * first).sum(1)
            yield first, scale[:, None] * of_first
            yield second, scale[:, None] * (first[:, None] @ whole)[:, 0]

    def _at_taps(self, correlation: Array, counts: Sequence[int]) -> Array:
        """From each index difference, modulo the transform's length, to centered taps."""
        for axis, (count, length) in enumerate(zip(counts, self._lengths, strict=True)):
            size, reach = self._geometry.shape[axis], self._reach[axis]
            offsets = np.arange(count) - center(count)
            differences = [offsets]
            if self._geometry.circular[axis] and length > size:
                differences.append(np.where(offsets > 0, offsets - size, offsets + size))
            correlation = sum(  # type: ignore[assignment]
                correlation.take(d % length, 1 + axis)
                * (np.abs(d) <= reach).reshape(-1, *[1] * (1 - axis))
                for d in differences
            )
        return correlation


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
    order, radices = _order(length), np.array(_factors(length), np.int64)
    kept = np.minimum(np.arange(padded(length // 2 + 1, lines.dtype)), length // 2)
    spectra = np.fft.fft(taps)[..., kept if halved else order] / (length * (2 if halved else 1))
    angles, position = -2 * np.pi * np.arange(length) / length, np.argsort(order)
    return Transform(
        length=length,
        stages=len(radices),
        radices=radices,
        roots=np.stack([np.cos(angles), np.sin(angles)], 1).astype(lines.dtype),
        frequencies=spectra.shape[2],
        pairs=np.stack([position[kept], position[-kept]], 1),
        spectra=np.stack([spectra.real, spectra.imag], 2).astype(lines.dtype, order="C"),
    )


def spare_size(pair: int) -> int:
    """Room for two transposed squares, or for the elements of the largest radix."""
    return pair * max(pair, 16)


def _order(length: int) -> Array:
    """The frequency at each place of a transform's result."""
    order = np.zeros(1, np.int64)
    for radix in reversed(_factors(length) or ()):
        order = (np.arange(radix)[:, None] + radix * order).ravel()
    return order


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
