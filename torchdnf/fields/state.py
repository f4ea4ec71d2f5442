"""State is explicit: a tree of tensors that is passed in and returned."""

from typing import NamedTuple, TypeVar, cast

import torch
from torch import Tensor

from torchdnf.core.dtypes import promoted
from torchdnf.core.internals import register_namedtuple, tree_map_only

Tree = TypeVar("Tree")
Kind = TypeVar("Kind", bound=type)


def exportable(kind: Kind) -> Kind:
    """Lets a plain ``torch.load`` open it, and gives it the lasting name that exporting needs."""
    torch.serialization.add_safe_globals([kind])
    register_namedtuple(kind, serialized_type_name=f"torchdnf.{kind.__name__}")
    return kind


@exportable
class FieldState(NamedTuple):
    """The potential of each unit, ``(B, C, *space)``."""

    u: Tensor


def detach(state: Tree) -> Tree:
    """The same state without its graph, to carry from one chunk of a stream to the next."""
    return cast(Tree, tree_map_only(Tensor, Tensor.detach, state))


def state_dtype(x: Tensor, parameter: Tensor) -> torch.dtype:
    # In half precision small steps round away, and a field stalls short of its fixed point.
    return promoted(promoted(x.dtype, parameter.dtype))
