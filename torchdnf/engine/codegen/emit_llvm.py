"""Writes the passes of a schedule as functions in LLVM's language.

The functions find their memory by name. An argument is either one 8-byte word or a pointer to a
struct of such words, and the caller names them all. These names have a meaning here:

- ``size``, ``used``: the numbers from one plane to the next, and how many of a plane the loop
  covers;
- ``inside``: a plane that is 1 at the units and 0 in the padding;
- ``rows``: the addresses of the current rows of the ``ROWS`` tables;
- ``convolutions``, ``channel``: what ``_convolve`` needs.

Every other name is that of a graph's input or result, and is the address of its planes or numbers.
Going straight to LLVM takes a few hundredths of a second, where numba would take seconds.
"""

import math
import operator
from collections.abc import Callable, Sequence
from typing import Any

from llvmlite import ir

from torchdnf.engine.codegen.graph import Node, ancestors
from torchdnf.engine.codegen.llvm_math import Vector, larger, splat
from torchdnf.engine.codegen.schedule import Location, Pass, Schedule

ROWS = ("numbers", "planes", "numbers_adjoint", "planes_adjoint")
Signature = Sequence[str | Sequence[str]]
_WORD = ir.IntType(64)
_DOUBLE = ir.DoubleType()
# For each reduction: what it starts from, and how it joins two values.
_REDUCTIONS: dict[str, tuple[float, Callable[[Vector, Vector], Vector]]] = {
    "sum": (0.0, operator.add),
    "amax": (-math.inf, larger),
}


