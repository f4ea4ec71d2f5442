"""The likeliest path through a filter's states. It is found on the CPU, in float64."""

import math
from array import array
from typing import Any

import numpy as np
import torch
from torch import Tensor

from torchdnf.core.grid import Grid, center
from torchdnf.engine import dispatch, host
from torchdnf.engine.cpu.bayes import viterbi
from torchdnf.engine.protocol import ONE_STEP, Clip, Timing
from torchdnf.engine.spec import Filter
from torchdnf.fields.state import FieldState
from torchdnf.filter.cell import NormalizedFieldCell, evidence
from torchdnf.filter.motion import destinations


@torch.no_grad()
def best_path(cell: NormalizedFieldCell, clip: Clip, state: FieldState | None) -> Tensor:
    """``(T, B, C, ndim)`` cells. A path starts from the belief in its episode's first frame."""
    device = clip.x.device
    if clip.x.shape[1] == 0:
        return torch.empty(*clip.x.shape[:3], cell.ndim, dtype=torch.int64, device=device)
    cell, (clip, state) = host.twin(cell, (clip, state))
    cell.backend = "auto"
    cell.check_input(clip)
    _, state = cell.describe_run(clip, state)
    field, state = cell.describe_run(clip, FieldState(state.u.double()))
    still = field.whole_equation().filter
    batch, channels = state.u.shape[:2]
    assert still is not None
    scores = state.u.flatten(2)
    fresh = field.fresh(clip.frame(0), state).u.flatten(2)
    has_begun = torch.zeros(batch, 1, 1, dtype=torch.bool)
    states = torch.arange(scores.shape[2])
    origins = torch.empty(clip.length, *scores.shape, dtype=torch.int32)
    for time, frame in enumerate(clip.frames()):
        mask, reset, _ = frame.timing or Timing()
        taken = torch.ones_like(has_begun) if mask is None else mask[:, None, None]
        ending = scores.argmax(2, keepdim=True)  # where a path ends, if none goes on from here
        if reset is not None:
            scores = fresh.where(reset[:, None, None], scores)
            has_begun = has_begun & ~reset[:, None, None]
        model = still if field.in_time is None else field.in_time(still, frame)
        best, origin = _advanced(cell, model, scores.view(state.u.shape), field.grid)
        new = (best.log() + evidence(field.drive(frame)[0].double())).flatten(2)  # type: ignore[union-attr]
        if (taken & ~has_begun).any():
            before = FieldState(scores.view(state.u.shape))
            alone = frame._replace(timing=Timing(dt=frame.dt))
            first = dispatch.choose(field, before, alone).run(before, alone, ONE_STEP, None)[1]
            new = new.where(has_begun, first.u.flatten(2))
        origins[time] = torch.where(has_begun, origin.flatten(2).where(taken, states), ending)
        scores = new.where(taken, scores)
        has_begun = has_begun | taken

    path = [scores.argmax(2, keepdim=True)]
    for time in range(clip.length - 1, 0, -1):
        path.append(origins[time].gather(2, path[-1]).long())
    units = torch.stack(path[::-1]).view(-1, batch, channels) % math.prod(field.grid.shape)
    return torch.stack(torch.unravel_index(units, field.grid.shape), 3).to(device)


def _advanced(
    cell: NormalizedFieldCell, model: Filter, scores: Tensor, grid: Grid
) -> tuple[Tensor, Tensor]:
    """From ``(B, C, sublayers, *space)`` logarithms to the chance of the best way into each state,
    with the best score as 1, and to the state that this way comes from."""
    batch, channels, count = scores.shape[:3]
    units = math.prod(grid.shape)

    def flat(values: Tensor, *shape: int) -> Any:
        return values.expand(batch, channels, *shape).contiguous().flatten().numpy()

    def by_field(rows: Tensor) -> Tensor:
        return rows.reshape(*model.lead[1:], -1)

    axes = [viterbi.AxisKernel(1, 1, flat(scores.new_ones(1), count), np.zeros(1, np.int64))]
    axes *= 3 - grid.ndim
    for profile, size, is_ring in zip(model.profiles, grid.shape, grid.circular, strict=True):
        (used,) = profile.flatten(0, 1).any(0).nonzero(as_tuple=True)
        targets = torch.arange(size)[:, None] + used - center(profile.shape[2])
        targets = targets % size if is_ring else targets.masked_fill(targets >= size, -1)
        weights = flat(by_field(profile[..., used]), -1)
        axes.append(viterbi.AxisKernel(size, len(used), weights, targets.flatten().numpy()))
    landings, shares = _corners(model.travel, grid)
    top, leader = scores.flatten(2).max(2, keepdim=True)
    floor = by_field(model.floor)
    scale = scores.new_ones(1) if model.scale is None else by_field(model.scale)
    step = viterbi.PathStep(
        array("q", (0, 0, 0)),
        fields=batch * channels,
        sublayers=count,
        corners=landings.shape[3],
        axes=axes,
        landings=flat(landings, -1, -1),
        shares=flat(shares, -1, -1),
        scale=flat(scale, count * units),
        table=flat(by_field(model.table), -1),
        floor=flat(floor, 1),
        scores=flat((scores.flatten(2) - top).exp(), -1),
        best=flat(floor, count * units).copy(),
        origins=flat(leader, count * units).copy(),
        worst=flat(floor, units).copy(),
        reach=np.zeros(units),
        reached=np.zeros(units, np.int64),
    )

    def in_loops() -> bool:
        from torchdnf.engine.cpu.runtime import threads  # which imports numba

        threads.launch(viterbi.advance, step, np.dtype(np.float64), 1, 0)
        return True

    if not dispatch.compiled(cell, in_loops, " for the best path"):
        viterbi.advance(step)
    best = torch.from_numpy(step.best).view(scores.shape)
    return best, torch.from_numpy(step.origins).view(scores.shape)


def _corners(travel: Tensor | None, grid: Grid) -> tuple[Tensor, Tensor]:
    """``(B, C, units, corners)``: the units among which each one's mass is split, and how."""
    units = torch.arange(math.prod(grid.shape))
    if travel is None:
        return units.view(1, 1, -1, 1), torch.ones(1, 1, len(units), 1, dtype=torch.float64)
    lead = travel.shape[1:3]
    landings = units.expand(*lead, -1)
    shares = torch.ones(landings.shape, dtype=torch.float64)
    for axis in range(grid.ndim):
        along = travel[0, :, :, axis].expand(*lead, *grid.shape)
        found = destinations(along, axis, grid)
        lower, upper, share = [each.flatten(2).gather(2, landings) for each in found]
        apart = math.prod(grid.shape[axis + 1 :])
        place = landings // apart % grid.shape[axis]
        landings = torch.cat([landings + (each - place) * apart for each in (lower, upper)], 2)
        shares = torch.cat([shares * (1 - share), shares * share], 2)
    return landings.view(*lead, -1, len(units)).mT, shares.view(*lead, -1, len(units)).mT
