"""Plans for the transforms in ``fourier``: their lengths, their order, and the kernel's spectra."""

import functools
import itertools

import numpy as np

from torchdnf._compiled.layout import Array, Transform, padded

_RADICES = (4, 2, 3, 5, 7, 11, 13)


def plan(lines: Array, circular: bool, halved: bool) -> Transform:
    """For one axis, given ``(C, terms, 2 size - 1)`` weights by plain index difference.

    The axis that is transformed first is real, so only half of its spectrum is kept.
    """
    size = (lines.shape[2] + 1) // 2
    if circular and _factors(size) is not None:
        length, taps = size, lines[..., size - 1 :]
    else:  # zeros after the field keep it from wrapping
        reach = np.abs(np.nonzero(lines.any((0, 1)))[0] - (size - 1)).max(initial=0)
        length = _cheapest_length(int(size + reach))
        taps = np.zeros((*lines.shape[:2], length))
        taps[..., np.arange(-reach, reach + 1)] = lines[..., size - 1 - reach : size + reach]
    radices, order = _factors(length), np.zeros(1, np.int64)
    assert radices is not None
    for radix in reversed(radices):
        order = (np.arange(radix)[:, None] + radix * order).ravel()
    kept = np.minimum(np.arange(padded(length // 2 + 1, lines.dtype)), length // 2)
    spectra = np.fft.fft(taps.astype(np.float64))[..., kept if halved else order]
    spectra /= length * (2 if halved else 1)
    angles, position = -2 * np.pi * np.arange(length) / length, np.argsort(order)
    return Transform(
        radices=np.array(radices, np.int64),
        roots=np.stack([np.cos(angles), np.sin(angles)], 1).astype(lines.dtype),
        pairs=np.stack([position[kept], position[-kept]], 1),
        spectra=np.stack([spectra.real, spectra.imag], 2).astype(lines.dtype, order="C"),
    )


def unused(dtype: np.dtype[np.generic]) -> Transform:
    none = np.empty((0, 2), np.int64)
    return Transform(none.ravel(), none.astype(dtype), none, np.empty((0, 0, 2, 0), dtype))


def cost(down: Transform, across: Transform, stride: int) -> int:
    """One convolution's time, in the vector multiplications that matrix products take."""
    lanes = padded(1, down.roots.dtype)
    strips, blocks = -(-stride // (2 * lanes)), len(down.pairs) // lanes
    along_rows = _cost(len(across.roots)) + 50 * stride // 2
    return strips * _cost(len(down.roots)) + blocks * along_rows


def _cost(length: int) -> int:
    return length * sum({2: 10, 4: 14}.get(radix, 16 * radix) for radix in _factors(length) or ())


@functools.cache
def _factors(length: int) -> tuple[int, ...] | None:
    for radix in _RADICES:
        if length % radix == 0:
            rest = _factors(length // radix)
            return None if rest is None else (radix, *rest)
    return () if length == 1 else None


@functools.cache
def _cheapest_length(least: int) -> int:
    lengths = (n for n in itertools.count(least) if _factors(n) is not None)
    return min(itertools.takewhile(lambda n: n < 2 * least, lengths), key=_cost)
