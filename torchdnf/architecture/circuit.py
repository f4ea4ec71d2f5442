"""The steps of an architecture."""

from functools import reduce
from typing import Any, NamedTuple

import torch
from torch import Tensor

from torchdnf.architecture.sources import Stimulus
from torchdnf.architecture.wiring import Wire, as_source
from torchdnf.core.backends import full_precision
from torchdnf.core.dtypes import HALF, promoted
from torchdnf.core.modules import tensors
from torchdnf.engine.dispatch import choose, describe
from torchdnf.engine.protocol import ONE_STEP, Clip
from torchdnf.engine.spec import Hold
from torchdnf.fields.cell import Cell
from torchdnf.fields.element import Context, Element, Step

CLOCK = "clock"
COMMAND = "velocity"
State = dict[str, Any]


class Circuit(NamedTuple):
    """An architecture as plain data. ``given`` are its parameters, and inputs like the run's."""

    elements: dict[str, Any]
    wires: dict[str, Wire]
    recorded: list[Any]
    channels: int
    dt: Tensor
    first_time: Tensor
    backend: str
    given: list[Tensor]
    trials: int

    def start(self, state: State, generator: torch.Generator | None) -> Hold:
        return _Signals(self, state, generator).hold

    def shown(self, state: State) -> dict[str, Tensor]:
        """The outputs that a state holds, and zeros for those that it does not."""
        lead = (state[CLOCK].shape[0], self.channels)
        zero = self.dt.new_zeros(())
        values = dict.fromkeys(self.wires, zero) | self.held(state)
        outputs = {}
        for shown in self.recorded:
            name, part = as_source(shown)
            value = self.read(name, part, state, values)
            outputs[shown] = value.expand(*lead, *self.wires[name].output_shape)
        return self.in_kind(outputs)

    def in_kind(self, outputs: dict[str, Tensor]) -> dict[str, Tensor]:
        """Signals are at least float32, but a model that is all in half precision answers so."""
        dtype = self.dt.dtype
        if dtype not in HALF or any(t.dtype != dtype for t in self.given):
            return outputs
        return {name: value.to(dtype) for name, value in outputs.items()}

    def read(self, source: str, value: str, state: State, values: dict[str, Tensor]) -> Tensor:
        if value == "output":
            return values[source]
        shape = self.wires[source].output_shape
        if value == "resting":
            resting = self.elements[source].resting
            return resting.expand(1, len(resting) if resting.ndim else 1, *shape)
        variable = getattr(state[source], value)
        return variable if variable.ndim == len(shape) + 2 else variable.mean(2)  # over sublayers

    def held(self, state: State) -> dict[str, Tensor]:
        return {
            name: part.output_of(state[name]) if isinstance(part, Cell) else tensors(state[name])[0]
            for name, part in self.elements.items()
            if name in state
        }


