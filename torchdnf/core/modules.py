"""What can be known of any ``nn.Module``, and of any tree of tensors."""

import functools
from collections.abc import Callable, Hashable, Iterable
from typing import Any, TypeVar, cast

import torch
from torch import Tensor, nn
from torch.fx import Proxy

from torchdnf.core.dtypes import HALF
from torchdnf.core.internals import tree_leaves

Function = TypeVar("Function", bound=Callable[..., Any])

# The attributes that every module has. All others are a module's own settings.
BOOKKEEPING = frozenset(vars(nn.Module())) - {"training"}
COMPILES = torch.__version__ >= "2.14"
_SIMPLE = frozenset([bool, int, float, str, type(None)])  # asking if one is a Tensor is slow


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

    return cast(Function, call)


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
        elif not (tree is None or isinstance(tree, int | float | str)):
            found += [leaf for leaf in tree_leaves(tree) if isinstance(leaf, Tensor)]
    return found


def flatten(tree: Any) -> tuple[list[Tensor], tuple[Hashable, ...]]:
    """The distinct tensors of nested tuples and lists, and all else about them but their values.

    torch's pytrees do much the same, ten times as slowly.
    """
    leaves: list[Tensor] = []
    places: dict[int, int] = {}
    outline, nodes = list[Hashable](), [tree]
    for node in nodes:  # which grows meanwhile
        if isinstance(node, (tuple, list)):
            outline.append((len(node),))
            nodes += node
        elif type(node) in _SIMPLE or not isinstance(node, Tensor):
            outline.append(node)
        else:
            if (place := places.setdefault(id(node), len(leaves))) == len(leaves):
                leaves.append(node)
            outline.append((place, node.shape))
    return leaves, tuple(outline)


def replaced(tree: Any, old: Iterable[Any], new: Iterable[Any]) -> Any:
    """Nested tuples and lists, with other leaves."""
    others = dict(zip(map(id, old), new, strict=True))

    def rebuilt(node: Any) -> Any:
        if isinstance(node, (tuple, list)):
            parts = [rebuilt(part) for part in node]
            return type(node)(*parts) if hasattr(node, "_fields") else parts
        return others.get(id(node), node)

    return rebuilt(tree)
