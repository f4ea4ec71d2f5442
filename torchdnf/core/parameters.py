"""From the numbers, tuples and tensors that users pass to the tensors that modules store."""

import math
import warnings
from collections.abc import Iterable, Sequence
from itertools import chain
from typing import Any

import torch
from torch import Tensor, nn

from torchdnf.core import checks
from torchdnf.core.assignment import Assignable
from torchdnf.core.modules import internal, tensors
from torchdnf.core.resetting import Device, placed

PerChannel = float | Tensor
PerAxis = float | Sequence[float] | Tensor

# A Gaussian this narrow is exactly zero one cell away, and its logarithm is still finite.
MIN_LOG_WIDTH = math.log(1e-3)


def stored(
    name: str,
    value: PerAxis,
    device: Device,
    dtype: torch.dtype | None,
    *,
    log: bool = False,
    floor: float | None = None,
) -> Tensor:
    """A checked copy of ``value``, or of its logarithm, which may have a ``floor`` for zero."""
    if torch.is_grad_enabled() and any(each.requires_grad for each in tensors(value)):
        warnings.warn(
            f"{name} is copied into a parameter of its own, so no gradient reaches what computed "
            f"it. To keep the gradient, use torch.func.functional_call; if you meant a copy, pass "
            f"it with .detach()",
            stacklevel=4,
        )
    if isinstance(value, Tensor):
        device = device or value.device
        dtype = dtype or (value.dtype if value.is_floating_point() else None)
        exact = value.detach() if value.is_meta else value.detach().cpu().double()
    else:
        try:
            exact = torch.tensor(value, dtype=torch.float64, device="cpu")
        except (TypeError, ValueError) as error:
            raise TypeError(f"{name} must be a number or a tensor, got {value!r}") from error
    if not exact.is_meta:
        if not exact.isfinite().all():
            raise ValueError(f"{name} must be finite, got {value!r}")
        if log and (exact <= 0 if floor is None else exact < 0).any():
            kind = "positive" if floor is None else "zero or positive"
            raise ValueError(f"{name} must be {kind}, got {value!r}")
    if log:
        exact = exact.log() if floor is None else exact.log().clamp(min=floor)
    return placed(exact, device, dtype)


def per_channel(
    name: str, value: PerChannel, device: Device, dtype: torch.dtype | None, *, log: bool = False
) -> nn.Parameter:
    """A parameter of shape ``()`` or ``(C,)``."""
    tensor = stored(name, value, device, dtype, log=log)
    if isinstance(value, Sequence) or tensor.ndim > 1:
        raise ValueError(f"{name} must be a number or a (channels,) tensor, got {value!r}")
    return nn.Parameter(tensor)


def log_width(name: str, value: PerAxis, device: Device, dtype: torch.dtype | None) -> nn.Parameter:
    """A parameter of shape ``()``, ``(C,)`` or ``(C or 1, ndim)``."""
    tensor = stored(name, value, device, dtype, log=True, floor=MIN_LOG_WIDTH)
    if isinstance(value, Sequence) and tensor.ndim == 1:
        tensor = tensor[None]
    if tensor.ndim > 2:
        raise ValueError(
            f"{name} must be a number, a tuple with one value per axis, or a (channels,) or "
            f"(channels, ndim) tensor, got shape {tuple(tensor.shape)}"
        )
    return nn.Parameter(tensor)


def channel_count(counts: Iterable[int]) -> int:
    """The number of channels that several parameters agree on; 1 serves any number."""
    distinct = sorted(set(counts) - {1})
    if len(distinct) > 1:
        raise ValueError(f"the parameters disagree on the number of channels: {distinct}")
    return distinct[0] if distinct else 1


def repeated(parameter: Tensor, channels: int) -> nn.Parameter:
    """An independent copy of a shared value for each channel."""
    copies = parameter.detach().expand(channels, *parameter.shape[1:]).clone()
    return nn.Parameter(copies, parameter.requires_grad)


class Tunable(Assignable):
    """An assigned value is checked as one that is given to the constructor."""

    def _as_stored(self, name: str, place: str, value: Any) -> Tensor:
        like = next(chain(self.parameters(), self.buffers()))
        if name == "sigma" and getattr(value, "ndim", 0) < 3:
            return log_width(name, value, like.device, like.dtype).detach()
        if name == "dt":
            checks.positive(name, value)
        return stored(name, value, like.device, like.dtype, log=place == f"log_{name}")


class Channelwise(Tunable):
    """A module whose own parameters are shared, or have channels as their first axis."""

    @internal
    def own_channels(self, ndim: int) -> int:
        return channel_count(len(p) for p in self.parameters(recurse=False) if p.ndim)

    @internal
    def repeat_channels(self, channels: int, ndim: int) -> None:
        for name, parameter in list(self.named_parameters(recurse=False)):
            setattr(self, name, repeated(parameter, channels))
