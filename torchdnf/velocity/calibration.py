"""The constants of a velocity field, measured by running a copy of it on the CPU."""

import copy
import math

import numpy as np
import torch
from torch import Tensor

from torchdnf.core.dtypes import promoted
from torchdnf.core.grid import Grid, wrap
from torchdnf.core.internals import hook_tables
from torchdnf.fields.state import FieldState
from torchdnf.layers.recurrent import Recurrent
from torchdnf.readout import decode
from torchdnf.velocity.sublayers import SublayerCell

# The longest step, over tau: for accuracy, and times the decay rate with all units active. The
# second is above the textbook limit because an overshoot silences units, which ends it.
_LIMITS = {"euler": (0.11, 4.9), "exponential": (0.11, 4.9), "rk4": (0.26, 12.5)}
_CURVE_POINTS = 129


def substeps(cell: SublayerCell) -> int:
    return int(parts(cell, cell.dt))


@torch.no_grad()
def parts(cell: SublayerCell, dt: Tensor) -> Tensor:
    """Into how many parts each step must be divided for the bump to survive it."""
    accurate, stable = _LIMITS[cell.integrator]
    mean = cell.kernel.mean(Grid.under(cell.dt.float().expand(cell.shape), cell.boundary))
    units = cell.sublayers * math.prod(cell.shape)
    # A rate with a slope of its own is taken at its steepest: a quarter of it for a sigmoid.
    steepest = getattr(cell.rate, "slope", torch.ones((), device="cpu")).max().cpu().double()
    if type(cell.rate).__name__ == "Sigmoid":
        steepest = steepest / 4
    inhibition = (cell.kernel.amplitude * (1 - mean)).abs().max().cpu().double()
    fastest = 1 + steepest * units * inhibition
    needed = (dt / cell.tau.min()).cpu().double() * (fastest / stable).clamp(min=1 / accurate)
    if not (needed < 1e5).all():
        raise ValueError(
            f"dt is too large for this field: a step would need {needed.max():.0f} parts"
        )
    return needed.ceil().long().clamp(min=1).to(dt.device)


@torch.no_grad()
def measure(original: SublayerCell) -> dict[str, Tensor]:
    with torch.device("cpu"):
        cell = plain_copy(original)
        top_speed = (cell.shift / cell.tau).reshape(len(cell.bump), -1).mean(1)
        cell.top_speed = top_speed.abs().masked_fill(top_speed == 0, 1)
        cell.bump = settled(cell, None)
        if not (cell.bump.flatten(1).std(1) > 1e-3 * cell.bump.abs().max()).all():
            raise ValueError(
                "this velocity field holds no bump: raise amplitude, or make sigma narrower"
            )
        tilts, speeds = _response(cell)
        curves = np.array([_inverted(tilts, row) for row in speeds.T.numpy()])
        slope, reach, inverse = torch.from_numpy(curves).split([1, 1, _CURVE_POINTS], 1)
        return {
            "bump": cell.bump,
            "top_speed": cell.top_speed,
            "response_slope": slope[:, 0],
            "stimulus_gain": gain_for(cell, cell.stimulus(torch.zeros(1, cell.ndim))),
            "reach": reach[:, 0],
            "inverse_curve": inverse,
        }


def plain_copy(original: SublayerCell) -> SublayerCell:
    """A copy with no noise and no hooks, a background to hold a bump, and a seed for one."""
    hooks = [table for part in original.modules() for table in hook_tables(part)]
    cell = copy.deepcopy(original, {id(table): type(table)() for table in hooks})
    cell = cell.to("cpu", promoted(cell.dt.dtype)).requires_grad_(False)
    cell.update = "sync"
    cell.backend = "auto"
    cell.encoding = "linear"
    cell.noise = None
    cell.resting.masked_fill_(cell.resting <= 0, 1)
    channels = cell.channels_needed()
    cell.bump = cell.dt.new_zeros(channels, *cell.shape)
    cell.top_speed = cell.dt.new_ones(channels)
    cell.response_slope = cell.dt.new_ones(channels)
    cell.bump = (cell.stimulus(torch.zeros(cell.ndim))[:, 0] - 0.4) * cell.resting / 2
    return cell


