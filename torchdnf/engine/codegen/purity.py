"""Finds equations with side effects, which one recording cannot stand for.

A traced equation is called once for a whole rollout. One that counts its calls, keeps what it is
given or draws random numbers has to be called in every step. It must not even be traced, since that
would be one call too many. So its code is read first. ``trace`` catches what that misses.
"""

import dis
import functools
import inspect
from collections.abc import Callable
from types import CodeType, FunctionType
from typing import Any

import torch

_MUTATORS = frozenset(["append", "appendleft", "extend", "insert", "pop", "setdefault", "update"])
_SOURCES = frozenset(["random", "next"])


def has_side_effects(function: Callable[..., Any]) -> bool:
    """Whether it, or a method or function that it names, stores anything outside itself."""
    owner: Any = type(getattr(function, "__self__", None))
    return _reaches_a_side_effect(getattr(function, "__func__", function), owner)


@functools.lru_cache(256)
def _reaches_a_side_effect(function: Any, owner: type) -> bool:
    found = [function]
    for each in found:  # which grows meanwhile
        if not isinstance(each, FunctionType) or str(each.__module__).startswith("torch."):
            continue
        if _stores(each.__code__, each.__code__.co_freevars):
            return True
        for name in each.__code__.co_names:
            named = inspect.getattr_static(owner, name, None) or each.__globals__.get(name)
            named = named.fget if isinstance(named, property) else named
            if isinstance(named, FunctionType) and named not in found:
                found.append(named)
    return False


def _stores(code: CodeType, outer: tuple[str, ...]) -> bool:
    """``outer`` are the variables that belong to a function round this one."""
    earlier = before = ""  # the last two instructions
    for instruction in dis.get_instructions(code):
        kind, name = instruction.opname, instruction.argval
        if kind in ("STORE_ATTR", "STORE_GLOBAL") or (kind == "STORE_DEREF" and name in outer):
            return True
        if kind in ("LOAD_GLOBAL", "LOAD_ATTR", "LOAD_METHOD") and name in _SOURCES:
            return True
        is_method = kind in ("LOAD_ATTR", "LOAD_METHOD")
        if is_method and name in _MUTATORS and not before.startswith("LOAD_FAST"):
            return True
        # This is ``container[key] = value`` with a container that is not local, or ``+=`` on one.
        if kind == "STORE_SUBSCR" and not earlier.startswith("LOAD_FAST"):
            return True
        earlier, before = before, kind
    return False


@functools.cache
def draws_or_writes(name: str) -> bool:
    """Whether torch's function of this name is random, or changes a tensor in place."""
    if name == "__setitem__" or name.endswith("_") != name.endswith("__"):
        return True
    packet = getattr(torch.ops.aten, name, None) if not name.startswith("__") else None
    overloads = [getattr(packet, each) for each in packet.overloads()] if packet else []
    seeded = any(torch.Tag.nondeterministic_seeded in each.tags for each in overloads)
    return seeded or "dropout" in name or name in ("gumbel_softmax", "batch_norm")
