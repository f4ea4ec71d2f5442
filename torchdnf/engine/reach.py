"""All that some running code can get hold of, and whether we can see the whole of its state.

Code reaches a value through an argument, a closure, a global, an item or an attribute. Numbers,
tensors, containers and objects written in Python hide nothing, so a copy tells whether they have
changed. Any other value may hide a state, as a random generator, a file or a clock does.
"""

import dataclasses
import enum
import functools
import numbers
import types
from collections import OrderedDict, defaultdict
from collections.abc import Iterable, Mapping
from itertools import chain
from operator import is_
from typing import Any, Generic

import numpy as np
import torch
from torch import Tensor, nn

from torchdnf.core.internals import hook_tables
from torchdnf.core.modules import BOOKKEEPING

_MISSING = object()
_LARGEST_ARRAY = 2**22  # bytes
_CONSTANTS = (
    *(numbers.Number, str, bytes, types.NoneType, types.EllipsisType, range, slice, enum.Enum),
    *(np.generic, np.dtype, np.ufunc, np.finfo, dataclasses.Field),
    *(Tensor, torch.dtype, torch.device, torch.layout, torch.memory_format, torch.finfo),
)
# The types written in C whose whole state is their items and their attributes.
_OPEN_TYPES = {object, tuple, list, dict, set, frozenset, OrderedDict, defaultdict, torch.Size}
_OPEN_TYPES |= {types.SimpleNamespace, types.MappingProxyType, types.ModuleType}
# For each kind of callable, the attributes that hold what it calls.
_WRAPPERS = {
    types.MethodType: ("__func__", "__self__"),
    staticmethod: ("__func__",),
    classmethod: ("__func__",),
    property: ("fget",),
    functools.partial: ("func", "args", "keywords"),
    type(functools.cache(len)): ("__wrapped__",),
}
_C_METHODS = (types.MethodDescriptorType, types.WrapperDescriptorType, types.BuiltinFunctionType)
# What a class holds for each field of its instances.
_FIELDS = frozenset(["member_descriptor", "getset_descriptor", "_tuplegetter"])
_PURE_BUILTINS = frozenset(
    "abs all any bool callable complex dict divmod enumerate filter float format frozenset "  # noqa: SIM905
    "getattr hasattr int isinstance issubclass iter len list map max min next pow range repr "
    "reversed round set slice sorted str sum super tuple type vars zip".split()
)
_PURE_MODULES = frozenset(["math", "cmath", "_operator", "itertools", "functools", "_functools"])
_NUMPY_FILES = ("save", "load", "from", "genfrom", "memmap", "set")
# With one of these, code can read an attribute that it does not name.
_ANY_NAME = frozenset(["getattr", "vars", "__dict__", "__getattribute__", "attrgetter"])
# What torch's code or ours may call, without the user's code naming it.
_EVERY_CALL = frozenset(["forward", "function", "__call__", "__wrapped__"])
_LIBRARIES = ("torch.", "torchdnf.")


class Impure(BaseException):
    """Code may do more than compute. The text says what, as it would follow "it".

    It is no ``Exception``, so that the code which it interrupts does not catch it by accident.
    """


class Snapshot:
    """What some containers and names held at one time."""

    def __init__(self) -> None:
        self._containers: list[tuple[Any, Any]] = []
        self._arrays: list[tuple[np.ndarray, np.ndarray]] = []
        self._names: list[tuple[Mapping[str, Any], str, Any]] = []
        # For a quick look at all containers: the cells, the others' live views, and their members.
        self._cells: list[tuple[Any, list[Any]]] = []
        self._views: list[Any] = []
        self._lengths: list[int] = []
        self._members: list[Any] = []

    def add(self, container: Any) -> None:
        if isinstance(container, np.ndarray):
            self._arrays.append((container, container.copy()))
            return
        self._containers.append((container, _contents(container)))
        if isinstance(container, types.CellType):
            self._cells.append(self._containers[-1])
            return
        is_mapping = isinstance(container, dict | types.MappingProxyType)
        views = [container, container.values()] if is_mapping else [container]
        self._views += views
        self._lengths += map(len, views)
        self._members += chain.from_iterable(views)

    def add_name(self, space: Mapping[str, Any], name: str) -> None:
        self._names.append((space, name, space.get(name, _MISSING)))

    def holds(self) -> bool:
        for space, name, value in self._names:
            if space.get(name, _MISSING) is not value:
                return False
        if [*map(len, self._views)] != self._lengths:
            return False
        if not all(map(is_, chain.from_iterable(self._views), self._members)):
            return False
        return not self._changed(self._cells)

    def mentions(self, value: Any) -> bool:
        named = [each for space, _, held in self._names for each in (space, held)]
        held = [each for container, old in self._containers for each in (container, *old)]
        return any(value is each for each in (*named, *held))

    def restore(self) -> bool:
        """Put back what the containers held. It returns whether that was needed."""
        changed = self._changed(self._containers)
        for container, old in changed:
            if isinstance(container, types.CellType):
                container.cell_contents = old[0]
            elif isinstance(container, np.ndarray):
                np.copyto(container, old)
            elif isinstance(container, list):
                container[:] = old
            else:
                is_dict = isinstance(container, dict)
                container.clear()
                container.update(zip(old[::2], old[1::2], strict=True) if is_dict else old)
        return bool(changed)

    def _changed(self, containers: list[tuple[Any, Any]]) -> list[tuple[Any, Any]]:
        changed = [pair for pair in self._arrays if pair[0].tobytes() != pair[1].tobytes()]
        for container, old in containers:
            new = _contents(container)
            if len(new) != len(old) or not all(map(is_, new, old)):
                changed.append((container, old))
        return changed


