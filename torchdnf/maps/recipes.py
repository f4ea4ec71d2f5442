"""Maps that need no tuning, and their training, for the estimator and the command line."""

import math
from collections.abc import Iterator, Sequence
from contextlib import contextmanager, nullcontext
from typing import Any

import torch

from torchdnf.core import checks
from torchdnf.core.kernels import Gaussian, Kernel
from torchdnf.fields.binp import BINPCell
from torchdnf.maps.base import Map, Samples
from torchdnf.maps.dsom import DSOM
from torchdnf.maps.field import FieldMap
from torchdnf.maps.gates import ExcitationGate, PotentialGate
from torchdnf.maps.kohonen import KohonenMap, first_width
from torchdnf.maps.tunings import ContrastTuning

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
    som = FieldMap(shape, in_features, **options)
    if method == "field":
        return som
    cell, tuning = _binp(som), ContrastTuning(4, nearest=16)
    return FieldMap(
        shape,
        in_features,
        cell,
        tuning,
        PotentialGate(),
        False,
        60,
        learning_rate=0.001,
        **options,
    )


def train(som: Map, x: Samples, updates: int, generator: torch.Generator) -> Iterator[int]:
    """Learn online from shuffled passes over ``x``. Yields the updates made since the last."""
    passes = [torch.randperm(len(x), generator=generator) for _ in range(-(-updates // len(x)))]
    gate, done = getattr(som, "gate", None), 0
    bell = isinstance(gate, ExcitationGate) and type(gate.kernel) is Gaussian
    anneals = bell and bool(som.samples_seen == 0)
    for rows in torch.cat(passes)[:updates].split(min(1000, -(-updates // _STAGES))):
        with _annealed(som, (done + len(rows) / 2) / updates) if anneals else nullcontext():
            som.learn_sequence(x[rows.numpy()], generator=generator)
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


def _binp(som: Map) -> BINPCell:
    """The torus of Alecu et al. with a smaller bump, and inhibition that reaches across the map."""
    ndim, zoom = len(som.shape), 0.45

    def bell(on_ring: float, on_torus: float, sigma: float) -> Kernel:
        amplitude = (on_ring if ndim == 1 else on_torus) / zoom**ndim
        return Gaussian(
            amplitude, som.unit_lattice.in_field_cells(sigma), dtype=som.prototypes.dtype
        )

    inhibition = bell(1, 0.3, max(5, *som.shape)) - bell(1, 0.3, 3.54 * zoom)
    options: dict[str, Any] = {"ndim": ndim, "boundary": som.boundary, "update": "random"}
    return BINPCell(bell(1, 0.04, 1.83 * zoom), inhibition, **options).requires_grad_(False)
