"""From a traced equation to the graph of a whole step, with its integrator and its gradient.

Each sublayer of each variable becomes a plane of its own, called a *layer*. Each operand becomes
columns in one of two tables: that of numbers, or that of planes if it differs from unit to unit.
"""

import functools
import math
import operator
from collections.abc import Sequence
from typing import NamedTuple

from torchdnf.core.integrators import INTEGRATORS
from torchdnf.engine.codegen.adjoint import adjoints
from torchdnf.engine.codegen.graph import Graph, Node, ancestors, reads
from torchdnf.engine.codegen.recording import Operand
from torchdnf.engine.codegen.trace import STEP_SIZES, Structure

# Where a result goes, as the name and the index of a plane or a number, and the node that gives it.
Results = dict[tuple[str, int], Node]


class Kind(NamedTuple):
    """What the code has to know of an operand."""

    layers: int = 1
    per_unit: bool = False
    trained: bool = False


_CONSTANT = Kind()
_TRAINED = Kind(trained=True)


def kind_of(operand: Operand, training: bool) -> Kind:
    value, extent = operand
    trained = training and not isinstance(value, float) and value.requires_grad
    if extent is None:
        return _TRAINED if trained else _CONSTANT
    return Kind(extent[3], math.prod(extent[4:]) > 1, trained)


@functools.lru_cache(256)
def columns_of(kinds: tuple[Kind, ...]) -> tuple[list[int], int, int]:
    """The first column of each operand in its table, and the widths of the two tables."""
    first = []
    numbers = 0
    planes = 0
    for kind in kinds:
        if kind.per_unit:
            first.append(planes)
            planes += kind.layers
        else:
            first.append(numbers)
            numbers += kind.layers
    return first, numbers, planes


class _Layers(tuple[Node, ...]):
    """A state as the integrators take it."""

    def __new__(cls, *layers: Node) -> "_Layers":
        return super().__new__(cls, layers)


class Lowered:
    """A traced equation, applied to nodes. Each argument has one node for each layer, or for all.

    Attributes:
        state, new: each layer before the step, and after it but before its clamp.
        output: the rate that ``state`` shows.
        afferent: the drive, from the input. ``None`` if they are the same.
    """

    def __init__(
        self,
        structure: Structure,
        state: Sequence[Node],
        drive: list[Node],
        operands: Sequence[list[Node]],
    ) -> None:
        self._structure = structure
        self._drive = drive
        self._operands = operands
        self.graph = state[0].graph
        self.state = _Layers(*state)
        self.is_euler = structure.integrator in ("euler", "exponential")
        values = self._evaluated(self.state)
        self.output = values[structure.output][0].as_plane()
        self.afferent = None if structure.afferent is None else values[structure.afferent][0]
        if structure.integrator is None:
            self.new = self._results(self.state)
            return
        sizes = self._all_layers(operands[STEP_SIZES : STEP_SIZES + len(structure.results)])
        pairs = zip(sizes, self._results(self.state), strict=True)
        self._gains = [_split(slope, size)[1] for size, slope in pairs]
        self.new = list(INTEGRATORS[structure.integrator](self._slopes, self.state, self._gains))

    def euler_seeds(self, given: list[Node]) -> list[tuple[Node, Node]]:
        """For ``new = state + gain * slope``, with no need to compute the slope again.

        The slope would take the lateral sums. It equals ``(new - state) / gain``, and the loop has
        ``new`` on its tape.
        """
        seeds = []
        slopes = self._slopes(self.state)
        for layer, (adjoint, gain) in enumerate(zip(given, self._gains, strict=True)):
            state = self.state[layer]
            move = self.graph.input("after", layer) - state
            inverse = gain.equals(0).choose(0, 1 / gain)
            seeds += [(state, adjoint), (slopes[layer], adjoint * gain)]
            seeds.append((gain, adjoint * move * inverse))
        return seeds

    def _slopes(self, state: _Layers) -> _Layers:
        return _Layers(*[_split(slope, slope)[0] for slope in self._results(state)])

    def _results(self, state: _Layers) -> list[Node]:
        values = self._evaluated(state)
        return self._all_layers([values[place] for place in self._structure.results])

    def _all_layers(self, variables: Sequence[list[Node]]) -> list[Node]:
        return [layer for each in variables for layer in repeated(each, self._structure.sublayers)]

    def _evaluated(self, state: _Layers) -> list[list[Node]]:
        """For each instruction, one node for each sublayer, or one for all."""
        sublayers = self._structure.sublayers
        values = list[list[Node]]()
        for op, places, setting in self._structure.instructions:
            args = [values[place] for place in places]
            if op == "state":
                layers = list(state[setting * sublayers : (setting + 1) * sublayers])
            elif op == "operand":
                layers = self._operands[setting]
            elif op == "drive":
                layers = self._drive
            elif op == "input":
                layers = [self.graph.input("input")]
            elif op in ("sum", "amax"):
                layers = _reduced(op, args[0], sublayers, setting)
            else:
                count = max(map(len, args))
                rows = zip(*[repeated(arg, count) for arg in args], strict=True)
                layers = [self.graph.apply(op, row, setting) for row in rows]
            values.append(layers)
        return values


