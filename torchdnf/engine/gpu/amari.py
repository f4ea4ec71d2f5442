"""Amari's field in ``v = slope (u - threshold)``: ``v = keep v + drive + lateral(curve(v))``.

The gain ``dt / tau`` and the slope go into the drive and the matrices, and the global weight is one
more term of those. That leaves a step of four or five launches.
"""

import torch
import torch.nn.functional as F
from torch import Tensor

from torchdnf.core.backends import convolution, matrices, sides
from torchdnf.core.grid import Grid
from torchdnf.core.weights import PEAK_FROM
from torchdnf.engine.codegen.patterns import Amari
from torchdnf.engine.gpu.loop import Course, Folded, Step, spreading
from torchdnf.engine.protocol import Unsupported
from torchdnf.engine.spec import Equation

SIGMOID, PEAK = 1, 2  # the bits of its switch


def folded(equation: Equation, model: Amari, grid: Grid) -> Folded:
    pace, space = equation.pace, [1] * grid.ndim
    gain, slope, threshold = pace.sizes[0] / model.tau, model.slope, model.threshold
    scaled = slope is not None
    parameters = [each for each in (gain, slope, threshold) if isinstance(each, Tensor)]
    by_unit = not all(_is_by_channel(each, grid.ndim) for each in parameters)
    for unsuited, reason in (
        (
            isinstance(model.low, Tensor) or isinstance(model.high, Tensor),
            "its rate has tensors as bounds",
        ),
        (equation.integrator == "rk4", "it integrates with rk4"),
        (pace.noise is not None, "it has noise"),
        (equation.bounds[0] is not None, "it has a clamp"),
        (by_unit, "its units have parameters of their own"),
    ):
        if unsuited:
            raise Unsupported(reason)
    weights, gain = equation.kernels["kernel"], gain.view(-1, *space)
    weight = gain * slope if scaled else gain

    axes = matrices(weights._replace(uniform=()), grid) if weights.support else None
    if weights.uniform:
        everywhere = sum(weights.uniform[1:], weights.uniform[0]).view(-1, 1, 1, 1)
        factors = [everywhere, everywhere.new_ones(1, 1, 1, 1)]
        flat = [each.expand(-1, 1, n, n) for each, n in zip(factors, grid.shape, strict=False)]
        axes = flat if axes is None else [_joined(*pair) for pair in zip(axes, flat, strict=True)]
    if axes is None:
        raise Unsupported("its kernel has no weights")
    rows = axes[0] * weight.view(-1, 1, 1, 1)
    rows, columns = (rows, axes[1]) if grid.ndim == 2 else [rows.sum(1, keepdim=True)] * 2
    peak = sum(weights.peak, 0 * weight.flatten()) * weight.flatten() if weights.peak else gain
    numbers = rows, columns, (1 - gain).flatten(), peak.flatten()
    channels = max(map(len, numbers))
    taps = equation.kernels.get("afferent")
    afferent = taps and convolution(taps, grid, "auto")

    def drive(x: Tensor | None, bias: Tensor) -> Tensor:
        bias = bias - threshold if scaled else bias
        if x is not None and afferent:
            x = afferent(x.to(grid.dtype).flatten(0, -grid.ndim - 2)).reshape(x.shape)
        return weight * (bias if x is None else x.to(grid.dtype) + bias)

    settings = SIGMOID * model.is_sigmoid + PEAK * bool(weights.peak), model.low, model.high
    return Folded(
        "amari",
        tuple(each.expand(channels, *each.shape[1:]) for each in numbers),
        settings,
        stepper,
        drive,
        inward=lambda u: (u - threshold) * slope if scaled else u,
        outward=lambda v: v / slope + threshold if scaled else v,
        output=lambda v: _rate(v, *settings),
    )


def stepper(course: Course, rows: Tensor, columns: Tensor, keep: Tensor, peak: Tensor) -> Step:
    grid, spread = course.grid, spreading(rows, columns, course.grid)
    keep, peak = (each.view(-1, *[1] * grid.ndim) for each in (keep, peak))

    # With shared matrices and no gradient, the last product can add in place.
    adds = grid.ndim == 2 and len(rows) == 1 and not torch.is_grad_enabled()
    left, right = sides(rows, columns) if adds else (rows, columns)

    def step(v: Tensor, drive: Tensor) -> Tensor:
        rate, new = _rate(v, *course.settings), torch.addcmul(drive, keep, v)
        if adds and new.is_contiguous():
            half = (rate @ right).view(-1, left.shape[1], grid.shape[1])
            new.view(-1, *grid.shape).baddbmm_(left.expand(len(half), -1, -1), half)
        else:
            new = new + spread(rate)
        if course.settings[0] & PEAK:
            top = rate.amax(tuple(range(-grid.ndim, 0)), keepdim=True)
            new = new + peak * (top - PEAK_FROM).relu()
        return new

    return step


def example(grid: Grid, generator: torch.Generator) -> list[tuple[tuple, tuple[int, ...], list]]:
    """Settings, the shape of one field, and numbers for two channels, to check a kernel with."""
    axes = [torch.randn(2, 2, n, n, generator=generator) / n**0.5 for n in grid.shape]
    axes = axes if grid.ndim == 2 else [axes[0][:, :1]] * 2
    numbers = [*axes, torch.tensor([0.7, 0.8]), torch.tensor([-0.2, 0.1])]
    return [((switch, -9.0, 9.0), grid.shape, numbers) for switch in (SIGMOID + PEAK, 0)]


def _is_by_channel(parameter: Tensor, ndim: int) -> bool:
    channels = parameter.shape[-1 - ndim] if parameter.ndim > ndim else 1
    return parameter.numel() == channels


def _rate(v: Tensor, switch: int, low: float, high: float) -> Tensor:
    return v.sigmoid() if switch & SIGMOID else F.hardtanh(v, low, high)


def _joined(first: Tensor, second: Tensor) -> Tensor:
    channels = max(len(first), len(second))
    return torch.cat([each.expand(channels, -1, -1, -1) for each in (first, second)], 1)
