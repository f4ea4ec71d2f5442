"""The multi-sublayer field."""

import math
from collections.abc import Sequence
from typing import Any

import torch
from torch import Tensor, nn

from torchdnf.core import checks
from torchdnf.core.grid import Grid
from torchdnf.core.parameters import Device, PerAxis, PerChannel
from torchdnf.core.weights import Weights, outer
from torchdnf.fields.cell import Cell
from torchdnf.fields.program import Coupling, Program
from torchdnf.fields.rollout import Lateral
from torchdnf.fields.state import FieldState
from torchdnf.velocity import calibration
from torchdnf.velocity.kernel import VelocityKernel


class VelocityFieldCell(Cell):
    """A ring or a torus whose bump moves at a commanded velocity (Sauser & Billard 2007).

    Each sublayer prefers a direction ``s``, and its weights are shifted that way:
    ``tau du/dt = -u + resting (1 + h·s) + x + sum over s' of (W - shift s'·grad W) * rate(u)``.
    The command tilts the background by ``h``, so that the sublayers that point its way outweigh
    the others. The sum takes ``1 + ndim`` convolutions, however many sublayers there are.

    A new cell measures its own response. After changing its parameters, ``calibrate`` does so
    again; until then, commands are encoded as before.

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
        options: those of ``Cell``, but for ``ndim``, ``boundary`` and ``afferent``.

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

    directions: Tensor
    bump: Tensor
    top_speed: Tensor
    response_slope: Tensor
    stimulus_gain: Tensor
    reach: Tensor
    inverse_curve: Tensor
    kernel: VelocityKernel
    shape: tuple[int, ...]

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
        **options: Any,
    ) -> None:
        shape = checks.sizes("shape", shape)
        ndim, radian = len(shape), min(shape) / (2 * math.pi)
        if ndim > 2 or min(shape) < 4:
            raise ValueError(f"shape must be a ring or a torus of at least 4 a side, got {shape}")
        if unknown := {"ndim", "boundary", "afferent"} & set(options):
            raise TypeError(f"VelocityFieldCell takes no {unknown.pop()}")
        sublayers = (2, 8)[ndim - 1] if sublayers is None else checks.whole("sublayers", sublayers)
        measure = (2.0, 2 * math.pi)[ndim - 1] / sublayers / radian**ndim
        device = device or torch.get_default_device()
        with torch.device("cpu"):  # where it is calibrated
            kernel = VelocityKernel(
                (2.0, 1.0)[ndim - 1] * measure if amplitude is None else amplitude,
                0.3 * math.sqrt(2) * radian if sigma is None else sigma,
                device="cpu",
                dtype=dtype,
            )
            super().__init__(
                kernel, ndim=ndim, shape=shape, rate=nn.ReLU() if rate is None else rate,
                resting=resting, tau=tau, dt=dt, integrator=integrator, **options,
            )  # fmt: skip
            self.sublayers, self._measure = sublayers, measure
            self._steps, self._loaded = 1, False
            self.encoding = checks.one_of("encoding", encoding, ("inverse", "linear"))
            self.shift = self._parameter("shift", 0.1 * radian if shift is None else shift)
            if math.prod(self.shift.shape[1:]) > 1:
                raise ValueError("shift must be a number or a (channels,) tensor")
            if self.noise is not None:
                self.noise = _layered(self.noise)
            self.register_buffer("directions", _directions(ndim, sublayers).to(self.dt.dtype))
        self.calibrate()
        self.to(device)

    def derivative(self, state: FieldState, drive: Tensor, lateral: Lateral) -> FieldState:
        (u,) = state
        total, *along = self._moments(u)
        shared = lateral(total)
        for axis, moment in enumerate(along):
            shared = shared + lateral(moment, f"slope {axis}")
        return FieldState((drive - u + shared[:, :, None]) / _layered(self.tau))

    def forward(
        self,
        x: Tensor | None = None,
        state: FieldState | None = None,
        *,
        velocity: Tensor | None = None,
        generator: torch.Generator | None = None,
    ) -> tuple[Tensor, FieldState]:
        inputs = {} if velocity is None else {"velocity": velocity}
        return self._single_step(x, state, inputs, generator)

    def initial_state(self, x: Tensor | None = None, *, batch_size: int = 1) -> FieldState:
        return FieldState(self._zeros(x, batch_size) + self.bump[:, None])

    def time_constants(self) -> tuple[Tensor, ...]:
        return (_layered(self.tau),)

    def calibrate(self) -> None:
        """Measure the settled bump, the response curve, gamma and eta, by running the field."""
        for name, value in calibration.measure(self).items():
            self.register_buffer(name, value.to(self.dt, copy=True))
        self._steps = calibration.substeps(self)

    def energy(self, state: FieldState) -> Tensor:
        """``(B, C)``: the rate, integrated over positions and directions in radians."""
        return self._measure * self.rate(state.u).flatten(2).sum(2)

    def stimulus(
        self,
        position: Tensor,
        velocity: Tensor | None = None,
        *,
        amplitude: float = 1.0,
        form: str = "multiplicative",
    ) -> Tensor:
        """The input for a moving stimulus, which the bump follows with almost no lag.

        Args:
            position, velocity: ``(..., ndim)``, in cells and cells per unit time.
            amplitude: h1 in the paper.
            form: the sublayers that point its way get the stimulus scaled up
                (``"multiplicative"``) or raised everywhere (``"linear"``).

        Returns:
            ``(..., C, sublayers, *shape)``.
        """
        checks.one_of("form", form, ("multiplicative", "linear"))
        velocity = torch.zeros_like(position) if velocity is None else velocity
        position, velocity = torch.broadcast_tensors(position, velocity)
        if position.shape[-1:] != (self.ndim,):
            raise ValueError(f"position must be (..., {self.ndim}), got {tuple(position.shape)}")
        lead, grid = position.shape[:-1], self._grid(self.bump)
        position, velocity = (
            t.reshape(-1, 1, self.ndim).to(self.bump) for t in (position, velocity)
        )
        cells = [torch.arange(size, device=grid.device) for size in self.shape]
        offsets = [at - position[..., axis, None] for axis, at in enumerate(cells)]
        curves = self.kernel.curves(offsets, self.shape)

        def product(slope_axis: int | None) -> Tensor:
            pairs = [pair[axis == slope_axis] for axis, pair in enumerate(curves)]
            return outer(tuple(p.flatten(0, 1) for p in pairs)).unflatten(0, pairs[0].shape[:2])

        shape = product(None) - self._spread(self.kernel.mean(grid)[None])
        for axis in range(self.ndim):  # leading by tau cancels the units' own delay
            shape = shape - self.tau * self._spread(velocity[..., axis]) * product(axis)
        tilt = self._spread(self._tilt(velocity, "linear"))
        if form == "linear":
            x = shape[:, :, None] + self._spread(self.stimulus_gain[None, :, None]) * tilt
        else:
            x = shape[:, :, None] * (1 + tilt)
        return amplitude * x.view(*lead, *x.shape[1:])

    def extra_repr(self) -> str:
        return f"shape={self.shape}, sublayers={self.sublayers}, {super().extra_repr()}"

    def _moments(self, u: Tensor) -> list[Tensor]:
        """The rate summed over sublayers, plainly and weighted by each component of ``s``."""
        moments = self._mix().to(u.dtype) @ self.rate(u).flatten(3)
        return list(moments.unflatten(3, self.shape).unbind(2))

    def _mix(self) -> Tensor:
        return nn.functional.pad(self.directions, (1, 0), value=1.0).T

    def _tilt(self, velocity: Tensor, encoding: str) -> Tensor:
        """``h·s``, ``(B, C, sublayers)``, for ``(B, C or 1, ndim)`` velocities."""
        share = velocity / self.top_speed[:, None]
        if encoding == "linear":
            scale = 1 / self.response_slope
        else:
            speed = torch.linalg.vector_norm(share, dim=2) / self.reach
            points = self.inverse_curve.shape[1] - 1
            at = speed.clamp(max=1) * points
            below = at.detach().nan_to_num().long().clamp(max=points - 1)
            curve = self.inverse_curve.T.to(at.dtype).expand(-1, at.shape[1])
            scale = torch.lerp(curve.gather(0, below), curve.gather(0, below + 1), at - below)
            scale = scale / speed.clamp(min=1)
        return (share * scale[..., None]) @ self.directions.T.to(share.dtype)

    def _spread(self, value: Tensor) -> Tensor:
        return value[(..., *[None] * self.ndim)]

    def _drive(self, x: Tensor | None, velocity: Tensor | None = None) -> Tensor:
        drive = _layered(self.resting)
        if velocity is not None:
            velocity = (velocity if velocity.ndim == 3 else velocity[:, None]).to(self.dt.device)
            drive = drive * (1 + self._spread(self._tilt(velocity, self.encoding)))
        if x is None:
            return drive
        return drive + (x if x.ndim == self.ndim + 3 else x[:, :, None])

    def _output(self, state: FieldState) -> Tensor:
        return super()._output(state).sum(2)

    def _kernels(self, grid: Grid) -> dict[str, Weights]:
        scale = -self.shift.view(-1) * self.kernel.amplitude
        slopes = {f"slope {axis}": self.kernel.term(grid, scale, axis) for axis in range(self.ndim)}
        return super()._kernels(grid) | slopes

    def _program(self, kernels: dict[str, Weights]) -> Program:
        couplings = [Coupling(weights, source) for source, weights in enumerate(kernels.values())]
        return Program("amari", [self.rate] * len(couplings), couplings, mix=self._mix())

    def _substeps(self) -> int:
        # On another device reading the parameters makes a step wait, so it is done once per load.
        if checks.is_eager_cpu(self.dt) or (self._loaded and checks.is_eager(self.dt)):
            self._steps, self._loaded = calibration.substeps(self), False
        return self._steps

    def _load_from_state_dict(self, *args: Any, **kwargs: Any) -> None:
        super()._load_from_state_dict(*args, **kwargs)
        self._loaded = True

    def _start(
        self, x: Tensor | None, state: FieldState | None, velocity: Tensor | None = None
    ) -> FieldState:
        if x is None and state is None and velocity is not None and velocity.ndim > 1:
            channels = velocity.shape[1] if velocity.ndim == 3 else 1
            x = velocity.new_zeros(()).expand(
                len(velocity), max(channels, self._extent[0]), *self.shape
            )
        state = super()._start(x, state)
        assert state is not None
        batch, channels = state.u.shape[:2]
        shapes = [(batch, self.ndim), (batch, 1, self.ndim), (batch, channels, self.ndim)]
        if velocity is None:
            return state
        if velocity.shape not in shapes:
            raise ValueError(
                f"velocity must be (batch, {self.ndim}) or (batch, channels, {self.ndim}), here "
                f"{shapes[0]} or {shapes[2]}, got {tuple(velocity.shape)}"
            )
        return FieldState(state.u.to(torch.promote_types(state.u.dtype, velocity.dtype)))

    def _state_shape(self, x: Tensor) -> tuple[int, ...]:
        if isinstance(x, Tensor) and x.ndim == self.ndim + 3:
            if x.shape[2] not in (1, self.sublayers):
                raise ValueError(
                    f"expected {self.sublayers} sublayers on axis 2, got {tuple(x.shape)}"
                )
            x = x[:, :, 0]
        batch, channels, *space = super()._state_shape(x)
        return batch, channels, self.sublayers, *space


def _layered(parameter: Tensor) -> Tensor:
    """A parameter with an axis for the sublayers."""
    return parameter[:, None] if parameter.ndim else parameter


def _directions(ndim: int, count: int) -> Tensor:
    if count == 1:
        return torch.zeros(1, ndim)
    if ndim == 1:
        return torch.linspace(-1, 1, count, dtype=torch.float64)[:, None]
    angle = torch.arange(count, dtype=torch.float64) * (2 * math.pi / count)
    return torch.stack([angle.cos(), angle.sin()], 1)
