"""Elements with a state."""

import math
from collections.abc import Callable, Sequence
from typing import Any, NamedTuple

import torch
from torch import Tensor, nn

from torchdnf.core import checks, observers
from torchdnf.core.backends import Lateral
from torchdnf.core.contained import self_contained
from torchdnf.core.grid import with_axes
from torchdnf.core.kernels import Kernel
from torchdnf.core.parameters import (
    Channelwise,
    Device,
    PerChannel,
    channel_count,
    per_channel,
    stored,
)
from torchdnf.fields.cell import Cell
from torchdnf.fields.element import Context, Shape, Step, SteppedElement, spread
from torchdnf.fields.state import FieldState, exportable


@self_contained
class LeakyCell(Cell):
    """``tau du/dt = -u + resting + x``: a field whose connections are all elements of their own.

    The arguments are those of ``Cell``.
    """

    def __init__(
        self,
        shape: Sequence[int],
        *,
        tau: PerChannel = 10.0,
        dt: float = 1.0,
        boundary: str | Sequence[str] = "circular",
        rate: nn.Module | None = None,
        resting: PerChannel = 0.0,
        channels: int | None = None,
        afferent: Kernel | None = None,
        clamp: tuple[float, float] | None = None,
        noise: PerChannel | None = None,
        integrator: str = "euler",
        update: str = "sync",
        backend: str = "auto",
        device: Device = None,
        dtype: torch.dtype | None = None,
    ) -> None:
        super().__init__(
            None,
            shape=shape,
            tau=tau,
            dt=dt,
            boundary=boundary,
            rate=rate,
            resting=resting,
            channels=channels,
            afferent=afferent,
            clamp=clamp,
            noise=noise,
            integrator=integrator,
            update=update,
            backend=backend,
            device=device,
            dtype=dtype,
        )

    def derivative(self, state: FieldState, drive: Tensor, lateral: Lateral) -> FieldState:
        return FieldState((drive - state.u) / self.tau)


@self_contained
class Node(LeakyCell):
    """A single unit. It reaches every unit of what it feeds."""

    def __init__(
        self,
        *,
        boundary: str | Sequence[str] = "circular",
        rate: nn.Module | None = None,
        resting: PerChannel = 0.0,
        tau: PerChannel = 10.0,
        dt: float = 1.0,
        channels: int | None = None,
        afferent: Kernel | None = None,
        clamp: tuple[float, float] | None = None,
        noise: PerChannel | None = None,
        integrator: str = "euler",
        update: str = "sync",
        backend: str = "auto",
        device: Device = None,
        dtype: torch.dtype | None = None,
    ) -> None:
        super().__init__(
            (1,),
            boundary=boundary,
            rate=rate,
            resting=resting,
            tau=tau,
            dt=dt,
            channels=channels,
            afferent=afferent,
            clamp=clamp,
            noise=noise,
            integrator=integrator,
            update=update,
            backend=backend,
            device=device,
            dtype=dtype,
        )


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
        build = spread(self.log_tau_build.exp(), ndim)
        decay = spread(self.log_tau_decay.exp(), ndim)

        def step(
            inputs: list[Tensor], state: FieldState, clock: Tensor
        ) -> tuple[Tensor, FieldState]:
            (x,) = inputs
            (u,) = state
            above = x > self.threshold
            awake = with_axes(above.flatten(2).any(2), ndim)
            u = u + torch.where(above, (x - u) / build, -u / decay * awake)
            return u, FieldState(u)

        return step


@exportable
class HebbianState(NamedTuple):
    """The last output, and the ``(B, C, receivers, senders)`` weights of each trial."""

    output: Tensor
    weights: Tensor


