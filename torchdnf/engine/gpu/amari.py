"""Amari's field in ``v = slope (u - threshold)``: ``v = keep v + drive + lateral(curve(v))``.

The gain ``dt / tau`` and the slope go into the drive and the matrices, and the global weight is one
more term of those. That leaves a step of four or five launches.
"""

import math

import torch
import torch.nn.functional as F
from torch import Tensor

from torchdnf.core.backends import convolution, matrices, sides
from torchdnf.core.grid import Grid
from torchdnf.core.rates import ABSOLUTE, STEP
from torchdnf.core.weights import PEAK_FROM
from torchdnf.engine.description import Equation, Rule
from torchdnf.engine.gpu.loop import Course, Folded, Step, Unsuited, spreading

SIGMOID, PEAK = 1, 2  # the bits of its switch


def folded(equation: Equation, rule: Rule, grid: Grid) -> Folded:
    pace, (curve, *others), space = equation.pace, rule.curves, [1] * grid.ndim
    gain = pace.sizes[0] / pace.time_constants[0]
    for unsuited, reason in (
        (rule.mix is not None or others, "its equation is not Amari's"),
        (curve.sigmoid == ABSOLUTE or curve.slope is STEP, "there is no kernel for its rate"),
        (equation.integrator == "rk4", "it integrates with rk4"),
        (pace.noise is not None, "it has noise"),
        (equation.bounds[0] is not None, "it has a clamp"),
        (math.prod(gain.shape[1:]) > 1, "its units have time constants of their own"),
    ):
        if unsuited:
            raise Unsuited(reason)
    weights, slope, threshold = rule.couplings[0].weights, curve.slope, curve.threshold
    scaled = isinstance(slope, Tensor)
    slope, gain = slope.view(-1, *space) if scaled else slope, gain.view(-1, *space)  # type: ignore[union-attr]
    weight = gain * slope if scaled else gain

    axes = matrices(weights._replace(uniform=()), grid) if weights.support else None
    if weights.uniform:
        everywhere = sum(weights.uniform[1:], weights.uniform[0]).view(-1, 1, 1, 1)
        factors = [everywhere, everywhere.new_ones(1, 1, 1, 1)]
        flat = [each.expand(-1, 1, n, n) for each, n in zip(factors, grid.shape, strict=False)]
        axes = flat if axes is None else [_joined(*pair) for pair in zip(axes, flat, strict=True)]
    if axes is None:
        raise Unsuited("its kernel has no weights")
    rows = axes[0] * weight.view(-1, 1, 1, 1)
    rows, columns = (rows, axes[1]) if grid.ndim == 2 else [rows.sum(1, keepdim=True)] * 2
    peak = sum(weights.peak, 0 * weight.flatten()) * weight.flatten() if weights.peak else gain
    numbers = rows, columns, (1 - gain).flatten(), peak.flatten()
    channels = max(map(len, numbers))
    afferent = equation.afferent and convolution(equation.afferent, grid, "auto")

    def drive(x: Tensor | None, bias: Tensor) -> Tensor:
        bias = bias - threshold if scaled else bias
        if x is not None and afferent:
            x = afferent(x.to(grid.dtype).flatten(0, -grid.ndim - 2)).reshape(x.shape)
        return weight * (bias if x is None else x.to(grid.dtype) + bias)

    settings = SIGMOID * curve.sigmoid + PEAK * bool(weights.peak), curve.low, curve.high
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


def _rate(v: Tensor, switch: int, low: float, high: float) -> Tensor:
    return v.sigmoid() if switch & SIGMOID else F.hardtanh(v, low, high)


def _joined(first: Tensor, second: Tensor) -> Tensor:
    channels = max(len(first), len(second))
    return torch.cat([each.expand(channels, -1, -1, -1) for each in (first, second)], 1)
