"""From maps to the arrays of the compiled learning loops, and back."""

import math
from typing import Any, NamedTuple

import numpy as np
import torch
from torch import Tensor

from torchdnf.core.grid import Grid, center
from torchdnf.core.internals import has_hooks
from torchdnf.engine.choice import choose
from torchdnf.engine.cpu import threads
from torchdnf.engine.cpu.filters import Filter
from torchdnf.engine.cpu.jobs import draw_seeds
from torchdnf.engine.cpu.layout import padded
from torchdnf.engine.cpu.packing import Array, aligned, as_array
from torchdnf.engine.cpu.plan import Plan
from torchdnf.engine.cpu.runner import CompiledRunner, compile_kernel
from torchdnf.engine.protocol import Clip
from torchdnf.fields.cell import Cell
from torchdnf.maps import tunings
from torchdnf.maps.base import Map, Update
from torchdnf.maps.gates import ExcitationGate, PotentialGate
from torchdnf.maps.loops import contest, learning, organizing
from torchdnf.maps.space import DISTANCES, PLAIN

_TUNINGS: dict[type, int] = {
    tunings.ContrastTuning: organizing.CONTRAST,
    tunings.LinearTuning: organizing.LINEAR,
    tunings.GaussianTuning: organizing.GAUSSIAN,
    tunings.ExponentialTuning: organizing.EXPONENTIAL,
    tunings.CosineTuning: organizing.COSINE,
}
_MOST_SEEDS = 2**20


class FieldRule(NamedTuple):
    """How a ``FieldMap`` learns."""

    cell: Cell
    tuning: Any
    gate: Any
    reset: bool
    steps: int
    learning_rate: float
    silence: float


def by_winner(
    som: Map,
    x: Tensor,
    prototypes: Tensor,
    weights: list[float],
    *,
    schedule: Tensor | None = None,
    dsom: Tensor | None = None,
) -> Tensor:
    """The prototypes after ``x``. ``learning.Sequence`` describes the two rules."""
    book, lattice, scale = _codebook(som, prototypes), som.unit_lattice, np.sqrt(weights)
    at = lattice.positions(torch.arange(lattice.units), torch.float64).numpy() * scale
    periods, rows = np.array(lattice.periods) * scale, _rows(som, x)
    job = learning.Sequence(
        threads.new_crew(), book, len(x), rows, len(periods), at, periods, schedule, dsom
    )
    threads.launch(learning.by_winner, job, rows.dtype, 1, len(x) * _cost(book))
    return torch.from_numpy(book.prototypes[:, : som.in_features])


def field_pulls(
    som: Map, rule: FieldRule, table: Tensor, state: Update, generator: torch.Generator | None
) -> tuple[Tensor, Update] | None:
    """Each sample's pull on each unit, given its distances."""
    pulls = table.clone(memory_format=torch.contiguous_format)
    carried = _organize(som, rule, None, pulls.numpy(), state, generator)
    return None if carried is None else (pulls, carried)


def field_sequence(
    som: Map, rule: FieldRule, x: Tensor, state: Update, generator: torch.Generator | None
) -> Update | None:
    book = _codebook(som, state["prototypes"])
    carried = _organize(som, rule, book, _rows(som, x), state, generator)
    moved = torch.from_numpy(book.prototypes[:, : som.in_features])
    return None if carried is None else carried | {"prototypes": moved}


