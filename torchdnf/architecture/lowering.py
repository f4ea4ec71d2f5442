"""An architecture's step as a program for the compiled loop."""

import math
from collections.abc import Callable, Collection
from typing import Any

import torch
from torch import Tensor

from torchdnf.architecture import projections as parts
from torchdnf.architecture.circuit import Circuit, State
from torchdnf.architecture.dynamics import LeakyCell, MemoryTrace, Node
from torchdnf.architecture.sources import GaussianStimulus, Noise, Stimulus
from torchdnf.architecture.wiring import Source, as_source
from torchdnf.core.grid import Grid, circular_axes
from torchdnf.core.kernels import weights_of
from torchdnf.engine.cpu.vm.loop import ADD, MULTIPLY, SET
from torchdnf.engine.cpu.vm.program import Program, View
from torchdnf.engine.protocol import Clip, Unsupported
from torchdnf.fields.element import Shape

# Taps for each unit, beyond which torch's matrix products and transforms are faster.
_MOST_TAPS = 400
_CELLS = (LeakyCell, Node)
_STIMULI = (Stimulus, GaussianStimulus)


class Lowering:
    """The program is given the old state, the inputs, the noise, the new state and the outputs.

    Attributes:
        noises: the shape of each draw, in the order in which torch's steps would make them.
    """

    def __init__(self, circuit: Circuit, state: State, fed: Collection[str]) -> None:
        self._circuit = circuit
        self._elements = circuit.elements
        wires = circuit.wires
        program = Program(circuit.dt.dtype)
        self.program = program
        self.held = [name for name in wires if name in state]
        self.noises: list[Shape] = []
        self._values: dict[str, View | None] = {}
        self._own = {name: program.new(wires[name].output_shape) for name in self.held}
        self._now = {name: program.new(wire.output_shape) for name, wire in wires.items()}
        self._stages = {
            name: program.stages_of(*element.describe_run(Clip(None, {}), state[name]))
            for name, element in self._elements.items()
            if isinstance(element, _CELLS)
        }
        for own in self._own.values():
            program.move(SET, own, program.outside(own.shape))
        self._fed = {name: program.outside(wires[name].input_shape) for name in fed}
        for name, element in self._elements.items():
            self._values[name] = self._step(name, element, wires[name].input_shape)
        for name, own in self._own.items():
            kept = own if isinstance(state[name], tuple) else self._values[name]
            program.move(SET, program.outside(own.shape), kept)
        for shown in circuit.recorded:
            source = as_source(shown)
            program.move(SET, program.outside(wires[source[0]].output_shape), self._read(source))
        program.finish()

    def _read(self, source: Source) -> View | None:
        name, part = source
        element = self._elements[name]
        if part == "resting":
            return self._resting(element)
        is_state = name not in self._values and not isinstance(element, (*_CELLS, Stimulus))
        if part != "output" or is_state:
            return self._own[name]
        if name not in self._values:  # it has not stepped yet
            is_cell = isinstance(element, _CELLS)
            self._values[name] = self._rate(name) if is_cell else self._stimulus(name, element, 0)
        return self._values[name]

    def _step(self, name: str, element: Any, shape: Shape) -> View | None:
        program = self.program
        kind = type(element)
        if kind in _STIMULI:
            return self._stimulus(name, element, 1)
        if kind is Noise:
            return self._noise(element)
        inputs = [*map(self._read, self._circuit.wires[name].sources)]
        inputs += [self._fed[name]] if name in self._fed else []
        if kind in _CELLS:
            drive = program.total(program.new(shape), [*inputs, self._resting(element)])
            self._stages[name][0](self._own[name], drive)
            return self._rate(name)
        if kind is parts.Product:
            if None in inputs:
                return None
            for index, value in enumerate(inputs):
                program.move(MULTIPLY if index else SET, self._now[name], value)
            return self._now[name]
        if kind is MemoryTrace:
            build = float((-element.log_tau_build).exp())
            decay = float((-element.log_tau_decay).exp())
            x = program.total(program.new(shape), inputs)
            program.trace(self._own[name], x, float(element.threshold), build, decay)
            return self._own[name]
        if kind not in _PROJECTIONS:
            raise Unsupported(f"its element {name!r} is a {kind.__name__}")
        if not (given := [value for value in inputs if value]):
            return None
        ready = len(given) == 1 and given[0].shape == shape and program.is_scratch(given[0])
        x = given[0] if ready else program.total(program.new(shape), given)
        return _PROJECTIONS[kind](program, element, x, self._now[name])

    def _resting(self, cell: Any) -> View:
        return self.program.constant(cell.resting.reshape(1, *cell.resting.shape[1:] or [1]))

    def _rate(self, name: str) -> View:
        self._stages[name][1](self._now[name], self._own[name])
        return self._now[name]

    def _stimulus(self, name: str, element: Stimulus, ahead: int) -> View | None:
        program = self.program
        circuit = self._circuit
        to = self._now[name]
        if not element.amplitude.any():
            return None
        if name in self._fed:
            program.move(SET, to, self._fed[name])
            program.move(MULTIPLY, to, program.constant(element.amplitude.reshape(-1, 1)))
        value = to if name in self._fed else program.constant(element.value(None)[:, 0])
        if (spans := element.spans(circuit.first_time, circuit.dt)) is None:
            return value
        return program.move(MULTIPLY, program.move(SET, to, value), program.gate(spans, ahead))

    def _noise(self, element: Noise) -> View | None:
        if not element.amplitude.any():
            return None
        self.noises.append(element.shape)
        program = self.program
        scale = float(element.amplitude * self._circuit.dt.rsqrt())
        white = program.move(SET, program.new(element.shape), program.outside(element.shape), scale)
        if element.smooth is None:
            return white
        return _convolve(program, element.smooth, white, program.new(white.shape))


