"""Dead reckoning with a bump."""

import math
import warnings
from typing import Any, NamedTuple

import torch
from torch import Tensor

from torchdnf.core import checks, guards
from torchdnf.core.modules import one_node
from torchdnf.core.parameters import Device, stored
from torchdnf.core.rates import Sigmoid
from torchdnf.core.resetting import Resettable
from torchdnf.engine import host
from torchdnf.fields.state import FieldState, exportable, state_dtype
from torchdnf.layers.recurrent import Recurrent
from torchdnf.readout import decode
from torchdnf.velocity.cell import VelocityFieldCell

# The share of the field's top speed that max_speed maps to. The response is nearly linear there.
_SHARE = 0.35
_LONGEST_SAMPLE = 1.25  # in units of dt; a longer one is divided
_FRAMES_AT_ONCE = 1024
_FEW = 64  # paths, which the CPU steps in less time than a GPU takes for the launches of one


@exportable
class PathState(NamedTuple):
    """The field's potential, and where its bump last was in cells, laps included."""

    u: Tensor
    position: Tensor


class PathIntegrator(Resettable):
    """Velocities in, displacement out, read from the bump of a ``VelocityFieldCell``.

    The field is a ring or a torus that is sized from ``max_speed`` and ``dt`` alone. Its rate is a
    sigmoid, not the paper's rectifier, whose kink pins a slow bump to the grid. The bump trails the
    true path by half a sample.

    Args:
        ndim: 1, as for a head direction, or 2.
        max_speed: the highest speed, in your units. A higher one gets a warning, and is cut off
            from about twice this.
        dt: the usual time between samples.
        batch_first: sequences are ``(B, T, ...)`` and not ``(T, B, ...)``.

    Attributes:
        cell: the field. It comes frozen.
        cell_size: the distance that one cell stands for.

    Examples:
        >>> integrator = dnf.PathIntegrator(2, max_speed=1.0, dt=0.02)
        >>> displacement, state = integrator(torch.tensor([0.3, -0.4]).expand(500, 1, 2))
        >>> displacement[-1].round(decimals=1)
        tensor([[ 3., -4.]])
    """

    max_speed: Tensor
    dt: Tensor
    batch_first: bool = False

    def __init__(
        self,
        ndim: int,
        max_speed: float,
        dt: float,
        *,
        batch_first: bool = False,
        device: Device = None,
        dtype: torch.dtype | None = None,
    ) -> None:
        super().__init__()
        if ndim not in (1, 2):
            raise ValueError(f"ndim must be 1 or 2, got {ndim!r}")
        self.ndim = ndim
        self.batch_first = bool(batch_first)
        for name, value in (("max_speed", max_speed), ("dt", dt)):
            number = stored(name, checks.positive(name, value), device, dtype)
            self.register_buffer(name, number)
        # A broad bump with soft edges, which a 16-unit axis samples finely enough not to pin it.
        self.cell = VelocityFieldCell(
            (16,) * ndim,
            amplitude=0.25 if ndim == 1 else 0.014,
            sigma=4.5,
            shift=1.0,
            rate=Sigmoid(8.0, 0.6, device="cpu"),
            tau=1.0,
            dt=2.0,
            integrator="euler",
            device=device,
            dtype=dtype,
        ).requires_grad_(False)

    @property
    def cell_size(self) -> Tensor:
        """The length of one cell of the field, in the units of the displacement."""
        return self.max_speed * self.dt / (_SHARE * self.cell.top_speed[0] * self.cell.dt)

    def initial_state(self, *, batch_size: int = 1) -> PathState:
        """A settled bump, and a displacement of zero."""
        u = self.cell.initial_state(batch_size=batch_size).u
        return PathState(u, u.new_zeros(batch_size, self.ndim))

    @one_node
    def forward(
        self,
        velocity: Tensor,
        state: PathState | None = None,
        *,
        dt: Tensor | float | None = None,
        landmark: Tensor | None = None,
        landmark_mask: Tensor | None = None,
    ) -> tuple[Tensor, PathState]:
        """The displacement from the start after each sample, ``(T, B, ndim)``, and the state.

        Args:
            velocity: ``(T, B, ndim)``.
            dt: how long each sample lasts, a number, ``(T,)`` or ``(T, B)``.
            landmark: ``(T, B, ndim)``, the true displacement after a sample. A stimulus there pulls
                the bump to it, and it settles which lap of the field the bump is on.
            landmark_mask: ``(T,)`` or ``(T, B)``, true where a landmark is seen; all by default.
        """
        sequences: list[Any] = [velocity, dt, landmark, landmark_mask]
        if self.batch_first:
            sequences = [_time_first(each) for each in sequences]
        if host.can_leave(self) and velocity.ndim == 3 and sequences[0].shape[1] <= _FEW:
            twin, (state, sequences) = host.twin(self, (state, sequences))
            path, state = host.moved(twin._integrate(state, *sequences), self.dt.device)  # noqa: SLF001
        else:
            path, state = self._integrate(state, *sequences)
        return path.transpose(0, 1) if self.batch_first else path, state

    def _integrate(
        self,
        state: PathState | None,
        velocity: Tensor,
        dt: Tensor | float | None,
        landmark: Tensor | None,
        landmark_mask: Tensor | None,
    ) -> tuple[Tensor, PathState]:
        moves, parts = self._moves(velocity, dt)
        state = self.initial_state(batch_size=velocity.shape[1]) if state is None else state
        if state.u.shape[0] != velocity.shape[1]:
            raise ValueError(
                f"the state has a batch of {state.u.shape[0]}, got {tuple(velocity.shape)}"
            )
        stops = [len(velocity)]
        seen = None
        if landmark is not None or landmark_mask is not None:
            landmark, seen = self._landmarks(velocity, landmark, landmark_mask)
            stops = sorted({*stops, *(seen.any(1).nonzero()[:, 0] + 1).tolist()})
        pieces = []
        start = 0
        for stop in stops:
            some = None if parts is None else parts[start:stop]
            positions, state = self._travel(moves[start:stop], some, state)
            if landmark is not None and seen is not None and seen[stop - 1].any():
                state = self._correct(state, landmark[stop - 1], seen[stop - 1])
                positions = torch.cat([positions[:-1], state.position[None]])
            pieces.append(positions)
            start = stop
        return torch.cat(pieces) * self.cell_size, state

    def _moves(self, velocity: Tensor, dt: Tensor | float | None) -> tuple[Tensor, Tensor | None]:
        """Each sample's displacement in cells, and the frames that it takes if not one."""
        if velocity.ndim != 3 or velocity.shape[2] != self.ndim or len(velocity) == 0:
            axes = "batch, time" if self.batch_first else "time, batch"
            given = _time_first(velocity) if self.batch_first else velocity
            raise ValueError(
                f"PathIntegrator expects velocities ({axes}, {self.ndim}), got {tuple(given.shape)}"
            )
        velocity = velocity.to(state_dtype(velocity, self.cell.dt))
        if checks.is_eager(velocity) and velocity.numel():
            fastest = float(velocity.detach().norm(dim=2).max())
            if not math.isfinite(fastest):
                raise ValueError("the velocities contain NaN or infinity")
            if fastest > float(self.max_speed) * (1 + 1e-6):
                warnings.warn(
                    f"a speed of {fastest:.4g} exceeds max_speed={float(self.max_speed):.4g}, so "
                    f"the displacement may fall short: raise max_speed",
                    stacklevel=6,
                )
        if dt is None:
            return velocity * (self.dt / self.cell_size), None
        times = _per_sample("dt", torch.as_tensor(dt, dtype=velocity.dtype), velocity)
        guards.durations(times)
        guards.settle()
        parts = (times.detach() / self.dt / _LONGEST_SAMPLE).ceil().long().clamp(min=1)
        return velocity * (times / self.cell_size)[..., None], parts

    def _landmarks(
        self, velocity: Tensor, landmark: Tensor | None, mask: Tensor | None
    ) -> tuple[Tensor, Tensor]:
        if landmark is None or landmark.shape != velocity.shape:
            given = None if landmark is None else tuple(landmark.shape)
            raise ValueError(f"landmark must be {tuple(velocity.shape)} like velocity, got {given}")
        seen = _per_sample(
            "landmark_mask", torch.as_tensor(True if mask is None else mask), velocity
        )
        cells = landmark.masked_fill(~seen.bool()[..., None], 0) / self.cell_size
        if not cells.isfinite().all():
            raise ValueError("a landmark is NaN or infinite: leave it out with landmark_mask")
        return cells, seen.bool()

    def _travel(
        self, moves: Tensor, parts: Tensor | None, state: PathState
    ) -> tuple[Tensor, PathState]:
        if parts is None or parts.numel() == 0:
            return self._frames(moves, state)
        if (parts == parts[:, :1]).all():
            frames = (moves / parts[..., None]).repeat_interleave(parts[:, 0], 0)
            positions, state = self._frames(frames, state)
            return positions[parts[:, 0].cumsum(0) - 1], state
        items = [slice(item, item + 1) for item in range(moves.shape[1])]
        runs = [
            self._travel(moves[:, i], parts[:, i], PathState(*(t[i] for t in state))) for i in items
        ]
        paths, states = zip(*runs, strict=True)
        return torch.cat(paths, 1), PathState(*map(torch.cat, zip(*states, strict=True)))

    def _frames(self, moves: Tensor, state: PathState) -> tuple[Tensor, PathState]:
        layer = Recurrent(self.cell, check_finite=False)
        size = self.cell.shape[0]
        field = FieldState(state.u)
        pieces = []
        for some in moves.split(_FRAMES_AT_ONCE):
            rates, field = layer(None, field, velocity=some / self.cell.dt)
            pieces.append(decode(rates[:, :, 0], self.ndim))
        within = torch.cat(pieces)
        jumps = within.detach().diff(dim=0, prepend=state.position.detach()[None])
        laps = -(jumps / size).round().cumsum(0)  # a jump of a whole side is a crossing of the seam
        positions = within + size * laps
        return positions, PathState(field.u, positions[-1])

    def _correct(self, state: PathState, landmark: Tensor, seen: Tensor) -> PathState:
        """Hold a stimulus that inhibits all but the landmark's place, until the bump is there."""
        size = self.cell.shape[0]
        x = self.cell.stimulus(landmark)
        x = 2 * (x - x.flatten(1).amax(1).view(-1, *[1] * (x.ndim - 1)))
        layer = Recurrent(self.cell, record="last", check_finite=False)
        rate, field = layer(torch.stack([x, x, x, 0 * x]), FieldState(state.u))
        within = decode(rate[:, 0], self.ndim)
        position = within + size * ((landmark - within) / size).detach().round()
        u = torch.where(seen.view(-1, *[1] * (x.ndim - 1)), field.u, state.u)
        return PathState(u, torch.where(seen[:, None], position, state.position))


def _time_first(given: Any) -> Any:
    """A number, or one value for each time, has no batch."""
    if given is None or torch.as_tensor(given).ndim < 2:
        return given
    return torch.as_tensor(given).transpose(0, 1)


def _per_sample(name: str, value: Tensor, velocity: Tensor) -> Tensor:
    time, batch = velocity.shape[:2]
    if value.shape not in ((), (time,), (time, 1), (time, batch)):
        raise ValueError(f"{name} must be ({time},) or ({time}, {batch}), got {tuple(value.shape)}")
    return (value[:, None] if value.ndim == 1 else value).to(velocity.device).expand(time, batch)
