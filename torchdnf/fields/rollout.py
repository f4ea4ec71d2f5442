"""A cell made ready to take many steps: its operators built once, and its update scheme chosen."""

from __future__ import annotations

import math
from collections.abc import Callable
from typing import TYPE_CHECKING, Any

import torch
from torch import Tensor, nn

from torchdnf.core import checks, observers
from torchdnf.core.backends import BACKENDS, Operator, convolution, full_precision
from torchdnf.core.grid import Grid
from torchdnf.core.integrators import INTEGRATORS, State, step_sizes
from torchdnf.core.weights import Weights
from torchdnf.fields import memo

if TYPE_CHECKING:
    from torchdnf._compiled.layout import Model
    from torchdnf.fields.cell import Cell

UPDATES = ("sync", "async", "blocks", "random")
_BLOCKS = 8
_NO_GRADIENT = (
    'update="async" has no gradient: use update="blocks", or update="random", which is "async" '
    "whenever no gradient is needed"
)


class Lateral:
    """A cell's kernels as operators: ``lateral(f)``, or ``lateral(f, "name")`` for a second one."""

    def __init__(self, kernels: dict[str, Weights], grid: Grid, backend: str) -> None:
        self._operators = {name: convolution(w, grid, backend) for name, w in kernels.items()}

    def __call__(self, rate: Tensor, kernel: str = "kernel") -> Tensor:
        if kernel not in self._operators:
            raise ValueError(f"the cell has no kernel {kernel!r}, only {list(self._operators)}")
        return self._operators[kernel](rate)


class Rollout:
    """Lives for one call, so nothing that it builds can go stale.

    Args:
        cell, x, state, inputs, generator: as in the call. Of ``x`` and ``inputs`` only the kind
            matters: their device, their dtype and whether they need a gradient.
        whole: many steps follow, which makes a synchronous cell worth compiling.
    """

    def __init__(
        self,
        cell: Cell,
        x: Tensor | None,
        state: State,
        inputs: dict[str, Tensor],
        generator: torch.Generator | None,
        *,
        whole: bool,
    ) -> None:
        self.cell, self.generator, self.grid = cell, generator, cell._grid(state.u)
        self.dtype = torch.promote_types((state.u if x is None else x).dtype, cell.dt.dtype)
        self.update = checks.one_of("update", cell.update, UPDATES)
        self.integrate = INTEGRATORS[checks.one_of("integrator", cell.integrator, INTEGRATORS)]
        backend = checks.one_of("backend", cell.backend, BACKENDS)
        self.substeps = cell._substeps()
        self.model: Model | None = None
        self.refuses_backward = False

        given = [*inputs.values(), *([] if x is None else [x])]
        with full_precision(self.grid.device):
            if self.update in ("async", "random") or (
                self.update == "sync" and whole and backend == "auto"
            ):
                self._try_compiled(given, state)
            self.afferent = self._afferent(backend)
            if self.model is None:
                self.lateral = Lateral(cell._kernels(self.grid), self.grid, backend)
                dt = cell.dt.to(self.grid.dtype) / self.substeps
                self.sizes = step_sizes(cell.integrator, dt, cell.time_constants())

    def _afferent(self, backend: str) -> Operator | None:
        kernel, grid = self.cell.afferent, self.grid
        if kernel is None:
            return None

        def make() -> Operator:
            return convolution(kernel._weights(grid), grid, backend)

        if self.model is None:
            return make()
        return memo.recall(kernel, (grid, backend), math.prod(grid.shape), torch.no_grad()(make))

    def _try_compiled(self, given: list[Tensor], state: State) -> None:
        cell = self.cell
        everything = [*given, *state, *cell.parameters()]
        on_host = checks.is_eager_cpu(*everything)
        gradient = torch.is_grad_enabled() and any(t.requires_grad for t in everything)
        if self.update == "async":
            if torch.is_grad_enabled() and any(t.requires_grad for t in given):
                raise RuntimeError(_NO_GRADIENT)
            if not on_host:
                raise RuntimeError(
                    'update="async" runs only in plain calls on the CPU: use update="blocks" or '
                    '"random" on other devices, and under tracing or torch.func'
                )
            self.refuses_backward = gradient
        elif gradient or not on_host:
            return
        asynchronous = self.update != "sync"
        if state.u.numel() and (asynchronous or not any(map(has_hooks, cell.modules()))):
            from torchdnf.fields import compiled

            self.model = compiled.model_of(cell, self.grid, asynchronous)

    @property
    def runs_frames(self) -> bool:
        """Whether ``frames`` can be used."""
        return self.model is not None and self.cell.noise is None

    def frame(
        self, x: Tensor | None, state: State, inputs: dict[str, Tensor], steps: int
    ) -> tuple[Tensor, State]:
        """Hold one input for some steps."""
        if self.refuses_backward and torch.is_grad_enabled():
            with torch.no_grad():
                return _guarded(*self.frame(x, state, inputs, steps))
        with full_precision(self.grid.device):
            drive = self._drive(x, inputs)
            for _ in range(steps * self.substeps):
                state = self._step(state, drive)
            observers.notify(self.cell, x, state)
            return self.cell._output(state).to(self.dtype), state

    def frames(
        self,
        xs: Tensor | None,
        state: State,
        inputs: dict[str, Tensor],
        length: int,
        steps: int,
        outputs: Tensor,
    ) -> State:
        """Run a sequence in the compiled loop, and write its last ``len(outputs)`` frames."""
        batch = len(state.u)
        if all(t is None or t.stride(0) == 0 for t in (xs, *inputs.values())):  # one frame, held
            xs = None if xs is None else xs[:1]
            inputs = {name: value[:1] for name, value in inputs.items()}
        with torch.no_grad(), full_precision(self.grid.device):
            flat = {name: value.flatten(0, 1) for name, value in inputs.items()}
            drive = self._drive(None if xs is None else xs.flatten(0, 1), flat)
            timed = xs is not None or bool(inputs)
            drives = drive.unflatten(0, (-1, batch)) if timed else _framed(drive, state)
            state = self._compiled(state, drives, length, steps * self.substeps, outputs)
        observers.notify(self.cell, None if xs is None else xs[-1], state)
        return state

    def finish(self, outputs: Tensor, state: State) -> tuple[Tensor, State]:
        """What ``frames`` made, as ``frame`` would have returned it."""
        outputs = outputs.to(self.dtype)
        return _guarded(outputs, state) if self.refuses_backward else (outputs, state)

    def empty_outputs(self, state: State, frames: int) -> Tensor:
        return state.u.new_empty(frames, *state.u.shape[:2], *self.grid.shape)

    def _compiled(
        self, state: State, drives: Tensor, frames: int, steps: int, out: Tensor
    ) -> State:
        from torchdnf.fields import compiled

        assert self.model is not None
        return compiled.run(self.model, state, drives, frames, steps, out, self.generator)

    def _drive(self, x: Tensor | None, inputs: dict[str, Tensor]) -> Tensor:
        if x is not None:
            x = x.to(self.grid.dtype)
            x = x if self.afferent is None else self.afferent(x)
        return self.cell._drive(x, **inputs)

    def _step(self, state: State, drive: Tensor) -> State:
        cell, u = self.cell, state.u
        if cell.noise is not None:
            white = torch.randn(u.shape, generator=self.generator, device=u.device, dtype=u.dtype)
            drive = torch.addcmul(drive, white, cell.noise * (cell.dt / self.substeps).rsqrt())
        if self.model is not None:
            return self._compiled(state, _framed(drive, state), 1, 1, self.empty_outputs(state, 0))
        if (jumped := cell._jump(state, drive, self.lateral)) is not None:
            return jumped

        def derivative(state: State) -> State:
            return cell.state_type(*cell.derivative(state, drive, self.lateral))

        if self.update == "sync":
            return cell._constrain(self.integrate(derivative, state, self.sizes))
        turns, count = self._turns(u)
        for turn in range(count):
            state = self._move_only(turns == turn, derivative, state)
        return state

    def _turns(self, u: Tensor) -> tuple[Tensor, int]:
        """The turn in which each unit moves, and the number of turns."""
        if self.update == "async":  # exact but slow: for cells that the compiled loop does not know
            keys = torch.rand(u.shape, generator=self.generator, dtype=torch.float64).flatten(2)
            return keys.argsort().view(u.shape), keys.shape[2]
        return torch.randint(_BLOCKS, u.shape, generator=self.generator, device=u.device), _BLOCKS

    def _move_only(self, chosen: Tensor, derivative: Callable[[State], State], old: State) -> State:
        new = self.integrate(derivative, old, [size * chosen for size in self.sizes])
        new = self.cell._constrain(new)
        return type(old)(*[torch.where(chosen, a, b) for a, b in zip(new, old, strict=True)])


