"""A module's cache, for what takes longer to prepare than a short run takes.

The cache belongs to the module, and goes with it. It is replaced as soon as the module's form or a
setting differs. What depends on the numbers in its tensors is forgotten when one of them changes.
To tell, it compares the values themselves and never a version counter, so no way of changing them
is missed. That takes some microseconds.

What code reads from elsewhere, such as a global, cannot be compared. So a result may be kept only
if the code that made it is self-contained (``core.contained``), or is run again (``formula``).
"""

import ctypes
import functools
from collections.abc import Callable, Hashable, Iterable
from itertools import chain
from operator import attrgetter, call, is_, itemgetter
from typing import Any, TypeVar

import torch
from torch import Tensor, nn

from torchdnf.core import checks, contained
from torchdnf.core.internals import any_has_hooks
from torchdnf.core.resetting import Resettable

T = TypeVar("T")
_MOST_ENTRIES = 64
_MOST_BYTES = 2**25
_NEEDS_GRADIENT = attrgetter("requires_grad")
_SHAPE_AND_TYPE = attrgetter("shape", "dtype")
_VALUES: Any = dict.values


class TensorWatch:
    """Tells whether some tensors are where and how they were, and on a CPU what they hold."""

    def __init__(self, tensors: list[Tensor]) -> None:
        self._tensors = tensors
        self._addresses = [*map(Tensor.data_ptr, tensors)]
        on_cpu = [tensor for tensor in tensors if tensor.is_cpu]
        # These keep the memory, so no other tensor can take the address of one.
        self._aliases = [tensor.detach() for tensor in on_cpu]
        self._memory = [_memory_of(tensor) for tensor in on_cpu if tensor.numel()]
        self._arrays = [tensor for tensor in tensors if tensor.numel() != 1 or not tensor.is_cpu]
        self._layouts = _shared(_layouts(self._arrays))

    def values(self) -> bytes | None:
        """Those on the CPU. ``None`` if a tensor has other memory now, or another layout."""
        if [*map(Tensor.data_ptr, self._tensors)] != self._addresses:
            return None
        if self._arrays and _layouts(self._arrays) != self._layouts:
            return None
        return b"".join(self._memory)


class Cache:
    """It keeps the module's parts alive, and not the module itself.

    Attributes:
        parts: all modules inside the module.
        tensors: its parameters and buffers, and theirs.
        is_plain: whether those are all ordinary tensors on the CPU.
        is_kept: whether it may outlive this call.
        values: the bytes of its tensors. It stays the same object for as long as they are the same.
        structures: what depends on the module's form and settings, and not on its numbers.
    """

    def __init__(self, module: nn.Module) -> None:
        modules = [module]
        for part in modules:  # which grows meanwhile
            modules += [child for child in part._modules.values() if child is not None]
        self._registries = [r for m in modules for r in (m._parameters, m._buffers, m._modules)]
        self.parts = modules[1:]
        self._members = self._current_members(module)
        self.tensors: list[Tensor] = [each for each in self._members if isinstance(each, Tensor)]
        self.is_plain = checks.is_eager_cpu(*self.tensors)
        self.is_kept = isinstance(module, Resettable) and can_watch(self.tensors)
        self.values: bytes | None = None
        self.structures: dict[Hashable, Any] = {}
        self._entries: dict[Hashable, Any] = {}
        self._open = {id(part) for part in modules if not contained.is_self_contained(part)}
        if not self.is_kept:
            return
        classes = {kind: None for part in modules for kind in contained.classes_of(part)}
        self._classes = _views(*classes)
        self._class_copies = [*map(contained.copy_of_class, classes)]
        self._attributes = [*map(vars, modules)]
        copies = [*map(contained.copy_of_settings, modules)]
        self._readers = [_reader(*settings) for settings in copies]
        self._settings = [*map(len, self._attributes), *map(call, self._readers, copies)]
        self._watch = TensorWatch(self.tensors)
        self.values = self._watch.values()

    def __deepcopy__(self, _: object) -> None:
        """The copy of a parametrized module copies its slots, and has to start with no cache."""

    def is_self_contained(self) -> bool:
        """Whether its modules read only what is compared here, numbers included."""
        return self.is_kept and self.is_plain and not self._open

    def is_open(self, modules: Iterable[nn.Module]) -> bool:
        """Whether one of these has code that is not self-contained."""
        return not self._open.isdisjoint(map(id, modules))

    def gradient_flags(self) -> tuple[bool, ...]:
        return tuple(map(_NEEDS_GRADIENT, self.tensors))

    def modes(self) -> Hashable:
        """What else a log of calls to torch depends on: its settings, and what needs a gradient."""
        settings = torch.is_inference_mode_enabled(), torch.get_default_dtype()
        if not torch.is_grad_enabled():
            return settings
        return settings, *map(_NEEDS_GRADIENT, self.tensors), True

    def has_hooked_part(self) -> bool:
        """The hooks of the module itself have run when it is called."""
        return any_has_hooks(self.parts)

    def find(self, key: Hashable) -> Any:
        return self._entries.get(key)

    def recall(self, key: Hashable, make: Callable[[], T]) -> T:
        """What ``make`` returned for this key, while the module's numbers were as they are now."""
        return recall(self._entries, key, make)

    def refresh(self, module: nn.Module) -> bool:
        """Forget the entries if a number has changed. ``False`` if more than that has."""
        members = self._current_members(module)
        attributes = self._attributes
        try:
            is_same = (
                len(members) == len(self._members)
                and all(map(is_, members, self._members))
                and self._classes == self._class_copies
                and [*map(len, attributes), *map(call, self._readers, attributes)] == self._settings
            )
            values = self._watch.values() if is_same else None
        except (KeyError, RuntimeError, ValueError):  # a setting is gone, or has become a tensor
            return False
        if values is None:
            return False
        if values != self.values:
            self._entries = {}
            self.values = values
        return True

    def _current_members(self, module: nn.Module) -> list[Any]:
        members = chain.from_iterable(map(_VALUES, filter(None, self._registries)))
        return [*members, *map(type, self.parts), type(module)]


