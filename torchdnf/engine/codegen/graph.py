"""The expression graph of one field's step, which every emitter reads.

A node is a *plane*, with a value for each unit, or a *number*, which all units share. Besides the
operations in ``ops``, a graph has these:

- ``input``, whose setting is a name and an index, such as ``("state", 0)``, and ``constant``;
- ``sum`` and ``amax``, from a plane to a number;
- ``lateral``, which applies the taps of the kernel that its setting names;
- ``lateral_back``, from the adjoint of such a sum and its source to the adjoint of the source. It
  also adds up the gradient of the taps.
"""

from collections.abc import Callable, Iterable
from typing import Any

from torchdnf.engine.codegen.ops import Expression

REDUCTIONS = ("sum", "amax")
LATERALS = ("lateral", "lateral_back")
# These need the whole of a plane, so a pass over the units ends before each.
BARRIERS = frozenset(REDUCTIONS + LATERALS)


class Node(Expression):
    __slots__ = ("args", "graph", "is_plane", "op", "order", "setting")

    def __init__(
        self, graph: "Graph", op: str, args: tuple["Node", ...], setting: Any, is_plane: bool
    ) -> None:
        self.graph = graph
        self.op = op
        self.args = args
        self.setting = setting
        self.is_plane = is_plane
        self.order = len(graph.nodes)  # after all its arguments

    def apply(self, op: str, *args: Any, setting: Any = None) -> "Node":
        return self.graph.apply(op, args, setting)

    def as_plane(self) -> "Node":
        return self if self.is_plane else self.call("spread")


class Graph:
    """Makes nodes. Equal expressions are one node, so nothing is computed twice."""

    def __init__(self) -> None:
        self.nodes: dict[tuple[Any, ...], Node] = {}

    def input(self, name: str, index: int = 0, is_plane: bool = True) -> Node:
        return self._node("input", (), (name, index), is_plane)

    def apply(self, op: str, given: Iterable[Any], setting: Any = None) -> Node:
        args = tuple(a if isinstance(a, Node) else self._constant(a) for a in given)
        if op in BARRIERS:
            return self._node(op, tuple(arg.as_plane() for arg in args), setting, op in LATERALS)
        if op in ("add", "mul"):
            args = tuple(sorted(args, key=lambda arg: (not arg.is_plane, arg.order)))
        return self._node(op, args, setting, op == "spread" or any(arg.is_plane for arg in args))

    def _constant(self, value: float) -> Node:
        return self._node("constant", (), float(value), False)

    def _node(self, op: str, args: tuple[Node, ...], setting: Any, is_plane: bool) -> Node:
        if (key := (op, args, setting)) not in self.nodes:
            self.nodes[key] = Node(self, op, args, setting, is_plane)
        return self.nodes[key]


def ancestors(roots: Iterable[Node], stop: Callable[[Node], bool] | None = None) -> list[Node]:
    """The roots and all that they read, each after its arguments, as far as ``stop``."""
    found = set[Node]()
    waiting = list(roots)
    while waiting:
        if (node := waiting.pop()) not in found:
            found.add(node)
            if stop is None or not stop(node):
                waiting += node.args
    return sorted(found, key=lambda node: node.order)


def substituted(roots: list[Node], replacements: dict[Node, Node]) -> list[Node]:
    """The same expressions, with other nodes in the place of some."""
    new = dict(replacements)
    for node in ancestors(roots, replacements.__contains__):
        if node not in new and node.args:
            args = [new.get(arg, arg) for arg in node.args]
            new[node] = node.apply(node.op, *args, setting=node.setting)
    return [new.get(root, root) for root in roots]


def reads(nodes: Iterable[Node], *names: str) -> bool:
    """Whether they depend on an input with one of these names."""
    return any(each.op == "input" and each.setting[0] in names for each in ancestors(nodes))
