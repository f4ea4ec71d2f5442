"""Elements with a state."""

import math
from collections.abc import Sequence
from typing import Any, NamedTuple

import torch
from torch import Tensor

from torchdnf.architecture.element import Context, Shape, Step, SteppedElement, spread
from torchdnf.core import checks
from torchdnf.core.backends import Lateral
from torchdnf.core.contained import self_contained
from torchdnf.core.parameters import Channelwise, Device, PerChannel, per_channel, stored
from torchdnf.fields.cell import Cell
from torchdnf.fields.state import FieldState, exportable


@self_contained
class LeakyCell(Cell):
    """``tau du/dt = -u + resting + x``: a field whose connections are all elements of their own.

    The options are those of ``Cell``.
    """

    def __init__(
        self, shape: Sequence[int], *, tau: PerChannel = 10.0, dt: float = 1.0, **options: Any
    ) -> None:
        shape = checks.sizes("shape", shape)
        super().__init__(None, ndim=len(shape), shape=shape, tau=tau, dt=dt, **options)

    def derivative(self, state: FieldState, drive: Tensor, lateral: Lateral) -> FieldState:
        return FieldState((drive - state.u) / self.tau)


@self_contained
class Node(LeakyCell):
    """A single unit. It reaches every unit of what it feeds."""

    def __init__(self, **options: Any) -> None:
        super().__init__((1,), **options)


@self_contained
class MemoryTrace(SteppedElement):
    """A slow record ``u`` of where its input has been active.

    Where the input is above ``threshold``, ``u`` approaches it with ``tau_build``. Elsewhere it
    decays with ``tau_decay``, but only while some unit is above. Both are in steps.
    """

    threshold: Tensor
    own_channels = Channelwise.own_channels

    def __init__(
        self,
        tau_build: PerChannel = 100.0,
        tau_decay: PerChannel = 1000.0,
        threshold: float = 0.5,
        *,
        device: Device = None,
        dtype: torch.dtype | None = None,
    ) -> None:
        super().__init__()
        self.log_tau_build = per_channel("tau_build", tau_build, device, dtype, log=True)
        self.log_tau_decay = per_channel("tau_decay", tau_decay, device, dtype, log=True)
        self.register_buffer("threshold", stored("threshold", float(threshold), device, dtype))

    def first_state(self, zeros: Tensor, shapes: list[Shape]) -> FieldState:
        return FieldState(zeros)

    def make_step(self, context: Context) -> Step:
        ndim = len(context.full) - 2
        build, decay = (spread(t.exp(), ndim) for t in (self.log_tau_build, self.log_tau_decay))

        def step(
            inputs: list[Tensor], state: FieldState, clock: Tensor
        ) -> tuple[Tensor, FieldState]:
            (x,), (u,) = inputs, state
            above = x > self.threshold
            awake = above.flatten(2).any(2)[(..., *[None] * ndim)]
            u = u + torch.where(above, (x - u) / build, -u / decay * awake)
            return u, FieldState(u)

        return step


class HebbianState(NamedTuple):
    """The last output, and the ``(B, C, receivers, senders)`` weights of each trial."""

    output: Tensor
    weights: Tensor


@self_contained
class Hebbian(SteppedElement):
    """Weights from its first input to the units of its second, which learn when both are active.

    ``tau dw/dt = receiver * (sender - w)``, from 0. The output is ``w @ sender``.
    """

    _arity = 2
    own_channels = Channelwise.own_channels

    def __init__(
        self, tau: PerChannel = 100.0, *, device: Device = None, dtype: torch.dtype | None = None
    ) -> None:
        super().__init__()
        self.log_tau = per_channel("tau", tau, device, dtype, log=True)

    def first_state(self, zeros: Tensor, shapes: list[Shape]) -> HebbianState:
        return HebbianState(zeros, zeros.new_zeros(*zeros.shape[:2], *map(math.prod, shapes[::-1])))

    def make_step(self, context: Context) -> Step:
        rate = context.dt / spread(self.log_tau.exp(), 2)

        def step(inputs: list[Tensor], state: HebbianState, clock: Tensor) -> tuple[Tensor, Any]:
            sender, receiver = inputs[0].flatten(2)[:, :, None], inputs[1].flatten(2)[..., None]
            weights = state.weights + rate * receiver * (sender - state.weights)
            output = (weights * sender).sum(3).view(state.output.shape)
            return output, HebbianState(output, weights)

        return step


@exportable
class DelayState(NamedTuple):
    """The last output, and the ``(B, C, steps, *space)`` inputs that are on their way."""

    output: Tensor
    pending: Tensor


@self_contained
class Delay(SteppedElement):
    """Its input of ``steps`` steps ago, and zeros until then."""

    def __init__(self, steps: int) -> None:
        super().__init__()
        self.steps = checks.whole("steps", steps, 0)

    def first_state(self, zeros: Tensor, shapes: list[Shape]) -> DelayState:
        return DelayState(zeros, zeros.new_zeros(*zeros.shape[:2], self.steps, *zeros.shape[2:]))

    def make_step(self, context: Context) -> Step:
        def step(inputs: list[Tensor], state: DelayState, clock: Tensor) -> tuple[Tensor, Any]:
            if state.pending.shape[2] != self.steps:
                raise ValueError(f"the state is that of a delay of {state.pending.shape[2]} steps")
            line = torch.cat([state.pending, inputs[0].expand(context.full)[:, :, None]], 2)
            return line[:, :, 0], DelayState(line[:, :, 0], line[:, :, 1:])

        return step
