"""A cell's equation as a function of one vector, with its Jacobian."""

from collections.abc import Iterator
from typing import Any

import numpy as np
import torch
from scipy.sparse.linalg import LinearOperator
from torch import Tensor

from torchdnf.core import checks
from torchdnf.core.assignment import Assignable
from torchdnf.core.integrators import State
from torchdnf.core.internals import forget_hooks
from torchdnf.engine import host
from torchdnf.engine.cache import cache_of
from torchdnf.engine.eager.steps import Steps
from torchdnf.engine.protocol import Clip
from torchdnf.fields.cell import Cell

Vector = Any  # an array of float64
MOST_DENSE = 600  # unknowns, up to which the Jacobian is a matrix
_PUSH = 1e-5


class System:
    """Some ``channels`` of one item of a batch. The other channels stay as they are in ``state``.

    Attributes:
        state: ``(1, C, variables, ...)``.
        tau: the longest time constant.
    """

    def __init__(self, cell: Any, x: Tensor | None, state: Tensor, channels: slice) -> None:
        self.cell = cell
        self.x = x
        self.state = state
        self.channels = channels
        self._prepare()

    def set(self, name: str, value: float) -> None:
        """Give a parameter of the copy this value."""
        path, _, last = name.rpartition(".")
        owner = self.cell.get_submodule(path)
        if isinstance(owner, Assignable) or not isinstance(getattr(owner, last), Tensor):
            setattr(owner, last, value)
        else:
            getattr(owner, last).fill_(value)
        self._prepare()

    def _prepare(self) -> None:
        clip = Clip(self.x, {})
        field, _ = self.cell.describe_run(clip, self.variables(self.state))
        equation = field.whole_equation()
        self._equation = equation
        if equation.integrator is None:
            raise TypeError(f"{type(self.cell).__name__} has no derivative to analyze")
        self._steps = Steps(equation, field.grid, "sync", "auto")
        x, bias = field.drive(clip)
        self.drive = self._steps.drive_of(x, bias, self.state[:, :, 0])
        self.tau = max(float(each.max()) for each in equation.pace.time_constants)

    def variables(self, state: Tensor) -> State:
        return self.cell.state_type(*state.unbind(2))

    def vector(self) -> Vector:
        return self.state[:, self.channels].flatten().numpy().copy()

    def whole(self, vectors: Tensor) -> Tensor:
        """States like ``state``, from ``(N, unknowns)``."""
        states = self.state.repeat_interleave(len(vectors), 0)
        states[:, self.channels] = vectors.view(-1, *self.state[0, self.channels].shape)
        return states

    def slopes(self, vectors: Tensor) -> Tensor:
        """Each unknown's rate of change. One that a clamp holds back has none."""
        state = self.variables(self.whole(vectors))
        drive = self.drive.expand_as(state.u)
        slopes = list(self._equation.apply(state, drive, self._steps.lateral))
        for index, bounds in enumerate(self._equation.bounds):
            if bounds is not None:
                moved = (state[index] + self.cell.dt * slopes[index]).clamp(*bounds)
                slopes[index] = (moved - state[index]) / self.cell.dt
        stacked = torch.stack([each.expand_as(state.u) for each in slopes], 2)
        return stacked[:, self.channels].flatten(1)

    def __call__(self, z: Vector) -> Vector:
        return self.slopes(torch.from_numpy(z)[None])[0].numpy()

    def time_scales(self, z: Vector) -> Vector:
        """For each unknown, the time by which its rate of change becomes a distance.

        A cell need not declare its time constants, so they are measured: by how strongly each
        variable of each channel answers a small random push.
        """
        push = np.random.default_rng(0).uniform(-_PUSH, _PUSH, len(z))
        blocks = self.state[0, self.channels].shape[:2].numel()
        answers = np.abs(self(z + push) - self(z)).reshape(blocks, -1)
        rates = np.median(answers, 1) / (_PUSH / 2)
        scales = 1 / np.where(rates > 1e-9 / self.tau, rates, 1 / self.tau)
        return scales.repeat(answers.shape[1])

    @torch.enable_grad()
    def jacobian(self, z: Vector, scales: Vector = 1.0) -> Any:
        """A matrix, or for a large field an operator. Its rows are multiplied by ``scales``."""
        point = torch.from_numpy(z)[None]
        size = len(z)
        factors = torch.as_tensor(scales, dtype=torch.float64)
        if size <= MOST_DENSE:  # each item of a batch gives one row
            points = point.repeat(size, 1).requires_grad_()
            slopes = factors * self.slopes(points)
            return torch.autograd.grad(slopes, points, torch.eye(size).double())[0].numpy()
        slopes = factors * self.slopes(point.requires_grad_())
        weights = torch.zeros_like(slopes, requires_grad=True)
        (pulled,) = torch.autograd.grad(slopes, point, weights, create_graph=True)

        def product(result: Tensor, source: Tensor, v: Vector) -> Vector:
            given = torch.tensor(np.ravel(v), dtype=torch.float64)[None]
            return torch.autograd.grad(result, source, given, retain_graph=True)[0][0].numpy()

        return LinearOperator(
            (size, size),
            matvec=lambda v: product(pulled, weights, v),
            rmatvec=lambda v: product(slopes, point, v),
            dtype=np.float64,
        )


def copied(cell: Cell, x: Tensor | None, state: State | None) -> tuple[Cell, Tensor | None, State]:
    """In float64 on the CPU, with the state that the input starts from if none is given."""
    if not isinstance(cell, Cell):
        raise TypeError(f"expected a Cell with a derivative, got {type(cell).__name__}")

    def exact(t: Tensor) -> Tensor:
        return t.detach().cpu().to(torch.float64 if t.is_floating_point() else t.dtype, copy=True)

    twin = host.with_tensors(cell, {id(t): exact(t) for t in cache_of(cell).tensors})
    forget_hooks(twin)
    twin.update = "sync"
    twin.backend = "auto"
    twin.noise = None
    state = cell.state_type(*map(exact, cell.checked_state(x, state)))
    x = None if x is None else exact(x)
    if not checks.is_finite([*state, *([] if x is None else [x])]):
        raise ValueError("the input or the state contains NaN or infinity")
    return twin, x, state


def systems(cell: Cell, x: Tensor | None, state: State) -> Iterator[tuple[int, System]]:
    """One for each item and channel, or for each item if its channels act on each other."""
    stacked = torch.stack(list(state), 2)
    for item, own in enumerate(stacked[:, None]):
        given = None if x is None else x[item % len(x), None]
        whole = System(cell, given, own, slice(None))
        if _couples_channels(whole):
            yield item, whole
            continue
        for channel in range(own.shape[1]):
            yield item, System(cell, given, own, slice(channel, channel + 1))


def _couples_channels(system: System) -> bool:
    """Whether a change in one channel shows in another, somewhere near the state."""
    count = system.state.shape[1]
    generator = torch.Generator().manual_seed(0)
    if count == 1:
        return False
    near = system.state + torch.randn(system.state.shape, generator=generator, dtype=torch.float64)
    before = system.slopes(near.flatten(1)).view(count, -1)
    for channel in range(count):
        changed = near.index_add(1, torch.tensor([channel]), torch.ones_like(near[:, :1]))
        gaps = (system.slopes(changed.flatten(1)).view(count, -1) - before).abs().amax(1)
        if gaps.index_fill(0, torch.tensor(channel), 0).max() > 1e-10 * before.abs().max():
            return True
    return False
