"""A tensor that stands for a module, since a compiled graph can take nothing but tensors.

Modules of one form share a graph, and the number in the tensor tells it which of them to run.
"""

import itertools
from typing import Any
from weakref import WeakValueDictionary

import torch
from torch import Tensor, nn

_numbers = itertools.count()
_modules: WeakValueDictionary[int, nn.Module] = WeakValueDictionary()


class Handle:
    def __init__(self, module: nn.Module) -> None:
        self._number = next(_numbers)
        self.tensor = torch.tensor(self._number, device="cpu")
        _modules[self._number] = module

    def __deepcopy__(self, copies: dict[int, Any]) -> "Handle":
        """Only the copy of a parametrized module copies its slots."""
        return Handle(copies[id(_modules[self._number])])


def give_handle(module: nn.Module) -> None:
    """A module that is built within a graph gets none, and takes torch's steps there."""
    if not torch.compiler.is_dynamo_compiling():
        object.__setattr__(module, "_handle", Handle(module))


def handle_of(module: nn.Module) -> Tensor | None:
    handle = getattr(module, "_handle", None)
    return None if handle is None else handle.tensor


def module_of(handle: Tensor) -> Any:
    return _modules[int(handle)]
