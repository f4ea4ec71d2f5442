"""The optional warm-up, which unfolds a large map.

A map with no schedule orders itself only locally, so a large one can stay twisted. During the
warm-up its neighborhood shrinks geometrically from a quarter of its side to one unit. The progress
is the map's own count of samples, so a run that resumes goes on where it was.
"""

from collections.abc import Sequence
from contextlib import AbstractContextManager, nullcontext
from typing import Protocol

import torch
from torch import Tensor

from torchdnf.core import checks
from torchdnf.maps.samples import Samples

_STAGES = 30


class Learner(Protocol):
    """What training needs of a ``Map``, whose own module imports this one."""

    shape: tuple[int, ...]
    samples_seen: Tensor

    def learn_sequence(self, x: Samples, *, generator: torch.Generator | None) -> None: ...
    def in_prototype_units(self, x: Samples) -> Tensor: ...
    def widened(self, zoom: float) -> AbstractContextManager[None]: ...
    def annealed(self, progress: float) -> AbstractContextManager[None]: ...


def first_width(shape: Sequence[int]) -> float:
    """Of a neighborhood that orders the whole map."""
    return max(4, *shape) / 4


def checked(som: Learner, samples: int, updates: int | None = None) -> int:
    """The length of a warm-up, in a run that makes this many ``updates`` if that is known."""
    if checks.whole("warm_up, in samples,", samples, 0):
        som.widened(1.0)  # which a map that takes none refuses
    if updates is not None and samples > updates:
        raise ValueError(f"a warm-up of {samples} samples is longer than all {updates} updates")
    return int(samples)


def stage(som: Learner, samples: int) -> AbstractContextManager[None]:
    """Within the block the map has the neighborhood that is due now."""
    if not samples or (seen := int(som.samples_seen)) >= samples:
        return nullcontext()
    return som.widened(first_width(som.shape) ** (1 - seen / samples))


def learn_sequence(
    som: Learner, x: Samples, samples: int, generator: torch.Generator | None
) -> None:
    """``som.learn_sequence``, in stages while the warm-up lasts."""
    left = min(len(x), max(0, samples - int(som.samples_seen))) if samples else 0
    if left:
        som.in_prototype_units(x)  # a bad row is refused before anything is learned
    size = max(1, samples // _STAGES)
    for start in range(0, left, size):
        with stage(som, samples):
            som.learn_sequence(x[start : min(start + size, left)], generator=generator)
    som.learn_sequence(x[left:], generator=generator)
