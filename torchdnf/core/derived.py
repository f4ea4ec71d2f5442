"""A value that a property computes from a parameter, such as ``cell.tau`` from ``log_tau``."""

import warnings
from collections.abc import Callable
from typing import Any

import torch
from torch import Tensor, nn
from torch.overrides import has_torch_function_unary

from torchdnf.core import checks, internals


class Derived(Tensor):
    """It warns if it is changed in place. All that is computed from it is a plain tensor."""

    __torch_function__ = nn.Parameter.__torch_function__

    @property
    def data(self) -> Tensor:
        return self.detach().as_subclass(Derived)

    @data.setter
    def data(self, value: Tensor) -> None:
        _warn()

    def __repr__(self) -> str:  # type: ignore[override]
        return repr(self.as_subclass(Tensor))

    def __format__(self, spec: str) -> str:
        return format(self.as_subclass(Tensor), spec)

    def __reduce_ex__(self, protocol: Any) -> Any:
        return self.as_subclass(Tensor).__reduce_ex__(protocol)

    def __deepcopy__(self, memo: Any) -> Tensor:
        return self.detach().clone()


def exponential(logarithm: Tensor) -> Tensor:
    """For a property to return. Our own code, and a traced equation, get a plain tensor."""
    value = logarithm.exp()
    if torch.compiler.is_compiling() or not internals.is_user_reading():
        return value
    if type(value) is not Tensor or has_torch_function_unary(value) or not checks.is_eager(value):
        return value
    return value.as_subclass(Derived)


def _warn() -> None:
    warnings.warn(
        "this tensor is computed from a parameter, so changing it in place does not change the "
        "model. Assign to it, as in cell.tau = 3",
        stacklevel=3,
    )


def _with_warning(method: Callable[..., Any]) -> Callable[..., Any]:
    def change(self: Tensor, *args: Any, **kwargs: Any) -> Any:
        _warn()
        return method(self, *args, **kwargs)

    return change


# torch's methods that work in place end in an underscore. These three change no value.
_HARMLESS = ("requires_grad_", "detach_", "share_memory_")
for _name in dir(Tensor):
    _is_in_place = _name.endswith("_") and not _name.startswith("_")
    if (_is_in_place or _name == "__setitem__") and _name not in _HARMLESS:
        setattr(Derived, _name, _with_warning(getattr(Tensor, _name)))
