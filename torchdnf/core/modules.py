"""What can be known of any ``nn.Module``, and of any tree of tensors."""

import functools
from collections.abc import Callable
from typing import Any, TypeVar, cast

import torch
from torch import Tensor, nn
from torch.fx import Proxy

from torchdnf.core.dtypes import HALF
from torchdnf.core.internals import tree_leaves

Function = TypeVar("Function", bound=Callable[..., Any])
Module = TypeVar("Module", bound=nn.Module)

# The attributes that every module has. All others are a module's own settings.
BOOKKEEPING = frozenset(vars(nn.Module())) - {"training"}
COMPILES = torch.__version__ >= "2.14"
_OUR_FORWARDS: set[Callable[..., Any]] = set()


def internal(method: Function) -> Function:
    """Marks what other parts of torchdnf call, and what is no part of the public API."""
    method.is_internal = True  # type: ignore[attr-defined]
    return method


def one_node(forward: Function) -> Function:
    """To ``torch.fx`` the module is a leaf, as those of ``torch.nn`` are.

    So it is to the ``torch.compile`` of an older torch, which misreads a NamedTuple's properties.
    """

    @functools.wraps(forward)
    def call(self: nn.Module, *args: Any, **kwargs: Any) -> Any:
        for given in (*args, *kwargs.values()):
            if isinstance(given, Proxy):
                tracer: Any = given.tracer
                return tracer.create_proxy("call_module", tracer.path_of_module(self), args, kwargs)
        if not COMPILES and torch.compiler.is_dynamo_compiling():
            return torch.compiler.disable(forward)(self, *args, **kwargs)
        return forward(self, *args, **kwargs)

    _OUR_FORWARDS.add(call)
    return cast(Function, call)


def has_own_forward(module: nn.Module) -> bool:
    """Whether a subclass or a patch has replaced the ``forward`` that one of our classes has."""
    return type(module).forward not in _OUR_FORWARDS or "forward" in vars(module)


def shallow_copy(module: Module) -> Module:
    """A copy of it and of each of its parts. They share all other attributes with the originals."""
    other = object.__new__(type(module))  # ``copy.copy`` refuses a parametrized module
    vars(other).update(vars(module) | {"_compiled_call_impl": None})
    parts = module._modules.items()
    other._modules = {name: part if part is None else shallow_copy(part) for name, part in parts}
    return other


def own_tensors(module: nn.Module) -> list[Tensor]:
    return [*module.parameters(), *module.buffers()]


def in_kind(output: Tensor, x: object, module: nn.Module) -> Tensor:
    """Work is done in float32, but a half-precision module answers such an input in kind."""
    if not isinstance(x, Tensor) or x.dtype not in HALF:
        return output
    if next(module.parameters(), x).dtype != x.dtype:
        return output
    return output.clamp(min=torch.finfo(x.dtype).min).to(x.dtype)


def tensors(*trees: object) -> list[Tensor]:
    found: list[Tensor] = []
    for tree in trees:
        if isinstance(tree, Tensor):
            found.append(tree)
        elif isinstance(tree, (tuple, list)):
            found += tensors(*tree)
        elif type(tree) is dict:
            found += tensors(*tree.values())
        elif not (tree is None or isinstance(tree, int | float | str)):
            found += [leaf for leaf in tree_leaves(tree) if isinstance(leaf, Tensor)]
    return found


def replaced(tree: Any, others: dict[int, Any]) -> Any:
    """Nested tuples, lists and dicts, where each leaf whose id is a key gives way to its value."""
    kind = type(tree)
    if kind is dict:
        return {key: replaced(part, others) for key, part in tree.items()}
    if not isinstance(tree, (tuple, list)):
        return others.get(id(tree), tree)
    parts = [replaced(part, others) for part in tree]
    return kind(*parts) if hasattr(tree, "_fields") else kind(parts)
