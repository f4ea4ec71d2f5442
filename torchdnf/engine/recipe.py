"""Computes tensors again from a log of the calls that made them.

A *leaf* is a tensor that the calls were given, such as a parameter. A tensor that depends on no
leaf is a *constant*, and is kept as it is. All others are *made*. They hold the values of the first
run, and serve only as names for what a ``Recipe`` computes from the leaves as they are now.
"""

from collections.abc import Iterable, Sequence
from typing import Any, NamedTuple

import torch
from torch import Tensor

from torchdnf.core.backends import full_precision
from torchdnf.core.modules import replaced, tensors
from torchdnf.engine.log import Call

_RESHAPES = frozenset(["view", "reshape", "flatten", "squeeze", "unsqueeze"])


class Origin(NamedTuple):
    """A tensor as ``factor * base``, or ``factor * exp(base)``, perhaps in another shape."""

    base: Tensor
    factor: float = 1.0
    is_log: bool = False


class History:
    """How each tensor came about. One that the calls do not know counts as a leaf."""

    def __init__(self, calls: Iterable[Call] = ()) -> None:
        self.calls: list[Call] = []  # those that depend on a leaf
        self.leaves: dict[int, Tensor] = {}
        self._constants: dict[int, Tensor] = {}
        self._makers: dict[int, int] = {}  # from the id of a made tensor to its call's place
        for call in calls:
            given = tensors(call.args, call.kwargs)
            self.leaves |= {id(tensor): tensor for tensor in given if self.is_leaf(tensor)}
            new = [t for t in tensors(call.result) if self.is_leaf(t) and id(t) not in self.leaves]
            if all(id(tensor) in self._constants for tensor in given):
                self._constants |= {id(tensor): tensor for tensor in new}
            else:
                self._makers |= dict.fromkeys(map(id, new), len(self.calls))
                self.calls.append(call)

    def is_leaf(self, tensor: Tensor) -> bool:
        return id(tensor) not in self._makers and id(tensor) not in self._constants

    def is_made(self, tensor: Tensor) -> bool:
        return id(tensor) in self._makers

    def is_rectified(self, tensor: Tensor) -> bool:
        """Whether it comes from a ``relu``, so that no gradient passes where it is zero."""
        return self.is_made(tensor) and self.calls[self._makers[id(tensor)]].name == "relu"

    def made(self) -> list[Tensor]:
        return [t for call in self.calls for t in tensors(call.result) if self.is_made(t)]

    def recipe(self, wanted: Sequence[Tensor]) -> "Recipe":
        """One with only the calls that these tensors need."""
        places: set[int] = set()
        leaves: dict[int, Tensor] = {}
        waiting = list(wanted)
        for tensor in waiting:  # which grows meanwhile
            place = self._makers.get(id(tensor))
            if self.is_leaf(tensor):
                leaves[id(tensor)] = tensor
            elif place is not None and place not in places:
                places.add(place)
                waiting += tensors(self.calls[place].args, self.calls[place].kwargs)
        return Recipe([*leaves.values()], [self.calls[place] for place in sorted(places)], wanted)

    def evaluated(self, tree: Any, others: dict[int, Tensor] | None = None) -> Any:
        """The tree with today's values. ``others`` stand in for the leaves with their ids."""
        wanted = tensors(tree)
        recipe = self.recipe(wanted)
        found = recipe.run(replaced(recipe.leaves, others or {}))
        return replaced(tree, dict(zip(map(id, wanted), found, strict=True)))

    def origin(self, tensor: Tensor) -> Origin:
        """Follow it back through the calls that are quicker to make without torch."""
        factor = 1.0
        is_log = False
        while self.is_made(tensor) and tensor.dtype in (torch.float32, torch.float64):
            call = self.calls[self._makers[id(tensor)]]
            if call.kwargs or not isinstance(call.args[0], Tensor):
                break
            source, *rest = call.args
            is_alike = (source.dtype, source.numel()) == (tensor.dtype, tensor.numel())
            if not is_alike or source.requires_grad != tensor.requires_grad or tensors(rest):
                break
            if call.name in _RESHAPES or (call.name == "__getitem__" and _adds_axes(rest[0])):
                pass
            elif call.name == "exp" and not is_log:
                is_log = True
            elif call.name == "neg" and not is_log:
                factor = -factor
            elif call.name == "mul" and not is_log:
                factor *= float(rest[0])
            else:
                break
            tensor = source
        return Origin(tensor, factor, is_log)


class _Slot(int):
    """The place of a tensor among the leaves and the results of the calls so far."""


class Recipe:
    """Some calls, from ``leaves`` to the ``wanted`` tensors. It keeps none that they made."""

    def __init__(self, leaves: list[Tensor], calls: list[Call], wanted: Sequence[Tensor]) -> None:
        self.leaves = leaves
        self._device = next(
            (leaf.device for leaf in leaves if not leaf.is_cpu), torch.device("cpu")
        )
        self._steps: list[tuple[Any, Any, Any]] = []
        slots = {id(leaf): _Slot(place) for place, leaf in enumerate(leaves)}
        count = len(leaves)
        for call in calls:
            function = call.function if call.with_gradient else _Detached(call.function)
            args, kwargs = replaced((call.args, call.kwargs), slots)
            self._steps.append((function, args, kwargs))
            for tensor in tensors(call.result):
                slots.setdefault(id(tensor), _Slot(count))
                count += 1
        self._wanted = replaced(list(wanted), slots)

    def run(self, leaves: Sequence[Tensor]) -> list[Tensor]:
        """In torch, so autograd follows. ``leaves`` are its own, or others like them."""
        if self._steps and torch.is_autocast_enabled(self._device.type):
            with full_precision(self._device):
                return self.run(leaves)
        slots = list(leaves)
        for function, args, kwargs in self._steps:
            result = function(*_filled(args, slots), **(kwargs and _filled(kwargs, slots)))
            slots += [result] if type(result) is Tensor else tensors(result)
        return _filled(self._wanted, slots)


class _Detached(NamedTuple):
    """A function that was called under ``no_grad``."""

    function: Any

    def __call__(self, *args: Any, **kwargs: Any) -> Any:
        if not torch.is_grad_enabled():
            return self.function(*args, **kwargs)
        with torch.no_grad():
            return self.function(*args, **kwargs)


def _filled(tree: Any, slots: list[Tensor]) -> Any:
    kind = type(tree)
    if kind is _Slot:
        return slots[tree]
    if kind is tuple or kind is list:
        return kind([slots[part] if type(part) is _Slot else _filled(part, slots) for part in tree])
    if kind is dict:
        return {key: _filled(part, slots) for key, part in tree.items()}
    return tree


def _adds_axes(index: Any) -> bool:
    parts = index if isinstance(index, tuple) else (index,)
    return all(part is None or part is Ellipsis or part == slice(None) for part in parts)
