"""Finds equations with side effects, which one recording cannot stand for.

A traced equation is called once for a whole rollout. One that counts its calls, keeps what it is
given or draws random numbers has to be called in every step. It must not even be traced, since that
would be one call too many. So its code is read first. ``trace`` catches what that misses.
"""

import dis
import functools
import inspect
from types import CodeType, FunctionType, MethodType
from typing import Any

from torch import nn

_LIBRARIES = ("torch.", "torchdnf.")  # what their code does to tensors shows in the trace
_MUTATORS = frozenset(["append", "appendleft", "extend", "insert", "pop", "setdefault", "update"])
_SOURCES = frozenset(["random", "next"])


def has_side_effects(*callables: Any) -> bool:
    """Whether these, or any function or module that they name, store anything lasting."""
    found = _functions_in(callables)
    for function in found:  # which grows meanwhile
        if str(function.__module__).startswith(_LIBRARIES):
            continue
        codes = [function.__code__]
        for code in codes:  # and so does this, with the lambdas and comprehensions inside
            codes += [each for each in code.co_consts if isinstance(each, CodeType)]
        if any(_stores(code, function.__code__.co_freevars) for code in codes):
            return True
        named = [_named(function, name) for code in codes for name in code.co_names]
        named += inspect.getclosurevars(function).nonlocals.values()
        found += [each for each in _functions_in(named) if each not in found]
    return False


def _named(function: Any, name: str) -> Any:
    """What this name may mean in the function: an attribute of its ``self``, or a global."""
    owner = getattr(function, "__self__", None)
    value = inspect.getattr_static(owner, name, None)
    if isinstance(value, property):
        value = value.fget
    if isinstance(value, FunctionType):
        return MethodType(value, owner)
    return [value, getattr(owner, "_modules", {}).get(name), function.__globals__.get(name)]


def _functions_in(value: Any, depth: int = 6) -> list[Any]:
    """The Python functions that would run if it, or something that it holds, were called."""
    if isinstance(getattr(value, "__func__", value), FunctionType):
        return [value]
    if isinstance(value, nn.Module):
        value = [(part.forward, vars(part).get("function")) for part in value.modules()]
    elif isinstance(value, functools.partial):
        value = [value.func]
    elif isinstance(value, dict):
        value = [*value.values()]
    elif callable(value) and not isinstance(value, type):
        value = [value.__call__]
    if depth == 0 or not isinstance(value, list | tuple):
        return []
    return [function for each in value for function in _functions_in(each, depth - 1)]


@functools.lru_cache(256)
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
