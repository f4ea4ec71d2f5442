"""How a field is padded, so that a convolution or a Fourier transform respects its boundary."""

import torch.nn.functional as F
from torch import Tensor

from torchdnf.core.grid import Grid, center


def padded(x: Tensor, support: tuple[int, ...], grid: Grid) -> Tensor:
    """With a margin for this many taps: the other end on a circular axis, and else zeros."""
    wrapped: list[int] = []
    zeros: list[int] = []
    for length, circular in zip(reversed(support), reversed(grid.circular), strict=True):
        sides = [length - 1 - center(length), center(length)]
        wrapped += sides if circular else [0, 0]
        zeros += [0, 0] if circular else sides
    x = F.pad(x, wrapped, mode="circular") if any(wrapped) else x
    return F.pad(x, zeros) if any(zeros) else x


def least_periods(support: tuple[int, ...], grid: Grid) -> tuple[int, ...]:
    """The shortest transform of each axis in which no activity wraps round an open edge."""
    axes = zip(grid.shape, support, grid.circular, strict=True)
    return tuple(size if circular else size + taps // 2 for size, taps, circular in axes)


def fft_periods(support: tuple[int, ...], grid: Grid) -> tuple[int, ...]:
    """The same, with each open axis rounded up to a length that an FFT is fast for."""
    axes = zip(least_periods(support, grid), grid.circular, strict=True)
    return tuple(period if circular else _fast_length(period) for period, circular in axes)


def _fast_length(minimum: int) -> int:
    """The shortest that is a small odd number times a power of two."""
    lengths = []
    for odd in (1, 3, 5, 9, 15):
        doublings = ((minimum - 1) // odd).bit_length()
        lengths.append(odd * 2**doublings)
    return min(lengths)
