"""Maps that need no tuning, and their training, for the estimator and the command line."""

import math
from collections.abc import Iterator, Sequence
from typing import Any

import torch

from torchdnf.core import checks
from torchdnf.core.kernels import Gaussian, Kernel
from torchdnf.fields.binp import BINPCell
from torchdnf.maps.base import Map, Samples
from torchdnf.maps.dsom import DSOM
from torchdnf.maps.field import FieldMap
from torchdnf.maps.gates import PotentialGate
from torchdnf.maps.kohonen import KohonenMap
from torchdnf.maps.tunings import ContrastTuning

METHODS = ("field", "dsom", "kohonen", "binp")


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
        sigma = (max(4, *shape) / 4, 0.75)
        return KohonenMap(shape, in_features, sigma=sigma, duration=updates, **options)
    if method == "dsom":
        return DSOM(shape, in_features, **options)
    som = FieldMap(shape, in_features, **options)
    if method == "field":
        return som
    cell, tuning = _binp(som), ContrastTuning(4)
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
    for rows in torch.cat(passes)[:updates].split(1000):
        som.learn_sequence(x[rows.numpy()], generator=generator)
        yield len(rows)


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
