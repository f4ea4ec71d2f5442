"""Remembers the arrays of small fields, which take longer to build than to run for a while.

The key is every setting and every number in the module, never its identity or a version counter,
so an entry cannot go stale and keeps no module alive.
"""

import threading
from collections.abc import Callable, Hashable
from typing import Any, TypeVar

from torch import nn

T = TypeVar("T")

_MOST_ENTRIES, _MOST_UNITS, _MOST_NUMBERS = 16, 2**16, 2**12
_BOOKKEEPING = frozenset(vars(nn.Module()))
_entries: dict[Hashable, Any] = {}
_lock = threading.Lock()


def recall(module: nn.Module, context: Hashable, units: int, make: Callable[[], T]) -> T:
    content = _content(module) if units <= _MOST_UNITS else None
    if content is None:
        return make()
    key = (context, content)
    value = _entries.get(key)
    if value is None:
        value = make()
        with _lock:
            _entries[key] = value
            if len(_entries) > _MOST_ENTRIES:
                del _entries[next(iter(_entries))]
    return value


def _content(module: nn.Module) -> Hashable | None:
    """All that a module of ours depends on, or ``None`` if that is large or not known."""
    if not type(module).__module__.startswith(("torchdnf.", "torch.nn.modules.")):
        return None
    settings = [value for key, value in vars(module).items() if key not in _BOOKKEEPING]
    if not all(
        value is None or type(value) in (bool, int, float, str, tuple) for value in settings
    ):
        return None
    content: list[Any] = [type(module), *settings]
    for tensor in (*module._parameters.values(), *module._buffers.values()):
        if tensor is not None and tensor.numel() > _MOST_NUMBERS:
            return None
        if tensor is None or tensor.ndim == 0:
            content.append(tensor if tensor is None else (tensor.dtype, tensor.item()))
        else:
            content.append((tensor.dtype, tensor.shape, *tensor.flatten().tolist()))
    for name, child in module._modules.items():
        if child is not None:
            if (inner := _content(child)) is None:
                return None
            content += [name, inner]
    return tuple(content)