@self_contained
class Hebbian(SteppedElement):
    """Weights from its first input to the units of its second, which learn while the model runs.

    ``tau dw/dt = gate * rule(w, sender, receiver)``, and the output is ``w @ sender``. The gate is
    an optional third input, such as a reward: one unit, or one for each receiver. The weights are
    in the state, so each trial learns its own.

    Args:
        tau: the time constant of the learning.
        rule: gets ``w``, ``(..., receivers, senders)``, and the two inputs, which broadcast against
            it. By default it is the instar rule, ``receiver * (sender - w)``.
        weight: the first weights, ``(receivers, senders)`` as for ``Dense``; 0 by default. Assign a
            state's ``weights`` to it, and they start the next trial and are in the ``state_dict``.

    Examples:
        >>> def oja(w, sender, receiver):
        ...     return receiver * (sender - receiver * w)
        >>> link = dnf.architecture.Hebbian(50.0, oja, weight=torch.rand(1, 4))
    """

    _arity = 2
    rule: Callable[[Tensor, Tensor, Tensor], Tensor] | None

    def __init__(
        self,
        tau: PerChannel = 100.0,
        rule: Callable[[Tensor, Tensor, Tensor], Tensor] | None = None,
        weight: Tensor | None = None,
        *,
        device: Device = None,
        dtype: torch.dtype | None = None,
    ) -> None:
        super().__init__()
        if not (rule is None or callable(rule)):
            raise TypeError(f"rule must be a function of (w, sender, receiver), got {rule!r}")
        if isinstance(weight, Tensor) and weight.is_floating_point():
            device = device or weight.device
            dtype = dtype or weight.dtype
        self.log_tau = per_channel("tau", tau, device, dtype, log=True)
        self.rule = rule
        if weight is not None:
            self._assign("weight", "weight", weight)

    def __getattr__(self, name: str) -> Any:
        """It has no ``weight`` until it gets one, and an earlier release stored no ``rule``."""
        is_absent = name in ("rule", "weight") and name not in (*self._parameters, *self._modules)
        return None if is_absent else super().__getattr__(name)

    def own_channels(self, ndim: int) -> int:
        return channel_count([self.log_tau.numel(), self._first_weights().shape[1]])

    def trial_count(self) -> int:
        return len(self._first_weights())

    def first_state(self, zeros: Tensor, shapes: list[Shape]) -> HebbianState:
        senders, receivers, *gates = map(math.prod, shapes)
        if gates not in ([], [1], [receivers]):
            raise ValueError(
                f"a gate has 1 unit or the {receivers} of the receivers, got {gates[0]}"
            )
        if self.weight is not None and self.weight.shape[-2:] != (receivers, senders):
            raise ValueError(
                f"weight must be (receivers, senders), here {(receivers, senders)}, got "
                f"{tuple(self.weight.shape)}"
            )
        blank = zeros.new_zeros(*zeros.shape[:2], receivers, senders)
        return HebbianState(zeros, blank + self._first_weights())

    def make_step(self, context: Context) -> Step:
        rate = context.dt / spread(self.log_tau.exp(), 2)
        rule = self.rule or _instar

        def step(inputs: list[Tensor], state: HebbianState, clock: Tensor) -> tuple[Tensor, Any]:
            sender = inputs[0].flatten(2)[:, :, None]
            receiver, *gates = (each.flatten(2)[..., None] for each in inputs[1:])
            change = rule(state.weights, sender, receiver)
            weights = state.weights + math.prod(gates, start=rate) * change
            output = (weights * sender).sum(3).view(state.output.shape)
            new = HebbianState(output, weights)
            observers.notify(self, None, new)
            return output, new

        return step

    def _first_weights(self) -> Tensor:
        """``(trials or 1, C or 1, receivers, senders)``, or a zero that broadcasts."""
        weight = self.log_tau.new_zeros(1, 1) if self.weight is None else self.weight
        return weight if weight.ndim == 4 else weight[None, None]

    def _place_of(self, name: str, value: Any) -> str | None:
        is_numbers = name == "weight" and not isinstance(value, nn.Parameter)
        return name if is_numbers else super()._place_of(name, value)

    def _assign(self, name: str, place: str, value: Any) -> None:
        """The weights may be new, or for another number of trials."""
        if name != "weight":
            return super()._assign(name, place, value)
        new = stored(name, value, self.log_tau.device, self.log_tau.dtype)
        if new.ndim not in (2, 4):
            raise ValueError(
                f"weight must be (receivers, senders), or like a state's weights, got "
                f"{tuple(new.shape)}"
            )
        if self.weight is None:
            self._parameters[name] = None
            self.register_parameter(name, nn.Parameter(new, self.log_tau.requires_grad))
        else:
            self.weight.data = new
            self.weight.grad = None

    def _load_from_state_dict(self, saved: dict[str, Any], prefix: str, *rest: Any) -> None:
        weight = saved.get(prefix + "weight")
        if weight is not None and (
            self.weight is None or self.weight.shape[-2:] == weight.shape[-2:]
        ):
            self._assign("weight", "weight", weight)
        super()._load_from_state_dict(saved, prefix, *rest)


def _instar(w: Tensor, sender: Tensor, receiver: Tensor) -> Tensor:
    return receiver * (sender - w)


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
