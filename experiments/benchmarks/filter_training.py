"""Forward and backward through a ``FieldFilter``, beside the same filter in JAX."""

import math
from collections.abc import Callable
from functools import partial
from typing import Any

import torch
from torch import Tensor

import torchdnf as dnf
from experiments.benchmarks.field_training import named, race_gradients
from experiments.benchmarks.timing import Bench, installed
from experiments.report import Report, seeded

# Shape, sublayers, frames and batch.
WORKLOADS = [((20, 20), 7, 40, 8), ((360,), 3, 200, 16)]


def gradients(layer: dnf.FieldFilter, xs: Tensor, targets: Tensor) -> tuple[Tensor, ...]:
    """Of the log probability of one unit in each frame, for the input and every parameter."""
    loss = -layer(xs.requires_grad_())[0].flatten(2).gather(2, targets).sum()
    return torch.autograd.grad(loss, [xs, *layer.parameters()])


def jax_gradients(
    layer: dnf.FieldFilter, xs: Tensor, targets: Tensor, form: str
) -> Callable[[], Any]:
    """It carries probabilities, so it takes one exponential and one logarithm for each unit.

    The FFT form is right only for broad beliefs, as here: its rounding drowns a sharp one's tails.
    """
    import jax
    import jax.numpy as jnp

    shape, count, picked = xs.shape[3:], layer.cell.sublayers, jnp.asarray(targets.cpu().numpy())
    space, size = tuple(range(1, 1 + len(shape))), shape[0]

    def loss(xs: Any, log_sigma: Any, shift: Any, coupling: Any, jump: Any) -> Any:
        distance = (jnp.arange(size) - shift[0, ..., None] + size / 2) % size - size / 2
        taps = jax.nn.softmax(-0.5 * (distance / jnp.exp(log_sigma[0, ..., None])) ** 2)
        taps = jnp.where(taps > 1e-15, taps, 0)  # no denormals
        matrix = taps[..., (jnp.arange(size)[:, None] - jnp.arange(size)) % size]
        jump = jax.nn.sigmoid(jump[0])
        mix, floor = (1 - jump) * jax.nn.softmax(coupling[0], 0), jump / count / math.prod(shape)

        def spread(p: Any) -> Any:
            if form == "FFT":
                kernel = taps[:, 0] if len(shape) == 1 else taps[:, 0, :, None] * taps[:, 1, None]
                axes = tuple(range(-len(shape), 0))
                spectrum = jnp.fft.rfftn(p, axes=axes) * jnp.fft.rfftn(kernel, axes=axes)
                return jnp.maximum(jnp.fft.irfftn(spectrum, shape, axes), 0)
            if len(shape) == 1:
                return jnp.einsum("kij,bkj->bki", matrix[:, 0], p)
            p = jnp.einsum("bkjm,klm->bkjl", p, matrix[:, 1])
            return jnp.einsum("kij,bkjl->bkil", matrix[:, 0], p)

        def step(p: Any, x: Any) -> Any:
            predicted = jnp.einsum("kj,bj...->bk...", mix, spread(p)) + floor
            x = x - jax.lax.stop_gradient(x.max(space, keepdims=True))
            prior, likelihood = predicted.sum(1), jnp.exp(x)
            mass = (prior * likelihood).sum(space, keepdims=True)
            return predicted * (likelihood / mass)[:, None], jnp.log(prior / mass) + x

        first = jnp.full((xs.shape[1], count, *shape), 1 / count / math.prod(shape))
        log_p = jax.lax.scan(step, first, xs[:, :, 0])[1]
        return -jnp.take_along_axis(log_p.reshape(*picked.shape[:2], -1), picked, 2).sum()

    given = [jnp.asarray(t.numpy(force=True)) for t in (xs, *layer.parameters())]
    run = jax.jit(jax.value_and_grad(loss, tuple(range(len(given)))))
    return lambda: jax.block_until_ready(run(*given))[1]


def filters(report: Report, bench: Bench) -> None:
    for shape, sublayers, frames, batch_size in report.size(WORKLOADS, WORKLOADS[:1]):
        xs = torch.randn(frames, batch_size, 1, *shape, generator=seeded(0)).to(bench.device)
        targets = torch.randint(math.prod(shape), (frames, batch_size, 1), generator=seeded(1))
        targets, jobs = targets.to(bench.device), {}
        for name, backend in (("torchdnf", "auto"), ("torch steps", "separable")):
            layer = dnf.FieldFilter(len(shape), 1.0, sublayers, backend=backend, device=xs.device)
            jobs[name] = partial(gradients, layer, xs, targets)
        for form in ("matrices", "FFT") if installed("jax") else ():
            jobs[f"JAX {form}"] = jax_gradients(layer, xs, targets, form)
        table, row = report.table("filter", "Field"), f"{named(shape)}, batch {batch_size}"
        table.row(row, {"Frames": frames, "Sublayers": sublayers}, ".0f")
        race_gradients(bench, jobs, table, row)
