"""Whether ``backend="auto"`` is as fast as the best backend, over many sizes and kernels."""

import copy
import math
from collections.abc import Callable
from functools import partial

import torch
from torch import Tensor

import torchdnf as dnf
from experiments.benchmarks.field_training import after_an_update, gradients
from experiments.benchmarks.timing import Bench
from experiments.report import Report, seeded

SHAPES = [(64,), (512,), (4096,), (16, 16), (32, 32), (64, 64), (128, 128), (256, 256), (16,) * 3]
FRAMES = 20
_MOST_TAPS = 2**26  # times the units, beyond which "conv" takes minutes


def bell(sigma: float, amplitude: float = 1.0) -> dnf.Kernel:
    return dnf.Gaussian(amplitude, sigma, normalize=True)


def learned(side: int, ndim: int) -> dnf.Kernel:
    return dnf.Learned(torch.randn([side] * ndim, generator=seeded(1)) / side**ndim)


KERNELS: dict[str, Callable[[tuple[int, ...]], dnf.Kernel]] = {
    "A narrow Gaussian": lambda shape: bell(1.5),
    "A wide Gaussian": lambda shape: bell(shape[0] / 8),
    "Two Gaussians": lambda shape: bell(shape[0] / 16) + bell(shape[0] / 4, -0.5),
    "Learned, 5 wide": lambda shape: learned(5, len(shape)),
    "Learned, half as wide as the field": lambda shape: learned(shape[0] // 2 - 1, len(shape)),
}


def auto(report: Report, bench: Bench) -> None:
    """Each cell of the table is the worst of all sizes and both boundaries."""
    table = report.table("auto", 'Time of `"auto"` ÷ the best other backend, at worst')
    for name in report.size(list(KERNELS), ["Learned, 5 wide"]):
        for column, is_training in (("Without gradients", False), ("With gradients", True)):
            ratios = [
                ratio_of(bench, KERNELS[name](shape), shape, boundary, is_training)
                for shape in report.size(SHAPES, SHAPES[:1])
                for boundary in ("circular", "zeros")
            ]
            table.put(name, column, max(ratios), ".2f")


def ratio_of(
    bench: Bench, kernel: dnf.Kernel, shape: tuple[int, ...], boundary: str, is_training: bool
) -> float:
    units = math.prod(shape)
    xs = torch.rand(FRAMES, 8 if units <= 64**2 else 2, 1, *shape, generator=seeded(0))
    backends = ["auto", "fft", "separable", "conv"]
    taps = kernel.taps(shape, boundary).numel()
    if taps * units > _MOST_TAPS / 16:
        backends.remove("conv")
    if isinstance(kernel, dnf.Learned) and taps * units > _MOST_TAPS / 4 or shape[0] > 1024:
        backends.remove("separable")
    jobs = {}
    for backend in backends:
        cell = dnf.FieldCell(copy.deepcopy(kernel), ndim=len(shape), boundary=boundary)
        cell.backend = backend
        layer = dnf.Recurrent(cell, check_finite=False)
        if is_training:
            jobs[backend] = after_an_update(cell, partial(gradients, layer, xs)), 1
        else:
            jobs[backend] = partial(outputs, layer, xs), 1
    seconds = bench.race(jobs, 5)
    return seconds.pop("auto") / min(seconds.values())


@torch.no_grad()
def outputs(layer: dnf.Recurrent, xs: Tensor) -> Tensor:
    rates: Tensor = layer(xs)[0]
    return rates
