"""A field's steps in torch: on any device, under any transform, and for any equation."""

from collections.abc import Callable
from typing import Any

import torch
from torch import Tensor

from torchdnf.core import observers
from torchdnf.core.backends import Lateral, convolution, full_precision
from torchdnf.core.grid import Grid
from torchdnf.core.integrators import INTEGRATORS, State
from torchdnf.engine.description import Equation, Field, Hold
from torchdnf.engine.frames import FrameRunner
from torchdnf.engine.protocol import Clip, Request

_BLOCKS = 8


class TorchRunner:
    def __init__(self, field: Field) -> None:
        self.field = field
        with full_precision(field.grid.device):
            self.equation = field.equation(field.grid)
            self.steps = Steps(self.equation, field.grid, field.update, field.backend)
        self.noisy, self.cleared = self.equation.noise is not None, False

    @property
    def largest_gain(self) -> float:
        return float((self.equation.sizes[0] / self.equation.time_constants[0]).detach().max())

    def run(
        self, state: State, clip: Clip, request: Request, generator: torch.Generator | None
    ) -> tuple[Any, State]:
        return FrameRunner(self._start).run(state, clip, request, generator)

    def _start(self, _: State, generator: torch.Generator | None) -> Hold:
        def hold(frame: Clip, state: State, steps: int) -> tuple[Tensor, State]:
            with full_precision(self.field.grid.device):
                state = self.steps.take(state, *self.field.drive(frame), steps, generator)
                observers.notify(self.field.module, frame.x, state)
                return self.equation.output(state).to(self.field.dtype), state

        return hold


class Steps:
    """An equation with its operators built."""

    def __init__(self, equation: Equation, grid: Grid, update: str, backend: str) -> None:
        self.equation, self.dtype, self.update = equation, grid.dtype, update
        self.lateral = Lateral(equation.kernels, grid, backend)
        afferent = equation.afferent
        self.afferent = None if afferent is None else convolution(afferent, grid, backend)

    def take(
        self,
        state: State,
        x: Tensor | None,
        bias: Tensor,
        steps: int,
        generator: torch.Generator | None,
    ) -> State:
        drive = bias
        if x is not None:
            x = x.to(self.dtype)
            drive = bias + (x if self.afferent is None else self.afferent(x))
        for _ in range(steps * self.equation.substeps):
            state = self._step(state, drive, generator)
        return state

    def _step(self, state: State, drive: Tensor, generator: torch.Generator | None) -> State:
        equation, u = self.equation, state.u
        if equation.noise is not None:
            white = torch.randn(u.shape, generator=generator, device=u.device, dtype=u.dtype)
            drive = torch.addcmul(drive, white, equation.noise)
        if equation.jump is not None:
            return equation.jump(state, drive, self.lateral)

        def derivative(state: State) -> State:
            return type(state)(*equation.derivative(state, drive, self.lateral))

        if self.update == "sync":
            return self._advance(derivative, state, equation.sizes)
        turns, count = self._turns(u, generator)
        for turn in range(count):
            chosen = turns == turn
            new = self._advance(derivative, state, [size * chosen for size in equation.sizes])
            pairs = zip(new, state, strict=True)
            state = type(state)(*[torch.where(chosen, moved, old) for moved, old in pairs])
        return state

    def _advance(self, derivative: Callable[[State], State], state: State, sizes: Any) -> State:
        new = INTEGRATORS[self.equation.integrator](derivative, state, sizes)
        pairs = zip(new, self.equation.bounds, strict=True)
        return type(new)(*[v if bounds is None else v.clamp(*bounds) for v, bounds in pairs])

    def _turns(self, u: Tensor, generator: torch.Generator | None) -> tuple[Tensor, int]:
        """The turn in which each unit moves, and the number of turns."""
        if self.update == "async":  # exact but slow: for cells that the compiled loop does not know
            keys = torch.rand(u.shape, generator=generator, dtype=torch.float64).flatten(2)
            return keys.argsort().view(u.shape), keys.shape[2]
        return torch.randint(_BLOCKS, u.shape, generator=generator, device=u.device), _BLOCKS