class FunctionWriter:
    """One function that is being written. It takes ``lanes`` numbers of ``bits`` at a time."""

    def __init__(self, module: Any, name: str, signature: Signature, bits: int, lanes: int) -> None:
        function = ir.Function(
            module, ir.FunctionType(ir.VoidType(), [_WORD] * len(signature)), name
        )
        function.attributes.add("nounwind")
        self.builder = ir.IRBuilder(function.append_basic_block())
        self._real = ir.FloatType() if bits == 32 else _DOUBLE
        self._kind = ir.VectorType(self._real, lanes)
        self._arguments = list(zip(signature, function.args, strict=True))

    def finish(self) -> None:
        self.builder.ret_void()

    def word(self, name: str) -> Any:
        for names, argument in self._arguments:
            if names == name:
                return argument
            if not isinstance(names, str) and name in names:
                return self._member(argument, names.index(name))
        return self._member(self.word("rows"), ROWS.index(name))

    def address(self, location: Location, is_plane: bool) -> Any:
        """Of a plane's first unit, or of a number. The adjoints of numbers are float64."""
        name, index = location
        builder = self.builder
        element = _DOUBLE if name == "numbers_adjoint" else self._real
        offset = (
            builder.mul(self.word("size"), _WORD(index)) if is_plane and index else _WORD(index)
        )
        return builder.gep(builder.inttoptr(self.word(name), element.as_pointer()), [offset])

    def at_unit(self, location: Location) -> Any:
        """The address of one unit of a plane, in a function that has the argument ``unit``."""
        return self.builder.gep(self.address(location, is_plane=True), [self.word("unit")])

    def load_number(self, address: Any) -> Vector:
        return self._spread(self.builder.load(address))

    def store_number(self, address: Any, value: Vector) -> None:
        self.builder.store(self.builder.extract_element(value.reals, _WORD(0)), address)

    def evaluate(self, roots: Sequence[Node], values: dict[Node, Vector]) -> list[Vector]:
        """Compute nodes from the known ``values``, which must hold all planes that are read."""
        for node in ancestors(roots, values.__contains__):
            if node in values:
                continue
            if node.op == "constant":
                values[node] = self._spread(self._real(node.setting))
            elif node.op == "input":
                values[node] = self.load_number(self.address(node.setting, is_plane=False))
            else:
                args = [values[arg] for arg in node.args]
                values[node] = args[0].apply(node.op, *args)
        return [values[root] for root in roots]

    def run(self, schedule: Schedule, passes: Sequence[Pass], kernels: Sequence[str] = ()) -> None:
        """Write some passes of a schedule. ``kernels`` names the ``convolutions``, in order."""
        for each in passes:
            for node in each.laterals:
                planes = [*[schedule.sources[arg] for arg in node.args], schedule.locations[node]]
                self._convolve(kernels.index(node.setting), node.op == "lateral_back", planes)
            numbers = {
                node: self.load_number(self.address(schedule.locations[node], is_plane=False))
                for node in sorted(each.loads, key=lambda node: node.order)
                if not node.is_plane
            }
            if each.planes():
                self._loop(schedule, each, numbers)
            for location, node in each.additions.items():
                (value,) = self.evaluate([node], numbers)
                self._add_to(self.address(location, is_plane=False), value)

    def _loop(self, schedule: Schedule, one: Pass, numbers: dict[Node, Vector]) -> None:
        builder = self.builder
        nodes = ancestors(one.planes(), one.loads.__contains__)
        self.evaluate([node for node in nodes if not node.is_plane], numbers)
        sources = {}
        for node in nodes:
            if node.is_plane and node.op == "input":
                sources[node] = self.address(node.setting, is_plane=True)
            elif node.is_plane and node in one.loads:
                sources[node] = self.address(schedule.locations[node], is_plane=True)
        targets = {location: self.address(location, is_plane=True) for location in one.stores}
        inside = (
            self.address(("inside", 0), is_plane=True) if one.masked or one.reductions else None
        )
        starts = [self._spread(self._real(_REDUCTIONS[node.op][0])) for node in one.reductions]
        used = self.word("used")
        before = builder.block
        body = builder.append_basic_block()

        builder.branch(body)
        builder.position_at_end(body)
        unit = builder.phi(_WORD)
        totals = [builder.phi(self._kind) for _ in starts]
        values = numbers | {node: self._load(address, unit) for node, address in sources.items()}
        self.evaluate(one.planes(), values)
        is_unit: Any = inside and self._load(inside, unit) > 0
        for location, node in one.stores.items():
            value = is_unit.choose(values[node], 0) if location in one.masked else values[node]
            builder.store(value.reals, self._vector_at(targets[location], unit), align=4)
        results = []
        for node, total, start in zip(one.reductions, totals, starts, strict=True):
            so_far = Vector(builder, total)
            joined = _REDUCTIONS[node.op][1](so_far, values[node.args[0]])
            results.append(is_unit.choose(joined, so_far))
            total.add_incoming(start.value, before)
            total.add_incoming(results[-1].value, builder.block)
        following = builder.add(unit, _WORD(self._kind.count))
        after = builder.append_basic_block()
        unit.add_incoming(_WORD(0), before)
        unit.add_incoming(following, builder.block)
        builder.cbranch(builder.icmp_signed("<", following, used), body, after)

        builder.position_at_end(after)
        for node, result in zip(one.reductions, results, strict=True):
            address = self.address(schedule.locations[node], is_plane=False)
            builder.store(result.reduced(_REDUCTIONS[node.op][1]), address)

    def _convolve(self, kernel: int, backward: bool, planes: list[Location]) -> None:
        """A convolution starts with its code and its tables, forward and then backward."""
        builder = self.builder
        convolution = self._member(self.word("convolutions"), kernel)
        code = self._member(convolution, 2 if backward else 0)
        tables = self._member(convolution, 3 if backward else 1)
        addresses = [builder.ptrtoint(self.address(location, True), _WORD) for location in planes]
        arguments = [tables, convolution, self.word("channel"), *addresses]
        kind = ir.FunctionType(ir.VoidType(), [_WORD] * len(arguments))
        builder.call(builder.inttoptr(code, kind.as_pointer()), arguments)

    def _add_to(self, address: Any, value: Vector) -> None:
        builder = self.builder
        number = builder.fpext(builder.extract_element(value.reals, _WORD(0)), _DOUBLE)
        builder.store(builder.fadd(builder.load(address), number), address)

    def _member(self, struct: Any, index: int) -> Any:
        words = self.builder.inttoptr(struct, _WORD.as_pointer())
        return self.builder.load(self.builder.gep(words, [_WORD(index)]))

    def _spread(self, number: Any) -> Vector:
        return Vector(self.builder, splat(self.builder, number, self._kind.count))

    def _vector_at(self, address: Any, unit: Any) -> Any:
        return self.builder.bitcast(self.builder.gep(address, [unit]), self._kind.as_pointer())

    def _load(self, address: Any, unit: Any) -> Vector:
        return Vector(self.builder, self.builder.load(self._vector_at(address, unit), align=4))
