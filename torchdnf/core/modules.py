"""What can be known of any ``nn.Module``, and of any tree of tensors."""

from collections.abc import Callable, Iterable
from typing import Any, TypeVar

import numpy as np
import torch
from torch import Tensor, nn
from torch.utils._pytree import tree_leaves

Function = TypeVar("Function", bound=Callable[..., Any])

# The attributes that every module has. All others are a module's own settings.
BOOKKEEPING = frozenset(vars(nn.Module())) - {"training"}


def internal(method: Function) -> Function:
    """Marks what other parts of torchdnf call, and what is no part of the public API."""
    method.is_internal = True  # type: ignore[attr-defined]
    return method


def has_hooks(module: nn.Module) -> bool:
    """Whether skipping ``module(...)`` would skip something of the user's."""
    everywhere = torch.nn.modules.module
    return bool(
        module._forward_hooks
        or module._forward_pre_hooks
        or module._backward_hooks
        or module._backward_pre_hooks
        or everywhere._global_forward_hooks
        or everywhere._global_forward_pre_hooks
    )


def tensors(*trees: object) -> list[Tensor]:
    found: list[Tensor] = []
    for tree in trees:
        if isinstance(tree, Tensor):
            found.append(tree)
        elif isinstance(tree, tuple | list):
            found += tensors(*tree)
        elif not (tree is None or isinstance(tree, int | float | str)):
            found += [leaf for leaf in tree_leaves(tree) if isinstance(leaf, Tensor)]
    return found


def with_leaves(tree: Any, leaves: Iterable[Any]) -> Any:
    """Nested tuples and lists, with others in place of their tensors or arrays.

    torch's pytrees do the same, ten times as slowly.
    """
    given = iter(leaves)

    def rebuilt(node: Any) -> Any:
        if isinstance(node, tuple | list):
            parts = [rebuilt(part) for part in node]
            return type(node)(*parts) if hasattr(node, "_fields") else parts
        return next(given) if isinstance(node, np.ndarray | Tensor) else node

    return rebuilt(tree)
