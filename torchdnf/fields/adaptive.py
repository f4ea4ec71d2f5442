"""A field that tires."""

from collections.abc import Sequence
from typing import NamedTuple

import torch
from torch import Tensor, nn

from torchdnf.core.backends import Lateral
from torchdnf.core.contained import self_contained
from torchdnf.core.derived import exponential
from torchdnf.core.kernels import Kernel
from torchdnf.core.parameters import Device, PerChannel
from torchdnf.fields.cell import Cell
from torchdnf.fields.state import exportable


@exportable
class AdaptiveState(NamedTuple):
    """The potential ``u`` and a second, slower variable ``v``, each ``(B, C, *space)``."""

    u: Tensor
    v: Tensor


@self_contained
class AdaptiveFieldCell(Cell):
    """A field with linear adaptation, whose bump lets go and travels (Pinto & Ermentrout 2001).

    ``tau du/dt = -u + resting + x + kernel * rate(u) - adaptation v`` and
    ``tau_adaptation dv/dt = u - v``. See ``presets.pinto_ermentrout``.

    Its other arguments are those of ``Cell``.

    Args:
        adaptation: beta in the papers.
        tau_adaptation: the time constant of ``v``.
    """

    state_type = AdaptiveState

    def __init__(
        self,
        kernel: Kernel,
        *,
        adaptation: PerChannel = 0.5,
        tau_adaptation: PerChannel = 5.0,
        ndim: int | None = None,
        boundary: str | Sequence[str] = "circular",
        rate: nn.Module | None = None,
        resting: PerChannel = 0.0,
        tau: PerChannel = 1.0,
        dt: float = 0.1,
        channels: int | None = None,
        afferent: Kernel | None = None,
        clamp: tuple[float, float] | None = None,
        noise: PerChannel | None = None,
        integrator: str = "euler",
        update: str = "sync",
        backend: str = "auto",
        shape: Sequence[int] | None = None,
        device: Device = None,
        dtype: torch.dtype | None = None,
    ) -> None:
        super().__init__(
            kernel,
            ndim=ndim,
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
            shape=shape,
            device=device,
            dtype=dtype,
        )
        self.adaptation = self._parameter("adaptation", adaptation)
        self.log_tau_adaptation = self._parameter("tau_adaptation", tau_adaptation, log=True)

    @property
    def tau_adaptation(self) -> Tensor:
        """The time constant of ``v``."""
        return exponential(self.log_tau_adaptation)

    def derivative(self, state: AdaptiveState, drive: Tensor, lateral: Lateral) -> AdaptiveState:
        u, v = state
        du = -u + drive + lateral(self.rate(u)) - self.adaptation * v
        return AdaptiveState(du / self.tau, (u - v) / self.tau_adaptation)

    def time_constants(self) -> tuple[Tensor, ...]:
        return self.tau, self.tau_adaptation