class Step(Lowered):
    """The graph of one step, as the CPU's loops take it.

    Args:
        drives: how many planes the drive has: one for all sublayers, or one for each.

    Attributes:
        changing: the inputs that may change from one step to the next, besides the state.
    """

    def __init__(self, structure: Structure, kinds: tuple[Kind, ...], drives: int) -> None:
        graph = Graph()
        variables = len(structure.results)
        drive = [graph.input("drive", layer) for layer in range(drives)]
        operands, self._trained = columns(graph, kinds)
        self.changing = {*drive, *sum(operands[: STEP_SIZES + variables], [])}
        state = [graph.input("state", k) for k in range(variables * structure.sublayers)]
        super().__init__(structure, state, drive, operands)

    def forward(self) -> Results:
        return {("state", layer): new.as_plane() for layer, new in enumerate(self.new)}

    def backward(self, stepping: bool) -> tuple[Results, list[Node]]:
        """From the adjoint of the output, and of the step's result, to those of the inputs.

        Without ``stepping`` no step was taken, and the state keeps the adjoint that it had.
        """
        graph = self.graph
        given = [graph.input("state_adjoint", layer) for layer in range(len(self.state))]
        seeds = [(self.output, graph.input("output_adjoint"))]
        if not stepping:
            seeds += zip(self.state, given, strict=True)
        elif self.is_euler:
            seeds += self.euler_seeds(given)
        else:
            seeds += zip([new.as_plane() for new in self.new], given, strict=True)
        # A state is shown only at the end of a frame, and the first one never is.
        only_shown = set(ancestors([self.output])) - set(ancestors(self.new)) if stepping else ()
        found, laterals = adjoints(seeds, [*self.state, *self._drive, *self._trained], only_shown)
        results = summed(found)
        for layer, state in enumerate(self.state):
            results["state_adjoint", layer] = found.get(
                state, graph.apply("spread", [0])
            ).as_plane()
        return results, laterals

    def afferent_backward(self) -> tuple[Results, list[Node]]:
        assert self.afferent is not None
        source = self.graph.input("input")
        seed = (self.afferent, self.graph.input("drive_adjoint"))
        found, laterals = adjoints([seed], [source, *self._trained])
        return {("input_adjoint", 0): found.pop(source).as_plane()} | summed(found), laterals


def columns(graph: Graph, kinds: tuple[Kind, ...]) -> tuple[list[list[Node]], list[Node]]:
    """The inputs for each operand, and those among them that are trained."""
    operands = []
    trained = []
    for kind, first in zip(kinds, columns_of(kinds)[0], strict=True):
        table = "planes" if kind.per_unit else "numbers"
        operands.append([graph.input(table, first + k, kind.per_unit) for k in range(kind.layers)])
        trained += operands[-1] if kind.trained else []
    return operands, trained


def summed(found: dict[Node, Node]) -> Results:
    """From the adjoints of inputs to results that add them up over the steps, but the state's."""
    results = {}
    for node, adjoint in found.items():
        name, index = node.setting
        if name != "state":
            so_far = node.graph.input(f"{name}_adjoint", index, node.is_plane)
            results[so_far.setting] = so_far + adjoint if node.is_plane else adjoint
    return results


def repeated(layers: list[Node], count: int) -> list[Node]:
    return layers * (count // len(layers))


def _reduced(op: str, layers: list[Node], count: int, covers: tuple[bool, bool]) -> list[Node]:
    over_sublayers, over_space = covers
    if over_sublayers:
        layers = [functools.reduce(operator.add, repeated(layers, count))]
    return [layer.call(op) for layer in layers] if over_space else layers


def _split(slope: Node, size: Node) -> tuple[Node, Node]:
    """``size * (bracket / tau)`` as the bracket and ``size / tau``, to save a division a unit."""
    while slope.op == "div" and not reads([slope.args[1]], "state", "drive"):
        slope, divisor = slope.args
        size = size / divisor
    return slope, size
