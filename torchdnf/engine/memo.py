"""Remembers the plans of small fields, which take longer to make than to run for a while.

The key is every setting and every number in the module, never its identity or a version counter,
so an entry cannot go stale and keeps no module alive.
"""

import ctypes
import math
import operator
import threading
from collections.abc import Callable, Hashable
from typing import Any, TypeVar

import torch
from torch import Tensor, nn

from torchdnf.core.grid import Grid
from torchdnf.core.internals import has_hooks
from torchdnf.core.modules import BOOKKEEPING
from torchdnf.core.resetting import FIRST

T = TypeVar("T")
Reader = tuple[str, Callable[[dict[str, Any]], Any]]

MOST_UNITS = 2**16
_MOST_ENTRIES, _MOST_NUMBERS = 32, 2**14
_PLAIN = frozenset([bool, int, float, str, tuple, type(None), type])
_MISSING = object()
_entries: dict[Hashable, Any] = {}
_readers: dict[tuple[type, int], Reader] = {}
_lock = threading.Lock()


class Contents:
    """All that a module holds, from one quick walk."""

    def __init__(self, module: nn.Module) -> None:
        self.modules, found = [module], list[Any]()
        for part in self.modules:  # which grows meanwhile
            found += part._parameters.values()
            found += part._buffers.values()
            if part._modules:
                self.modules += [child for child in part._modules.values() if child is not None]
        self._slots = found
        self.tensors: list[Tensor] = [tensor for tensor in found if tensor is not None]

    @property
    def hooked(self) -> bool:
        """Whether a part has hooks. Those of the module itself have run when it is called."""
        return any(map(has_hooks, self.modules[1:]))

    def trains_buffers(self) -> bool:
        buffers = (buffer for part in self.modules for buffer in part._buffers.values())
        return any(buffer is not None and buffer.requires_grad for buffer in buffers)

    def key(self) -> Hashable | None:
        """For plain tensors on the CPU. ``None`` if they are large, or the code is not ours."""
        key: list[Any] = []
        for part in self.modules:
            attributes = part.__dict__
            reader = _readers.get((kind := type(part), len(attributes)))
            try:
                names, read = reader or _new_reader(kind, attributes)
                key += kind, names, *read(attributes), *part._modules
            except KeyError:  # its code is not ours, or its attributes are not those of its class
                return None
        if not _PLAIN.issuperset(map(type, key)):
            return None
        for tensor in self._slots:
            if tensor is None:
                key.append(None)
            elif not (shape := tensor.shape):
                key += tensor.dtype, tensor.item()
            elif tensor.numel() <= _MOST_NUMBERS:
                whole = tensor.contiguous()
                key += tensor.dtype, shape, ctypes.string_at(whole.data_ptr(), whole.nbytes)
            else:
                return None
        return tuple(key)


def _new_reader(kind: type, attributes: dict[str, Any]) -> Reader:
    """The names of a module's settings, and a function that reads them all."""
    names = (
        "training",
        *[name for name in attributes if name not in BOOKKEEPING and name != FIRST],
    )
    if not kind.__module__.startswith(("torchdnf.", "torch.nn.modules.")):
        raise KeyError(kind)
    reader = _readers[kind, len(attributes)] = " ".join(names), operator.itemgetter(*names)
    return reader


def find(key: Hashable) -> Any:
    return _entries.get(key)


def keep(key: Hashable, value: object) -> None:
    with _lock:
        _entries[key] = value
        if len(_entries) > _MOST_ENTRIES:
            del _entries[next(iter(_entries))]


def recall(contents: Hashable | None, grid: Grid, make: Callable[[], T]) -> T:
    """What ``make`` returns for a module with these contents on this grid."""
    if contents is None or math.prod(grid.shape) > MOST_UNITS:
        return make()
    value: Any = _entries.get(key := (contents, grid), _MISSING)
    if value is _MISSING:
        with torch.no_grad():
            keep(key, value := make())
    return value
