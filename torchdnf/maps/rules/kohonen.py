"""Kohonen's map."""

import math
from collections.abc import Iterator, Sequence
from typing import Any

import torch
import torch.nn.functional as F
from torch import Tensor

from torchdnf.core import checks
from torchdnf.core.grid import wrap
from torchdnf.core.modules import internal
from torchdnf.core.parameters import Device
from torchdnf.maps.base import Generator, Map, Means, Update
from torchdnf.maps.job import CardRule, LearningJob
from torchdnf.maps.space import PLAIN, middle_of
from torchdnf.maps.warm_up import first_width


class KohonenMap(Map):
    """``w += learning_rate * exp(-r² / 2 sigma²) * (x - w)``, ``r`` units from the winner.

    Both ``learning_rate`` and ``sigma`` fall geometrically over ``duration`` samples, and then
    stay. In a batch the samples' moves add up, until a unit reaches their weighted mean: large
    batches give Kohonen's batch rule.

    Its other arguments are those of ``Map``.

    Args:
        sigma: the first and the last width, in units. By default from a quarter of the longest
            side to 1.
        learning_rate: the first and the last rate. One number, here or as ``sigma``, stays as it
            is.
        duration: the length of the schedule, in samples. Its position is in ``state_dict()``.

    Examples:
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
        sigma: float | tuple[float, float] | None = None,
        learning_rate: float | tuple[float, float] = (0.5, 0.05),
        duration: int = 20_000,
        boundary: str | Sequence[str] = "zeros",
        lattice: str = "rectangular",
        distance: str = "euclidean",
        period: float | None = None,
        missing: bool = False,
        standardize: bool | str = False,
        generator: torch.Generator | None = None,
        device: Device = None,
        dtype: torch.dtype | None = None,
    ) -> None:
        super().__init__(
            shape,
            in_features,
            boundary=boundary,
            lattice=lattice,
            distance=distance,
            period=period,
            missing=missing,
            standardize=standardize,
            generator=generator,
            device=device,
            dtype=dtype,
        )
        self.sigma = _ends("sigma", (first_width(self.shape), 1.0) if sigma is None else sigma)
        self.learning_rate = _ends("learning_rate", learning_rate)
        self.duration = checks.whole("duration", duration)

    def _updates_for(self, samples: int) -> int:
        return max(super()._updates_for(samples), self.duration - int(self.samples_seen))

    def _schedule(self, seen: Tensor) -> list[Tensor]:
        progress = (seen.to(self._dtype) / self.duration).clamp(max=1)
        return [a * (b / a) ** progress for a, b in (self.sigma, self.learning_rate)]

    def _pulls(
        self, chunks: Sequence[Tensor], state: Update, means: Means
    ) -> Iterator[tuple[Tensor, Update]]:
        for x in chunks:
            table = self._table(x, state["prototypes"])
            if means.on_card is None:
                yield self._pull_in_streams(table, state, means.generator)
            else:
                yield means.on_card.pulls(table, state)

    def _pull_in_streams(
        self, table: Tensor, state: Update, generator: Generator
    ) -> tuple[Tensor, Update]:
        sigma, rate = self._schedule(state["samples_seen"][..., None])
        plain = [1.0] * len(self.shape)
        squared = self.unit_lattice.squared_distances(self._best(table), plain, table)
        return rate * torch.exp((squared / (-2 * sigma**2)).clamp(min=-60)), {}

    def _attraction(self, x: Tensor, state: Update, means: Means) -> tuple[Tensor, Tensor, Update]:
        if (
            self.sample_space != PLAIN
            or self.lattice != "rectangular"
            or len(x) < 2 * sum(self.shape)
            or not x.is_cpu  # where its products may be rounded to TF32
        ):
            return super()._attraction(x, state, means)
        # The samples of one winner pull alike, so they are summed first. The sums are then
        # smoothed with one small matrix per axis.
        middle = middle_of(state["prototypes"])
        prototypes = state["prototypes"] - middle  # which keeps far-off data precise
        sizes = torch.linalg.vector_norm(prototypes, dim=1).square() / 2 + prototypes @ middle
        sizes = sizes.masked_fill(~self.alive.flatten(), math.inf)
        best = [F.linear(rows, prototypes, -sizes).max(1).indices for rows in self._split(x)]
        winners = torch.cat(best)
        sums = torch.zeros_like(prototypes).index_add_(0, winners, x)
        counts = x.new_zeros(len(sums), 1).index_add_(0, winners, x.new_ones(len(x), 1))
        sums.addcmul_(counts, middle, value=-1)
        sigma, rate = self._schedule(state["samples_seen"])
        for axis, period in enumerate(self.unit_lattice.periods):
            size = self.shape[axis]
            cells = torch.arange(size, dtype=x.dtype, device=x.device)
            offsets = wrap(cells[:, None] - cells, period) if period else cells[:, None] - cells
            bell = torch.threshold(torch.exp(offsets**2 / (-2 * sigma**2)), 1e-12, 0.0)
            bell = bell if axis else rate * bell
            before = math.prod(self.shape[:axis])
            sums = (bell @ sums.view(before, size, -1)).view_as(sums)
            counts = (bell @ counts.view(before, size, -1)).view_as(counts)
        return sums.addcmul_(counts, prototypes, value=-1), counts, {}

    @internal
    def rule_on_card(self) -> CardRule:
        from torchdnf.maps.card.rules import ByWinner, KohonenSchedule

        settings = KohonenSchedule(*self.learning_rate, *self.sigma, self.duration)
        return ByWinner(self, [1.0] * len(self.shape), settings)

    def _job(
        self, x: Tensor, state: Update, generator: Generator, responses: Tensor | None
    ) -> LearningJob:
        from torchdnf.maps.loops import calls

        schedule = torch.stack(self._schedule(state["samples_seen"] + torch.arange(len(x))), 1)
        plain = [1.0] * len(self.shape)
        job = calls.by_winner(self, x, state, plain, responses, schedule=schedule)

        def renew(sample: Any, seen: int) -> None:
            schedule.copy_(torch.stack(self._schedule(torch.tensor([seen], device=x.device)), 1))
            job.renew(sample, seen)

        return job._replace(renew=renew)


def _ends(name: str, pair: float | tuple[float, float]) -> tuple[float, float]:
    if not isinstance(pair, Sequence):
        pair = pair, pair
    if len(pair) != 2:
        raise ValueError(f"{name} must be a number or a pair (first, last), got {pair!r}")
    return checks.positive(name, pair[0]), checks.positive(name, pair[1])
