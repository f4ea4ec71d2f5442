"""A log of the calls that some code makes to torch, and a check that it still makes the same.

Code of the user's may read anything: an attribute, a global or a config object. But all that it
does to a tensor passes through torch. So if it makes the same calls with the same arguments as
before, it computes the same function of its tensors, and what was built from the log still holds.
"""

import functools
from collections.abc import Iterable
from operator import is_
from types import EllipsisType, NoneType
from typing import Any, NamedTuple

import numpy as np
import torch
from torch import Tensor
from torch.overrides import TorchFunctionMode

from torchdnf.core import internals
from torchdnf.core.modules import replaced, tensors

# Values that cannot change, so that keeping one is as good as keeping a copy.
_CONSTANTS = (int, float, complex, str, NoneType, EllipsisType, np.number, np.bool_, range)
_TORCH_CONSTANTS = (torch.dtype, torch.device, torch.layout, torch.memory_format)
_IN_PLACE = frozenset(["__setitem__", "__set__", "__ipow__", "__iand__", "__ior__", "__ixor__"])


class Call(NamedTuple):
    """One entry of a log.

    Attributes:
        function: ``None`` stands for a lateral sum in a traced equation.
        is_real: false if a symbol took part, so that the call was traced and not computed.
        with_gradient: whether gradients were enabled.
    """

    function: Any
    args: tuple[Any, ...]
    kwargs: dict[str, Any]
    result: Any
    is_real: bool
    with_gradient: bool

    @property
    def name(self) -> str:
        """That of the function, or of the attribute that it reads."""
        name = self.function.__name__
        return self.function.__self__.__name__ if name == "__get__" else name


class Log(TorchFunctionMode):
    """Within its block, every call of torch is made and written down.

    Attributes:
        is_repeatable: whether making the calls again would do the same as running the code again.
    """

    def __init__(self) -> None:
        super().__init__()
        self.calls: list[Call] = []
        self.is_repeatable = True
        self.with_gradient = torch.is_grad_enabled()

    def __torch_function__(
        self, function: Any, types: Any, args: Any = (), kwargs: Any = None
    ) -> Any:
        kwargs = kwargs or {}
        has_changed = internals.watch(tensors(args, kwargs))
        result = function(*args, **kwargs)
        if has_changed() or draws(function.__name__) or writes(function.__name__):
            self.is_repeatable = False
        self.add(function, args, kwargs, result)
        return result

    def add(self, function: Any, args: Any, kwargs: Any, result: Any, is_real: bool = True) -> None:
        writes = is_real and (kwargs.get("inplace") or kwargs.get("out") is not None)
        if writes or not _is_plain((args, kwargs, result)):
            self.is_repeatable = False
        else:  # lists are copied, since the code may go on to change them
            args, kwargs, result = replaced((args, kwargs, result), {})
        self.calls.append(Call(function, args, kwargs, result, is_real, torch.is_grad_enabled()))

    def changes_gradient_mode(self) -> bool:
        """That is ``no_grad``, or an ``autograd.Function``, whose own gradient a log cannot see."""
        return any(call.with_gradient != self.with_gradient for call in self.calls)


class Check(TorchFunctionMode):
    """Within its block nothing is computed. Each call gets the result that the log has for it."""

    def __init__(self, calls: Iterable[Call]) -> None:
        super().__init__()
        self._calls = iter(calls)
        self._differs = False

    def __torch_function__(
        self, function: Any, types: Any, args: Any = (), kwargs: Any = None
    ) -> Any:
        call = next(self._calls, None)
        if (
            call is None
            or function != call.function
            or len(args) != len(call.args)
            or not (all(map(is_, args, call.args)) or is_same(args, call.args))
            or ((kwargs or call.kwargs) and not is_same(kwargs, call.kwargs))
            or torch.is_grad_enabled() != call.with_gradient
        ):
            self._differs = True  # in case the code catches the exception
            raise RuntimeError("this call is not the one in the log")
        return replaced(call.result, {}) if type(call.result) is list else call.result

    def lateral(self, rate: Tensor, kernel: str = "kernel") -> Tensor:
        return self.__torch_function__(None, (), (rate, kernel))

    def has_passed(self) -> bool:
        return not self._differs and next(self._calls, None) is None


def is_same(new: Any, old: Any) -> bool:
    """Whether two trees have equal numbers and the very same tensors."""
    if new is old:
        return True
    if type(new) is not type(old) or isinstance(new, Tensor):
        return False
    if isinstance(new, dict):
        return is_same([*new.items()], [*old.items()])
    if isinstance(new, tuple | list):
        return len(new) == len(old) and all(map(is_same, new, old))
    return bool(new == old)


def writes(name: str) -> bool:
    """Whether torch's function of this name changes its first argument in place."""
    return name in _IN_PLACE or (name.endswith("_") and not name.endswith("__"))


@functools.cache
def draws(name: str) -> bool:
    """Whether torch's function of this name is random or keeps statistics, at least in training."""
    is_seeded = has_tag(name, torch.Tag.nondeterministic_seeded)
    return is_seeded or "dropout" in name or name in ("gumbel_softmax", "batch_norm")


@functools.cache
def has_tag(name: str, tag: torch.Tag) -> bool:
    """Whether some form of torch's operator of this name has it."""
    packet = None if name.startswith("__") else getattr(torch.ops.aten, name, None)
    forms = [getattr(packet, each) for each in packet.overloads()] if packet else []
    return any(tag in form.tags for form in forms)


def _is_plain(tree: Any) -> bool:
    """Whether it holds nothing but tensors and constants."""
    if isinstance(tree, (Tensor, _CONSTANTS, _TORCH_CONSTANTS)):
        return True
    if type(tree) is slice:
        return all(isinstance(each, _CONSTANTS) for each in (tree.start, tree.stop, tree.step))
    if type(tree) is dict:
        return _is_plain([*tree.values()])
    return isinstance(tree, tuple | list) and all(map(_is_plain, tree))
