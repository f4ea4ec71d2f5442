"""The space that samples and prototypes live in: distances, and the way from one to the other."""

from typing import NamedTuple

import torch
from torch import Tensor

from torchdnf.core.grid import wrap

DISTANCES = ("euclidean", "manhattan", "cosine")
# Up to this many features, explicit differences cost no more than a matrix product, and are exact.
_FEW_FEATURES = 4
_CHUNK = 2**22


class Space(NamedTuple):
    """With ``missing``, a NaN is left out, and a sum over the rest is scaled up to all features."""

    distance: str
    period: float | None
    missing: bool

    def between(self, a: Tensor, b: Tensor) -> Tensor:
        """The distance between broadcastable ``(..., features)`` tensors, computed directly."""
        a, present = self._filled(a)
        if self.distance == "cosine":
            return 1 - torch.cosine_similarity(a, b if present is None else b * present, -1, 1e-30)
        difference = self._difference(a, b)
        order = 1 if self.distance == "manhattan" else 2
        if present is None:
            return torch.linalg.vector_norm(difference, order, -1)
        length = torch.linalg.vector_norm(difference * present, order, -1)
        return length * present.mean(-1) ** (-1 / order)

    def table(self, x: Tensor, prototypes: Tensor) -> Tensor:
        """``(B, units)`` distances."""
        if self.period or self.distance == "manhattan" or x.shape[1] <= _FEW_FEATURES:
            # A trace would fix the number of pieces, and with it the batch size.
            traced = torch.compiler.is_compiling()
            rows = [x] if traced else x.split(max(1, _CHUNK // prototypes.numel()))
            return torch.cat([self.between(some[:, None], prototypes) for some in rows])
        if self.distance == "euclidean":
            # The expanded square cancels catastrophically unless the data lie round the origin.
            middle = middle_of(prototypes)
            x = x - middle
            prototypes = prototypes - middle
        x, present = self._filled(x)
        squares = prototypes.square()
        lengths = x.square().sum(1, keepdim=True)
        others = squares.sum(1) if present is None else product(present, squares.T)
        tiny = torch.finfo(x.dtype).tiny
        if self.distance == "cosine":
            norms = lengths.clamp(min=tiny).sqrt() * others.clamp(min=tiny).sqrt()
            return (1 - product(x, prototypes.T) / norms).clamp(min=0)
        squared = torch.addmm(lengths + others, *_factors(x, prototypes.T), alpha=-2)
        squared = squared if present is None else squared / present.mean(1, keepdim=True)
        return squared.clamp(min=tiny).sqrt()

    def attraction(self, x: Tensor, prototypes: Tensor, pull: Tensor) -> tuple[Tensor, Tensor]:
        """Each unit's sum over samples of ``pull * (x - prototype)``, and of ``pull``."""
        middle = middle_of(prototypes)
        x, present = self._filled(x - middle)
        prototypes = prototypes - middle
        total = pull.sum(0)[:, None] if present is None else product(pull.T, present)
        if not self.period:
            return torch.addmm(-total * prototypes, *_factors(pull.T, x)), total
        toward = torch.zeros_like(prototypes)
        for rows in torch.arange(len(x), device=x.device).split(max(1, _CHUNK // toward.numel())):
            weights = pull[rows, :, None] * (1 if present is None else present[rows, None])
            toward += (weights * self._difference(x[rows, None], prototypes)).sum(0)
        return toward, total

    def toward(self, x: Tensor, prototypes: Tensor, share: Tensor) -> Tensor:
        """The prototypes, moved this share of the way to ``x``. All three broadcast."""
        x, present = self._filled(x)
        share = share if present is None else share * present
        return self.canonical(prototypes + share * self._difference(x, prototypes))

    def canonical(self, x: Tensor) -> Tensor:
        return wrap(x, self.period) if self.period else x

    def _difference(self, a: Tensor, b: Tensor) -> Tensor:
        return self.canonical(a - b)

    def _filled(self, x: Tensor) -> tuple[Tensor, Tensor | None]:
        if not self.missing:
            return x, None
        absent = x.isnan()
        return x.masked_fill(absent, 0), (~absent).to(x.dtype)


def _factors(a: Tensor, b: Tensor) -> tuple[Tensor, Tensor]:
    """Two with the same product, in full precision even where a GPU rounds factors to TF32.

    Each is split into its first 11 bits, which survive, and the rest (Ootomo & Yokota 2022).
    """
    if a.is_cpu or a.dtype != torch.float32:
        return a, b
    first = _first_bits(a)
    second = _first_bits(b)
    return torch.cat([first, a - first, first], 1), torch.cat([second, second, b - second])


def _first_bits(x: Tensor) -> Tensor:
    """Rounded to a multiple of 2**13 in its last bits, which TF32 holds exactly."""
    return ((x.detach().view(torch.int32) + 2**12) & -(2**13)).view(x.dtype)


def product(a: Tensor, b: Tensor, added_to: Tensor | None = None) -> Tensor:
    """``a @ b`` in full precision. It may be added to a tensor, in place."""
    return torch.mm(*_factors(a, b)) if added_to is None else added_to.addmm_(*_factors(a, b))


def middle_of(prototypes: Tensor) -> Tensor:
    """A point among most of them. Their mean would follow the few that sit on an outlier."""
    a, b, c = (prototypes[len(prototypes) * tenths // 10] for tenths in (2, 5, 8))
    return a.clamp(b.minimum(c), b.maximum(c))  # the median of the three


PLAIN = Space("euclidean", None, False)