def can_watch(tensors: list[Tensor]) -> bool:
    """Whether a cache may hold on to these. One with a graph would keep that alive."""
    if not checks.is_eager(*tensors):
        return False
    if not all(tensor.is_leaf and tensor.layout is torch.strided for tensor in tensors):
        return False
    return sum(tensor.nbytes for tensor in tensors if tensor.is_cpu) <= _MOST_BYTES


def keep(entries: dict[Any, Any], key: Hashable, value: T) -> T:
    """Put a value into a dictionary of bounded size."""
    if len(entries) >= _MOST_ENTRIES and key not in entries:
        entries.popitem()  # the latest, so that a longer cycle still finds most of its own
    entries[key] = value
    return value


def recall(entries: dict[Any, Any], key: Hashable, make: Callable[[], T]) -> T:
    """The value under this key. If there is none, it is made and kept."""
    if key in entries:
        return entries[key]
    return keep(entries, key, make())


def cache_of(module: nn.Module) -> Cache:
    """Up to date. Call it only where tensors have values, and not under ``torch.compile``."""
    cache = getattr(module, "_engine_cache", None)
    if cache is None or not cache.refresh(module):
        cache = Cache(module)
        if isinstance(module, Resettable):
            object.__setattr__(module, "_engine_cache", cache if cache.is_kept else None)
    return cache


_reader = functools.lru_cache(256)(itemgetter)


@functools.lru_cache(256)
def _views(*classes: type) -> list[Any]:
    return [*map(vars, classes)]


def _layouts(tensors: list[Tensor]) -> tuple[Any, ...]:
    return *map(_SHAPE_AND_TYPE, tensors), *map(Tensor.stride, tensors)


@functools.lru_cache(256)
def _shared(value: Hashable) -> Any:
    """One object for all equal values. With many modules, it stays in the processor's cache."""
    return value


def _memory_of(tensor: Tensor) -> memoryview:
    """All bytes from its first element to its last."""
    last = sum(
        (size - 1) * stride for size, stride in zip(tensor.shape, tensor.stride(), strict=True)
    )
    return memoryview(
        (ctypes.c_char * ((last + 1) * tensor.element_size())).from_address(tensor.data_ptr())
    )
