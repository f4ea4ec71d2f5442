"""An architecture made ready to take many steps."""

from __future__ import annotations

from functools import reduce
from typing import TYPE_CHECKING, Any

import torch
from torch import Tensor

from torchdnf.architecture.element import Context, Element, Step
from torchdnf.architecture.sources import Stimulus
from torchdnf.architecture.wiring import Wire
from torchdnf.core.backends import full_precision
from torchdnf.fields.cell import Cell
from torchdnf.fields.rollout import Rollout, is_transparent
from torchdnf.fields.state import tensors

if TYPE_CHECKING:
    from torchdnf.architecture.model import Architecture

CLOCK = "clock"
State = dict[str, Any]


class Run:
    """Values keep a size of 1 along the axes in which they do not vary, which saves their work."""

    runs_frames = False

    def __init__(
        self,
        model: Architecture,
        inputs: dict[str, Tensor],
        state: State,
        generator: torch.Generator | None,
    ) -> None:
        self.model, self.wires, self.elements = model, model._wires(), dict(model.items())
        everything = [*tensors(inputs, state), *model.parameters()]
        floats = [t.dtype for t in everything if t.is_floating_point()]
        self.dt = model.dt.to(reduce(torch.promote_types, floats, torch.float32))
        self.lead = (len(state[CLOCK]), model._channel_count())
        gradient = torch.is_grad_enabled() and any(t.requires_grad for t in everything)
        self.steps: dict[str, Step] = {}
        self.values: dict[str, Tensor] = {}
        with full_precision(self.dt.device):
            for name, element in self.elements.items():
                full = (*self.lead, *self.wires[name].input_shape)
                context = Context(full, self.dt, model.backend, generator, gradient)
                if isinstance(element, Cell):
                    self.steps[name] = _cell_step(element, state[name], context)
                    self.values[name] = element._output(state[name])
                    continue
                self.steps[name] = element._prepare(context)
                if isinstance(element, Stimulus):
                    self.values[name] = self.steps[name]([], None, self._time(state))[0]
                elif name in state:
                    self.values[name] = (
                        state[name] if isinstance(state[name], Tensor) else state[name][0]
                    )
        self.recorded = model._recorded(state)

    def frame(
        self, inputs: dict[str, Tensor] | None, state: State, _: object, steps: int
    ) -> tuple[dict[str, Tensor], State]:
        """Continues from the state that the last call returned."""
        state = dict(state)
        with full_precision(self.dt.device):
            for _step in range(steps):
                state[CLOCK] = state[CLOCK] + 1
                time = self._time(state)
                for name, wire in self.wires.items():
                    given = self._inputs(name, wire, state, (inputs or {}).get(name))
                    self.values[name], own = self.steps[name](given, state.get(name), time)
                    if own is not None:
                        state[name] = own
        for name, value in state.items():
            if isinstance(value, Tensor) and name != CLOCK:
                state[name] = self._whole(name)
        return {name: self._whole(name) for name in self.recorded}, state

    def _time(self, state: State) -> Tensor:
        return self.model.start + self.dt * state[CLOCK]

    def _whole(self, name: str) -> Tensor:
        return self.values[name].expand(*self.lead, *self.wires[name].output_shape)

    def _inputs(self, name: str, wire: Wire, state: State, outside: Tensor | None) -> list[Tensor]:
        element, ndim = self.elements[name], len(wire.input_shape)
        arity = element._arity if isinstance(element, Element) else None
        if arity == 0:
            return []
        if arity == 2:
            return [
                self._whole(source) if value == "output" else self._read(source, value, state)
                for source, value in wire.sources
            ]
        parts = [self._read(source, value, state) for source, value in wire.sources]
        parts += [] if outside is None else [outside.to(self.dt.dtype)]
        parts = [p if p.ndim == ndim + 2 else p.view(*p.shape[:2], *[1] * ndim) for p in parts]
        if arity is not None:
            return parts
        total = reduce(
            torch.add, sorted(parts, key=Tensor.numel) or [self.dt.new_zeros([1] * (ndim + 2))]
        )
        if isinstance(element, Element) and element._pointwise:
            return [total]
        return [total.expand(-1, -1, *wire.input_shape)]

    def _read(self, source: str, value: str, state: State) -> Tensor:
        if value == "output":
            return self.values[source]
        shape = self.wires[source].output_shape
        if value == "resting":
            resting = self.elements[source].resting
            return resting.expand(1, len(resting) if resting.ndim else 1, *shape)
        variable = getattr(state[source], value)
        return variable if variable.ndim == len(shape) + 2 else variable.mean(2)  # over sublayers


def _cell_step(cell: Cell, start: Any, context: Context) -> Step:
    generator = context.generator
    if not is_transparent(cell):
        return lambda inputs, state, time: cell(
            inputs[0].expand(context.full), state, generator=generator
        )
    like = context.dt.new_zeros(())
    if context.gradient and not torch.compiler.is_compiling() and cell.update != "sync":
        like.requires_grad_()  # the input may come to need a gradient, which decides the scheme
    rollout = Rollout(cell, like, start, {}, generator, whole=False)
    return lambda inputs, state, time: rollout.frame(inputs[0].expand(context.full), state, {}, 1)
