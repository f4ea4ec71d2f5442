"""Firing rates. Any module can be one; these are the ones that ``torch.nn`` lacks."""

from collections.abc import Callable

import torch
from torch import Tensor, nn

from torchdnf.core.contained import self_contained
from torchdnf.core.derived import exponential
from torchdnf.core.kernels import brief
from torchdnf.core.modules import one_node
from torchdnf.core.parameters import Channelwise, Device, PerChannel, per_channel, stored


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
        """The steepness. It is stored as ``log_slope``, so assign to it to change it."""
        return exponential(self.log_slope)

    def _scaled(self, u: Tensor) -> Tensor:
        slope = self.log_slope.to(u.dtype).exp()
        if slope.ndim:
            slope = slope.view(-1, *[1] * (u.ndim - 2))
        return slope * (u - self.threshold)

    def extra_repr(self) -> str:
        return f"slope={brief(self.slope)}, threshold={brief(self.threshold)}"


@self_contained
class Sigmoid(_Sloped):
    """``1 / (1 + exp(-slope (u - threshold)))``.

    Args:
        slope: the steepness, beta in dynamic field theory.
        threshold: the potential at which the rate is one half. It is not trained.
    """

    def forward(self, u: Tensor) -> Tensor:
        return torch.sigmoid(self._scaled(u))


@self_contained
class Ramp(_Sloped):
    """``slope (u - threshold)``, clipped to [0, 1].

    Args:
        slope: the steepness.
        threshold: the potential below which a unit is silent. It is not trained.
    """

    def forward(self, u: Tensor) -> Tensor:
        return nn.functional.hardtanh(self._scaled(u), 0.0, 1.0)


@self_contained
class AbsSigmoid(_Sloped):
    """``(1 + z / (1 + |z|)) / 2`` with ``z = slope (u - threshold)``. Its tails are long.

    The arguments are those of ``Sigmoid``.
    """

    def forward(self, u: Tensor) -> Tensor:
        return 0.5 + 0.5 * nn.functional.softsign(self._scaled(u))


@self_contained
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


@self_contained
class SpatialSoftmax(nn.Module):
    """A softmax over space, so that the rates of each channel sum to 1.

    It suits a field in which each channel stands for the place of one thing, such as a keypoint.

    Shape:
        - Input and output: ``(B, C, *space)``.

    Examples:
        >>> dnf.SpatialSoftmax()(torch.zeros(1, 1, 2, 2))
        tensor([[[[0.2500, 0.2500],
                  [0.2500, 0.2500]]]])
    """

    @one_node
    def forward(self, u: Tensor) -> Tensor:
        if u.ndim < 3:
            raise ValueError(
                f"SpatialSoftmax expects (batch, channels, *space), got {tuple(u.shape)}"
            )
        return u.flatten(2).softmax(2).view(u.shape)


class Function(nn.Module):
    """What a cell makes of a plain function as its rate."""

    def __init__(self, function: Callable[[Tensor], Tensor]) -> None:
        super().__init__()
        self.function = function

    def forward(self, u: Tensor) -> Tensor:
        return self.function(u).to(u.dtype)


def leaves_its_argument(rate: nn.Module) -> bool:
    """Whether it is one of ours or torch's, which are known to change nothing in place."""
    kind = type(rate)
    if kind is Function or "forward" in rate.__dict__ or getattr(rate, "inplace", False):
        return False
    return kind is nn.Identity or kind.__module__ in (__name__, "torch.nn.modules.activation")
