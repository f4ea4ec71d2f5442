"""An architecture's steps in the compiled loop, which torch's small operations cannot match."""

from collections.abc import Callable
from typing import Any

import torch
from torch import Tensor

from torchdnf.architecture.circuit import CLOCK, Circuit, State
from torchdnf.architecture.projections import MANY_LINES
from torchdnf.architecture.wiring import as_source
from torchdnf.core import checks, observers
from torchdnf.core.modules import tensors
from torchdnf.engine import dispatch
from torchdnf.engine.cache import cache_of
from torchdnf.engine.protocol import Clip, Unsupported
from torchdnf.engine.spec import Hold

_WIDE = 200  # taps on a line, from which many trials are faster through torch, with transforms
Inputs = dict[Any, Tensor]  # by the name of an element, or by a pair for a command


class Machine:
    """It holds a copy of the model's numbers, and none of its modules."""

    def __init__(self, circuit: Circuit, state: State, fed: tuple[str, ...]) -> None:
        from torchdnf.architecture.lowering import Lowering

        lowering = Lowering(circuit, state, fed)
        wires = circuit.wires
        self._program = lowering.program
        self._noises = lowering.noises
        self._dtype = circuit.dt.dtype
        self._keys = set(state)
        self._trials = circuit.trials
        self._held = [(n, type(state[n]), wires[n].output_shape) for n in lowering.held]
        self._fed = [(name, wires[name].input_shape) for name in fed]
        self._shown = {shown: wires[as_source(shown)[0]].output_shape for shown in circuit.recorded}

    def read(self, state: State) -> list[Tensor] | None:
        """The tensors of a state, if it is one of this model's that the loop can take."""
        if state.keys() != self._keys or type(clock := state[CLOCK]) is not Tensor:
            return None
        if clock.dtype != torch.int64 or clock.ndim != 1 or not clock.is_cpu:
            return None
        batch = clock.shape[0]
        found = []
        if batch >= MANY_LINES and self._program.most_taps > _WIDE:
            return None
        for name, kind, shape in self._held:
            if type(state[name]) is not kind:
                return None
            value = state[name] if kind is Tensor else state[name][0]
            if value.shape != (batch, 1, *shape):
                return None
            found.append(value)
        return self._plain(found) if batch and self._trials in (1, batch) else None

    def inputs(self, x: Inputs | None, batch: int) -> list[Tensor] | None:
        found = []
        if not x:
            return []
        for name, shape in self._fed:
            value = x[name]
            full = (batch, 1, *shape)
            if not isinstance(value, Tensor) or value.ndim != len(full):
                return None
            if any(n not in (1, m) for n, m in zip(value.shape, full, strict=True)):
                return None
            found.append(value.expand(full))
        return self._plain(found)

    def steps(
        self,
        old: list[Tensor],
        clock: Tensor,
        given: list[Tensor],
        count: int,
        generator: torch.Generator | None,
        active: Tensor | None = None,
    ) -> tuple[dict[Any, Tensor], State, list[Tensor]]:
        """The outputs, the state, and its tensors. Where ``active`` is 0 they are left unset."""
        batch = clock.shape[0]
        clock = clock.contiguous()
        like: Any = {"dtype": self._dtype, "device": clock.device}
        new = [*map(torch.empty_like, old)]
        outputs = {
            name: torch.empty(batch, 1, *shape, **like) for name, shape in self._shown.items()
        }
        for _ in range(count):
            noise = [torch.randn(batch, 1, *n, generator=generator, **like) for n in self._noises]
            self._program.run([*old, *given, *noise, *new, *outputs.values()], clock, active)
            old = new
            clock = clock + 1
        state = {CLOCK: clock}
        for (name, kind, _shape), value in zip(self._held, new, strict=True):
            state[name] = value if kind is Tensor else kind(value)
        return outputs, state, new

    def _plain(self, values: list[Tensor]) -> list[Tensor] | None:
        recording = torch.is_grad_enabled()
        for value in values:
            if value.dtype != self._dtype or (recording and value.requires_grad) or value.is_neg():
                return None
        return [*map(Tensor.contiguous, values)] if checks.is_eager_cpu(*values) else None


class CompiledHold:
    """A ``Hold`` through the loop. A frame or a state that it cannot take goes to ``other``."""

    def __init__(
        self, compiled: Machine, generator: torch.Generator | None, other: Callable[[], Hold]
    ) -> None:
        self._compiled = compiled
        self._generator = generator
        self._other = other
        self._latest: tuple[Any, list[Tensor]] = None, []
        self._in_torch: Hold | None = None
        self.active: Tensor | None = None

    def __call__(self, frame: Clip, state: State, steps: int) -> tuple[dict[Any, Tensor], State]:
        compiled = self._compiled
        generator = self._generator
        old = self._latest[1] if state is self._latest[0] else compiled.read(state)
        given = None if old is None else compiled.inputs(frame.x, state[CLOCK].shape[0])
        if old is None or given is None or (generator and generator.device.type != "cpu"):
            self._in_torch = self._in_torch or self._other()
            return self._in_torch(frame, state, steps)
        outputs, state, new = compiled.steps(
            old, state[CLOCK], given, steps, generator, self.active
        )
        self._latest = state, new
        return outputs, state


def machine_for(
    model: Any, clip: Clip, x: Inputs | None, describe: Callable[[], tuple[Circuit, State]]
) -> Machine | None:
    """For the model as it is now, if the loop can run it."""

    def build() -> Machine:
        if model.backend != "auto" or clip.timing is not None or observers.is_watched():
            raise Unsupported(
                "it has a backend of its own, a mask or resets, or is being inspected"
            )
        cache = cache_of(model)
        fed = tuple(x or ())
        if not cache.is_self_contained() or cache.has_hooked_part():
            raise Unsupported("it has hooks or code of your own, or is not on the CPU")
        if torch.is_grad_enabled() and (
            any(cache.gradient_flags()) or any(t.requires_grad for t in tensors(x))
        ):
            raise Unsupported("it needs a gradient")
        # A reason is remembered too, since finding it takes as long as many steps.
        found = cache.recall(fed, lambda: _compile(*describe(), fed))
        if isinstance(found, str):
            raise Unsupported(found)
        return found

    return dispatch.compiled(model, build)


def _compile(circuit: Circuit, state: State, fed: tuple[str, ...]) -> Machine | str:
    dtypes = {t.dtype for t in (circuit.dt, *tensors(state)) if t.is_floating_point()}
    if circuit.channels > 1 or dtypes not in ({torch.float32}, {torch.float64}):
        return "it has several channels, or is not all in float32 or in float64"
    if not all(isinstance(name, str) for name in fed):
        return "it has a velocity field"
    try:
        with torch.no_grad(), torch.device("cpu"), torch.autocast("cpu", enabled=False):
            return Machine(circuit, state, fed)
    except Unsupported as reason:
        return str(reason)