def _convolve(program: Program, element: Any, x: View, to: View) -> View | None:
    ndim = len(x.shape)
    dtype = getattr(torch, program.precision.name)
    grid = Grid(x.shape, circular_axes(element.boundary, ndim), dtype, torch.device("cpu"))
    weights = weights_of(element.kernel, grid)
    if weights.peak or weights.cross or (weights.dense and ndim > 1):
        raise Unsupported("a projection has a kernel that is not separable")
    terms: list[Any] = [term.scaled() for term in weights.separable]
    if ndim == 1 and weights.support:
        terms = [(weights.local_taps(weights.support),)]
    terms = [[_trimmed(taps[0]) for taps in term] for term in terms if term[0].any()]
    if sum(int(taps.count_nonzero()) for term in terms for taps in term) > _MOST_TAPS:
        raise Unsupported("a projection has a kernel so wide that torch is faster")
    results = []
    for term in terms:
        value = x
        for axis, taps in enumerate(term):
            value = program.convolve(value, axis, taps, grid.circular[axis])
        results.append(value)
    if uniform := float(sum(weights.uniform)):
        everything = program.move(SET, program.new((1,)), None)
        program.move(ADD, everything.spread(x.shape), x, uniform)
        results.append(everything)
    if len(results) == 1 and terms:
        return results[0]
    return program.total(to, results) if results else None


def _trimmed(taps: Tensor) -> Tensor:
    """Without the tails that rounding would lose."""
    return taps * (taps.abs() > taps.abs().max() * torch.finfo(taps.dtype).eps / 100)


def _scale(program: Program, element: Any, x: View, to: View) -> View | None:
    amplitude = float(element.amplitude)
    return program.move(SET, to, x, amplitude) if amplitude else None


def _sum(program: Program, element: Any, x: View, to: View) -> View:
    gone = element.summed_axes(len(x.shape))
    kept = View.dense(to.slot, [1 if axis in gone else n for axis, n in enumerate(x.shape)])
    program.move(SET, to, None)
    program.move(ADD, kept.spread(x.shape), x)
    return to


def _reshape(program: Program, element: Any, x: View, to: View) -> View:
    return program.move(SET, to, View.dense(x.slot, to.shape))


def _transpose(program: Program, element: Any, x: View, to: View) -> View:
    strides = tuple(x.strides[axis] for axis in element.order(len(x.shape)))
    return program.move(SET, to, View(x.slot, to.shape, strides))


def _diagonal(program: Program, element: Any, x: View, to: View) -> View:
    if element.circular or element.difference:
        raise Unsupported("a Diagonal is circular, or takes differences")
    if element.transposed:
        return program.move(SET, to, View(x.slot, to.shape, (1, 1)))
    program.move(SET, to, None)
    program.move(ADD, View(to.slot, x.shape, (1, 1)), x)
    return to


def _dense(program: Program, element: Any, x: View, to: View) -> View:
    if element.weight.numel() > _MOST_TAPS * 100:
        raise Unsupported("a Dense is so large that torch is faster")
    if element.weight.shape[1] == 1:  # from a node
        program.move(SET, to, program.constant(element.weight.view(1, *to.shape)))
        return program.move(MULTIPLY, to, x)
    products = program.new(tuple(element.weight.shape))
    program.move(SET, products, program.constant(element.weight[None]))
    program.move(MULTIPLY, products, View.dense(x.slot, (1, math.prod(x.shape))))
    program.move(SET, to, None)
    program.move(ADD, View(to.slot, products.shape, (1, 0)), products)
    return to


_PROJECTIONS: dict[type, Callable[[Program, Any, View, View], View | None]] = {
    parts.Convolve: _convolve,
    parts.Scale: _scale,
    parts.Sum: _sum,
    parts.Expand: _reshape,
    parts.Reshape: _reshape,
    parts.Transpose: _transpose,
    parts.Diagonal: _diagonal,
    parts.Dense: _dense,
}
