"""The equation of the multi-sublayer field, given its calibration."""

from collections.abc import Sequence
from typing import Self

import torch
from torch import Tensor, nn

from torchdnf.core import checks
from torchdnf.core.backends import Lateral
from torchdnf.core.dtypes import promoted
from torchdnf.core.grid import Grid, with_axes
from torchdnf.core.modules import internal, one_node
from torchdnf.core.weights import Weights, outer
from torchdnf.engine.prepared import single_step
from torchdnf.engine.protocol import Clip
from torchdnf.fields import shapes
from torchdnf.fields.cell import Cell
from torchdnf.fields.state import FieldState
from torchdnf.velocity.kernel import VelocityKernel, profiles_of


class SublayerCell(Cell):
    """The part of ``VelocityFieldCell`` that its calibration runs."""

    directions: Tensor
    bump: Tensor
    top_speed: Tensor
    response_slope: Tensor
    stimulus_gain: Tensor
    reach: Tensor
    inverse_curve: Tensor
    kernel: VelocityKernel
    shape: tuple[int, ...]
    sublayers: int
    encoding: str
    shift: Tensor
    _measure: float

    def derivative(self, state: FieldState, drive: Tensor, lateral: Lateral) -> FieldState:
        (u,) = state
        total, *along = self.moments(u)
        shared = lateral(total)
        for axis, moment in enumerate(along):
            shared = shared + lateral(moment, f"slope {axis}")
        return FieldState((drive - u + shared[:, :, None]) / layered(self.tau))

    @one_node
    def forward(
        self,
        x: Tensor | None = None,
        state: FieldState | None = None,
        *,
        velocity: Tensor | None = None,
        generator: torch.Generator | None = None,
        dt: Tensor | float | None = None,
    ) -> tuple[Tensor, FieldState]:
        inputs = {} if velocity is None else {"velocity": velocity}
        return single_step(self, Clip(x, inputs), state, generator, dt)

    def initial_state(self, x: Tensor | None = None, *, batch_size: int = 1) -> FieldState:
        return FieldState(self._zeros(x, batch_size) + self.bump[:, None])

    def time_constants(self) -> tuple[Tensor, ...]:
        return (layered(self.tau),)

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
        lead = position.shape[:-1]
        grid = Grid.under(self.bump, self.boundary)
        position = position.reshape(-1, 1, self.ndim).to(self.bump)
        velocity = velocity.reshape(-1, 1, self.ndim).to(self.bump)
        cells = [torch.arange(size, device=grid.device) for size in self.shape]
        offsets = [at - position[..., axis, None] for axis, at in enumerate(cells)]
        curves = self.kernel.curves(offsets, self.shape)

        def product(slope_axis: int | None) -> Tensor:
            factors = profiles_of(curves, slope_axis)
            return outer(tuple(f.flatten(0, 1) for f in factors)).unflatten(0, factors[0].shape[:2])

        shape = product(None) - self._spread(self.kernel.mean(grid)[None])
        for axis in range(self.ndim):  # leading by tau cancels the units' own delay
            shape = shape - self.tau * self._spread(velocity[..., axis]) * product(axis)
        tilt = self._spread(self._tilt(velocity, "linear"))
        if form == "linear":
            x = shape[:, :, None] + self._spread(self.stimulus_gain[None, :, None]) * tilt
        else:
            x = shape[:, :, None] * (1 + tilt)
        return amplitude * x.view(*lead, *x.shape[1:])

    @property
    @internal
    def unit_area(self) -> float:
        """What one unit stands for, in radians of position and of direction."""
        return self._measure

    @internal
    def without_bump(self) -> Self:
        """A copy that shares its parameters, and starts with a potential of 0."""
        return self._variant({"bump": torch.zeros_like(self.bump)})

    @internal
    def moments(self, u: Tensor) -> list[Tensor]:
        """The rate summed over sublayers, plainly and weighted by each component of ``s``."""
        rate = self.rate(u)
        along = self._spread(self.directions.T).unbind()
        return [rate.sum(2), *[(component * rate).sum(2) for component in along]]

    def output_of(self, state: FieldState) -> Tensor:
        return super().output_of(state).sum(2)

    def kernel_taps(self, shape: Sequence[int]) -> dict[str, Tensor]:
        grid = Grid.under(self.bump, self.boundary)
        parts = torch.broadcast_tensors(*[w.taps(grid.reach) for w in self._kernels(grid).values()])
        return {"kernel": torch.einsum("ms,mc...->cs...", self._mix(), torch.stack(parts))}

    def checked_state(
        self, x: Tensor | None, state: FieldState | None, velocity: Tensor | None = None
    ) -> FieldState:
        if x is None and state is None and velocity is not None and velocity.ndim > 1:
            channels = velocity.shape[1] if velocity.ndim == 3 else 1
            x = velocity.new_zeros(()).expand(
                velocity.shape[0], max(channels, self._extent[0]), *self.shape
            )
        state = super().checked_state(x, state)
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
        return FieldState(state.u.to(promoted(state.u.dtype, velocity.dtype)))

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

    def _drive(self, clip: Clip) -> tuple[Tensor | None, Tensor]:
        x = clip.x
        velocity = clip.inputs.get("velocity")
        bias = layered(self.resting)
        if velocity is not None:
            velocity = velocity if velocity.ndim == 3 + clip.timed else velocity.unsqueeze(-2)
            tilt = self._tilt(velocity.to(self.dt.device).flatten(0, -3), self.encoding)
            bias = bias * (1 + self._spread(tilt.unflatten(0, velocity.shape[:-2])))
        if x is not None and x.ndim < self.ndim + 3 + clip.timed:
            x = x.unsqueeze(-1 - self.ndim)
        return x, bias

    def _kernels(self, grid: Grid) -> dict[str, Weights]:
        scale = -self.shift.view(-1) * self.kernel.amplitude
        slopes = {f"slope {axis}": self.kernel.term(grid, scale, axis) for axis in range(self.ndim)}
        return super()._kernels(grid) | slopes

    def _against_state(self, per_item: Tensor) -> Tensor:
        return super()._against_state(per_item)[..., None]

    def _spread(self, value: Tensor) -> Tensor:
        """The same at every place."""
        return with_axes(value, self.ndim)

    def _state_shape(self, x: Tensor) -> tuple[int, ...]:
        return shapes.with_sublayers(x, self.ndim, self.sublayers, super()._state_shape)


def layered(parameter: Tensor) -> Tensor:
    """A parameter with an axis for the sublayers."""
    return parameter[:, None] if parameter.ndim else parameter
