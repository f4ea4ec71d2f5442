"""Which modules read nothing but their own attributes.

The engine skips work, such as tracing, for a module that has not changed since the last call. That
is sound only if its code reads nothing else: no global, no closure, no outside object. A class
declares this with ``self_contained``. The declaration does not pass to a subclass that adds code,
and it lapses when a method is replaced, on the class or on an instance.
"""

import functools
import inspect
import weakref
from numbers import Number
from types import CodeType, FunctionType
from typing import Any, TypeVar

from torch import nn

from torchdnf.core.modules import BOOKKEEPING
from torchdnf.core.resetting import FIRST

Kind = TypeVar("Kind", bound=type)
_declared: dict[type, dict[str, Any]] = {}
_copies: weakref.WeakKeyDictionary[type, dict[str, Any]] = weakref.WeakKeyDictionary()
# Python itself adds some of these to a class later on.
_INERT = frozenset(["__module__", "__doc__", "__init__", "__annotations__", "__slotnames__"])
_INERT |= {"__firstlineno__", "__static_attributes__", "__annotate_func__", "__annotations_cache__"}


def self_contained(kind: Kind) -> Kind:
    """Declare that the methods of this class, and of its bases, read only the module itself."""
    for base in kind.__mro__:
        _declared.setdefault(base, _code_of(base))
    return kind


def is_declared(kind: type) -> bool:
    return kind in _declared


def is_replaced(module: nn.Module, name: str) -> bool:
    """Whether a method is another than the one that a self-contained class declared."""
    owner = next(kind for kind in type(module).__mro__ if name in vars(kind))
    return name in vars(module) or vars(owner)[name] is not _declared.get(owner, {}).get(name)


def is_self_contained(module: nn.Module) -> bool:
    for kind in classes_of(module):
        code = _code_of(kind)
        declared = _declared.get(kind, {})
        if code.keys() != declared.keys() or any(code[name] is not declared[name] for name in code):
            return False
    return all(map(_is_plain, settings_of(module).values()))


def overridden(module: nn.Module) -> set[str]:
    """The names that its declared classes use, and for which it has code or objects of its own."""
    names = {name for name, value in settings_of(module).items() if not _is_plain(value)}
    for kind in classes_of(module):
        declared = _declared.get(kind, {})
        names |= {name for name, code in _code_of(kind).items() if code is not declared.get(name)}
    return names & _names_used_by(type(module))


def classes_of(module: nn.Module) -> list[type]:
    return [kind for kind in type(module).__mro__ if kind not in (nn.Module, object)]


def copy_of_settings(module: nn.Module) -> dict[str, Any]:
    """Equal to these entries of ``vars(module)`` until one is changed, in place or not.

    Attributes that only the user's own code reads are left out, since that code runs in each call.
    """
    settings = settings_of(module)
    if not is_self_contained(module):
        used = _names_used_by(type(module))
        settings = {name: value for name, value in settings.items() if name in used}
    own = {name: vars(module)[name] for name in ("_parameters", "_buffers", "_modules")}
    return own | {name: _copied(value) for name, value in settings.items()}


def copy_of_class(kind: type) -> dict[str, Any]:
    """All who ask share one copy, so that it stays in the processor's cache."""
    if _copies.get(kind) != vars(kind):
        _copies[kind] = dict(vars(kind))
    return _copies[kind]


def _names_used_by(kind: type) -> frozenset[str]:
    """Every name that its declared bases define, or that their code mentions."""
    bases = [base for base in kind.__mro__ if base in _declared and base not in (nn.Module, object)]
    return _names_in(*bases)


@functools.cache
def _names_in(*kinds: type) -> frozenset[str]:
    names = {name for kind in kinds for name in _declared[kind]}
    members = [member for kind in kinds for member in _declared[kind].values()]
    functions = [inspect.unwrap(getattr(member, "fget", member)) for member in members]
    codes = [each.__code__ for each in functions if isinstance(each, FunctionType)]
    for code in codes:  # which grows meanwhile, by the lambdas and comprehensions inside
        names.update(code.co_names)
        codes += [each for each in code.co_consts if isinstance(each, CodeType)]
    return frozenset(names)


def _code_of(kind: type) -> dict[str, Any]:
    return {name: value for name, value in vars(kind).items() if name not in _INERT}


def settings_of(module: nn.Module) -> dict[str, Any]:
    return {k: v for k, v in vars(module).items() if k not in BOOKKEEPING and k != FIRST}


def _is_plain(value: Any) -> bool:
    if isinstance(value, tuple | list | dict):
        return all(map(_is_plain, value.values() if isinstance(value, dict) else value))
    return value is None or isinstance(value, str | Number)


def _copied(value: Any) -> Any:
    if isinstance(value, dict):
        return {key: _copied(each) for key, each in value.items()}
    return [*map(_copied, value)] if isinstance(value, list) else value


for _kind in (nn.ModuleList, nn.Identity, nn.ReLU, nn.Sigmoid, nn.Tanh, nn.Hardtanh, nn.Softplus):
    self_contained(_kind)
