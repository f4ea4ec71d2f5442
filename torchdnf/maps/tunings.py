"""Tuning curves: from a sample's distance to each prototype to the input of the field.

Any function of a ``(B, units)`` tensor can be one. These also run in the compiled loop.
"""

import torch
from torch import Tensor, nn

from torchdnf.core import checks
from torchdnf.core.contained import self_contained


@self_contained
class ContrastTuning(nn.Module):
    """``(1 - d)**power``, after each sample's distances are rescaled to [0, 1] across the units.

    In many dimensions all distances are alike, so a fixed curve is too flat for a field to choose
    by. This one also makes learning independent of the scale of the data.

    Args:
        nearest: the rank of the unit that lies at 1. It and all farther ones get no input. Without
            it that is the farthest unit, so one outlier makes all near units look alike.
    """

    nearest: int | None = None

    def __init__(self, power: int = 16, *, nearest: int | None = None) -> None:
        super().__init__()
        self.power = checks.whole("power", power)
        self.nearest = None if nearest is None else checks.whole("nearest", nearest, 2)

    def forward(self, distances: Tensor) -> Tensor:
        if self.nearest is None:
            low = distances.amin(-1, keepdim=True)
            high = distances.amax(-1, keepdim=True)
            span = high - low
            return (1 - (distances - low) / span.masked_fill(span == 0, 1)) ** self.power
        rank = min(self.nearest, distances.shape[-1])
        ranked = distances.topk(rank, largest=False).values
        high = ranked[..., -1:]
        span = high - ranked[..., :1]
        tied = distances == high
        closeness = (high - distances).relu() / span.masked_fill(span == 0, 1)
        # Where even those units are all equally near, the first of them share the input.
        first = tied & (span == 0) & (tied.cumsum(-1) < max(2, rank))
        return closeness.masked_fill(first, 1) ** self.power

    def extra_repr(self) -> str:
        return f"power={self.power}" + (f", nearest={self.nearest}" if self.nearest else "")


def default_tuning(revised: bool = True) -> ContrastTuning:
    """A map's own. One whose ``state_dict()`` has no ``revision`` was made for the older curve."""
    tuning = ContrastTuning(4, nearest=4) if revised else ContrastTuning()
    vars(tuning)["is_default"] = True
    return tuning


class _Curve(nn.Module):
    def __init__(self, width: float = 1.0) -> None:
        super().__init__()
        self.width = checks.positive("width", width)

    def extra_repr(self) -> str:
        return f"width={self.width:.4g}"


@self_contained
class LinearTuning(_Curve):
    """``1 - d / width`` (Rougier & Detorakis 2011)."""

    def forward(self, distances: Tensor) -> Tensor:
        return 1 - distances / self.width


@self_contained
class GaussianTuning(_Curve):
    """``exp(-d² / 2 width²)`` (Alecu et al. 2011, on the annulus)."""

    def forward(self, distances: Tensor) -> Tensor:
        return torch.exp(-0.5 * (distances / self.width) ** 2)


@self_contained
class ExponentialTuning(_Curve):
    """``exp(-d / width)``: the sharp tuning of Alecu et al. (2011)."""

    def forward(self, distances: Tensor) -> Tensor:
        return torch.exp(-distances / self.width)


@self_contained
class CosineTuning(_Curve):
    """``cos(d / width)``: the broad tuning of Alecu et al. (2011)."""

    def forward(self, distances: Tensor) -> Tensor:
        return torch.cos(distances / self.width)
