"""A module's cache, for what takes longer to prepare than a short run takes.

The cache belongs to the module, and goes with it. It empties itself as soon as anything about the
module differs. To tell, it compares the values themselves and never a version counter, so no way of
changing them is missed. That takes some microseconds.

What code reads from elsewhere, such as a global, cannot be compared. So a result may be kept only
if the modules whose code made it are self-contained (``core.contained``).
"""

import ctypes
import functools
from collections.abc import Callable, Collection, Hashable
from itertools import chain
from operator import attrgetter, call, is_, itemgetter
from typing import Any, TypeVar

from torch import Tensor, nn

from torchdnf.core import checks, contained
from torchdnf.core.internals import any_has_hooks
from torchdnf.core.resetting import Resettable

T = TypeVar("T")
_MOST_ENTRIES, _MOST_BYTES = 64, 2**25
_NEEDS_GRADIENT, _SHAPE_AND_TYPE = attrgetter("requires_grad"), attrgetter("shape", "dtype")
_VALUES: Any = dict.values


class Cache:
    """It keeps the module's parts alive, and not the module itself.

    Attributes:
        parts: all modules inside the module.
        tensors: its parameters and buffers, and theirs.
        is_plain: whether those are all ordinary tensors on the CPU.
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
        self.structures: dict[Hashable, Any] = {}
        self._entries: dict[Hashable, Any] = {}
        self.is_kept = self.is_plain and all(tensor.is_leaf for tensor in self.tensors)
        self._open = {id(part) for part in modules}
        if not self.is_kept or sum(tensor.nbytes for tensor in self.tensors) > _MOST_BYTES:
            self._addresses = None  # so that it never counts as up to date
            return
        closed = [part for part in modules if contained.is_self_contained(part)]
        self._open -= set(map(id, closed))
        classes = {kind: None for part in closed for kind in contained.classes_of(part)}
        self._classes = _views(*classes)
        self._class_copies = [*map(contained.copy_of_class, classes)]
        self._attributes = [*map(vars, closed)]
        copies = [*map(contained.copy_of_settings, closed)]
        self._readers = [_reader(*settings) for settings in copies]
        self._settings = [*map(len, self._attributes), *map(call, self._readers, copies)]
        self._aliases = [tensor.detach() for tensor in self.tensors]  # these keep the memory
        self._arrays = [tensor for tensor in self.tensors if tensor.numel() != 1]
        self._layouts = _shared(_layouts(self._arrays))
        self._addresses = [*map(Tensor.data_ptr, self.tensors)]
        self._memory = [_memory_of(tensor) for tensor in self.tensors if tensor.numel()]
        self._bytes = b"".join(self._memory)

    def is_self_contained(self, but: Collection[nn.Module] = ()) -> bool:
        """Whether its modules, apart from the given ones, read only what is compared here."""
        return not self._open or (bool(self._addresses) and self._open <= set(map(id, but)))

    def needs_gradient(self) -> bool:
        return any(map(_NEEDS_GRADIENT, self.tensors))

    def has_hooked_part(self) -> bool:
        """The hooks of the module itself have run when it is called."""
        return any_has_hooks(self.parts)

    def find(self, key: Hashable) -> Any:
        return self._entries.get(key)

    def recall(self, key: Hashable, make: Callable[[], T]) -> T:
        """What ``make`` returned for this key, while the module was as it is now."""
        entries = self._entries
        if key not in entries:
            value = make()
            if len(entries) >= _MOST_ENTRIES:
                entries.popitem()  # the latest, so that a longer cycle still finds most of its own
            entries[key] = value
            return value
        return entries[key]

    def refresh(self, module: nn.Module) -> bool:
        """Forget all if a number has changed. ``False`` if more than that has."""
        members = self._current_members(module)
        try:
            is_same = (
                len(members) == len(self._members)
                and all(map(is_, members, self._members))
                and [*map(Tensor.data_ptr, self.tensors)] == self._addresses
                and _layouts(self._arrays) == self._layouts
                and self._classes == self._class_copies
                and self._current_settings() == self._settings
            )
        except (KeyError, RuntimeError, ValueError):  # a setting is gone, or has become a tensor
            return False
        if is_same and (now := b"".join(self._memory)) != self._bytes:
            self._entries, self._bytes = {}, now
        return is_same

    def _current_settings(self) -> list[Any]:
        """How many attributes each module has, and the values of those that matter."""
        return [*map(len, self._attributes), *map(call, self._readers, self._attributes)]

    def _current_members(self, module: nn.Module) -> list[Any]:
        members = chain.from_iterable(map(_VALUES, filter(None, self._registries)))
        return [*members, *map(type, self.parts), type(module)]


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
