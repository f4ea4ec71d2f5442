"""A rectified field that only inhibits, in which only the few units with an input can ever fire.

The others neither rise above zero nor act on anyone, so leaving them out is exact, and the cost of
a step does not depend on the size of the map.
"""

import math
from typing import NamedTuple

import numpy as np
import torch
from torch import nn

from torchdnf.core.contained import is_self_contained
from torchdnf.core.grid import center
from torchdnf.core.lattice import Lattice
from torchdnf.engine.cpu.field.plan import CpuPlan
from torchdnf.engine.cpu.runtime.jit import helper
from torchdnf.engine.cpu.runtime.memory import fill
from torchdnf.engine.cpu.runtime.simd import clip, lanes, load, splat, store
from torchdnf.engine.cpu.runtime.structs import Ints, Reals
from torchdnf.fields.amari import FieldCell
from torchdnf.fields.cell import Cell

MOST = 48  # contestants: whole vectors of any width
ROOM = (MOST + 4) * MOST
RATES = 2 * MOST  # where in its room a contest leaves the last rates


class Contest(NamedTuple):
    weights: Reals  # by the difference of two units' places, from ``middle``
    middle: int
    places: Ints  # (units,)
    resting: float
    step: float  # dt / tau


def contest_of(cell: Cell, plan: CpuPlan, lattice: Lattice) -> Contest | None:
    """``None`` unless the cell is such a field."""
    if type(cell) is not FieldCell or type(cell.rate) is not nn.ReLU:
        return None
    if not (is_self_contained(cell) and is_self_contained(cell.rate)):
        return None
    if cell.integrator == "rk4" or cell.clamp is not None or plan.in_turn:
        return None
    grid = plan.grid
    terms = plan.formula.evaluated()
    step = terms.equation.pace.sizes[0] / cell.tau
    resting = cell.resting
    weights = terms.kernels["kernel"]
    if resting.numel() > 1 or step.numel() > 1 or weights.peak:
        return None
    taps = weights.taps(grid.reach)[0].numpy(force=True)
    if not 0 < step <= 1 or taps.max() > 0 or resting > 0:
        return None
    # Every offset between two units gets an entry of its own, on a circular axis too.
    axes = zip(grid.shape, grid.reach, strict=True)
    offsets = [(np.arange(1 - size, size) + center(reach)) % reach for size, reach in axes]
    table = np.ascontiguousarray(taps[np.ix_(*offsets)])
    at = np.unravel_index(lattice.sites(torch.device("cpu")).numpy(), grid.shape)
    places = np.ravel_multi_index(at, table.shape).astype(np.int64)
    return Contest(table, table.size // 2, places, float(resting), float(step))


@helper
def settle(contest: Contest, units: Ints, count: int, steps: int, room: Reals) -> None:
    """``room`` starts with the input of ``count`` units, which their summed rates then replace."""
    u = room + MOST
    rate = room + RATES
    summed = room + 3 * MOST
    weights = room + 4 * MOST
    for source in range(count):
        row = weights + source * MOST
        origin = contest.middle - contest.places[units[source]]
        fill(row, count, 0.0)
        for target in range(count):
            row[target] = contest.weights[origin + contest.places[units[target]]]
    fill(u, count, contest.resting)
    fill(rate, count, 0.0)
    fill(summed, count, 0.0)
    for _ in range(steps):
        for i in range(0, count, lanes(u)):
            change = load(room, i) + contest.resting - load(u, i)
            for source in range(count):
                change += splat(u, rate[source]) * load(weights, source * MOST + i)
            store(u, i, load(u, i) + contest.step * change)
        for i in range(0, count, lanes(u)):
            store(rate, i, clip(load(u, i), 0, math.inf))
            store(summed, i, load(summed, i) + load(rate, i))
    for i in range(count):
        room[i] = summed[i]
