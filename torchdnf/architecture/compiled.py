"""An architecture's steps in the compiled loop, which torch's small operations cannot match."""

from collections.abc import Callable, Hashable
from typing import Any
from weakref import WeakKeyDictionary

import torch
from torch import Tensor, nn

from torchdnf.architecture.circuit import CLOCK, Circuit, State
from torchdnf.architecture.projections import MANY_LINES
from torchdnf.architecture.wiring import as_source
from torchdnf.core import checks, observers
from torchdnf.core.modules import tensors
from torchdnf.engine.choice import loops_exist
from torchdnf.engine.protocol import Clip
from torchdnf.engine.watch import Watch

_WIDE = 200  # taps on a line, from which many trials are faster through torch, with transforms
Inputs = dict[str, Tensor]
_known: WeakKeyDictionary[nn.Module, tuple[Watch, dict[Hashable, "Compiled | None"]]]
_known = WeakKeyDictionary()


class Compiled:
    """It holds a copy of the model's numbers, and none of its modules."""

    def __init__(self, circuit: Circuit, state: State, fed: tuple[str, ...]) -> None:
        from torchdnf.architecture.lowering import Lowering

        lowering, wires = Lowering(circuit, state, fed), circuit.wires
        self._program, self._noises, self._dtype = (
            lowering.program,
            lowering.noises,
            circuit.dt.dtype,
        )
        self._keys, self._trials = set(state), circuit.trials
        self._held = [(n, type(state[n]), wires[n].output_shape) for n in lowering.held]
        self._fed = [(name, wires[name].input_shape) for name in fed]
        self._shown = {shown: wires[as_source(shown)[0]].output_shape for shown in circuit.recorded}

    def read(self, state: State) -> list[Tensor] | None:
        """The tensors of a state, if it is one of this model's that the loop can take."""
        if state.keys() != self._keys or type(clock := state[CLOCK]) is not Tensor:
            return None
        if clock.dtype != torch.int64 or clock.ndim != 1 or not clock.is_cpu:
            return None
        batch, found = clock.shape[0], []
        if batch >= MANY_LINES and self._program.most_taps > _WIDE:
            return None
        for name, kind, shape in self._held:
            if type(value := state[name]) is not kind:
                return None
            found.append(value := value if kind is Tensor else value[0])
            if value.shape != (batch, 1, *shape):
                return None
        return self._plain(found) if batch and self._trials in (1, batch) else None

    def inputs(self, x: Inputs | None, batch: int) -> list[Tensor] | None:
        found = []
        for name, shape in self._fed if x else ():
            value, full = x[name], (batch, 1, *shape)  # type: ignore[index]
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
        batch, clock = clock.shape[0], clock.contiguous()
        like: Any = {"dtype": self._dtype, "device": clock.device}
        new = [*map(torch.empty_like, old)]
        outputs = {
            name: torch.empty(batch, 1, *shape, **like) for name, shape in self._shown.items()
        }
        for _ in range(count):
            noise = [torch.randn(batch, 1, *n, generator=generator, **like) for n in self._noises]
            self._program.run([*old, *given, *noise, *new, *outputs.values()], clock, active)
            old, clock = new, clock + 1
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


class Run:
    """A ``Hold`` through the loop. A frame or a state that it cannot take goes to ``other``."""

    def __init__(
        self, compiled: Compiled, generator: torch.Generator | None, other: Callable[[], Any]
    ) -> None:
        self._compiled, self._generator, self._other = compiled, generator, other
        self._latest: tuple[Any, list[Tensor]] = None, []
        self.active: Tensor | None = None

    def __call__(self, frame: Clip, state: State, steps: int) -> tuple[dict[Any, Tensor], State]:
        compiled, generator = self._compiled, self._generator
        old = self._latest[1] if state is self._latest[0] else compiled.read(state)
        given = None if old is None else compiled.inputs(frame.x, state[CLOCK].shape[0])
        if old is None or given is None or (generator and generator.device.type != "cpu"):
            return self._other()(frame, state, steps)
        outputs, state, new = compiled.steps(
            old, state[CLOCK], given, steps, generator, self.active
        )
        self._latest = state, new
        return outputs, state


def compiled_for(
    model: nn.Module, x: Inputs | None, wiring: Any, describe: Callable[[], tuple[Circuit, State]]
) -> Compiled | None:
    """For the model as it is now, if the loop can run it. ``wiring`` is what a ``Watch`` misses."""
    if not checks.is_eager() or observers.is_watched():
        return None
    watch, programs = _known.get(model) or (None, {})
    if watch is None or not watch.is_unchanged(wiring):
        if (watch := Watch.of(model, wiring)) is None or not loops_exist():
            _known.pop(model, None)
            return None
        _known[model] = watch, (programs := {})
    if watch.needs_torch():
        return None
    if (fed := tuple(x or ())) not in programs:
        programs[fed] = _compile(*describe(), fed)
    return programs[fed]


def _compile(circuit: Circuit, state: State, fed: tuple[str, ...]) -> Compiled | None:
    from torchdnf.architecture.lowering import Unsuited

    dtypes = {t.dtype for t in (circuit.dt, *tensors(state)) if t.is_floating_point()}
    if circuit.channels > 1 or dtypes not in ({torch.float32}, {torch.float64}):
        return None
    try:
        with torch.no_grad(), torch.device("cpu"), torch.autocast("cpu", enabled=False):
            return Compiled(circuit, state, fed)
    except Unsuited:
        return None
