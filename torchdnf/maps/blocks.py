"""Exact online learning by blocks of samples, with two matrix products for each block.

Every rule moves a prototype by ``p += g (x - p)``. By Stewart's theorem its squared distance to any
later sample ``y`` then becomes ``(1 - g) (|y - p|² - g |x - p|²) + g |y - x|²``. So one product
gives a block's table of distances, and the compiled loop keeps that table up to date, at a cost
that does not depend on the number of features. A second product then moves the prototypes.

The products run where the map lies, and the loop on the CPU.
"""

import math
from typing import Any

import torch
from torch import Tensor

from torchdnf.engine import host
from torchdnf.maps.job import Update
from torchdnf.maps.space import PLAIN, middle_of, product

_BLOCK = 64  # samples
# From these sizes on blocks are faster: the samples, the features, and all prototypes' numbers.
_FEWEST_SAMPLES = 64
_FEWEST_FEATURES = 256
_FEWEST_NUMBERS = 5_000_000  # fewer fit a processor's cache
_FEWEST_NUMBERS_ON_A_DEVICE = 2**18
# A product's rounding matters in a squared distance below this share of the sample's own square.
_NEAR = 0.01
_MOST_NEAR = 1 / 8  # of a table, beyond which the CPU is faster with one sample at a time
_CHUNK = 2**20  # elements of differences that exist at a time


def are_faster(som: Any, samples: int) -> bool:
    """Than one sample at a time on the CPU. They need Euclidean distances."""
    prototypes = som.prototypes
    fewest = _FEWEST_NUMBERS if prototypes.is_cpu else _FEWEST_NUMBERS_ON_A_DEVICE
    is_large = prototypes.numel() >= fewest and som.in_features >= _FEWEST_FEATURES
    return is_large and samples >= _FEWEST_SAMPLES and som.sample_space == PLAIN


def learn(
    som: Any, x: Tensor, state: Update, generator: torch.Generator | None
) -> tuple[Update, int]:
    """The new buffers, and the number of samples that they have learned from.

    Args:
        som: on the CPU. Only its rule is used.
        x, state: on any device.
    """
    middle = middle_of(x)  # products cancel catastrophically unless the data lie round the origin
    first = state["prototypes"]
    prototypes = first - middle
    names = ["samples_seen", *som.carried_buffers]
    own = host.moved({name: state[name] for name in names}, torch.device("cpu"))
    done = 0
    for rows in (x - middle).split(_BLOCK):
        table = _squared_distances(prototypes, rows, _MOST_NEAR if x.is_cpu else math.inf)
        if table is None:
            break
        apart = _squared_distances(rows, rows, math.inf)
        assert apart is not None
        table, apart = host.moved((table, apart), torch.device("cpu"))
        found = som.block_job(table, apart, own, generator).run()
        weights, kept = host.moved((found.pop("weights"), found.pop("kept")), x.device)
        product(weights, rows, added_to=prototypes.mul_(kept[:, None]))
        own |= found | {"samples_seen": own["samples_seen"] + len(rows)}
        done += len(rows)
    # As a change, so that a prototype which has not moved stays exactly where it was.
    moved = prototypes.sub_(first - middle).add_(first)
    return host.moved(own, x.device) | {"prototypes": moved}, done


def _squared_distances(prototypes: Tensor, rows: Tensor, most_near: float) -> Tensor | None:
    """``(units, samples)``. ``None`` if more than this share is too near for a product."""
    own = torch.linalg.vector_norm(rows, dim=1).square_()
    others = torch.linalg.vector_norm(prototypes, dim=1, keepdim=True).square_()
    table = product(prototypes, -2 * rows.T, added_to=others + own)
    near = (table < _NEAR * own).nonzero()
    if len(near) > most_near * table.numel():
        return None
    if len(near) == 0:
        return table
    for pairs in near.split(max(1, _CHUNK // rows.shape[1])):
        units, samples = pairs.unbind(1)
        table[units, samples] = (prototypes[units] - rows[samples]).square_().sum(1)
    return table
