"""Named elements and their connections."""

import math
from collections.abc import Callable, Iterator, Sequence
from functools import partial
from numbers import Real
from typing import Any, Self

import torch
from torch import Tensor, nn

from torchdnf.architecture import wiring
from torchdnf.architecture.circuit import CLOCK, COMMAND, Circuit, State
from torchdnf.architecture.compiled import CompiledHold, Inputs, machine_for
from torchdnf.architecture.projections import Convolve, Scale
from torchdnf.architecture.sources import Stimulus
from torchdnf.architecture.trials import Response, ThresholdWatch, with_trials
from torchdnf.architecture.wiring import Source, Wire, as_source
from torchdnf.core import checks
from torchdnf.core.backends import BACKENDS
from torchdnf.core.contained import self_contained
from torchdnf.core.dtypes import promoted
from torchdnf.core.kernels import Kernel
from torchdnf.core.modules import internal, one_node, tensors
from torchdnf.core.parameters import Device, Tunable, channel_count, stored
from torchdnf.engine import health
from torchdnf.engine.chunking import checkpointed
from torchdnf.engine.protocol import Clip, Request, Run
from torchdnf.engine.spec import Hold, Stepper
from torchdnf.fields.cell import Cell
from torchdnf.fields.element import Element, Shape, trial_count

Part = Cell | Element | Kernel | float