class Reach:
    """It grows with each value and each name, and raises ``Impure`` at one that hides a state."""

    def __init__(self) -> None:
        self.snapshot = Snapshot()
        self._seen: dict[int, Any] = {}
        self._attributes = set(_EVERY_CALL)
        self._spaces: dict[int, tuple[Mapping[str, Any], bool]] = {}

    def add(self, value: Any) -> None:
        if isinstance(value, _CONSTANTS) or id(value) in self._seen:
            return
        self._seen[id(value)] = value
        kind: Any = type(value)
        if kind in _WRAPPERS:
            for name in _WRAPPERS[kind]:
                self.add(getattr(value, name))
        elif isinstance(value, types.FunctionType):  # its code is looked at if it is entered
            self._add_space(vars(value))
            for cell in value.__closure__ or ():
                self.snapshot.add(cell)
        elif isinstance(value, np.ndarray) and value.nbytes <= _LARGEST_ARRAY:
            self.snapshot.add(value)
            if value.dtype.hasobject:
                self._add_all(value.flat)
        elif isinstance(value, type) and _is_open(value):
            self._add_classes(value)
        elif _is_open(kind):
            self._add_object(value)
        elif not _is_pure_function(value):
            self._add_method(value)

    def add_global(self, space: Mapping[str, Any], name: str) -> None:
        self.snapshot.add_name(space, name)
        self.add(space.get(name))

    def add_attributes(self, names: Iterable[str]) -> None:
        """Code names these. They may be attributes of anything that it has reached, or will."""
        new = set(names) - self._attributes
        self._attributes |= new
        for space, may_hold_any in [*self._spaces.values()]:
            self._look_up(space, new, may_hold_any)

    def _add_all(self, values: Iterable[Any]) -> None:
        for value in [*values]:
            self.add(value)

    def _add_object(self, value: Any) -> None:
        kind = type(value)
        if isinstance(value, types.ModuleType):
            self._add_space(vars(value), may_hold_any=False)
            return
        if isinstance(value, list | dict | set):
            self.snapshot.add(value)
        if isinstance(value, tuple | list | dict | set | frozenset | types.MappingProxyType):
            self._add_all(_contents(value))
        self._add_classes(kind)
        self.add(getattr(value, "default_factory", None) if kind is defaultdict else None)
        if isinstance(value, nn.Module):
            self._add_all([value._modules, *hook_tables(value)[:2]])
            self.snapshot.add(value._parameters)
            self.snapshot.add(value._buffers)
        if kind.__dictoffset__:
            self.snapshot.add(vars(value))
            self._add_space(vars(value))
        for base in kind.__mro__:
            if "__slots__" in vars(base) and not _is_library(base):
                slots = [k for k, v in vars(base).items() if type(v) is types.MemberDescriptorType]
                self._add_all(getattr(value, name, None) for name in slots)

    def _add_classes(self, kind: type) -> None:
        for base in kind.__mro__:
            if base not in _OPEN_TYPES and not _is_library(base) and id(base) not in self._spaces:
                self._spaces[id(base)] = vars(base), True
                self._look_up(vars(base), self._attributes, True)

    def _add_space(self, space: Mapping[str, Any], may_hold_any: bool = True) -> None:
        self._spaces[id(space)] = space, may_hold_any
        self._look_up(space, self._attributes, may_hold_any)

    def _look_up(self, space: Mapping[str, Any], names: set[str], may_hold_any: bool) -> None:
        if may_hold_any and not names.isdisjoint(_ANY_NAME):
            every = {name for name in space if not name.startswith(("__", "_abc_"))}
            names = names | (every - BOOKKEEPING)
        for name in space.keys() & names:
            self.snapshot.add_name(space, name)
            if type(space[name]).__name__ not in _FIELDS:
                self.add(space[name])

    def _add_method(self, value: Any) -> None:
        """A method written in C is as open as the object that it belongs to."""
        owner = getattr(value, "__self__", None)
        if owner is None or isinstance(owner, types.ModuleType):
            name = getattr(value, "__name__", type(value).__name__)
            raise Impure(f"uses {name}, which may have side effects or draw random numbers")
        self.add(owner)


def _contents(container: Any) -> list[Any]:
    if isinstance(container, types.CellType):
        try:
            return [container.cell_contents]
        except ValueError:  # the variable has no value yet
            return []
    if isinstance(container, dict | types.MappingProxyType):
        return [*chain.from_iterable(container.items())]
    return [*container]


def _is_library(kind: type) -> bool:
    return str(kind.__module__).startswith(_LIBRARIES)


@functools.lru_cache(512)
def _is_open(kind: type) -> bool:
    """Whether it and its bases are written in Python, or hide nothing."""
    others = [base for base in kind.__mro__ if base not in _OPEN_TYPES and base is not Generic]
    for base in others:
        for member in vars(base).values():
            if isinstance(member, _C_METHODS) and _owner_of(member) is base:
                return False
    return True


def _owner_of(method: Any) -> Any:
    return getattr(method, "__objclass__", None) or method.__self__


def _is_pure_function(value: Any) -> bool:
    """For what is written in C. What torch's functions do shows in their calls."""
    if isinstance(value, type) and issubclass(value, (BaseException, *_CONSTANTS)):
        return True
    owner = getattr(value, "__objclass__", None)
    module = str(getattr(owner or value, "__module__", ""))
    name = getattr(value, "__name__", None)
    if name is None or not callable(value):
        return False
    if module == "builtins":
        return owner is not None or name in _PURE_BUILTINS
    if module == "numpy":
        return not name.startswith(_NUMPY_FILES)
    return module in _PURE_MODULES or module.partition(".")[0] == "torch"
