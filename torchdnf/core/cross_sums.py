"""The lateral sum of a kernel between channels, by each backend.

The taps are ``(receivers, senders, *offsets)``. After a Fourier transform, the sum is one small
matrix product for each frequency.
"""

import math
from collections.abc import Callable, Sequence

import torch
import torch.nn.functional as F
from torch import Tensor

from torchdnf.core.grid import Grid, center
from torchdnf.core.padding import fft_periods, least_periods, padded
from torchdnf.core.weights import resize

Operator = Callable[[Tensor], Tensor]


def correlation(ndim: int) -> Callable[..., Tensor]:
    return {1: F.conv1d, 2: F.conv2d, 3: F.conv3d}[ndim]


def choose(taps: Tensor, grid: Grid) -> str:
    """The backend that ``"auto"`` stands for. The limits were measured in training, on a CPU."""
    support = tuple(taps.shape[2:])
    on_cpu = grid.device.type == "cpu"
    # cuDNN may round a convolution to TF32, so a GPU takes a transform for small kernels too.
    if on_cpu and math.prod(support) <= 25:
        return "conv"
    return "separable" if sum(grid.shape) <= 100 else "fft"


def _conv(taps: Tensor, grid: Grid) -> Operator:
    mirrored = taps.flip(tuple(range(2, taps.ndim)))  # since torch correlates
    correlate = correlation(grid.ndim)
    return lambda x: correlate(padded(x, tuple(taps.shape[2:]), grid), mirrored)


def _fft(taps: Tensor, grid: Grid) -> Operator:
    periods = fft_periods(tuple(taps.shape[2:]), grid)
    space = tuple(range(-grid.ndim, 0))
    centered = resize(taps.transpose(0, 1), periods).roll([-center(n) for n in periods], space)
    matrices = _real_matrices(*_parts_first(torch.fft.rfftn(centered, dim=space)).unbind(1))

    def apply(x: Tensor) -> Tensor:
        if x.numel() == 0:  # which the FFT libraries refuse
            return x * taps.sum()
        spectrum = torch.fft.rfftn(x, periods, space)
        mixed = _mixed(_parts_first(spectrum), matrices).permute(3, 2, 0, 1).contiguous()
        y = torch.fft.irfftn(torch.view_as_complex(mixed).view(spectrum.shape), periods, space)
        return y[(..., *map(slice, grid.shape))]

    return apply


def _separable(taps: Tensor, grid: Grid) -> Operator:
    """The transform as one real matrix for each axis.

    On a small field that is faster than an FFT: the padding is never stored, any length suits it,
    and the products leave the frequencies first.
    """
    support = tuple(taps.shape[2:])
    periods = least_periods(support, grid)
    waves = _Waves(periods, grid.shape, [0] * grid.ndim, grid)
    offsets = _Waves(periods, support, [-center(n) for n in support], grid)
    spectrum = offsets.transform(taps.transpose(0, 1))
    matrices = _real_matrices(*(spectrum * waves.shares()).unbind(1))
    return lambda x: waves.inverse(_mixed(waves.transform(x), matrices).contiguous())


def _parts_first(spectrum: Tensor) -> Tensor:
    """From complex ``(A, B, *frequencies)`` to real ``(frequencies, 2, B, A)``."""
    return torch.view_as_real(spectrum).flatten(2, -2).permute(2, 3, 1, 0).contiguous()


def _real_matrices(real: Tensor, imaginary: Tensor) -> Tensor:
    """One of these, times a column of real parts and imaginary parts, is their complex product.

    Small real matrices are faster than complex ones, and ONNX has no complex product.
    """
    return torch.cat([torch.cat([real, -imaginary], 2), torch.cat([imaginary, real], 2)], 1)


def _mixed(spectrum: Tensor, matrices: Tensor) -> Tensor:
    """``(frequencies, 2, channels, batch)``, from the senders to the receivers."""
    # The transposed product is the faster one for matrices this small.
    return torch.bmm(spectrum.flatten(1, 2).mT, matrices.mT).mT.unflatten(1, spectrum.shape[1:3])


class _Waves:
    """The Fourier transform of ``sizes`` cells along each axis, which begin at ``starts``.

    It turns ``(A, B, *sizes)`` into ``(frequencies, 2, B, A)``, with real and imaginary parts along
    the second axis. The last axis of space is real, so it needs only half of its frequencies.
    """

    def __init__(
        self, periods: Sequence[int], sizes: Sequence[int], starts: Sequence[int], grid: Grid
    ) -> None:
        self.periods = periods
        self.sizes = sizes
        self.matrices: list[Tensor] = []
        for axis, (period, size, start) in enumerate(zip(periods, sizes, starts, strict=True)):
            is_last = axis == grid.ndim - 1
            frequencies = torch.arange(period // 2 + 1 if is_last else period, device=grid.device)
            cells = torch.arange(start, start + size, device=grid.device)
            angle = (frequencies[:, None] * cells % period).to(grid.dtype) * (2 * math.pi / period)
            cos = angle.cos()
            sin = angle.sin()
            rows = [cos, -sin] if is_last else [torch.cat([cos, sin], 1), torch.cat([-sin, cos], 1)]
            self.matrices.append(torch.stack(rows, 1).flatten(0, 1))

    def shares(self) -> Tensor:
        """Each frequency's weight in the inverse. Most count twice, for their mirror images."""
        last = self.matrices[-1]
        period = self.periods[-1]
        is_own_mirror = 2 * torch.arange(period // 2 + 1, device=last.device) % period == 0
        shares = (2 - is_own_mirror.to(last.dtype)) / math.prod(self.periods)
        return shares[:, None].expand(-1, math.prod(self.periods[:-1])).reshape(-1, 1, 1, 1)

    def transform(self, x: Tensor) -> Tensor:
        *others, last = self.matrices
        pair = (x.shape[1], x.shape[0])
        z = last @ x.permute(*range(2, x.ndim - 1), 1, 0, -1).flatten(0, -2).T
        done = len(last) // 2
        left = z.shape[1]
        for matrix, size, period in zip(others, self.sizes, self.periods, strict=False):
            left = left // size
            z = torch.bmm(matrix.expand(done, -1, -1), z.view(done, 2 * size, left))
            done *= period
        return z.view(done, 2, *pair)

    def inverse(self, z: Tensor) -> Tensor:
        """The transpose of ``transform``, which undoes it for a spectrum times ``shares``."""
        *others, last = self.matrices
        done, _, *pair = z.shape
        left = pair[0] * pair[1]
        axes = list(zip(others, self.sizes, self.periods, strict=False))
        for matrix, size, period in reversed(axes):
            done //= period
            z = torch.bmm(matrix.T.expand(done, -1, -1), z.view(done, 2 * period, left))
            left = left * size
        x = (z.view(len(last), left).T @ last).view(*self.sizes[:-1], *pair, self.sizes[-1])
        return x.permute(-2, -3, *range(len(others)), -1)


BUILDERS = {"conv": _conv, "separable": _separable, "fft": _fft}
