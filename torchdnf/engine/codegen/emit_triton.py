"""Writes a graph as Triton source. Nothing here needs Triton itself.

``Source`` writes the arithmetic. Its subclasses say where the values lie: ``Body`` takes them from
memory, pass by pass, and ``gpu.tiles.Tile`` keeps them in registers.

For each array the lines count on ``NAME_at``, which points to this field's first layer at the first
time, and on the strides ``NAME_time`` and ``NAME_layer``.
"""

import math
from collections.abc import Callable, Collection, Iterator, Mapping, Sequence
from contextlib import contextmanager
from typing import Any

from torchdnf.engine.codegen.graph import Node, ancestors
from torchdnf.engine.codegen.ops import Expression
from torchdnf.engine.codegen.schedule import Location, Pass

# For each reduction: what it starts from, how it joins two tiles, and how it ends.
_REDUCTIONS = {
    "sum": (0.0, "{} + {}", "tl.sum({})"),
    "amax": (-math.inf, "tl.maximum({}, {})", "tl.max({})"),
}
_ARITHMETIC = {
    **{"add": "{} + {}", "sub": "{} - {}", "mul": "{} * {}", "div": "{} / {}", "neg": "-{}"},
    **{op: f"tl.{op}({{}})" for op in ("abs", "exp", "log", "sin", "cos", "erf", "floor")},
    "sqrt": "tl.sqrt_rn({})",
}
_COMPARISONS = {"less": "{} < {}", "at_most": "{} <= {}", "equal": "{} == {}"}
# The time at which a stage finds each array that has an axis for time.
_TIMES = {
    **dict.fromkeys(["state", "white", "turns"], "step"),
    "after": "(step + 1)",
    **dict.fromkeys(["input", "output", "numbers", "planes"], "frame"),
    **dict.fromkeys(
        ["input_adjoint", "output_adjoint", "numbers_adjoint", "planes_adjoint"], "frame"
    ),
}


class Source:
    """Lines that are being written.

    Args:
        arguments: the inputs that are plain numbers, and not in an array.

    Attributes:
        arrays: the names of those that the lines use.
        times: for each array that changes over time, the expression for the present one.
    """

    def __init__(self, arguments: Collection[str]) -> None:
        self.lines: list[str] = []
        self.arrays: set[str] = set()
        self.times = dict(_TIMES)
        self._arguments = arguments
        self._indent = ""

    def write(self, line: str) -> None:
        self.lines.append(self._indent + line)

    @contextmanager
    def block(self, head: str) -> Iterator[None]:
        """The lines that are written meanwhile are the body of this loop or condition."""
        outer = self._indent
        self.write(f"{head}:")
        self._indent += "    "
        yield
        self._indent = outer

    def assign(self, text: str, is_test: bool = False) -> "Variable":
        name = f"v{len(self.lines)}"
        self.write(f"{name} = {text}")
        return Variable(self, name, is_test)

    def address(self, location: Location) -> str:
        name, index = location
        self.arrays.add(name)
        terms = [f"{name}_at"]
        if name in self.times:
            terms.append(f"{self.times[name]} * {name}_time")
        if index:
            terms.append(f"{index} * {name}_layer")
        return " + ".join(terms)

    def load(self, node: Node, location: Location) -> "Variable":
        """A plane needs the names ``unit`` and ``inside``."""
        if location[0] in self._arguments:
            return self.assign(f"tl.cast({location[0]}, tl.float32)")
        if node.is_plane:
            return self.assign(
                f"tl.load({self.address(location)} + unit, inside, 0).to(tl.float32)"
            )
        return self.assign(f"tl.load({self.address(location)})")

    def compute(self, node: Node, args: Sequence["Variable"]) -> "Variable":
        """A constant, or an operation on each unit by itself."""
        if node.op == "constant":
            return self.assign(f"tl.cast({_literal(node.setting)}, tl.float32)")
        return args[0].apply(node.op, *args)

    def reduce(self, op: str, value: "Variable") -> "Variable":
        """Over the units of one tile."""
        start, _, end = _REDUCTIONS[op]
        return self.assign(end.format(f"tl.where(inside, {value.real}, {_literal(start)})"))


