"""Reverse-mode differentiation of a graph. The result is more nodes of the same graph.

The *adjoint* of a node is the gradient of the loss with respect to it.
"""

import functools
import operator
from collections.abc import Collection, Iterable

from torchdnf.engine.codegen.graph import Node, ancestors
from torchdnf.engine.codegen.ops import OPS


def adjoints(
    seeds: list[tuple[Node, Node]], wanted: Iterable[Node], optional: Collection[Node] = ()
) -> tuple[dict[Node, Node], list[Node]]:
    """From some nodes with their adjoints to the adjoints of the ``wanted`` inputs.

    An input that the seeds do not depend on is left out. The second result lists the
    ``lateral_back`` nodes, which must run for the taps' sake even if nothing reads them.

    torch computes the ``optional`` nodes only in some steps. In the others their adjoint is zero,
    and they pass on zero even where their slope is not finite.
    """
    nodes = ancestors(node for node, _ in seeds)
    needed = set(wanted)
    for node in nodes:
        if node.op == "lateral" or any(arg in needed for arg in node.args):
            needed.add(node)
    terms: dict[Node, list[Node]] = {}
    for node, adjoint in seeds:
        terms.setdefault(node, []).append(adjoint if node.is_plane else total(adjoint))

    found: dict[Node, Node] = {}
    laterals: list[Node] = []
    for node in reversed(nodes):
        if node not in terms or node not in needed:
            continue
        adjoint = functools.reduce(operator.add, terms[node])
        if node.op == "input":
            found[node] = adjoint
            continue
        passed = _passed_on(node, adjoint)
        if node.op == "lateral":
            laterals += passed
        for arg, term in zip(node.args, passed, strict=False):
            if term is not None and arg in needed:
                if node in optional:
                    term = adjoint.equals(0).choose(0, term)
                is_spread = node.is_plane and not arg.is_plane
                terms.setdefault(arg, []).append(total(term) if is_spread else term)
    return found, laterals


def _passed_on(node: Node, adjoint: Node) -> tuple[Node, ...]:
    if node.op == "lateral":
        return (adjoint.call("lateral_back", *node.args, setting=node.setting),)
    if node.op == "sum":
        return (adjoint,)
    if node.op == "amax":  # as in torch, units that tie share the gradient
        is_top = node.args[0].equals(node)
        return (is_top.choose(adjoint / is_top.call("sum"), 0),)
    derivative = OPS[node.op].derivative
    return () if derivative is None else derivative(adjoint, node, *node.args)


def total(node: Node) -> Node:
    """The sum over the units. Factors that they share are taken out, which saves work in each."""
    if node.op == "neg":
        return -total(node.args[0])
    if node.op in ("mul", "div") and node.is_plane and not node.args[1].is_plane:
        return total(node.args[0]).call(node.op, node.args[1])
    return node.call("sum")