@self_contained
class Architecture(Tunable):
    """Fields, stimuli and projections that step together. It is called like any cell.

    Elements step in the order in which they were added. So an element reads this step's value from
    an earlier one, and the last step's from a later one or from itself. At the start cells are at
    rest, stimuli have their values, and everything else is zero.

    Args:
        dt: the time that a step covers. Each cell must have the same.
        start: the time before the first step.
        outputs: the elements whose output is returned. By default those that have a state.
            A pair such as ``("field", "u")`` returns a cell's variable, under that key.
        backend: for the projections' kernels. Cells have their own.

    Shape:
        - Input: ``None``, or a dict of ``(B, C, *space)`` tensors that add to the named elements'
          inputs. That of a velocity field may have an axis for its sublayers, as its ``stimulus``
          has. Its command goes under a pair such as ``("ring", "velocity")``.
        - Output: a dict of ``(B, C, *space)`` tensors.
        - State: a dict with each cell's state by its name, the values that are read a step late,
          and ``"clock"``, the ``(B,)`` steps taken.

    Examples:
        >>> from torchdnf.architecture import GaussianStimulus, LeakyCell
        >>> model = dnf.Architecture()
        >>> _ = model.add("cue", GaussianStimulus((50,), 20.0, 3.0, amplitude=8.0, times=[(0, 40)]))
        >>> _ = model.add("u", LeakyCell((50,), resting=-5.0), inputs="cue")
        >>> _ = model.connect("u", "u", dnf.Gaussian(20.0, 3.0, normalize=True) + dnf.Uniform(-0.9))
        >>> outputs, state = dnf.Recurrent(model)(length=200)
        >>> dnf.decode(outputs["u"][-1]).round().item()  # remembered long after the cue
        20.0
    """

    dt: Tensor
    start: Tensor

    def __init__(
        self,
        dt: float = 1.0,
        *,
        start: float = 0.0,
        outputs: Sequence[str | Source] | None = None,
        backend: str = "auto",
        device: Device = None,
        dtype: torch.dtype | None = None,
    ) -> None:
        super().__init__()
        self.register_buffer("dt", stored("dt", checks.positive("dt", dt), device, dtype))
        self.register_buffer("start", stored("start", float(start), device, dtype))
        if isinstance(outputs, str):
            outputs = [outputs]
        self.outputs = None if outputs is None else list(outputs)
        self.backend = checks.one_of("backend", backend, BACKENDS)
        self.elements = nn.Module()
        self._given: dict[str, tuple[tuple[Source, ...], Shape | None]] = {}

    def add(
        self,
        name: str,
        element: Part,
        inputs: str | Sequence[str | Source] = (),
        *,
        shape: Sequence[int] | None = None,
    ) -> Self:
        """Append an element. It gets this architecture's device and dtype.

        Args:
            element: a cell, an ``Element``, a kernel or a number.
            inputs: the names of elements, which may be added later. In the list, a pair such as
                ``("field", "u")`` reads a cell's variable or its ``"resting"`` level.
            shape: of its input. By default its own, or else that of its inputs.
        """
        module = self._module(name, element)
        own = module.shape if isinstance(module, Cell) else module.fixed_shape()
        size = own if shape is None else checks.sizes("shape", shape)
        has_other_axes = isinstance(module, Cell) and size is not None and len(size) != module.ndim
        if own not in (None, size) or has_other_axes:
            raise ValueError(f"{name!r} cannot have the shape {size}")
        sources = tuple(map(as_source, [inputs] if isinstance(inputs, str) else inputs))
        self.elements.add_module(_key(name), module.to(self.dt.device, self.dt.dtype))
        self._given[name] = (sources, size)
        return self

    def connect(self, source: str | Source, target: str, *projections: Part) -> Self:
        """Feed ``source`` to ``target`` through some projections, which step just before it.

        They are named ``"source -> target"``, then ``"source -> target (2)"`` and so on.
        """
        if target not in self._given:
            raise ValueError(f"add {target!r} before connecting to it")
        first = len(self._given)
        last = as_source(source)
        stem = f"{last[0]} -> {target}"
        names = (f"{stem} ({n})" if n > 1 else stem for n in range(1, 2 + first + len(projections)))
        free = [name for name in names if name not in self._given]
        # All are checked before the first is added.
        modules = {
            name: self._module(name, part) for name, part in zip(free, projections, strict=False)
        }
        for name, module in modules.items():
            self.add(name, module, [last])
            last = (name, "output")
        sources, shape = self._given[target]
        self._given[target] = ((*sources, last), shape)
        order = list(self._given)
        at = order.index(target)
        self._given = {
            name: self._given[name] for name in order[:at] + order[first:] + order[at:first]
        }
        return self

    def __getitem__(self, name: str) -> Any:
        if name not in self._given:
            raise KeyError(f"there is no element {name!r}, only {list(self._given)}")
        return self.elements._modules[_key(name)]

    def items(self) -> Iterator[tuple[str, Any]]:
        """The names and elements, in the order in which they step."""
        return ((name, self[name]) for name in self._given)

    def initial_state(self, x: Inputs | None = None, *, batch_size: int = 1) -> State:
        """The state of every element before the first step, by name."""
        wires = self.resolved_wires()
        order = list(self._given)
        sizes = [value.shape[0] for value in (x or {}).values()]
        batch_size = trial_count([self._trial_count(), *(sizes or [batch_size])])
        late = set()  # the elements whose value is read a step late
        for index, name in enumerate(order):
            late |= {source for source, _ in wires[name].sources if source not in order[:index]}
        dtype = promoted(self.dt.dtype)
        state: State = {CLOCK: self.dt.new_zeros(batch_size, dtype=torch.int64)}
        channels = self._channel_count()
        for name, element in self.items():
            zeros = self.dt.new_zeros(batch_size, channels, *wires[name].output_shape, dtype=dtype)
            if isinstance(element, Cell):
                state[name] = element.initial_state(zeros)
                continue
            shapes = [wires[source].output_shape for source, _ in wires[name].sources]
            own = element.first_state(zeros, shapes)
            if own is not None or (name in late and not isinstance(element, Stimulus)):
                state[name] = zeros if own is None else own
        return state

    @one_node
    def forward(
        self,
        x: Inputs | None = None,
        state: State | None = None,
        *,
        generator: torch.Generator | None = None,
    ) -> tuple[dict[str, Tensor], State]:
        """Step every element once. Returns the outputs by name, and the new state."""
        frame = Clip(x, {})
        model, state = self.describe_run(frame, state)
        return model.start(state, generator)(frame, state, 1)

    def run_until(
        self,
        name: str,
        threshold: float = 0.5,
        *,
        limit: int,
        falling: bool = False,
        x: Inputs | None = None,
        state: State | None = None,
        generator: torch.Generator | None = None,
        interpolate: bool = False,
        checkpoint: bool = False,
    ) -> Response:
        """Step until the highest rate of a node or a field passes ``threshold``, in every trial.

        Args:
            name: of that cell.
            limit: the most steps to take.
            falling: wait until it is below the threshold, and not above.
            x: an input, which is held throughout.
            interpolate: place the crossing between its two steps, on a straight line. The time then
                has a gradient, and so has the state. By default it is the first step after it.
            checkpoint: for that gradient, keep only the square root of ``limit`` states, and
                compute the others again.

        Returns:
            Each trial's ``time`` and ``place``, which are NaN if it never did, and its ``state``.
        """
        if not isinstance(cell := self[name], Cell):
            raise ValueError(f"{name!r} must be a cell")
        request = Request(checks.whole("limit", limit), last=True)
        with torch.set_grad_enabled(interpolate and torch.is_grad_enabled()):
            frame = Clip(x, {})
            model, state = self.describe_run(frame, state)
            watch = ThresholdWatch(
                model, lambda now: cell.output_of(now[name]), threshold, falling, interpolate
            )
            run: Run = watch.run
            if checkpoint and torch.is_grad_enabled():
                run = partial(checkpointed, run)
            _, (last, stopped, steps, unit) = run(watch.begin(state), frame, request, generator)
            missed = steps.isnan()
            state = with_trials(stopped, last, missed.any(1))
            health.require_finite(self, state, x)
            time = self.start + self.dt.to(steps.dtype) * steps.nan_to_num()
            time = time.masked_fill(missed, math.nan)
        place = torch.stack(torch.unravel_index(unit, state[name].u.shape[-cell.ndim :]), 2)
        place = place.to(steps.dtype).masked_fill(missed[..., None], math.nan)
        return Response(time.squeeze(1), place.squeeze(1), state)

    @internal
    def describe_run(self, clip: Clip, state: State | None) -> tuple[Stepper, State]:
        x = clip.frame(0).x if clip.timed else clip.x
        if clip.inputs or not (x is None or isinstance(x, dict)):
            raise TypeError(
                "an Architecture takes its inputs as one dict, by element name. The command of a "
                'velocity field goes under a pair such as ("ring", "velocity")'
            )
        compiled = None
        if not torch.compiler.is_compiling():
            compiled = machine_for(self, clip, x, lambda: self._circuit(x, None)[:2])
        if compiled is None:
            circuit, state, fresh = self._circuit(x, state)
            return Stepper(circuit.start, lambda *_: fresh, circuit.shown), state

        def start(first: State, generator: torch.Generator | None) -> Hold:
            def in_torch() -> Hold:
                return self._circuit(x, first)[0].start(first, generator)

            return CompiledHold(compiled, generator, in_torch)

        return Stepper(start), self.initial_state(x) if state is None else state

    def _circuit(self, x: Inputs | None, state: State | None) -> tuple[Circuit, State, State]:
        """With the checked state, and a fresh one."""
        elements = dict(self.items())
        wires = self.resolved_wires()
        channels = self._channel_count()
        for name, element in elements.items():
            self._check_dt(name, element, checks.is_eager_cpu)
        if state is None:
            fresh = self.initial_state(x)
            state = fresh
        else:
            fresh = self.initial_state(batch_size=state[CLOCK].shape[0])
        if state.keys() != fresh.keys():
            raise ValueError(
                f"the state is another model's: it differs in {state.keys() ^ fresh.keys()}"
            )
        if state[CLOCK].shape != fresh[CLOCK].shape:
            raise ValueError(f"the stimuli are for {len(fresh[CLOCK])} trials, and the state for 1")
        for key, value in (x or {}).items():
            self._check_input(key, value, state, wires, channels)
        circuit = Circuit(
            elements=elements,
            wires=wires,
            recorded=self._recorded(state),
            channels=channels,
            dt=self.dt,
            first_time=self.start,
            backend=self.backend,
            given=[*tensors(x), *self.parameters()],
            trials=self._trial_count(),
        )
        return circuit, state, fresh

    def _check_input(
        self, key: str | Source, value: Tensor, state: State, wires: dict[str, Wire], channels: int
    ) -> None:
        name = key[0] if isinstance(key, tuple) else key
        element = self[name] if name in self._given else None
        is_summing = getattr(element, "input_arity", None) is None
        if element is None or not (is_summing or isinstance(element, Stimulus)):
            raise ValueError(f"there is no element {name!r} that can take an input")
        lead = state[CLOCK].shape[0], channels
        forms = [(*lead, *wires[name].input_shape)]
        sublayers = getattr(element, "sublayers", None) if isinstance(element, Cell) else None
        if isinstance(key, tuple):
            if key != (name, COMMAND) or sublayers is None:
                raise ValueError(
                    f"there is no input {key!r}: only a velocity field has a {COMMAND!r}"
                )
            forms = [(lead[0], element.ndim), (*lead, element.ndim)]
        elif sublayers is not None:
            forms.append((*lead, sublayers, *wires[name].input_shape))
        if not any(_broadcasts(value.shape, form, isinstance(key, tuple)) for form in forms):
            wanted = " or ".join(map(str, forms))
            raise ValueError(f"{key!r} expects an input of {wanted}, got {tuple(value.shape)}")

    def _module(self, name: str, part: Part) -> Cell | Element:
        if not isinstance(name, str) or not name or name == CLOCK or name in self._given:
            raise ValueError(
                f"an element needs a name of its own, other than 'clock', got {name!r}"
            )
        if isinstance(part, Real):
            return Scale(float(part), device=self.dt.device, dtype=self.dt.dtype)
        module = Convolve(part) if isinstance(part, Kernel) else part
        checks.refuse_bare_map(module)
        if not isinstance(module, Cell | Element):
            raise TypeError(
                f"{name!r} must be a cell, an element, a kernel or a number, got {part!r}"
            )
        self._check_dt(name, module, checks.is_eager)
        return module

    def _check_dt(self, name: str, module: nn.Module, is_readable: Callable[..., bool]) -> None:
        timed = isinstance(module, Cell) and is_readable(module.dt, self.dt)
        if timed and not math.isclose(dt := float(module.get_buffer("dt")), self.dt, rel_tol=1e-6):
            raise ValueError(f"{name!r} has dt={dt:g}, and the architecture {self.dt:g}")

    def _assign(self, name: str, place: str, value: Any) -> None:
        super()._assign(name, place, value)
        for _, element in self.items():
            if name == "dt" and isinstance(element, Cell):
                element.dt = value

    def _trial_count(self) -> int:
        return trial_count(e.trial_count() for _, e in self.items() if isinstance(e, Element))

    @internal
    def resolved_wires(self) -> dict[str, Wire]:
        return wiring.resolve(dict(self.items()), self._given)

    def _channel_count(self) -> int:
        wires = self.resolved_wires()
        return channel_count(
            element.channels_needed()
            if isinstance(element, Cell)
            else element.channel_count(len(wires[name].input_shape))
            for name, element in self.items()
        )

    def _recorded(self, state: State) -> list[Any]:
        if self.outputs is None:
            return [name for name in self._given if isinstance(state.get(name), tuple)]
        wiring.check_sources("outputs", tuple(map(as_source, self.outputs)), dict(self.items()))
        return self.outputs


_TAKEN = frozenset(dir(nn.Module()))


def _broadcasts(shape: Sequence[int], full: Shape, keeps_last: bool) -> bool:
    if len(shape) != len(full) or (keeps_last and shape[-1] != full[-1]):
        return False
    return all(size in (1, whole) for size, whole in zip(shape, full, strict=True))


def _key(name: str) -> str:
    """A name that a submodule may have."""
    key = name.replace("%", "%25").replace(".", "%2E")
    return f"{key}%" if key in _TAKEN else key
