"""Kohonen's map."""

from collections.abc import Sequence
from typing import Any

import torch
from torch import Tensor

from torchdnf.core import checks
from torchdnf.maps.base import Map, Reduce, Update


class KohonenMap(Map):
    """``w += learning_rate * exp(-r² / 2 sigma²) * (x - w)``, ``r`` units from the winner.

    Both ``learning_rate`` and ``sigma`` fall geometrically over ``duration`` samples, and then
    stay. In a batch the samples' moves add up, until a unit reaches their weighted mean: large
    batches give Kohonen's batch rule.

    Args:
        sigma: the first and the last width, in units. By default from a quarter of the longest
            side to 1.
        learning_rate: the first and the last rate.
        duration: the length of the schedule, in samples. Its position is in ``state_dict()``.
        options: those of :class:`Map`.

    Example:
        >>> som = dnf.KohonenMap((4, 6), in_features=3, duration=1000)
        >>> som.learn_sequence(torch.rand(1000, 3))
        >>> som.winner(torch.rand(5, 3)).shape
        torch.Size([5, 2])
    """

    def __init__(
        self,
        shape: Sequence[int],
        in_features: int,
        *,
        sigma: tuple[float, float] | None = None,
        learning_rate: tuple[float, float] = (0.5, 0.05),
        duration: int = 20_000,
        **options: Any,
    ) -> None:
        super().__init__(shape, in_features, **options)
        self.sigma = _ends("sigma", (max(4, *self.shape) / 4, 1.0) if sigma is None else sigma)
        self.learning_rate = _ends("learning_rate", learning_rate)
        self.duration = checks.whole("duration", duration)

    def _schedule(self, seen: Tensor) -> list[Tensor]:
        progress = (seen.to(self._dtype) / self.duration).clamp(max=1)
        return [a * (b / a) ** progress for a, b in (self.sigma, self.learning_rate)]

    def _pull(
        self, x: Tensor, state: Update, generator: torch.Generator | None, reduce: Reduce
    ) -> tuple[Tensor, Tensor, Update]:
        winners = self._best(self._table(x, state["prototypes"]))
        sigma, rate = self._schedule(state["samples_seen"])
        units = self._lattice.units
        if len(x) > units and not (self.missing or self.period):
            # The samples of one winner pull alike, so their mean can stand for them.
            middle = state["prototypes"].mean(0)
            counts = x.new_zeros(units, 1).index_add_(0, winners, x.new_ones(len(x), 1))
            sums = x.new_zeros(units, x.shape[1]).index_add_(0, winners, x - middle)
            x, winners = middle + sums / counts.clamp(min=1), torch.arange(units, device=x.device)
            rate = rate * counts
        squared = self._lattice.squared_distances(winners, [1.0] * len(self.shape), x)
        return x, rate * torch.exp((squared / (-2 * sigma**2)).clamp(min=-60)), {}

    def _compiled(self, x: Tensor, state: Update, generator: torch.Generator | None) -> Update:
        from torchdnf.maps import compiled

        schedule = torch.stack(self._schedule(state["samples_seen"] + torch.arange(len(x))), 1)
        return {"prototypes": compiled.kohonen(self, x, state["prototypes"], schedule)}


def _ends(name: str, pair: tuple[float, float]) -> tuple[float, float]:
    if not isinstance(pair, Sequence) or len(pair) != 2:
        raise ValueError(f"{name} must be a pair (first, last), got {pair!r}")
    return checks.positive(name, pair[0]), checks.positive(name, pair[1])
