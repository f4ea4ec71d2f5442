"""Competition without long-range connections."""

from typing import Any

from torch import Tensor, nn

from torchdnf.core.backends import Lateral
from torchdnf.core.contained import self_contained
from torchdnf.core.grid import Grid
from torchdnf.core.kernels import Kernel
from torchdnf.core.weights import Weights
from torchdnf.fields.cell import Cell
from torchdnf.fields.state import FieldState


@self_contained
class LocalInhibitionCell(Cell):
    """``tau du/dt = -u + resting + x + max(w, 0) * u + min(w, 0) * rate(u)`` (Rougier 2006).

    An inhibited unit passes its negative potential on through the excitatory weights, so inhibition
    spreads as a wave, and a kernel a few cells wide leaves one bump in a field of any size. ``u``
    starts at 0. The arguments are those of ``Cell``, with a rectifying ``rate`` and a
    ``clamp`` of (-1, 1) by default. See ``presets.local_inhibition``.
    """

    def __init__(
        self,
        kernel: Kernel,
        *,
        rate: nn.Module | None = None,
        clamp: tuple[float, float] | None = (-1.0, 1.0),
        **options: Any,
    ) -> None:
        super().__init__(kernel, rate=nn.ReLU() if rate is None else rate, clamp=clamp, **options)

    def derivative(self, state: FieldState, drive: Tensor, lateral: Lateral) -> FieldState:
        (u,) = state
        rate = self.rate(u)
        # The same sum as in the equation, but with the whole kernel, which may be separable.
        return FieldState((drive - u + lateral(rate) + lateral(u - rate, "excitation")) / self.tau)

    def initial_state(self, x: Tensor | None = None, *, batch_size: int = 1) -> FieldState:
        return FieldState(self._zeros(x, batch_size))

    def _kernels(self, grid: Grid) -> dict[str, Weights]:
        kernels = super()._kernels(grid)
        return kernels | {"excitation": kernels["kernel"].positive_part(grid.reach)}
