"""A field that tires."""

from typing import Any, NamedTuple

from torch import Tensor

from torchdnf.core.backends import Lateral
from torchdnf.core.contained import self_contained
from torchdnf.core.derived import exponential
from torchdnf.core.kernels import Kernel
from torchdnf.core.parameters import PerChannel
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

    Args:
        adaptation: beta in the papers.
        tau_adaptation: the time constant of ``v``.
        options: those of ``Cell``.
    """

    state_type = AdaptiveState

    def __init__(
        self,
        kernel: Kernel,
        *,
        adaptation: PerChannel = 0.5,
        tau_adaptation: PerChannel = 5.0,
        **options: Any,
    ) -> None:
        super().__init__(kernel, **options)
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
