"""Competition without long-range connections."""

from collections.abc import Sequence

import torch
from torch import Tensor, nn

from torchdnf.core import checks
from torchdnf.core.backends import Lateral
from torchdnf.core.contained import self_contained
from torchdnf.core.grid import Grid
from torchdnf.core.kernels import Gaussian, Kernel
from torchdnf.core.parameters import Device, PerChannel
from torchdnf.core.weights import Weights
from torchdnf.fields.cell import Cell
from torchdnf.fields.state import FieldState


@self_contained
class LocalInhibitionCell(Cell):
    """``tau du/dt = -u + resting + x + max(w, 0) * u + min(w, 0) * rate(u)`` (Rougier 2006).

    An inhibited unit passes its negative potential on through the excitatory weights, so inhibition
    spreads as a wave, and a kernel a few cells wide leaves one bump in a field of any size. ``u``
    starts at 0. The arguments are those of ``Cell``, with a rectifying ``rate`` and a ``clamp`` of
    (-1, 1) by default.

    With no ``kernel`` it is a layer that trains: it gets a kernel that reaches 7 cells, a small
    ``afferent`` blur and a ``dt`` of 0.6 in place of 0.1. It keeps the blobs of about unit height
    that come first, and shuts out later ones. These are not the paper's numbers, which
    ``presets.local_inhibition`` has.

    Examples:
        >>> layer = dnf.Settle(dnf.LocalInhibitionCell(channels=8))
        >>> layer(torch.rand(2, 8, 16, 16)).shape
        torch.Size([2, 8, 16, 16])
    """

    def __init__(
        self,
        kernel: Kernel | None = None,
        *,
        rate: nn.Module | None = None,
        clamp: tuple[float, float] | None = (-1.0, 1.0),
        afferent: Kernel | None = None,
        dt: float | None = None,
        ndim: int | None = None,
        boundary: str | Sequence[str] = "circular",
        resting: PerChannel = 0.0,
        tau: PerChannel = 1.0,
        channels: int | None = None,
        noise: PerChannel | None = None,
        integrator: str = "euler",
        update: str = "sync",
        backend: str = "auto",
        shape: Sequence[int] | None = None,
        device: Device = None,
        dtype: torch.dtype | None = None,
    ) -> None:
        if dt is None:
            dt = 0.6 if kernel is None else 0.1
        if kernel is None:
            kernel, blur = _trainable(checks.ndim_of(ndim, shape), dtype)
            afferent = blur if afferent is None else afferent
        rate = nn.ReLU() if rate is None else rate
        super().__init__(
            kernel,
            rate=rate,
            clamp=clamp,
            afferent=afferent,
            dt=dt,
            ndim=ndim,
            boundary=boundary,
            resting=resting,
            tau=tau,
            channels=channels,
            noise=noise,
            integrator=integrator,
            update=update,
            backend=backend,
            shape=shape,
            device=device,
            dtype=dtype,
        )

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


def _trainable(ndim: int, dtype: torch.dtype | None) -> tuple[Kernel, Kernel]:
    """The lateral and the afferent kernel. Their amplitudes are sums, which train gently."""

    def bell(total: float, sigma: float, radius: int) -> Gaussian:
        return Gaussian(total, sigma, normalize=True, radius=radius, dtype=dtype)

    # With more axes the two bells cancel less. These totals leave a bump, and a wave round it.
    total = {1: 9.0, 3: 4.0}.get(ndim, 6.0)
    kernel = bell(total, 1.0, 7) - bell(total, 2.25, 7)
    return kernel, bell(1.75, 0.7, 2)
