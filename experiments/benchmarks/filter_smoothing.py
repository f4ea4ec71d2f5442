"""The two-way filter with one sublayer, beside dynamax's smoother for the same Markov model."""

import inspect
from collections.abc import Callable
from functools import partial
from typing import Any

import numpy as np
import torch
from torch import Tensor

import torchdnf as dnf
from experiments.benchmarks.timing import Bench, installed
from experiments.report import Report, seeded


def dense_smoother(layer: dnf.FieldFilter, xs: Tensor) -> Callable[[], Any]:
    """It is spared the chances of pairs of states, which it would by default compute too."""
    import jax
    from dynamax.hidden_markov_model import hmm_smoother

    side, units = xs.shape[-1], xs[0].numel()
    along = (-0.5 * (torch.arange(side)[:, None] - torch.arange(side)) ** 2).softmax(1)
    jump = layer.cell.jump.item()
    matrix = (1 - jump) * torch.kron(along, along) + jump / units
    given = [jax.numpy.asarray(t.numpy()) for t in (matrix.mean(0), matrix, xs.flatten(1))]
    smoother = inspect.unwrap(hmm_smoother)  # whose own jit cannot take that option
    run = jax.jit(lambda *given: smoother(*given, compute_trans_probs=False).smoothed_probs)
    return lambda: jax.block_until_ready(run(*given))


@torch.no_grad()
def smoothers(report: Report, bench: Bench) -> None:
    if not installed("dynamax"):
        return
    table = report.table("smoothers", "1,000 frames")
    for side in report.size((20, 40), (8,)):
        layer = dnf.FieldFilter(2, 1.0, 1, True, "zeros")
        xs = 2 * torch.randn(1000, 1, 1, side, side, generator=seeded(0))
        ours, theirs = partial(layer, xs), dense_smoother(layer, xs)
        gap = np.abs(ours()[0].exp().flatten(1).numpy() - np.asarray(theirs())).max()
        seconds, row = bench.race({"ours": (ours, 1), "dynamax": (theirs, 1)}), f"{side} × {side}"
        table.row(row, {"Ours, ms": 1e3 * seconds["ours"]}, ".1f")
        table.row(row, {"dynamax, ms": 1e3 * seconds["dynamax"]}, ",.0f")
        table.put(row, "dynamax ÷ ours", seconds["dynamax"] / seconds["ours"], ".0f")
        table.put(row, "Largest gap in a probability", gap, ".0e")