class Body(Source):
    """One pass of a schedule. Its lines count on the names ``units``, ``part`` and ``parts``.

    A field's units are cut into tiles, which several programs share out. Each program leaves its
    part of a reduction in ``scalars``, and whoever needs the result joins the parts. So there are
    no atomic additions, and the results are the same in every run.

    Args:
        tile: how many units a program takes at a time.
        most_parts: the most programs that may share a field.
    """

    def __init__(self, tile: int, most_parts: int, arguments: Collection[str]) -> None:
        super().__init__(arguments)
        self._tile = tile
        self._most_parts = most_parts

    def run(self, one: Pass, locations: Mapping[Node, Location]) -> None:
        """Write a pass, apart from its lateral sums."""
        nodes = ancestors([*one.planes(), *one.additions.values()], one.loads.__contains__)
        values = {
            node: self._joined(node.op, locations[node])
            for node in nodes
            if node in one.loads and not node.is_plane
        }
        self._evaluate([node for node in nodes if not node.is_plane], values)
        if one.planes():
            self._loop(one, [node for node in nodes if node.is_plane], values, locations)
        for location, node in one.additions.items():
            address = self.address(location)
            value = values[node].real
            self.write("if part == 0:")  # an older interpreter ignores a mask of one value
            self.write(f"    tl.store({address}, tl.load({address}) + {value})")

    def _joined(self, op: str, location: Location) -> "Variable":
        start, _, end = _REDUCTIONS[op]
        each = f"tl.arange(0, {self._most_parts})"
        parts = f"tl.load({self.address(location)} + {each}, {each} < parts, {_literal(start)})"
        return self.assign(end.format(parts))

    def _loop(
        self,
        one: Pass,
        planes: list[Node],
        values: dict[Node, "Variable"],
        locations: Mapping[Node, Location],
    ) -> None:
        tile = self._tile
        totals = {}
        for node in one.reductions:
            first = _literal(_REDUCTIONS[node.op][0])
            totals[node] = self.assign(f"tl.full(({tile},), {first}, tl.float32)").real
        with self.block(f"for first in range(part * {tile}, units, parts * {tile})"):
            self.write(f"unit = first + tl.arange(0, {tile})")
            self.write("inside = unit < units")
            for node in planes:
                if node in one.loads:
                    values[node] = self.load(node, locations[node])
                self._evaluate([node], values)
            for node, total in totals.items():
                start, join, _ = _REDUCTIONS[node.op]
                term = f"tl.where(inside, {values[node.args[0]].real}, {_literal(start)})"
                self.write(f"{total} = {join.format(total, term)}")
            for location, node in one.stores.items():  # last, since some replace what was loaded
                address = self.address(location)
                self.write(f"tl.store({address} + unit, {values[node].real}, inside)")
        for node, total in totals.items():
            result = _REDUCTIONS[node.op][2].format(total)
            self.write(f"tl.store({self.address(locations[node])} + part, {result})")

    def _evaluate(self, nodes: Sequence[Node], values: dict[Node, "Variable"]) -> None:
        for node in nodes:
            if node in values:
                continue
            if node.op == "input":
                values[node] = self.load(node, node.setting)
            else:
                values[node] = self.compute(node, [values[arg] for arg in node.args])


class Variable(Expression):
    """A variable of the source. After a comparison it holds truth values."""

    def __init__(self, body: Source, name: str, is_test: bool = False) -> None:
        self._body = body
        self.real = f"{name}.to(tl.float32)" if is_test else name
        self.test = name if is_test else f"({name} != 0)"

    def apply(self, op: str, *args: Any, setting: Any = None) -> "Variable":
        if op in _FORMULAS:
            return _FORMULAS[op](*args)
        body = self._body
        values = [
            arg if isinstance(arg, Variable) else Variable(body, _literal(arg)) for arg in args
        ]
        reals = [value.real for value in values]
        if op == "where":
            return body.assign(f"tl.where({values[0].test}, {reals[1]}, {reals[2]})")
        if op in _COMPARISONS:
            return body.assign(_COMPARISONS[op].format(*reals), is_test=True)
        return body.assign(_ARITHMETIC[op].format(*reals))


def _literal(number: float) -> str:
    return repr(float(number)) if math.isfinite(number) else f'float("{number}")'


# Triton has the functions below only in a library of NVIDIA's, which its interpreter cannot run.


def _series(x: Variable, coefficients: Sequence[float]) -> Variable:
    """The polynomial with these coefficients, of which the first is the constant one."""
    total: Any = coefficients[-1]
    for coefficient in coefficients[-2::-1]:
        total = total * x + coefficient
    return total


def _expm1(x: Variable) -> Variable:
    near_zero = x * _series(x, [1 / math.factorial(k) for k in range(1, 8)])
    return (x.call("abs") < 0.4).choose(near_zero, x.call("exp") - 1)


def _log1p(x: Variable) -> Variable:
    """What the sum loses in rounding is put back, to first order."""
    total = 1 + x
    lost = (x.call("abs") < 0.5).choose((x - (total - 1)) / total, 0)
    return total.call("log") + lost


def _tanh(x: Variable) -> Variable:
    decay = _expm1(-2 * x.call("abs"))
    size = -decay / (2 + decay)
    return (x < 0).choose(-size, size)


def _atan(x: Variable) -> Variable:
    """The angle is brought below a sixteenth of a turn, where a short series does."""
    size = x.call("abs")
    is_steep = size > 1
    slope = is_steep.choose(1 / size, size)
    is_wide = slope > math.tan(math.pi / 8)
    rest = is_wide.choose((slope - 1) / (slope + 1), slope)
    angle = rest * _series(rest * rest, [(-1) ** k / (2 * k + 1) for k in range(8)])
    angle = is_wide.choose(angle + math.pi / 4, angle)
    angle = is_steep.choose(math.pi / 2 - angle, angle)
    return (x < 0).choose(-angle, angle)


def _pow(base: Variable, exponent: Variable) -> Variable:
    size = (exponent * base.call("abs").call("log")).call("exp")
    remainder = exponent - 2 * (exponent / 2).call("floor")
    if_negative = remainder.equals(0).choose(size, remainder.equals(1).choose(-size, math.nan))
    is_endless = base.call("abs").equals(math.inf) | exponent.call("abs").equals(math.inf)
    is_one = exponent.equals(0) | base.equals(1) | (base.equals(-1) & is_endless)
    if_negative = (is_endless & ~remainder.equals(1)).choose(size, if_negative)
    return is_one.choose(1, (base < 0).choose(if_negative, size))


_FORMULAS: dict[str, Callable[..., Variable]] = {
    "maximum": lambda a, b: (a < b).choose(b, a),
    "minimum": lambda a, b: (b < a).choose(b, a),
    "and": lambda a, b: a.choose(b.choose(1, 0), 0),
    "or": lambda a, b: a.choose(1, b.choose(1, 0)),
    "not": lambda a: a.choose(0, 1),
    "sigmoid": lambda x: 1 / (1 + (-x).call("exp")),
    **{"expm1": _expm1, "log1p": _log1p, "tanh": _tanh, "atan": _atan, "pow": _pow},
    **dict.fromkeys(["detach", "single", "spread"], lambda x: x),
}
