"""The dynamic self-organizing map."""

import math
from collections.abc import Sequence
from typing import Any, NamedTuple

import torch
from torch import Tensor

from torchdnf.core import checks
from torchdnf.maps.base import Map, Reduce, Update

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

    Args:
        learning_rate: epsilon in the paper.
        elasticity: eta in the paper; higher gives a stiffer map. A good value depends on the data,
            so by default it follows the running mean of ``d_winner``, such that an ordinary
            sample has ``exp(-r² / 1.25²)`` as its neighborhood, with ``r`` in units. ``d`` is then
            relative to 2.5 such means, and at most 1, since the largest distance may be an
            outlier's. That default is not in the paper.
        options: those of ``Map``.

    Examples:
        >>> som = dnf.DSOM((8, 8), in_features=2)
        >>> som.learn_sequence(torch.rand(10_000, 2))
        >>> dnf.metrics.quantization_error(som, torch.rand(500, 2)) < 0.1
        True
    """

    largest_distance: Tensor
    usual_distance: Tensor

    def __init__(
        self,
        shape: Sequence[int],
        in_features: int,
        *,
        learning_rate: float = 0.3,
        elasticity: float | None = None,
        **options: Any,
    ) -> None:
        super().__init__(shape, in_features, **options)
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

    def _axis_weights(self) -> list[float]:
        """What turns squared offsets into ``(r / elasticity)²``."""
        if self.elasticity is None:
            return [_REACH**-2] * len(self.shape)
        return [1 / (len(self.shape) * (max(1, n - 1) * self.elasticity) ** 2) for n in self.shape]

    def _pull(
        self, x: Tensor, state: Update, generator: torch.Generator | None, reduce: Reduce
    ) -> tuple[Tensor, Update]:
        table = self._table(x, state["prototypes"]) * self.alive.flatten()
        winners = self._best(table)
        nearest = self.sample_space.between(x, state["prototypes"][winners])[:, None]
        largest = reduce(
            torch.cat([table.flatten(), state["largest_distance"][None]]).amax(), "max"
        )
        before, limits = state["usual_distance"], self._limits()
        counted = torch.where(before > 0, nearest.minimum(limits.outlier * before), nearest)
        total, count = reduce(torch.stack([counted.sum(), x.new_full((), len(x))]), "sum")
        weight = 1 / (state["samples_seen"].clamp(max=_MEMORY) + count).clamp(min=1)
        usual = before + weight * (total - count * before)

        tiny = torch.finfo(x.dtype).tiny
        width = nearest / (usual if self.elasticity is None else largest).clamp(min=tiny)
        width = width.clamp(max=limits.stretch)
        squared = self.unit_lattice.squared_distances(winners, self._axis_weights(), x)
        neighborhood = torch.exp(-(squared / (width**2).clamp(min=tiny)).clamp(max=60))
        far = limits.far * usual if limits.far else largest
        rate = self.learning_rate * (table / far.clamp(min=tiny)).clamp(max=1)
        pull = rate * neighborhood * (nearest > 0)
        return pull, {"largest_distance": largest, "usual_distance": usual}

    def _compiled(self, x: Tensor, state: Update, generator: torch.Generator | None) -> Update:
        from torchdnf.maps.loops import calls

        names = ("largest_distance", "usual_distance", "samples_seen")
        settings = [_MEMORY, self.learning_rate, self.elasticity is None, *self._limits()]
        rule = x.new_tensor(
            [*(state[name].item() for name in names), *settings], dtype=torch.float64
        )
        prototypes = calls.by_winner(self, x, state["prototypes"], self._axis_weights(), dsom=rule)
        running = rule.to(x.dtype)
        return {"prototypes": prototypes, names[0]: running[0], names[1]: running[1]}