class _Signals:
    """Values keep a size of 1 along the axes in which they do not vary, which saves their work."""

    def __init__(self, circuit: Circuit, state: State, generator: torch.Generator | None) -> None:
        self.circuit = circuit
        self.wires = circuit.wires
        self.elements = circuit.elements
        everything = [*circuit.given, *tensors(state)]
        floats = [t.dtype for t in everything if t.is_floating_point()]
        self.dt = circuit.dt.to(reduce(promoted, floats, torch.float32))
        self.lead = (state[CLOCK].shape[0], circuit.channels)
        gradient = torch.is_grad_enabled() and any(t.requires_grad for t in everything)
        self.kinds = {
            name: (e.input_arity, e.takes_broadcast) if isinstance(e, Element) else (None, False)
            for name, e in self.elements.items()
        }
        self.stimuli = [name for name, (arity, _) in self.kinds.items() if arity == 0]
        self.steps: dict[str, Step] = {}
        with full_precision(self.dt.device):
            for name, element in self.elements.items():
                full = (*self.lead, *self.wires[name].input_shape)
                context = Context(
                    full, self.dt, circuit.backend, generator, gradient, circuit.first_time
                )
                if isinstance(element, Cell):
                    self.steps[name] = _cell_step(element, state[name], context)
                else:
                    self.steps[name] = element.heard_step(context)
        self.values: dict[str, Tensor] = {}
        self.latest: State | None = None  # the state that the values belong to

    def hold(self, frame: Clip, state: State, steps: int) -> tuple[dict[str, Tensor], State]:
        with full_precision(self.dt.device):
            outside = frame.x or {}
            if state is not self.latest or any(name in outside for name in self.stimuli):
                self._take_values(state, outside)
            state = dict(state)
            self.latest = state
            for _step in range(steps):
                state[CLOCK] = state[CLOCK] + 1
                for name, wire in self.wires.items():
                    given = self._inputs(name, wire, state, outside.get(name))
                    if (name, COMMAND) in outside:
                        given = [*given, outside[name, COMMAND]]
                    self.values[name], own = self.steps[name](given, state.get(name), state[CLOCK])
                    if own is not None:
                        state[name] = own
        for name, value in state.items():
            if isinstance(value, Tensor) and name != CLOCK:
                state[name] = self._whole(name)
        outputs = {shown: self._shown(shown, state) for shown in self.circuit.recorded}
        return self.circuit.in_kind(outputs), state

    def _take_values(self, state: State, outside: dict[str, Tensor]) -> None:
        self.values = self.circuit.held(state)
        for name, element in self.elements.items():
            if isinstance(element, Stimulus):
                given = [outside[name]] if name in outside else []
                self.values[name] = self.steps[name](given, None, state[CLOCK])[0]

    def _shown(self, shown: Any, state: State) -> Tensor:
        if isinstance(shown, str):
            return self._whole(shown)
        shape = self.lead + self.wires[shown[0]].output_shape
        return self._read(shown[0], shown[1], state).expand(shape)

    def _whole(self, name: str) -> Tensor:
        value = self.values[name]
        shape = self.lead + self.wires[name].output_shape
        return value if value.shape == shape else value.expand(shape)

    def _inputs(self, name: str, wire: Wire, state: State, outside: Tensor | None) -> list[Tensor]:
        arity, takes_broadcast = self.kinds[name]
        ndim = len(wire.input_shape)
        if arity == 0:
            return [] if outside is None else [outside]
        if arity == 2:
            return [
                self._whole(source) if value == "output" else self._read(source, value, state)
                for source, value in wire.sources
            ]
        parts = [self._read(source, value, state) for source, value in wire.sources]
        if len(parts) == 1 and outside is None and parts[0].shape[2:] == wire.input_shape:
            return parts
        if outside is not None and outside.ndim > ndim + 2:  # each sublayer has its own
            shared = self._inputs(name, wire, state, None)[0]
            return [shared[:, :, None] + outside.to(self.dt.dtype)]
        parts += [] if outside is None else [outside.to(self.dt.dtype)]
        parts = [p if p.ndim == ndim + 2 else p.view(*p.shape[:2], *[1] * ndim) for p in parts]
        if arity is not None:
            return parts
        parts = sorted(parts, key=Tensor.numel)
        total = reduce(torch.add, parts or [self.dt.new_zeros([1] * (ndim + 2))])
        if takes_broadcast or total.shape[2:] == wire.input_shape:
            return [total]
        return [total.expand(-1, -1, *wire.input_shape)]

    def _read(self, source: str, value: str, state: State) -> Tensor:
        return self.circuit.read(source, value, state, self.values)


def _cell_step(cell: Cell, start: Any, context: Context) -> Step:
    full = context.full
    generator = context.generator
    like = Clip(context.dt.new_zeros(()).expand(full), {})
    spread = type(start)(*[v.expand(*full[:2], *v.shape[2:]) for v in start])
    field, first = describe(cell, like, spread)
    # An element of the user's may bring a gradient that no parameter shows.
    gradient = context.gradient or cell.update == "sync"
    runner = choose(field, first, like, single=True, gradient=gradient)

    def step(inputs: list[Tensor], state: Any, clock: Tensor) -> tuple[Tensor, Any]:
        x, *commands = inputs
        if x.shape != full:
            x = x.expand(*full[:2], *x.shape[2 : 2 + x.ndim - len(full)], *full[2:])
        frame = Clip(x, {})
        if commands:
            frame.inputs[COMMAND] = commands[0].expand(full[0], *commands[0].shape[1:])
        return runner.run(first if state is start else state, frame, ONE_STEP, generator)

    return step
