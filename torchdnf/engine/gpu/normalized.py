"""The normalized field, with the evidence of all frames prepared at once."""

import math

import torch
from torch import Tensor

from torchdnf.core.backends import matrices
from torchdnf.core.grid import Grid
from torchdnf.engine.gpu.loop import Course, Folded, Step, spreading
from torchdnf.engine.spec import Equation, Filter


def folded(equation: Equation, model: Filter, grid: Grid) -> Folded:
    _, table, scale, floor, impossible, transposed, _ = model
    count = table.shape[1]
    axes = [m.view(-1, count, *m.shape[2:]) for m in matrices(equation.kernels["kernel"], grid)]
    scale = table.new_ones(()).expand(len(table), count, *grid.shape) if scale is None else scale
    fields = tuple(range(-1 - grid.ndim, 0))

    def drive(x: Tensor | None, bias: Tensor) -> Tensor:
        if x is None:
            return bias
        x = x.to(grid.dtype)
        return (x - x.detach().amax(fields, keepdim=True)).clamp(min=impossible)

    numbers = axes[0], axes[-1], table, scale, floor
    settings = int(transposed), math.log(torch.finfo(grid.dtype).tiny) / 2, 0.0
    return Folded(
        "normalized",
        numbers,
        settings,
        stepper,
        drive,
        inward=lambda u: u,
        outward=lambda v: v,
        output=lambda v: v.logsumexp(-1 - grid.ndim),
    )


def stepper(
    course: Course, rows: Tensor, columns: Tensor, table: Tensor, scale: Tensor, floor: Tensor
) -> Step:
    (transposed, lowest, _), grid = course.settings, course.grid
    spread = spreading(rows.flatten(0, 1)[:, None], columns.flatten(0, 1)[:, None], grid)
    floor = floor.view(-1, *[1] * (1 + grid.ndim))

    def mixed(p: Tensor) -> Tensor:
        return (table @ p.flatten(-grid.ndim)).view(p.shape)

    def step(u: Tensor, drive: Tensor) -> Tensor:
        p = u.clamp(min=lowest).exp()
        predicted = scale * spread(mixed(p)) if transposed else mixed(spread(scale * p))
        logits = (predicted + floor).log() + drive
        return logits.flatten(-1 - grid.ndim).log_softmax(-1).view(u.shape)

    return step


def example(grid: Grid, generator: torch.Generator) -> list[tuple[tuple, tuple[int, ...], list]]:
    """As for Amari's field."""
    axes = [(2, 3, n, n) for n in (grid.shape[0], grid.shape[-1])]
    shapes = [*axes, (2, 3, 3), (2, 3, *grid.shape), (2,)]
    numbers = [torch.rand(shape, generator=generator) ** 4 for shape in shapes]
    return [((transposed, -40.0, 0.0), (3, *grid.shape), numbers) for transposed in (0, 1)]
