"""Firing rates. Any module can be one; these are the ones that ``torch.nn`` lacks."""

import math
from collections.abc import Callable
from typing import NamedTuple

import torch
from torch import Tensor, nn

from torchdnf.core.assignment import derived
from torchdnf.core.integrators import add_product
from torchdnf.core.kernels import brief
from torchdnf.core.parameters import Channelwise, Device, PerChannel, per_channel, stored

LOGISTIC, ABSOLUTE = 1, 2
STEP = 2.0**100  # the slope of a ramp that no potential lies on


class _Sloped(Channelwise):
    threshold: Tensor

    def __init__(
        self,
        slope: PerChannel = 1.0,
        threshold: float = 0.0,
        *,
        device: Device = None,
        dtype: torch.dtype | None = None,
    ) -> None:
        super().__init__()
        self.log_slope = per_channel("slope", slope, device, dtype, log=True)
        like = self.log_slope
        self.register_buffer(
            "threshold", stored("threshold", float(threshold), like.device, like.dtype)
        )

    @property
    def slope(self) -> Tensor:
        return derived(self.log_slope.exp())

    def _scaled(self, u: Tensor) -> Tensor:
        slope = self.log_slope.to(u.dtype).exp()
        if slope.ndim:
            slope = slope.view(-1, *[1] * (u.ndim - 2))
        return add_product(-slope * self.threshold, slope, u)

    def extra_repr(self) -> str:
        return f"slope={brief(self.slope)}, threshold={brief(self.threshold)}"


class Sigmoid(_Sloped):
    """``1 / (1 + exp(-slope (u - threshold)))``.

    Args:
        slope: the steepness, beta in dynamic field theory.
        threshold: the potential at which the rate is one half. It is not trained.
    """

    def forward(self, u: Tensor) -> Tensor:
        return torch.sigmoid(self._scaled(u))


class Ramp(_Sloped):
    """``slope (u - threshold)``, clipped to [0, 1].

    Args:
        slope: the steepness.
        threshold: the potential below which a unit is silent. It is not trained.
    """

    def forward(self, u: Tensor) -> Tensor:
        return nn.functional.hardtanh(self._scaled(u), 0.0, 1.0)


class AbsSigmoid(_Sloped):
    """``(1 + z / (1 + |z|)) / 2`` with ``z = slope (u - threshold)``. Its tails are long.

    The arguments are those of ``Sigmoid``.
    """

    def forward(self, u: Tensor) -> Tensor:
        return _soft_step(self._scaled(u))


class Heaviside(Channelwise):
    """1 where ``u > threshold``, and else 0. Its gradient is zero."""

    threshold: Tensor

    def __init__(
        self, threshold: float = 0.0, *, device: Device = None, dtype: torch.dtype | None = None
    ) -> None:
        super().__init__()
        self.register_buffer("threshold", stored("threshold", float(threshold), device, dtype))

    def forward(self, u: Tensor) -> Tensor:
        return (u - self.threshold).sign().relu()

    def extra_repr(self) -> str:
        return f"threshold={brief(self.threshold)}"


class Function(nn.Module):
    """What a cell makes of a plain function as its rate."""

    def __init__(self, function: Callable[[Tensor], Tensor]) -> None:
        super().__init__()
        self.function = function

    def forward(self, u: Tensor) -> Tensor:
        return self.function(u).to(u.dtype)


def _soft_step(z: Tensor) -> Tensor:
    return 0.5 + 0.5 * nn.functional.softsign(z)


class Curve(NamedTuple):
    """A rate as numbers: a sigmoid of ``slope (u - threshold)``, or that clipped to two bounds.

    No gradient passes on a bound, unless the curve is ``closed``: then it does on a ``high`` of 0.
    """

    sigmoid: int = 0  # or LOGISTIC, or ABSOLUTE
    slope: Tensor | float = 1.0
    threshold: Tensor | float = 0.0
    low: float = -math.inf
    high: float = math.inf
    closed: bool = False

    def apply(self, u: Tensor) -> Tensor:
        slope = self.slope
        slope = slope.view(-1, *[1] * (u.ndim - 2)) if isinstance(slope, Tensor) else slope
        scaled = slope * (u - self.threshold)
        if self.sigmoid:
            return scaled.sigmoid() if self.sigmoid == LOGISTIC else _soft_step(scaled)
        if self.closed:
            return scaled - scaled.relu()
        return nn.functional.hardtanh(scaled, self.low, self.high)


IDENTITY, RECTIFIER = Curve(), Curve(low=0.0)
_FIXED = {nn.Identity: IDENTITY, nn.ReLU: RECTIFIER, nn.Sigmoid: Curve(LOGISTIC)}
_SLOPED: dict[type, int] = {Ramp: 0, Sigmoid: LOGISTIC, AbsSigmoid: ABSOLUTE}


def curve_of(rate: nn.Module, dtype: torch.dtype) -> Curve | None:
    """``None`` for any other rate, and for a subclass."""
    if isinstance(rate, _Sloped) and (kind := _SLOPED.get(type(rate))) is not None:
        return Curve(kind, rate.log_slope.to(dtype).exp(), rate.threshold, 0, 1)
    if type(rate) is Heaviside:
        return Curve(0, STEP, rate.threshold, 0, 1)
    if type(rate) is nn.Hardtanh:
        return Curve(low=rate.min_val, high=rate.max_val)
    return _FIXED.get(type(rate))
