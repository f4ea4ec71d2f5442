"""Maps that need no tuning, and their training, for the estimator and the command line."""

import math
from collections.abc import Iterator, Sequence
from contextlib import contextmanager, nullcontext
from typing import Any

import torch

from torchdnf.core import checks
from torchdnf.maps.base import Map, Samples
from torchdnf.maps.binp import binp_map
from torchdnf.maps.dsom import DSOM
from torchdnf.maps.field import FieldMap
from torchdnf.maps.kohonen import KohonenMap, first_width
from torchdnf.maps.warm_up import learn_sequence

METHODS = ("field", "dsom", "kohonen", "binp")
# A new field map starts with wide, quick learning and ends with fine, slow learning, in stages.
_STAGES = 30
_LAST_WIDTH = 0.7
_RATES = (3.75, 0.47)  # the first and the last, over the map's own


def shape_for(samples: int) -> tuple[int, int]:
    """About ``5 sqrt(samples)`` units (Vesanto & Alhoniemi 2000), with an even side of 4 to 30."""
    side = 2 * min(15, max(2, round(math.sqrt(5 * math.sqrt(samples)) / 2)))
    return side, side


def updates_for(samples: int, shape: Sequence[int]) -> int:
    """One pass over the data, but from 100 to 500 updates per unit."""
    units = math.prod(shape)
    return min(max(100 * units, samples), 500 * units)


def build(method: str, shape: Sequence[int], in_features: int, updates: int, **options: Any) -> Map:
    checks.one_of("method", method, METHODS)
    if method == "kohonen":
        sigma = (first_width(shape), 0.75)
        return KohonenMap(shape, in_features, sigma=sigma, duration=updates, **options)
    if method == "dsom":
        return DSOM(shape, in_features, **options)
    return (FieldMap if method == "field" else binp_map)(shape, in_features, **options)


def train(
    som: Map, x: Samples, updates: int, generator: torch.Generator, anneal: bool, warm_up: int
) -> Iterator[int]:
    """Learn online from shuffled passes over ``x``. Yields the updates made since the last.

    Args:
        anneal: put it on the schedule of a new map of the method ``"field"``.
    """
    passes = [torch.randperm(len(x), generator=generator) for _ in range(-(-updates // len(x)))]
    done = 0
    for rows in torch.cat(passes)[:updates].split(min(1000, -(-updates // _STAGES))):
        with _annealed(som, (done + len(rows) / 2) / updates) if anneal else nullcontext():
            learn_sequence(som, x[rows.numpy()], warm_up, generator)
        done += len(rows)
        yield len(rows)


@contextmanager
def _annealed(som: Any, progress: float) -> Iterator[None]:
    """The map's own gate and rate come back afterwards, so that it can go on learning for life."""
    log_sigma, rate = som.gate.kernel.log_sigma.detach(), som.learning_rate
    own, first = log_sigma.clone(), first_width(som.shape)
    width = som.unit_lattice.in_field_cells(first * (_LAST_WIDTH / first) ** progress)
    try:
        log_sigma.copy_(log_sigma.new_tensor(width).log())
        som.learning_rate = rate * _RATES[0] * (_RATES[1] / _RATES[0]) ** progress
        yield
    finally:
        log_sigma.copy_(own)
        som.learning_rate = rate
