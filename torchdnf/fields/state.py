"""State is explicit: a tree of tensors that is passed in and returned."""

from typing import NamedTuple, TypeVar, cast

from torch import Tensor
from torch.utils._pytree import tree_leaves, tree_map_only

Tree = TypeVar("Tree")


class FieldState(NamedTuple):
    """The potential of each unit, ``(B, C, *space)``."""

    u: Tensor


def detach(state: Tree) -> Tree:
    """The same state without its graph, to carry from one chunk of a stream to the next."""
    return cast(Tree, tree_map_only(Tensor, Tensor.detach, state))


def tensors(*trees: object) -> list[Tensor]:
    return [leaf for leaf in tree_leaves(trees) if isinstance(leaf, Tensor)]
