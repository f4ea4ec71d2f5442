"""From maps to the arrays of the compiled learning loops, and back."""

import math
from typing import Any, NamedTuple

import numpy as np
import torch
from torch import Tensor

from torchdnf.core.contained import is_self_contained
from torchdnf.core.grid import Grid, center
from torchdnf.core.internals import has_hooks
from torchdnf.core.kernels import weights_of
from torchdnf.core.weights import Weights
from torchdnf.engine.cache import cache_of
from torchdnf.engine.cpu.field.launch import draw_seeds
from torchdnf.engine.cpu.field.plan import Program
from torchdnf.engine.cpu.field.runner import CompiledRunner
from torchdnf.engine.cpu.lateral.methods import DENSE, KernelPlan
from torchdnf.engine.cpu.runtime import threads
from torchdnf.engine.cpu.runtime.layout import Geometry, padded
from torchdnf.engine.cpu.runtime.packing import Array, Packed, Words, aligned, as_array
from torchdnf.engine.dispatch import choose
from torchdnf.engine.protocol import ONE_STEP, Clip, Unsupported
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
        threads.new_counters(), book, len(x), rows, len(periods), at, periods, schedule, dsom
    )
    threads.launch(learning.by_winner, job, rows.dtype, 1, len(x) * _cost(book))
    return torch.from_numpy(book.prototypes[:, : som.in_features])


def field_pulls(
    som: Map, rule: FieldRule, table: Tensor, state: Update, generator: torch.Generator | None
) -> tuple[Tensor, Update]:
    """Each sample's pull on each unit, given its distances."""
    pulls = table.clone(memory_format=torch.contiguous_format)
    carried = _organize(som, rule, None, pulls.numpy(), state, generator)
    return pulls, carried


def field_sequence(
    som: Map, rule: FieldRule, x: Tensor, state: Update, generator: torch.Generator | None
) -> Update:
    book = _codebook(som, state["prototypes"])
    carried = _organize(som, rule, book, _rows(som, x), state, generator)
    moved = torch.from_numpy(book.prototypes[:, : som.in_features])
    return carried | {"prototypes": moved}


def _organize(
    som: Map,
    rule: FieldRule,
    book: learning.Codebook | None,
    rows: Array,
    state: Update,
    generator: torch.Generator | None,
) -> Update:
    zeros, cell = state["prototypes"].new_zeros(1, 1, *som.unit_lattice.field_shape), rule.cell
    gain, runner, start = _input_gain(cell, zeros), *_runner(som, rule, zeros)
    rollout = runner.rollout(start, Clip(zeros, {}), ONE_STEP)[0]
    program, tables = rollout.program(), rollout.tables
    geometry, precision, gate = program.geometry, program.geometry.precision, -1
    if isinstance(rule.gate, ExcitationGate):
        gate, kernel = len(program.kernels), _gate_kernel(rule.gate, runner.field.grid)
        program = program._replace(kernels=[*program.kernels, kernel])
    first = state.get("activity")
    first = torch.cat(list(cell.initial_state(zeros))) if first is None else first
    activity = geometry.maps(as_array(first, precision))
    sites = som.unit_lattice.sites(zeros.device).numpy()
    sites = sites // geometry.width * geometry.stride + sites % geometry.width
    alive = np.zeros(geometry.size, precision)
    alive[sites] = som.alive.flatten().numpy()
    tuning = rule.tuning
    setting = tuning.power if isinstance(tuning, tunings.ContrastTuning) else tuning.width
    nearest, few = min(getattr(tuning, "nearest", None) or 0, int(som.alive.sum())), None
    if rule.reset and 0 < nearest <= contest.MOST and gain > 0:
        few = contest.contest_of(runner.plan, cell.resting, som.unit_lattice, runner.field.grid)
    settings = organizing.Learning(
        _TUNINGS[type(tuning)], float(setting), nearest, gain, rule.reset, rule.steps,
        rule.learning_rate, rule.silence, len(sites), sites, alive, gate, few,
    )  # fmt: skip
    # From rest, and with the prototypes held, the samples do not depend on each other.
    independent, size = rule.reset and book is None, max(1, _MOST_SEEDS // rule.steps)
    for start in range(0, len(rows), size):
        some = rows[start : start + size]
        work = len(some) * (
            (3 if few else rule.steps) * program.cost + (_cost(book) if book else 0)
        )
        count = threads.count_for(len(some), work) if independent else 1
        words = Words()
        workers = [_worker(words, program, nearest) for _ in range(count)]
        model: Any = program.packed
        job = organizing.Samples(
            counters=threads.new_counters(),
            model=model,
            numbers=tables.numbers,
            maps=tables.maps,
            workers=workers,
            rule=settings,
            book=book,
            activity=activity,
            length=len(some),
            stretch=1 if independent else len(some),
            rows=some,
            seeds=draw_seeds(len(some), rule.steps, generator) if runner.plan.in_turn else None,
        )
        packed = Packed(job, precision, words)
        ready = threads.Prepacked(job.counters, packed.address, packed)
        threads.launch(organizing.by_field, ready, precision, count, work)
    if rule.reset:
        return {}
    return {"activity": torch.from_numpy(geometry.units(activity).copy()).view(first.shape)}


def _worker(words: Words, program: Program, nearest: int) -> organizing.Worker:
    maps = aligned(program.geometry.precision, 3, program.geometry.size)
    ranked, room = np.zeros(nearest, np.int64), aligned(maps.dtype, max(nearest, contest.ROOM))
    return organizing.Worker._make([program.work(words), maps, ranked, room])


def _input_gain(cell: Cell, zeros: Tensor) -> float:
    """What the afferent kernel multiplies by."""
    if cell.afferent is None:
        return 1.0
    taps = cell.afferent.taps(zeros.shape[2:], cell.boundary)[0]
    gain = float(taps[tuple(map(center, taps.shape))])
    if taps.count_nonzero() != (gain != 0):
        raise Unsupported("its cell has an afferent kernel that spreads the input")
    return gain


def _runner(som: Map, rule: FieldRule, zeros: Tensor) -> tuple[CompiledRunner, Any]:
    """That of the field, and its state at rest."""
    is_known = type(rule.tuning) in _TUNINGS and type(rule.gate) in (ExcitationGate, PotentialGate)
    if not (is_known and is_self_contained(rule.tuning) and is_self_contained(rule.gate)):
        raise Unsupported("its tuning or its gate is one of your own")
    if any(has_hooks(part) for part in som.modules() if part is not som):
        raise Unsupported("one of its parts has a hook")
    field, state = rule.cell.describe_run(clip := Clip(zeros, {}), None)
    runner = choose(field, state, clip)
    if not isinstance(runner, CompiledRunner) or runner.noisy:
        raise Unsupported("its cell has noise, or takes its steps in torch")
    if (state.u.shape, state.u.dtype) != (zeros.shape, zeros.dtype):
        raise Unsupported("its cell has sublayers, or another dtype")
    return runner, state


def _gate_kernel(gate: ExcitationGate, grid: Grid) -> KernelPlan:
    def make() -> KernelPlan:
        weights = weights_of(gate.kernel, grid)
        if weights.peak or weights.cross:
            raise Unsupported("the kernel of its gate is not linear, or connects channels")
        if weights.uniform:
            weights = Weights(dense=(weights.taps(grid.reach),))
        return KernelPlan(weights, Geometry.of(grid), DENSE, training=False)

    cache = cache_of(gate)
    return cache.recall(grid, make) if cache.is_self_contained() else make()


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
