"""Amari's field."""

from collections.abc import Sequence

import torch
from torch import Tensor, nn

from torchdnf.core import checks
from torchdnf.core.backends import Lateral
from torchdnf.core.contained import self_contained
from torchdnf.core.kernels import Gaussian, Kernel, Uniform
from torchdnf.core.parameters import Device, PerChannel
from torchdnf.fields.cell import Cell
from torchdnf.fields.state import FieldState


@self_contained
class FieldCell(Cell):
    """One step of ``tau du/dt = -u + resting + x + kernel * rate(u)`` (Amari 1977).

    With no arguments it is a 2-D field that selects the strongest of several inputs of about
    unit height, and that trains well, at any size: see ``Uniform``. The arguments are ``Cell``'s.

    Examples:
        >>> kernel = dnf.Gaussian(1.0, sigma=2.0) - dnf.Gaussian(0.5, sigma=6.0)
        >>> cell = dnf.FieldCell(kernel, resting=-1.0, dt=0.1)
        >>> rate, state = cell(torch.rand(4, 1, 30, 30))
        >>> rate, state = cell(torch.rand(4, 1, 30, 30), state)
        >>> rate.shape
        torch.Size([4, 1, 30, 30])
    """

    def __init__(
        self,
        kernel: Kernel | None = None,
        *,
        resting: PerChannel = -0.5,
        dt: float = 0.25,
        ndim: int | None = None,
        boundary: str | Sequence[str] = "circular",
        rate: nn.Module | None = None,
        tau: PerChannel = 1.0,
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
        if kernel is None:
            kernel = _selective(checks.ndim_of(ndim, shape), dtype)
        super().__init__(
            kernel,
            resting=resting,
            dt=dt,
            ndim=ndim,
            boundary=boundary,
            rate=rate,
            tau=tau,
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

    def derivative(self, state: FieldState, drive: Tensor, lateral: Lateral) -> FieldState:
        (u,) = state
        return FieldState((drive - u + lateral(self.rate(u))) / self.tau)


def _selective(ndim: int, dtype: torch.dtype | None) -> Kernel:
    # Each active unit inhibits all others, by less where a bump has more units.
    weight, units = {1: (-0.25, 100), 3: (-0.004, 16**3)}.get(ndim, (-0.02, 32**2))
    inhibition = Uniform(weight, most_units=units, dtype=dtype)
    return Gaussian(2.0, sigma=1.5, normalize=True, dtype=dtype) + inhibition
