"""Computes a graph in torch, node by node, so that autograd can differentiate it again."""

from collections.abc import Callable, Sequence
from typing import Any

import torch
from torch import Tensor

from torchdnf.engine.codegen.graph import REDUCTIONS, Node, ancestors
from torchdnf.engine.codegen.ops import OPS


def evaluate(
    roots: Sequence[Node],
    read: Callable[[Any], Tensor],
    lateral: Callable[[Tensor, str], Tensor],
    like: Tensor,
) -> list[Tensor]:
    """Each root as a ``(B, C, *space)`` tensor ``like`` this one. ``read`` gives the inputs."""
    values: dict[Node, Tensor] = {}
    space = tuple(range(2, like.ndim))
    for node in ancestors(roots):
        args = [values[arg] for arg in node.args]
        if node.op == "input":
            values[node] = read(node.setting)
        elif node.op == "constant":
            values[node] = like.new_full((), node.setting)
        elif node.op == "lateral":
            values[node] = lateral(args[0].expand_as(like), node.setting)
        elif node.op in REDUCTIONS:
            values[node] = getattr(args[0].expand_as(like), node.op)(space, keepdim=True)
        else:
            settings = [] if node.setting is None else [node.setting]
            values[node] = OPS[node.op].in_torch(*args, *settings)
    return [values[root].expand_as(like) for root in roots]


def gradients_of(
    results: Sequence[Tensor],
    of_results: Sequence[Tensor | None],
    inputs: Sequence[Tensor],
    wanted: Sequence[bool],
    again: bool,
) -> list[Tensor | None]:
    """One for each input, as a node's ``backward`` returns them. ``again`` keeps their graph."""
    pairs = zip(results, of_results, strict=True)
    used = [(result, g) for result, g in pairs if g is not None and result.requires_grad]
    chosen = [each for each, want in zip(inputs, wanted, strict=True) if want]
    if not used:
        return [None] * len(inputs)
    outputs, given = zip(*used, strict=True)
    found = iter(torch.autograd.grad(outputs, chosen, given, create_graph=again, allow_unused=True))
    return [next(found) if want else None for want in wanted]
