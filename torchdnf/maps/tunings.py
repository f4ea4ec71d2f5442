"""Tuning curves: from a sample's distance to each prototype to the input of the field.

Any function of a ``(B, units)`` tensor can be one. These also run in the compiled loop.
"""

import torch
from torch import Tensor, nn

from torchdnf.core import checks


class ContrastTuning(nn.Module):
    """``(1 - d)**power``, after each sample's distances are rescaled to [0, 1] across the units.

    In many dimensions all distances are alike, so a fixed curve is too flat for a field to choose
    by. This one also makes learning independent of the scale of the data.
    """

    def __init__(self, power: int = 16) -> None:
        super().__init__()
        self.power = checks.whole("power", power)

    def forward(self, distances: Tensor) -> Tensor:
        low, high = distances.amin(-1, keepdim=True), distances.amax(-1, keepdim=True)
        span = high - low
        return (1 - (distances - low) / span.masked_fill(span == 0, 1)) ** self.power

    def extra_repr(self) -> str:
        return f"power={self.power}"


class _Curve(nn.Module):
    def __init__(self, width: float = 1.0) -> None:
        super().__init__()
        self.width = checks.positive("width", width)

    def extra_repr(self) -> str:
        return f"width={self.width:.4g}"


class LinearTuning(_Curve):
    """``1 - d / width`` (Rougier & Detorakis 2011)."""

    def forward(self, distances: Tensor) -> Tensor:
        return 1 - distances / self.width


class GaussianTuning(_Curve):
    """``exp(-d² / 2 width²)`` (Alecu et al. 2011, on the annulus)."""

    def forward(self, distances: Tensor) -> Tensor:
        return torch.exp(-0.5 * (distances / self.width) ** 2)


class ExponentialTuning(_Curve):
    """``exp(-d / width)``: the sharp tuning of Alecu et al. (2011)."""

    def forward(self, distances: Tensor) -> Tensor:
        return torch.exp(-distances / self.width)


class CosineTuning(_Curve):
    """``cos(d / width)``: the broad tuning of Alecu et al. (2011)."""

    def forward(self, distances: Tensor) -> Tensor:
        return torch.cos(distances / self.width)
