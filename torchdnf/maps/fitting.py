"""The training that ``Map.fit``, the estimator and the command line share."""

import math
from collections.abc import Iterator, Sequence
from contextlib import nullcontext

import torch

from torchdnf.maps import warm_up as warming
from torchdnf.maps.samples import Samples

_STAGES = 30


def updates_for(samples: int, shape: Sequence[int]) -> int:
    """One pass over the data, but from 100 to 500 updates per unit."""
    units = math.prod(shape)
    return min(max(100 * units, samples), 500 * units)


def train(
    som: warming.Learner, x: Samples, updates: int, generator: torch.Generator | None, warm_up: int
) -> Iterator[int]:
    """Learn online from shuffled passes over ``x``. Yields the updates made since the last.

    A map that has learned nothing so far follows its schedule for a first training, if it has one.
    """
    is_first = bool(som.samples_seen == 0)
    count = math.ceil(updates / len(x))
    passes = [torch.randperm(len(x), generator=generator, device="cpu") for _ in range(count)]
    stage_size = min(1000, math.ceil(updates / _STAGES))
    done = 0
    for rows in torch.cat(passes)[:updates].split(stage_size):
        progress = (done + len(rows) / 2) / updates
        with som.annealed(progress) if is_first else nullcontext():
            warming.learn_sequence(som, x[rows.numpy()], warm_up, generator)
        done += len(rows)
        yield len(rows)
