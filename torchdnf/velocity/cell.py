"""The multi-sublayer field."""

import math
from collections.abc import Sequence
from typing import Any

import torch
from torch import Tensor, nn

from torchdnf.core import checks
from torchdnf.core.contained import self_contained
from torchdnf.core.grid import directions
from torchdnf.core.kernels import Kernel
from torchdnf.core.parameters import Device, PerAxis, PerChannel
from torchdnf.core.resetting import placed
from torchdnf.velocity import calibration
from torchdnf.velocity.kernel import VelocityKernel
from torchdnf.velocity.sublayers import SublayerCell, layered


@self_contained
class VelocityFieldCell(SublayerCell):
    """A ring or a torus whose bump moves at a commanded velocity (Sauser & Billard 2007).

    Each sublayer prefers a direction ``s``, and its weights are shifted that way:
    ``tau du/dt = -u + resting (1 + h·s) + x + sum over s' of (W - shift s'·grad W) * rate(u)``.
    The command tilts the background by ``h``, so that the sublayers that point its way outweigh
    the others. The sum takes ``1 + ndim`` convolutions, however many sublayers there are.

    A new cell measures its own response. After changing its parameters, ``calibrate`` does so
    again; until then, commands are encoded as before.

    Its other arguments are those of ``Cell``.

    Args:
        shape: one or two circular axes.
        sublayers: how many directions, evenly spread: 2 on a ring and 8 on a torus by default.
            With 1 it is a classical field.
        amplitude, sigma: of the kernel ``W``, in cells. By default the paper's, scaled to the size.
        shift: lambda, in cells. The bump is never faster than ``shift / tau`` cells per unit time.
        encoding: ``"inverse"`` finds ``h`` from the measured response curve. ``"linear"`` is the
            paper's ``h = velocity tau / (shift gamma)``, which is too fast above a third of the
            top speed.
        dt: a step that is long enough to lose the bump is subdivided.
        boundary, afferent: only their defaults are taken, which config files pass.

    Attributes:
        directions: ``(sublayers, ndim)``.
        top_speed: ``shift / tau`` as calibrated, per channel like the next two.
        response_slope: gamma, the speed over ``top_speed`` per unit of ``h``.
        stimulus_gain: eta, of the linear stimulus form.

    Shape:
        - Input: ``(B, C, *shape)``, ``(B, C, sublayers, *shape)`` or ``None``.
        - ``velocity``: ``(B, ndim)`` or ``(B, C, ndim)``, in cells per unit time.
        - Output: the rate summed over sublayers, ``(B, C, *shape)``, which ``decode`` reads.
        - State: ``u`` is ``(B, C, sublayers, *shape)``. It starts as a settled bump on unit 0.

    Examples:
        >>> ring = dnf.VelocityFieldCell((128,))
        >>> rates, _ = dnf.Recurrent(ring)(velocity=torch.full((400, 1, 1), 10.0))  # for 2 s
        >>> dnf.decode(rates[-1]).round().item()
        19.0
    """

    def __init__(
        self,
        shape: Sequence[int],
        sublayers: int | None = None,
        *,
        amplitude: PerChannel | None = None,
        sigma: PerAxis | None = None,
        shift: PerChannel | None = None,
        encoding: str = "inverse",
        rate: nn.Module | None = None,
        resting: PerChannel = 1.0,
        tau: PerChannel = 0.1,
        dt: float = 0.005,
        integrator: str = "rk4",
        device: Device = None,
        dtype: torch.dtype | None = None,
        boundary: str | Sequence[str] = "circular",
        channels: int | None = None,
        afferent: Kernel | None = None,
        clamp: tuple[float, float] | None = None,
        noise: PerChannel | None = None,
        update: str = "sync",
        backend: str = "auto",
    ) -> None:
        shape = checks.sizes("shape", shape)
        ndim = len(shape)
        radian = min(shape) / (2 * math.pi)
        if ndim > 2 or min(shape) < 4:
            raise ValueError(f"shape must be a ring or a torus of at least 4 a side, got {shape}")
        if boundary != "circular" or afferent is not None:
            raise TypeError("VelocityFieldCell takes no other boundary, and no afferent")
        is_ring = ndim == 1
        if sublayers is None:
            sublayers = 2 if is_ring else 8
        sublayers = checks.whole("sublayers", sublayers)
        all_directions = 2.0 if is_ring else 2 * math.pi
        measure = all_directions / sublayers / radian**ndim
        if amplitude is None:
            amplitude = 2 * measure if is_ring else measure
        device = device or torch.get_default_device()
        with torch.device("cpu"):  # where it is calibrated
            kernel = VelocityKernel(
                amplitude,
                0.3 * math.sqrt(2) * radian if sigma is None else sigma,
                device="cpu",
                dtype=dtype,
            )
            super().__init__(
                kernel,
                shape=shape,
                rate=nn.ReLU() if rate is None else rate,
                resting=resting,
                tau=tau,
                dt=dt,
                integrator=integrator,
                channels=channels,
                clamp=clamp,
                noise=noise,
                update=update,
                backend=backend,
            )
            self.sublayers = sublayers
            self._measure = measure
            self._steps = 1
            self._loaded = False
            self.encoding = checks.one_of("encoding", encoding, ("inverse", "linear"))
            self.shift = self._parameter("shift", 0.1 * radian if shift is None else shift)
            if math.prod(self.shift.shape[1:]) > 1:
                raise ValueError("shift must be a number or a (channels,) tensor")
            if self.noise is not None:
                self.noise = layered(self.noise)
            self.register_buffer(
                "directions", placed(_directions(ndim, sublayers), "cpu", self.dt.dtype)
            )
        self.calibrate()
        self.to(device)

    def calibrate(self) -> None:
        """Measure the settled bump, the response curve, gamma and eta, by running the field."""
        for name, value in calibration.measure(self).items():
            self.register_buffer(name, placed(value, self.dt.device, self.dt.dtype))
        self._steps = calibration.substeps(self)

    def reset_parameters(self) -> None:
        super().reset_parameters()
        self._loaded = True

    def extra_repr(self) -> str:
        return f"shape={self.shape}, sublayers={self.sublayers}, {super().extra_repr()}"

    def _assign(self, name: str, place: str, value: Any) -> None:
        super()._assign(name, place, value)
        if name == "noise":
            self.noise = layered(self._noise(value))
        else:
            self.calibrate()

    def _substeps(self) -> int:
        # On another device reading the parameters makes a step wait, so it is done once per load.
        if checks.is_eager_cpu(self.dt) or (self._loaded and checks.is_eager(self.dt)):
            self._steps = calibration.substeps(self)
            self._loaded = False
        return self._steps

    def _parts(self, dt: Tensor) -> Tensor:
        return calibration.parts(self, dt)

    def _load_from_state_dict(self, *args: Any, **kwargs: Any) -> None:
        super()._load_from_state_dict(*args, **kwargs)
        self._loaded = True


def _directions(ndim: int, count: int) -> Tensor:
    if count == 1:
        return torch.zeros(1, ndim)
    if ndim == 1:
        return torch.linspace(-1, 1, count, dtype=torch.float64, device="cpu")[:, None]
    return directions(ndim, count)