def _organize(
    som: Map,
    rule: FieldRule,
    book: learning.Codebook | None,
    rows: Array,
    state: Update,
    generator: torch.Generator | None,
) -> Update | None:
    zeros, cell = state["prototypes"].new_zeros(1, 1, *som.unit_lattice.field_shape), rule.cell
    if (gain := _input_gain(cell, zeros)) is None or (plans := _plans(som, rule, zeros)) is None:
        return None
    plan, gate = plans
    geometry, precision = plan.geometry, plan.geometry.precision
    first = state.get("activity")
    first = torch.cat(list(cell.initial_state(zeros))) if first is None else first
    activity = geometry.maps(as_array(first, precision))
    sites = som.unit_lattice.sites(zeros.device).numpy()
    sites = sites // geometry.width * geometry.stride + sites % geometry.width
    alive = np.zeros(geometry.size, precision)
    alive[sites] = som.alive.flatten().numpy()
    tuning, resting = rule.tuning, geometry.maps(as_array(zeros + cell.resting, precision))
    setting = tuning.power if isinstance(tuning, tunings.ContrastTuning) else tuning.width
    nearest, few = min(getattr(tuning, "nearest", None) or 0, int(som.alive.sum())), None
    if rule.reset and 0 < nearest <= contest.MOST and gain > 0:
        few = contest.contest_of(cell, som.unit_lattice, Grid.under(zeros, cell.boundary))
    settings = organizing.Learning(
        _TUNINGS[type(tuning)], float(setting), nearest, gain, rule.reset, rule.steps,
        rule.learning_rate, rule.silence, len(sites), sites, alive, resting, few,
    )  # fmt: skip
    # From rest, and with the prototypes held, the samples do not depend on each other.
    independent, size = rule.reset and book is None, max(1, _MOST_SEEDS // rule.steps)
    for start in range(0, len(rows), size):
        some = rows[start : start + size]
        work = len(some) * ((3 if few else rule.steps) * plan.cost + (_cost(book) if book else 0))
        count = threads.count_for(len(some), work) if independent else 1
        seats = [_seat(plan, gate, nearest) for _ in range(count)]
        job = organizing.Samples(
            threads.new_crew(), plan.model, gate.model if gate else None, seats, settings, book,
            activity, len(some), 1 if independent else len(some), some,
            draw_seeds(len(some), rule.steps, generator) if plan.asynchronous else None,
        )  # fmt: skip
        threads.launch(organizing.by_field, job, precision, count, work)
    if rule.reset:
        return {}
    return {"activity": torch.from_numpy(geometry.units(activity).copy()).view(first.shape)}


def _seat(plan: Plan, gate: Filter | None, nearest: int) -> organizing.Seat:
    maps = aligned(plan.geometry.precision, 3, plan.geometry.size)
    ranked, room = np.zeros(nearest, np.int64), aligned(maps.dtype, max(nearest, contest.ROOM))
    return organizing.Seat._make([plan.work(), gate.work() if gate else None, maps, ranked, room])


def _input_gain(cell: Cell, zeros: Tensor) -> float | None:
    """What the afferent kernel multiplies by, if that is all that it does."""
    if cell.afferent is None:
        return 1.0
    taps = cell.afferent.taps(zeros.shape[2:], cell.boundary)[0]
    gain = float(taps[tuple(map(center, taps.shape))])
    return gain if taps.count_nonzero() == (gain != 0) else None


def _plans(som: Map, rule: FieldRule, zeros: Tensor) -> tuple[Plan, Filter | None] | None:
    """Of the field and of its gate's kernel, if the loop knows all their parts."""
    known = type(rule.tuning) in _TUNINGS and type(rule.gate) in (ExcitationGate, PotentialGate)
    if not known or any(has_hooks(part) for part in som.modules() if part is not som):
        return None
    field, state = rule.cell.describe_run(clip := Clip(zeros, {}), None)
    runner = choose(field, state, clip)
    if not isinstance(runner, CompiledRunner) or runner.noisy:
        return None
    if (state.u.shape, state.u.dtype) != (zeros.shape, zeros.dtype):
        return None
    if not isinstance(rule.gate, ExcitationGate):
        return runner.compiled.plan, None
    gate = compile_kernel(rule.gate.kernel, field.grid)
    return (runner.compiled.plan, gate) if gate else None


def _rows(som: Map, x: Tensor) -> Array:
    return som.sample_space.canonical(x).contiguous().numpy(force=True)


def _cost(book: learning.Codebook) -> int:
    """Of one sample, in the units of ``threads``."""
    return book.units * (book.stride + 50)


def _codebook(som: Map, prototypes: Tensor) -> learning.Codebook:
    values = _rows(som, prototypes)
    stride, units = padded(som.in_features, values.dtype), math.prod(som.shape)
    rows = aligned(values.dtype, units, stride)
    rows[:, : som.in_features] = values
    sample, present = aligned(values.dtype, 2, stride)
    return learning.Codebook(
        units=units,
        features=som.in_features,
        stride=stride,
        prototypes=rows,
        alive=som.alive.flatten().long(),
        distance=DISTANCES.index(som.distance),
        period=som.period or 0.0,
        plain=som.sample_space == PLAIN,
        negligible=1e-8 if values.itemsize == 4 else 1e-15,
        sample=sample,
        present=present,
        distances=np.zeros(units, values.dtype),
        pull=np.zeros(units, values.dtype),
    )
