"""``cell.tau = 3``: a value goes into the tensor that stores it, or the user hears why not."""

import warnings
from numbers import Real
from typing import Any

import numpy as np
import torch
from torch import Tensor, nn

from torchdnf.core import contained, internals
from torchdnf.core.resetting import Resettable

_NUMBERS = (Real, tuple, list, np.ndarray, Tensor)


class Assignable(Resettable):
    """Assigning numbers to a parameter fills it in place, so an optimizer keeps it."""

    def __setattr__(self, name: str, value: Any) -> None:
        if isinstance(value, _NUMBERS) and "_parameters" in vars(self) and name[0] != "_":
            if (place := self._place_of(name, value)) is not None:
                self._assign(name, place, value)
                return
            if not isinstance(value, nn.Parameter) and _is_stray(self, name):
                warnings.warn(
                    f"{type(self).__name__} has no setting {name!r}, so this changes nothing. "
                    f"It has {', '.join(_settings(self)) or 'none of its own'}",
                    stacklevel=2,
                )
        super().__setattr__(name, value)

    def _place_of(self, name: str, value: Any) -> str | None:
        """The parameter or buffer that a value for ``name`` goes to, if torch has no way for it."""
        if name in self._parameters and not isinstance(value, nn.Parameter):
            return name
        if name in self._buffers and not isinstance(value, Tensor):
            return name
        return f"log_{name}" if f"log_{name}" in self._parameters else None

    def _as_stored(self, name: str, place: str, value: Any) -> Tensor:
        """The checked value, as its place holds it. It broadcasts from the first axis on."""
        raise NotImplementedError

    def _assign(self, name: str, place: str, value: Any) -> None:
        if isinstance(value, Tensor) and value.requires_grad and torch.is_grad_enabled():
            raise TypeError(
                f"{name} takes a copy of a value, and so no gradient would reach it: assign "
                f"value.detach(), or use torch.func.functional_call"
            )
        own = getattr(self, place)
        new = self._as_stored(name, place, value)
        if own is None:
            self.register_buffer(place, new)
            return
        missing_axes = [1] * (own.ndim - new.ndim)
        new = new.view(*new.shape, *missing_axes) if new.numel() > 1 else new.view(())
        sizes = zip(new.shape, own.shape, strict=False)
        if new.ndim > own.ndim or any(given not in (1, held) for given, held in sizes):
            raise ValueError(
                f"this {type(self).__name__} holds {name} as {tuple(own.shape) or 'one number'}, "
                f"which cannot take {tuple(new.shape)}: build it with a value of that shape"
            )
        with torch.no_grad():
            own.copy_(new)


def _is_stray(module: nn.Module, name: str) -> bool:
    """Whether the user's own code gives one of our classes an attribute that it never reads."""
    if hasattr(module, name) or not contained.is_declared(type(module)):
        return False
    return internals.is_user_assigning()


def _settings(module: nn.Module) -> list[str]:
    names = [*module._parameters, *module._buffers, *module._modules]
    return [name.removeprefix("log_") for name in names]
