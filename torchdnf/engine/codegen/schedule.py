"""Cuts a graph into passes over the units.

A lateral sum or a reduction needs the whole of a plane, so what reads it belongs to a later pass
than its argument. Each pass does as much as it can. A plane that a later pass needs too is either
kept in a buffer or, where that is cheaper, computed again.
"""

import functools
from collections.abc import Collection, Iterable
from dataclasses import dataclass, field

from torchdnf.engine.codegen.graph import BARRIERS, LATERALS, REDUCTIONS, Node, ancestors
from torchdnf.engine.codegen.lower import Results
from torchdnf.engine.codegen.ops import OPS

Location = tuple[str, int]
_MOST_REPEATED = 3  # instructions, beyond which a store and a load are cheaper
# The loop's own memory that results replace, so that no pass may read it after they are stored.
_OVERWRITTEN = ("state", "after", "state_adjoint")


@dataclass
class Pass:
    """Some lateral sums, then one loop over the units, and then some numbers.

    Attributes:
        stores: the planes that the loop writes.
        masked: those of them whose padding must be zero, because a lateral method reads them.
        reductions: the sums and maxima that the loop collects.
        additions: numbers that are added to their locations after the loop.
        loads: the nodes that it takes from memory, where earlier work has left them.
    """

    laterals: list[Node] = field(default_factory=list)
    stores: Results = field(default_factory=dict)
    masked: set[Location] = field(default_factory=set)
    reductions: list[Node] = field(default_factory=list)
    additions: Results = field(default_factory=dict)
    loads: set[Node] = field(default_factory=set)

    def planes(self) -> list[Node]:
        """Those that the loop is for."""
        return [*self.stores.values(), *[node.args[0] for node in self.reductions]]


class Schedule:
    """The passes that compute ``results``, and run the ``effects``, which are lateral sums.

    Args:
        output: a plane to compute first, in passes that need neither a kernel nor a ``changing``
            input. The loop runs those after a step, and the others as the next step.

    Attributes:
        gathering: how many of the passes are the output's.
        locations: of each node that is kept in memory.
        sources: where a lateral method finds each of its arguments.
        buffers, scalars: how many planes and numbers of scratch space that takes.
    """

    def __init__(
        self,
        results: Results,
        effects: Iterable[Node] = (),
        output: Node | None = None,
        changing: Collection[Node] = (),
    ) -> None:
        outputs = [] if output is None else [output]
        self.gathering = 0 if output is None else 1 + _levels(ancestors(outputs), (), 0)[output]
        nodes = ancestors([*results.values(), *effects, *outputs])
        levels = _levels(nodes, changing, self.gathering)
        last_loop = max([self.gathering, *[levels[node] for node in nodes if node.is_plane]])
        self.passes = [Pass() for _ in range(1 + max([last_loop, *levels.values()]))]
        self.locations: dict[Node, Location] = {}
        self.sources: dict[Node, Location] = {}
        self.buffers = 0
        self.scalars = 0

        for node in outputs:
            self._store_source(node, self.passes[levels[node]], ("output", 0))
        for node in nodes:
            if node.op in REDUCTIONS:
                self.passes[levels[node] - 1].reductions.append(node)
                self.locations[node] = ("scalars", self.scalars)
                self.scalars = self.scalars + 1
            elif node.op in LATERALS:
                self.passes[levels[node]].laterals.append(node)
                self.locations[node] = self._new_buffer()
                for arg in node.args:
                    if arg not in self.sources:
                        self._store_source(arg, self.passes[levels[arg]], self._new_buffer())
        for location, node in results.items():
            if not node.is_plane:
                self.passes[-1].additions[location] = node
            elif location[0] in _OVERWRITTEN:
                self.passes[last_loop].stores[location] = node
            else:
                self.passes[max(levels[node], self.gathering)].stores[location] = node
        self._find_loads()
        self._share_buffers()

    def _new_buffer(self) -> Location:
        self.buffers += 1
        return "buffers", self.buffers - 1

    def _store_source(self, node: Node, during: Pass, location: Location) -> None:
        during.stores[location] = node
        during.masked.add(location)
        self.sources[node] = location
        if node.op != "input":
            self.locations.setdefault(node, location)

    def _find_loads(self) -> None:
        """Decide for each pass which planes it takes from the passes before it."""
        computed_in: dict[Node, Pass] = {}

        @functools.cache
        def cost(node: Node) -> int:
            if not node.is_plane or node.op == "input" or node in self.locations:
                return 0
            return OPS[node.op].cost + sum(map(cost, node.args))

        def is_loaded(node: Node) -> bool:
            if node.op in BARRIERS:
                return True
            if node not in computed_in or node.op == "input":
                return False
            if node not in self.locations and cost(node) > _MOST_REPEATED:
                self.locations[node] = self._new_buffer()
                computed_in[node].stores[self.locations[node]] = node
            return node in self.locations

        for each in self.passes:
            nodes = ancestors([*each.planes(), *each.additions.values()], is_loaded)
            each.loads = {node for node in nodes if is_loaded(node)}
            computed_in |= {n: each for n in nodes if n.is_plane and n not in computed_in}

    def _share_buffers(self) -> None:
        """Number the buffers again, so that one is reused once no later pass reads it."""
        last_use: dict[Location, Pass] = {}
        for each in self.passes:
            last_use |= dict.fromkeys(self._buffers_of(each), each)
        renamed: dict[Location, Location] = {}
        free: list[Location] = []
        self.buffers = 0
        for each in self.passes:
            used = self._buffers_of(each)
            for location in used:
                if location not in renamed:
                    renamed[location] = free.pop() if free else self._new_buffer()
            free += [renamed[location] for location in used if last_use[location] is each]
        for each in self.passes:
            each.stores = {renamed.get(at, at): node for at, node in each.stores.items()}
            each.masked = {renamed.get(at, at) for at in each.masked}
        for table in (self.locations, self.sources):
            table.update({node: renamed.get(at, at) for node, at in table.items()})

    def _buffers_of(self, one: Pass) -> list[Location]:
        used = {*one.stores, *[self.locations[node] for node in (*one.loads, *one.laterals)]}
        used |= {self.sources[arg] for node in one.laterals for arg in node.args}
        return sorted(location for location in used if location[0] == "buffers")


def _levels(nodes: list[Node], changing: Collection[Node], gathering: int) -> dict[Node, int]:
    """The first pass that can have each node."""
    levels: dict[Node, int] = {}
    for node in nodes:
        level = max((levels[arg] for arg in node.args), default=0) + (node.op in BARRIERS)
        levels[node] = max(level, gathering) if node.op in LATERALS or node in changing else level
    return levels
