"""The Bayes filter as a graph, so that the kernels of a traced equation run it too."""

import functools
import math
import operator
from collections.abc import Iterable, Sequence
from typing import NamedTuple

import torch

from torchdnf.core.grid import Grid
from torchdnf.core.weights import Separable, Weights
from torchdnf.engine.codegen.graph import Node
from torchdnf.engine.codegen.lower import repeated
from torchdnf.engine.codegen.recording import Operand
from torchdnf.engine.spec import Filter

_FAINTEST = math.log(torch.finfo(torch.float32).tiny) / 2  # as in torch's step


class GpuFilterStructure(NamedTuple):
    """All of a filter but its numbers."""

    sublayers: int
    variant: str
    lowest: float
    afferent: None = None

    def kernels(self) -> list[str]:
        return [f"sublayer {k}" for k in range(self.sublayers)]


def described(
    model: Filter, grid: Grid
) -> tuple[GpuFilterStructure, list[Operand], dict[str, Weights]]:
    """Its structure, its operands, and the kernel of each sublayer."""
    channels, count = model.table.shape[:2]
    ones = [1] * grid.ndim
    operands = [
        Operand(model.table, (1, 1, channels, count * count, *ones)),
        Operand(model.floor, (1, 1, channels, 1, *ones)),
    ]
    if model.scale is not None:
        operands.append(Operand(model.scale, (1, 1, *model.scale.shape)))
    one = model.table.new_ones(1)
    by_sublayer = [each.unbind(1) for each in model.profiles]
    kernels = [Weights((Separable(one, own),)) for own in zip(*by_sublayer, strict=True)]
    structure = GpuFilterStructure(count, model.variant, model.lowest)
    return structure, operands, dict(zip(structure.kernels(), kernels, strict=True))


class LoweredFilter:
    """As ``codegen.lower.Lowered``."""

    def __init__(
        self,
        structure: GpuFilterStructure,
        state: Sequence[Node],
        drive: list[Node],
        operands: Sequence[list[Node]],
    ) -> None:
        count = structure.sublayers
        table, (floor,), *scales = operands

        def mixed(p: list[Node]) -> list[Node]:
            rows = [table[k * count : (k + 1) * count] for k in range(count)]
            return [_sum(map(operator.mul, row, p)) for row in rows]

        def scaled(p: list[Node]) -> list[Node]:
            return [*map(operator.mul, scales[0], p)] if scales else p

        def spread(p: list[Node]) -> list[Node]:
            pairs = zip(p, structure.kernels(), strict=True)
            return [layer.call("lateral", setting=name) for layer, name in pairs]

        log_p = list(state)
        if structure.variant == "unnormalized":
            mass = _sum(u.call("exp") for u in state).call("sum").call("log")
            log_p = [u - mass for u in state]
        p = [_at_least(u, _FAINTEST).call("exp") for u in log_p]
        is_transposed = structure.variant == "transposed"
        predicted = scaled(spread(mixed(p))) if is_transposed else mixed(spread(scaled(p)))
        top = _highest(drive).call("amax")
        evidence = repeated([_at_least(x - top, structure.lowest) for x in drive], count)
        pairs = [(prior + floor, x) for prior, x in zip(predicted, evidence, strict=True)]
        self.new = [prior.call("log") + x for prior, x in pairs]
        if structure.variant != "unnormalized":
            # The evidence peaks at 0, so the floor keeps this sum above 0.
            total = _sum(prior * x.call("exp") for prior, x in pairs).call("sum").call("log")
            self.new = [layer - total for layer in self.new]
        peak = _highest(state)
        self.output = peak + _sum((u - peak).call("exp") for u in state).call("log")


def _sum(terms: Iterable[Node]) -> Node:
    return functools.reduce(operator.add, terms)


def _at_least(node: Node, lowest: float | Node) -> Node:
    return node.call("maximum", lowest, setting=1)


def _highest(layers: Sequence[Node]) -> Node:
    return functools.reduce(_at_least, layers).call("detach")