def settled(cell: SublayerCell, x: Tensor | None) -> Tensor:
    """The ``(C, *shape)`` potential that the cell's bump relaxes to."""
    layer = Recurrent(cell, _steps(cell, 50), record="last", check_finite=False)
    return layer(None if x is None else x[None], cell.initial_state(), length=1)[1].u[0].mean(1)


def gain_for(cell: SublayerCell, x: Tensor) -> Tensor:
    """Eta: how much of the resting bump's gradient the field adds to that of a stimulus ``x``."""
    driven = copy.deepcopy(cell)
    driven.resting.zero_()
    added = settled(driven, x) - x[0].mean(1)

    def slopes(u: Tensor) -> Tensor:
        return torch.stack([u - u.roll(1, 1 + axis) for axis in range(cell.ndim)], 1).flatten(1)

    at_rest = slopes(cell.bump / cell.resting)
    return (slopes(added) * at_rest).sum(1) / (at_rest * at_rest).sum(1)


def _steps(cell: SublayerCell, time_constants: float) -> int:
    return math.ceil(time_constants * float(cell.tau.max() / cell.dt))


def _response(cell: SublayerCell) -> tuple[np.ndarray, Tensor]:
    """Some tilts, and the ``(tilts, C)`` steady speed that each gives, over the top speed."""
    ring = cell.ndim == 1
    tilts = np.concatenate(
        [0.1 * 0.7 ** np.arange(8, 0, -1), np.geomspace(0.1, 1, 48 if ring else 18)]
    )
    # On a torus, two headings between a sublayer's direction and the middle of two.
    angles = torch.tensor([0.0] if ring else [0.25, 0.75]) * math.pi / max(4, cell.sublayers)
    headings = torch.stack([angles.cos(), angles.sin()], 1)[:, : cell.ndim].to(cell.dt)
    commands = (cell.dt.new_tensor(tilts)[:, None, None] * headings).flatten(0, 1)
    velocity = commands[:, None] * cell.top_speed[:, None]

    # A frame is short enough for the bump to move less than a quarter of the way round.
    frame = min(2.0, min(cell.shape) / 4 / float(cell.top_speed.max() * cell.tau.max()))
    steps = _steps(cell, frame)
    skipped = math.ceil(10 / frame)
    frames = skipped + math.ceil((100 if ring else 16) / frame)
    layer = Recurrent(cell, steps, record=decode, check_finite=False)
    start = FieldState(cell.initial_state(batch_size=len(velocity)).u)
    path = layer(None, start, velocity=velocity.expand(frames, *velocity.shape))[0][skipped - 1 :]
    size = path.new_tensor(cell.shape)
    moves = (wrap(path.diff(dim=0) / size, 1.0) * size).mean(0).unflatten(0, (len(tilts), -1))
    speeds = (moves * headings[:, None]).sum(3).mean(1) / (steps * cell.dt * cell.top_speed)
    return tilts, speeds.abs().double()


def _inverted(tilts: np.ndarray, speeds: np.ndarray) -> list[float]:
    """Gamma, the highest speed, and the tilt per speed at even steps up to it."""
    best_before = np.maximum.accumulate(np.concatenate([[0.0], speeds[:-1]]))
    rising = speeds > np.maximum(best_before + 1e-3, 0.005)
    if not rising.any():  # a field that cannot move
        return [1.0] * (2 + _CURVE_POINTS)
    tilts = tilts[rising]
    speeds = speeds[rising]
    curve = np.interp(np.linspace(0, speeds[-1], _CURVE_POINTS), speeds, tilts / speeds)
    # Gamma is read above the speeds at which a coarse grid pins the bump.
    return [1 / np.interp(0.15, speeds, tilts / speeds), speeds[-1], *curve]
