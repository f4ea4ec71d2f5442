"""The back-inhibited neural population."""

from collections.abc import Sequence

import torch
from torch import Tensor, nn

from torchdnf.core import checks
from torchdnf.core.backends import Lateral
from torchdnf.core.contained import self_contained
from torchdnf.core.kernels import Kernel
from torchdnf.core.parameters import Device, PerChannel
from torchdnf.core.rates import Ramp
from torchdnf.engine.spec import Bounds
from torchdnf.fields.adaptive import AdaptiveState
from torchdnf.fields.cell import Cell


@self_contained
class BINPCell(Cell):
    """A field that puts out a bump once its input has gone, with no reset (Alecu et al. 2011).

    With ``i`` the input, ``E = sigma1(excitation * rate(u))`` and ``I = sigma2(inhibition *
    rate(u))``, it is ``tau du/dt = i + alpha E - beta I - gamma g1(i) g2(v)`` and ``dv/dt = h(E)``.
    Both variables stay in [0, 1]. ``v`` fills under a bump, and then inhibits it where the input is
    weak. There is no leak, so the exponential integrator is Euler's. See ``presets.binp``.

    Its other arguments are those of ``Cell``.

    Args:
        excitation, inhibition: two non-negative kernels.
        excitation_gain, inhibition_gain, back_inhibition: alpha, beta and gamma.
        saturation: the paper does not give sigma1 and sigma2. ``"calibrated"`` is
            ``min(2.4 s, 0.8)`` and ``min(2 s, 0.15 + 0.14 s, 1)``; ``"clip"`` is ``min(s, 1)``.
    """

    state_type = AdaptiveState

    def __init__(
        self,
        excitation: Kernel,
        inhibition: Kernel,
        *,
        excitation_gain: PerChannel = 2.4,
        inhibition_gain: PerChannel = 3.0,
        back_inhibition: PerChannel = 3.0,
        saturation: str = "calibrated",
        rate: nn.Module | None = None,
        tau: PerChannel = 1 / 0.3,
        dt: float = 1.0,
        clamp: tuple[float, float] | None = (0.0, 1.0),
        ndim: int | None = None,
        boundary: str | Sequence[str] = "circular",
        resting: PerChannel = 0.0,
        channels: int | None = None,
        afferent: Kernel | None = None,
        noise: PerChannel | None = None,
        integrator: str = "euler",
        update: str = "sync",
        backend: str = "auto",
        shape: Sequence[int] | None = None,
        device: Device = None,
        dtype: torch.dtype | None = None,
    ) -> None:
        rate = Ramp(5.0, 0.4, device="cpu", dtype=torch.float64) if rate is None else rate
        super().__init__(
            excitation,
            rate=rate,
            tau=tau,
            dt=dt,
            clamp=clamp,
            ndim=ndim,
            boundary=boundary,
            resting=resting,
            channels=channels,
            afferent=afferent,
            noise=noise,
            integrator=integrator,
            update=update,
            backend=backend,
            shape=shape,
            device=device,
            dtype=dtype,
        )
        self.inhibition = self._adopt("inhibition", inhibition, Kernel)
        self.excitation_gain = self._parameter("excitation_gain", excitation_gain)
        self.inhibition_gain = self._parameter("inhibition_gain", inhibition_gain)
        self.back_inhibition = self._parameter("back_inhibition", back_inhibition)
        self.saturation = checks.one_of("saturation", saturation, ("calibrated", "clip"))
        self.integrator = "euler" if self.integrator == "exponential" else self.integrator

    def derivative(self, state: AdaptiveState, drive: Tensor, lateral: Lateral) -> AdaptiveState:
        u, v = state
        rate = self.rate(u)
        excited = lateral(rate)
        inhibited = lateral(rate, "inhibition")
        if self.saturation == "calibrated":
            # 0.8 keeps full inhibition stronger than any input plus full excitation. The steep
            # start lets a first unit silence its rivals, and the shallow rest lets a bump grow.
            excited = (2.4 * excited).clamp(max=0.8)
            inhibited = torch.minimum(2 * inhibited, 0.15 + 0.14 * inhibited)
        excited = excited.clamp(max=1)
        inhibited = inhibited.clamp(max=1)
        du = drive + self.excitation_gain * excited - self.inhibition_gain * inhibited
        du = du - self.back_inhibition * _g1(drive.clamp(0, 1)) * _g2(v)
        return AdaptiveState(du / self.tau, _h(excited))

    def time_constants(self) -> tuple[Tensor, ...]:
        return self.tau, torch.ones_like(self.dt)

    def _bounds(self, dtype: torch.dtype) -> list[Bounds]:
        low, high = torch.arange(2, dtype=dtype, device=self.dt.device)
        return [super()._bounds(dtype)[0], (low, high)]


# The paper's three piecewise linear functions, as printed: their pieces miss by up to 0.003.


def _g1(i: Tensor) -> Tensor:
    return torch.where(
        i > 0.45, 0.18 - 0.18 * i, torch.where(i > 0.3, 2.5 - 5.33 * i, 1 - 0.33 * i)
    )


def _g2(v: Tensor) -> Tensor:
    return torch.where(v > 0.8, 0.5 + 0.5 * v, torch.where(v > 0.6, 3.5 * v - 1.9, 0.33 * v))


def _h(e: Tensor) -> Tensor:
    low = torch.where(e > 0.2, 0.62 * e - 0.175, 0.215 * e - 0.095)
    return torch.where(e > 0.3, 0.014 * e + 0.005, low)
