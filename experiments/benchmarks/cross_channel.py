"""Training a field with a kernel between channels, beside the two loops that one would write."""

from collections.abc import Callable
from functools import partial
from typing import Any

import torch
import torch.nn.functional as F
from scipy.fft import next_fast_len
from torch import Tensor, nn

import torchdnf as dnf
from experiments.benchmarks.timing import Bench, require_agreement
from experiments.report import Report, seeded
from experiments.tables import two_digits

Lateral = Callable[[Tensor], Tensor]


def contours(rate: Callable[[], nn.Module]) -> tuple[dnf.Settle, tuple[int, ...]]:
    kernel = dnf.CrossChannel(8, 3, symmetric=True)
    cell = dnf.FieldCell(kernel, rate=rate(), resting=-0.1, dt=0.5)
    return dnf.Settle(cell, 8), (8, 8, 32, 32)


def keypoints() -> tuple[dnf.Settle, tuple[int, ...]]:
    kernel = dnf.CrossChannel(12, 26, radial=True)
    cell = dnf.FieldCell(kernel, rate=dnf.SpatialSoftmax(), resting=0.0, dt=0.5, boundary="zeros")
    return dnf.Settle(cell, 6), (8, 12, 40, 40)


WORKLOADS = {
    "8 channels, 7 × 7 taps, `Ramp`": partial(contours, dnf.Ramp),
    "8 channels, 7 × 7 taps, `Softplus`": partial(contours, partial(nn.Softplus, 15)),
    "12 channels, radius 26": keypoints,
}


def by_conv2d(taps: Tensor, side: int, circular: bool) -> Lateral:
    mirrored, radius = taps.flip(2, 3), taps.shape[2] // 2
    if circular:
        return lambda rate: F.conv2d(F.pad(rate, (radius,) * 4, mode="circular"), mirrored)
    return lambda rate: F.conv2d(rate, mirrored, padding=radius)


def by_fft(taps: Tensor, side: int, circular: bool) -> Lateral:
    """The kernel is transformed once. The frequencies lie first, which is faster than einsum."""
    radius = taps.shape[2] // 2
    size = (side if circular else next_fast_len(side + radius),) * 2
    centered = F.pad(taps, (0, size[0] - taps.shape[2]) * 2).roll((-radius, -radius), (2, 3))
    matrices = torch.fft.rfft2(centered).permute(2, 3, 1, 0).contiguous()

    def lateral(rate: Tensor) -> Tensor:
        mixed = torch.fft.rfft2(rate, size).permute(2, 3, 0, 1).contiguous() @ matrices
        return torch.fft.irfft2(mixed.permute(2, 3, 0, 1), size)[..., :side, :side]

    return lateral


def plain_loop(layer: dnf.Settle, way: Callable[..., Lateral], x: Tensor) -> Tensor:
    cell: Any = layer.cell
    support = (2 * cell.kernel.radius + 1,) * 2
    lateral = way(cell.kernel.taps(support), x.shape[2], cell.boundary[0] == "circular")
    u, drive, gain = cell.resting.expand_as(x), x + cell.resting, cell.dt / cell.tau
    for _ in range(layer.steps):
        u = u + gain * (drive - u + lateral(cell.rate(u)))
    return cell.rate(u)


def gradient(layer: dnf.Settle, forward: Callable[[Tensor], Tensor], x: Tensor) -> Tensor:
    """Of the input and all parameters, as one vector."""
    found = torch.autograd.grad(forward(x).square().sum(), [x, *layer.parameters()])
    return torch.cat([each.flatten() for each in found])


def cross_channel(report: Report, bench: Bench) -> None:
    table = report.table("cross_channel", "Kernel")
    for name, build in list(WORKLOADS.items())[: report.size(None, 1)]:
        layer, shape = build()
        nn.init.normal_(layer.cell.kernel.weight, std=0.02, generator=seeded(0))
        layer.to(bench.device)
        x = torch.rand(shape, generator=seeded(1)).to(bench.device).requires_grad_()
        forwards = {
            "Ours, ms": layer,
            "`conv2d` loop, ms": partial(plain_loop, layer, by_conv2d),
            "FFT loop, ms": partial(plain_loop, layer, by_fft),
        }
        jobs = {column: partial(gradient, layer, each, x) for column, each in forwards.items()}
        for column, job in jobs.items():
            require_agreement(column, job(), jobs["Ours, ms"]())
        seconds = bench.race({column: (job, 1) for column, job in jobs.items()}, 9)
        table.row(name, {column: 1e3 * value for column, value in seconds.items()}, two_digits)
        table.embolden(name, min)
        ours, *plain = seconds.values()
        table.put(name, "Better loop ÷ ours", min(plain) / ours, ".1f")