def has_hooks(module: nn.Module) -> bool:
    """Whether skipping ``module(...)`` would skip something of the user's."""
    everywhere = torch.nn.modules.module
    return bool(
        module._forward_hooks
        or module._forward_pre_hooks
        or module._backward_hooks
        or module._backward_pre_hooks
        or everywhere._global_forward_hooks
        or everywhere._global_forward_pre_hooks
    )


def is_transparent(cell: nn.Module) -> bool:
    """Whether a cell's steps may be taken without calling it."""
    ours = type(cell).forward.__module__.startswith("torchdnf.") and hasattr(cell, "_begin")
    return ours and not has_hooks(cell)


def _framed(drive: Tensor, state: State) -> Tensor:
    """A drive that broadcasts against ``state.u``, as a sequence of one frame."""
    return drive[(None,) * (state.u.ndim + 1 - drive.ndim)]


class _RefuseBackward(torch.autograd.Function):
    @staticmethod
    def forward(ctx: Any, anchor: Tensor, value: Tensor) -> Tensor:
        return value.clone()

    @staticmethod
    def backward(ctx: Any, *gradients: Tensor) -> None:
        raise RuntimeError(_NO_GRADIENT)


def _guarded(output: Tensor, state: State) -> tuple[Tensor, State]:
    """A trainable cell may run asynchronously. Only asking for its gradient is an error."""
    with torch.enable_grad():
        anchor = torch.zeros((), requires_grad=True)
        output, *variables = [_RefuseBackward.apply(anchor, value) for value in (output, *state)]
    return output, type(state)(*variables)
