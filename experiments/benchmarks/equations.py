"""Training through many equations, ours and a user's, beside the same equations in JAX."""

import copy
from collections.abc import Callable
from functools import partial
from typing import Any

import torch
from torch import nn

import torchdnf as dnf
from experiments.benchmarks import cells
from experiments.benchmarks.field_training import add_means, after_an_update, named, race_gradients
from experiments.benchmarks.timing import Bench, installed
from experiments.report import Report, seeded

SHAPES, FRAMES, BATCH_SIZE = [(256,), (32, 32)], 100, 8


def bell(amplitude: float, sigma: float) -> dnf.Gaussian:
    return dnf.Gaussian(amplitude, sigma, normalize=True)


def hat() -> dnf.Kernel:
    return bell(2.0, 2.0) - bell(1.5, 4.0)


# The kernels are from 1.5 to 4 cells wide, but for the velocity field's, which follow its size.
CELLS: dict[str, Callable[[tuple[int, ...]], dnf.Cell]] = {
    "Depression": lambda shape: cells.Depression(bell(2.0, 2.0), ndim=len(shape), resting=-0.5),
    "Shunting": lambda shape: cells.Shunting(bell(1.0, 2.0), ndim=len(shape), resting=-0.2),
    "Wilson–Cowan": lambda shape: cells.WilsonCowan(
        [bell(3.0, 1.5), bell(2.5, 3.0), bell(2.0, 2.0), bell(1.0, 3.0)], ndim=len(shape)
    ),
    "Divisive": lambda shape: cells.Divisive(bell(2.0, 2.0), ndim=len(shape), rate=nn.ReLU()),
    "Tanh rate": lambda shape: dnf.FieldCell(hat(), ndim=len(shape), rate=nn.Tanh()),
    "BINP": lambda shape: dnf.BINPCell(bell(0.9, 1.5), bell(0.8, 4.0), ndim=len(shape)),
    "Local inhibition": lambda shape: dnf.LocalInhibitionCell(
        dnf.Gaussian(2.0, 1.5, True, radius=6) - dnf.Gaussian(2.5, 3.0, True, radius=6),
        ndim=len(shape),
        resting=-0.3,
    ),
    "Velocity": dnf.VelocityFieldCell,
}


def equations(report: Report, bench: Bench) -> None:
    table = report.table("equations", "Cell")
    for name in report.size(list(CELLS), ["Shunting"]):
        for shape in report.size(SHAPES, SHAPES[:1]):
            row = f"{name}, {named(shape).lower()}"
            race_gradients(bench, jobs_for(name, shape), table, row, joined=True)
    add_means(table)


def jobs_for(name: str, shape: tuple[int, ...]) -> dict[str, Callable[[], Any]]:
    cell = CELLS[name](shape)
    xs = torch.rand(FRAMES, BATCH_SIZE, 1, *shape, generator=seeded(0))
    xs = xs * (0.1 if name == "Velocity" else 1)
    in_torch = copy.deepcopy(cell)
    in_torch.backend = "separable"
    jobs = {
        "torchdnf": after_an_update(cell, partial(gradients, dnf.Recurrent(cell), xs)),
        "held": partial(gradients, dnf.Recurrent(cell), xs),
        "torch steps": partial(gradients, dnf.Recurrent(in_torch), xs),
    }
    if installed("jax"):
        from experiments.benchmarks import jax_equations

        for form in ("FFT", "matrices"):
            jobs[f"JAX {form}"] = jax_equations.gradients(name, cell, xs, form)
    return jobs


def gradients(layer: dnf.Recurrent, xs: torch.Tensor) -> tuple[torch.Tensor, ...]:
    """Of the sum of squared rates, for the input and every parameter."""
    loss = layer(xs.requires_grad_())[0].square().sum()
    return torch.autograd.grad(loss, [xs, *layer.parameters()], materialize_grads=True)
