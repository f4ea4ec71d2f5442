"""Tells in microseconds whether a large module is still exactly as it was.

A key, as in ``memo``, would take ten times as long as a step of the module. As there, the values
themselves are compared, so no way of changing them is missed.
"""

import ctypes
from itertools import chain
from operator import attrgetter, is_
from typing import Any

import torch
from torch import Tensor, nn

from torchdnf.core import checks
from torchdnf.core.internals import has_hooks, hook_tables
from torchdnf.core.modules import BOOKKEEPING
from torchdnf.core.resetting import FIRST
from torchdnf.engine.memo import Contents

_NEEDS_GRADIENT = attrgetter("requires_grad")
_UNHOOKED = nn.Module()


class Watch:
    """It keeps the module's parts alive, and not the module itself."""

    def __init__(self, contents: Contents, more: Any) -> None:
        modules, self._tensors, self._more = contents.modules, contents.tensors, more
        self._registries: list[Any] = [
            r for m in modules for r in (m._parameters, m._buffers, m._modules)
        ]
        self._members = self._current_members()
        self._attributes = [vars(module) for module in modules]
        self._copies = [dict(attributes) for attributes in self._attributes]
        self._hooks = [table for module in modules[1:] for table in hook_tables(module)]
        self._storage = [tensor.detach() for tensor in self._tensors]
        self._addresses = [*map(Tensor.data_ptr, self._tensors)]
        self._memory = [
            memoryview((ctypes.c_char * t.nbytes).from_address(t.data_ptr()))
            for t in self._tensors
            if t.numel()
        ]
        self._bytes = b"".join(self._memory)

    @classmethod
    def of(cls, module: nn.Module, more: Any) -> "Watch | None":
        """``None`` unless all of it is our own code, with plain tensors on the CPU."""
        contents = Contents(module)
        for part in contents.modules:
            own = [v for k, v in vars(part).items() if k not in BOOKKEEPING and k != FIRST]
            ours = type(part).__module__.startswith(("torchdnf.", "torch.nn.modules."))
            if not ours or any(callable(value) or isinstance(value, Tensor) for value in own):
                return None
        plain = checks.is_eager_cpu(*contents.tensors)
        return (
            cls(contents, more)
            if plain and all(map(Tensor.is_contiguous, contents.tensors))
            else None
        )

    def is_unchanged(self, more: Any) -> bool:
        members = self._current_members()
        return (
            len(members) == len(self._members)
            and all(map(is_, members, self._members))
            and [*map(Tensor.data_ptr, self._tensors)] == self._addresses
            and b"".join(self._memory) == self._bytes
            and self._attributes == self._copies
            and more == self._more
        )

    def needs_torch(self) -> bool:
        """For a gradient or a hook."""
        if torch.is_grad_enabled() and any(map(_NEEDS_GRADIENT, self._tensors)):
            return True
        return any(self._hooks) or has_hooks(_UNHOOKED)

    def _current_members(self) -> list[Any]:
        return [*chain.from_iterable(map(dict.values, self._registries))]
