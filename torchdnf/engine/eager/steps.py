"""A field's steps in torch: on any device, under any transform, and for any equation."""

from collections.abc import Callable, Sequence
from typing import Any

import torch
from torch import Tensor

from torchdnf.core import observers
from torchdnf.core.backends import Lateral, convolution, full_precision
from torchdnf.core.grid import Grid
from torchdnf.core.integrators import INTEGRATORS
from torchdnf.core.random import drawn
from torchdnf.engine.eager.frames import FrameRunner
from torchdnf.engine.eager.timing import select
from torchdnf.engine.protocol import Clip, Request, State
from torchdnf.engine.spec import Bounds, Equation, Field, Filter, Hold, Pace, Stepper

BLOCKS = 8


class TorchRunner:
    def __init__(self, field: Field, equation: Equation | None = None) -> None:
        self.field = field
        with full_precision(field.grid.device):
            self.equation = equation or field.whole_equation()
            self.steps = Steps(self.equation, field.grid, field.update, field.backend)
        self.noisy = self.equation.pace.noise is not None

    @property
    def largest_gain(self) -> float:
        return self.equation.pace.largest_gain()

    def run(
        self, state: State, clip: Clip, request: Request, generator: torch.Generator | None
    ) -> tuple[Any, State]:
        model = Stepper(self._start, self.field.fresh, self._output)
        return FrameRunner(model).run(state, clip, request, generator)

    def _start(self, _: State, generator: torch.Generator | None) -> Hold:
        field = self.field

        def hold(frame: Clip, state: State, steps: int) -> tuple[Tensor, State]:
            with full_precision(field.grid.device):
                pace = field.pace_of(frame) or self.equation.pace
                state = self._steps_of(frame).take(
                    state, *field.drive(frame), steps, pace, generator
                )
                observers.notify(field.module, frame.x, state)
                return field.output(state).to(field.dtype), state

        return hold

    def _steps_of(self, frame: Clip) -> "Steps":
        if self.field.in_time is None or self.equation.filter is None:
            return self.steps
        return self.steps.of_filter(self.field.in_time(self.equation.filter, frame))

    def _output(self, state: State) -> Tensor:
        with full_precision(self.field.grid.device):
            return self.field.output(state).to(self.field.dtype)


class Steps:
    """An equation with its operators built."""

    def __init__(self, equation: Equation, grid: Grid, update: str, backend: str) -> None:
        self.equation = equation
        self.dtype = grid.dtype
        self.update = update
        self._grid = grid
        self._backend = backend
        backend = "auto" if backend == "triton" else backend  # under tracing
        if equation.filter is not None and backend == "auto":  # which may be an FFT
            backend = "separable"
        called = {} if equation.called is None else equation.called(backend)
        kernels = dict(equation.kernels)
        afferent = kernels.pop("afferent", None)
        self.afferent = None if afferent is None else convolution(afferent, grid, backend)
        self.afferent = called.pop("afferent", self.afferent)
        self.lateral = Lateral(kernels, grid, backend, called)

    def of_filter(self, model: Filter) -> "Steps":
        """The steps of another filter, which keep these operators if it has the same kernels."""
        own = self.equation.filter
        equation = Equation.of_filter(model, self.equation.pace)
        if own is None or model.profiles is not own.profiles:
            return Steps(equation, self._grid, self.update, self._backend)
        other = object.__new__(Steps)  # torch.compile cannot trace ``copy.copy``
        other.__dict__.update(self.__dict__ | {"equation": equation})
        return other

    def take(
        self,
        state: State,
        x: Tensor | None,
        bias: Tensor,
        steps: int,
        pace: Pace,
        generator: torch.Generator | None,
    ) -> State:
        drive = self.drive_of(x, bias, state.u)
        for part in range(steps * pace.substeps):
            new = self._step(state, drive, pace, generator)
            if pace.parts is not None:
                new = type(state)(*select(part < steps * pace.parts, [*new], [*state]))
            state = new
        return state

    def drive_of(self, x: Tensor | None, bias: Tensor, u: Tensor) -> Tensor:
        drive = bias
        if x is not None:
            x = x.to(self.dtype)
            drive = bias + (x if self.afferent is None else self.afferent(x))
        if drive.ndim < u.ndim and self.equation.filter is None:
            drive = drive.expand_as(u)  # so that a sum over space counts every unit
        return drive

    def _step(
        self, state: State, drive: Tensor, pace: Pace, generator: torch.Generator | None
    ) -> State:
        equation = self.equation
        u = state.u
        if pace.noise is not None:
            white = drawn(torch.randn, u.shape, generator=generator, device=u.device, dtype=u.dtype)
            drive = torch.addcmul(drive, white, pace.noise)
        if equation.integrator is None:
            return self._clamped(equation.apply(state, drive, self.lateral))

        def derivative(state: State) -> State:
            return equation.apply(state, drive, self.lateral)

        if self.update == "sync":
            return self._advance(derivative, state, pace.sizes)
        turns, count = self._turns(u, generator)
        for turn in range(count):
            chosen = turns == turn
            new = self._advance(derivative, state, [size * chosen for size in pace.sizes])
            pairs = zip(new, state, strict=True)
            state = type(state)(*[torch.where(chosen, moved, old) for moved, old in pairs])
        return state

    def _advance(
        self, derivative: Callable[[State], State], state: State, sizes: Sequence[Tensor]
    ) -> State:
        assert self.equation.integrator is not None
        return self._clamped(INTEGRATORS[self.equation.integrator](derivative, state, sizes))

    def _clamped(self, state: State) -> State:
        pairs = zip(state, self.equation.bounds, strict=True)
        return type(state)(*[_bounded(v, bounds) for v, bounds in pairs])

    def _turns(self, u: Tensor, generator: torch.Generator | None) -> tuple[Tensor, int]:
        """The turn in which each unit moves, and the number of turns."""
        if self.update == "async":  # exact but slow: for cells that the compiled loop does not know
            keys = torch.rand(u.shape, generator=generator, dtype=torch.float64).flatten(2)
            return keys.argsort().view(u.shape), keys.shape[2]
        return drawn(torch.randint, BLOCKS, u.shape, generator=generator, device=u.device), BLOCKS


def _bounded(v: Tensor, bounds: Bounds) -> Tensor:
    if bounds is None:
        return v
    # On a bound half of the gradient passes, as in the loops. With ``clamp`` it varies by version.
    low, high = bounds
    return v.maximum(low).minimum(high)
