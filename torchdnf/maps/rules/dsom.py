"""The dynamic self-organizing map."""

import math
from collections.abc import Iterator, Sequence
from contextlib import contextmanager
from itertools import chain
from typing import NamedTuple

import torch
from torch import Tensor

from torchdnf.core import checks
from torchdnf.core.modules import internal
from torchdnf.core.parameters import Device
from torchdnf.maps.base import Generator, Map, Means, Update
from torchdnf.maps.job import CardRule, Elastic, LearningJob

# Without an elasticity: the neighborhood's reach, in units, for a sample at the usual distance
# from its winner, and the number of samples over which the usual distance is averaged.
_REACH = 1.25
_MEMORY = 1000


class _Limits(NamedTuple):
    """What keeps an outlier from deciding how a map learns, in usual distances."""

    stretch: float  # the most that a far sample widens the neighborhood
    far: float  # from here on a unit learns at the full rate; 0 for the largest distance so far
    outlier: float  # the most that one sample counts in the average


_LIMITS = _Limits(1.15, 2.5, 4.0)
# Of a map with an elasticity, whose stretch never gets above 1, or one with no ``revision``.
_LOOSE = _Limits(1.75, 0.0, math.inf)


class DSOM(Map):
    """A map with no schedule, which follows data that drift (Rougier & Boniface 2011).

    ``w += learning_rate * d * exp(-r² / (elasticity * d_winner)²) * (x - w)``, where ``d`` is the
    distance to the sample over the largest seen so far, and ``r`` is the distance to the winner
    over the map's diagonal. A sample that its winner fits well moves few units, and by little.

    Its other arguments are those of ``Map``.

    Args:
        learning_rate: epsilon in the paper.
        elasticity: eta in the paper; higher gives a stiffer map. A good value depends on the data,
            so by default it follows the running mean of ``d_winner``, such that an ordinary
            sample has ``exp(-r² / 1.25²)`` as its neighborhood, with ``r`` in units. ``d`` is then
            relative to 2.5 such means, and at most 1, since the largest distance may be an
            outlier's. That default is not in the paper.

    Examples:
        >>> som = dnf.DSOM((8, 8), in_features=2)
        >>> som.learn_sequence(torch.rand(10_000, 2))
        >>> dnf.metrics.quantization_error(som, torch.rand(500, 2)) < 0.1
        True
    """

    largest_distance: Tensor
    usual_distance: Tensor
    _carried = "largest_distance", "usual_distance"
    _zoom = 1.0  # of the neighborhood, during a warm-up

    def __init__(
        self,
        shape: Sequence[int],
        in_features: int,
        *,
        learning_rate: float = 0.3,
        elasticity: float | None = None,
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
        self.learning_rate = checks.positive("learning_rate", learning_rate)
        self.elasticity = None if elasticity is None else checks.positive("elasticity", elasticity)
        self.register_buffer("largest_distance", self.prototypes.new_zeros(()))
        self.register_buffer("usual_distance", self.prototypes.new_zeros(()))

    def reset_parameters(self) -> None:
        super().reset_parameters()
        self.largest_distance.zero_()
        self.usual_distance.zero_()

    @property
    def _starts_at_data(self) -> bool:
        # The automatic neighborhood is too narrow to draw a whole map in from the origin.
        return self.elasticity is None

    def _limits(self) -> _Limits:
        return _LIMITS if self.elasticity is None and self._is_revised else _LOOSE

    @contextmanager
    def widened(self, zoom: float) -> Iterator[None]:
        self._zoom = zoom
        try:
            yield
        finally:
            del self._zoom

    def _axis_weights(self) -> list[float]:
        """What turns squared offsets into ``(r / elasticity)²``."""
        reaches = [_REACH] * len(self.shape)
        if self.elasticity is not None:
            reach = math.sqrt(len(self.shape)) * self.elasticity
            reaches = [reach * max(1, side - 1) for side in self.shape]
        return [(self._zoom * reach) ** -2 for reach in reaches]

    def _pulls(
        self, chunks: Sequence[Tensor], state: Update, means: Means
    ) -> Iterator[tuple[Tensor, Update]]:
        """The running distances are those of the whole batch, so a large one is read twice."""

        def matched(x: Tensor) -> tuple[Tensor, Tensor, Tensor]:
            table = self._table(x, state["prototypes"]) * self.alive.flatten()
            winners = self._best(table)
            return table, winners, self.sample_space.between(x, state["prototypes"][winners])

        first = matched(chunks[0])
        largest = state["largest_distance"]
        total = None
        for table, _, nearest in chain([first], map(matched, chunks[1:])):
            largest = torch.cat([table.flatten(), largest[None]]).amax()
            counted = self._counted(nearest, state).sum()
            total = counted if total is None else total + counted
        assert total is not None
        count = total.new_full((), sum(map(len, chunks)))
        total, count = means.reduce(torch.stack([total, count]), "sum")
        largest = means.reduce(largest, "max")
        usual = self._usual(total, count, state)
        own = {"largest_distance": largest, "usual_distance": usual}
        for table, winners, nearest in chain([first], map(matched, chunks[1:])):
            if means.on_card is None:
                yield self._pull(table, winners, nearest, largest, usual), own
            else:
                yield means.on_card.pulls(table, state | own)[0], own

    def _pull_in_streams(
        self, table: Tensor, state: Update, generator: Generator
    ) -> tuple[Tensor, Update]:
        table = table * self.alive.flatten()
        winners = self._best(table)
        nearest = table.gather(1, winners[:, None])[:, 0]
        largest = table.amax(1).maximum(state["largest_distance"])
        usual = self._usual(self._counted(nearest, state), nearest.new_ones(()), state)
        pull = self._pull(table, winners, nearest, largest[:, None], usual[:, None])
        return pull, {"largest_distance": largest, "usual_distance": usual}

    def _counted(self, nearest: Tensor, state: Update) -> Tensor:
        """What each sample adds to the running mean of the winner's distance."""
        before = state["usual_distance"]
        most = self._limits().outlier
        if most == math.inf:
            return nearest
        return nearest.minimum(most * before).where(before > 0, nearest)

    def _usual(self, total: Tensor, count: Tensor, state: Update) -> Tensor:
        weight = 1 / (state["samples_seen"].clamp(max=_MEMORY) + count).clamp(min=1)
        return state["usual_distance"] + weight * (total - count * state["usual_distance"])

    def _pull(
        self, table: Tensor, winners: Tensor, nearest: Tensor, largest: Tensor, usual: Tensor
    ) -> Tensor:
        nearest = nearest[:, None]
        limits = self._limits()
        tiny = torch.finfo(table.dtype).tiny
        width = nearest / (usual if self.elasticity is None else largest).clamp(min=tiny)
        # A narrower one moves no other unit either, and its gradient would overflow.
        width = width.clamp(1e-6, limits.stretch)
        squared = self.unit_lattice.squared_distances(winners, self._axis_weights(), table)
        neighborhood = torch.exp(-(squared / width**2).clamp(max=60))
        far = limits.far * usual if limits.far else largest
        rate = self.learning_rate * (table / far.clamp(min=tiny)).clamp(max=1)
        return rate * neighborhood * (nearest > 0)

    def _elastic(self) -> Elastic:
        return Elastic(self.learning_rate, self.elasticity is None, _MEMORY, *self._limits())

    @internal
    def rule_on_card(self) -> CardRule:
        from torchdnf.maps.card.rules import ByWinner

        return ByWinner(self, self._axis_weights(), self._elastic())

    def _job(
        self, x: Tensor, state: Update, generator: Generator, responses: Tensor | None
    ) -> LearningJob:
        from torchdnf.maps.loops import calls, learning

        numbers = [state[name].item() for name in (*self._carried, "samples_seen")]
        running = x.new_tensor(numbers, dtype=torch.float64)
        rule = learning.ElasticRule(running, **self._elastic()._asdict())
        job = calls.by_winner(self, x, state, self._axis_weights(), responses, dsom=rule)

        def result() -> Update:
            return job.result() | dict(zip(self._carried, running.to(x.dtype), strict=False))

        return job._replace(result=result)
