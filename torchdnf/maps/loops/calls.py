"""From maps to the arrays of the compiled learning loops, and back."""

from typing import Any

import numpy as np
import torch
from torch import Tensor

from torchdnf.core.contained import is_self_contained
from torchdnf.core.grid import Grid, center
from torchdnf.core.internals import has_hooks
from torchdnf.core.kernels import weights_of
from torchdnf.core.weights import Weights
from torchdnf.engine.cache import cache_of
from torchdnf.engine.cpu.field.binding import KernelLayout, Kernels
from torchdnf.engine.cpu.field.launch import draw_seeds, workspaces
from torchdnf.engine.cpu.field.runner import CompiledRunner
from torchdnf.engine.cpu.field.structs import Workspace
from torchdnf.engine.cpu.lateral.methods import DENSE, KernelPlan
from torchdnf.engine.cpu.runtime import threads
from torchdnf.engine.cpu.runtime.layout import Geometry, padded
from torchdnf.engine.cpu.runtime.packing import Array, Packed, aligned, as_array
from torchdnf.engine.dispatch import choose
from torchdnf.engine.protocol import Clip, Unsupported
from torchdnf.engine.recipe import History
from torchdnf.fields.cell import Cell
from torchdnf.maps import tunings
from torchdnf.maps.base import Map, Update
from torchdnf.maps.gates import ExcitationGate, PotentialGate
from torchdnf.maps.job import FieldRule, LearningJob
from torchdnf.maps.loops import contest, learning, organizing
from torchdnf.maps.space import DISTANCES, PLAIN

_TUNINGS: dict[type, int] = {
    tunings.ContrastTuning: organizing.CONTRAST,
    tunings.LinearTuning: organizing.LINEAR,
    tunings.GaussianTuning: organizing.GAUSSIAN,
    tunings.ExponentialTuning: organizing.EXPONENTIAL,
    tunings.CosineTuning: organizing.COSINE,
}


def by_winner(
    som: Map,
    x: Tensor,
    state: Update,
    weights: list[float],
    responses: Tensor | None,
    *,
    schedule: Tensor | None = None,
    dsom: learning.ElasticRule | None = None,
) -> LearningJob:
    """``learning.WinnerJob`` describes the two rules."""
    book = _codebook(som, state)
    lattice = som.unit_lattice
    scale = np.sqrt(weights)
    at = lattice.positions(torch.arange(lattice.units), torch.float64).numpy() * scale
    periods = np.array(lattice.periods) * scale
    rows = _rows(som, x)
    ranking = None
    tuning: Any = getattr(som, "tuning", None)
    if responses is not None and _is_ours(tuning) and not has_hooks(tuning):
        ranking = _ranking(som, tuning, 1.0, np.arange(lattice.units))
    sequence = learning.WinnerJob(
        counters=threads.new_counters(),
        book=book,
        length=len(x),
        rows=rows,
        axes=len(periods),
        positions=at,
        periods=periods,
        schedule=schedule,
        dsom=dsom,
        responses=_responses(responses),
        ranking=ranking,
        ranked=np.zeros(ranking.nearest if ranking else 0, np.int64),
    )

    def result() -> Update:
        if responses is not None and ranking is None:
            responses.copy_(som.tuned(responses) * som.alive.flatten())
        return _learned(book)

    def renew(sample: Array, _: int) -> None:
        rows[0] = sample
        sequence.counters[:] = threads.new_counters()

    packed = Packed(sequence, rows.dtype, responses)
    ready = threads.Prepacked(sequence.counters, packed.address, packed)
    return LearningJob(
        learning.by_winner, ready, rows.dtype, 1, len(x) * _cost(book), result, renew
    )


def field_pulls(
    som: Map, rule: FieldRule, table: Tensor, state: Update, generator: torch.Generator | None
) -> tuple[Tensor, Update]:
    """Each sample's pull on each unit, given its distances."""
    pulls = table.clone(memory_format=torch.contiguous_format)
    return pulls, _organize(som, rule, None, pulls.numpy(), state, generator, None).run()


def field_sequence(
    som: Map,
    rule: FieldRule,
    x: Tensor,
    state: Update,
    generator: torch.Generator | None,
    responses: Tensor | None,
) -> LearningJob:
    book = _codebook(som, state)
    job = _organize(som, rule, book, _rows(som, x), state, generator, responses)
    return job._replace(result=lambda: job.result() | _learned(book))


def _organize(
    som: Map,
    rule: FieldRule,
    book: learning.Codebook | None,
    rows: Array,
    state: Update,
    generator: torch.Generator | None,
    responses: Tensor | None,
) -> LearningJob:
    zeros = state["prototypes"].new_zeros(1, 1, *som.unit_lattice.field_shape)
    cell = rule.cell
    gain = _input_gain(cell, zeros)
    runner = _runner(som, rule, zeros)
    plan = runner.plan
    tables = runner.tables
    program = plan.program(tables.layout.kinds, 1)
    geometry = program.geometry
    precision = program.geometry.precision
    gate = -1
    kernels = [runner.kernels.plans[place] for place in program.kernels]
    step_cost = program.own_cost + program.sums_per_step * runner.kernels.cost
    if isinstance(rule.gate, ExcitationGate):
        gate = len(kernels)
        kernels.append(_gate_kernel(rule.gate, plan.grid))
    first = state.get("activity")
    first = torch.cat(list(cell.initial_state(zeros))) if first is None else first
    activity = geometry.planes(as_array(first, precision))
    sites = som.unit_lattice.sites(zeros.device).numpy()
    sites = sites // geometry.width * geometry.stride + sites % geometry.width
    alive = np.zeros(geometry.size, precision)
    alive[sites] = som.alive.flatten().numpy()
    tuning = rule.tuning
    setting = vars(tuning)["power" if type(tuning) is tunings.ContrastTuning else "width"]
    ranking = _ranking(som, tuning, gain, sites)
    few = None
    nearest = ranking.nearest if ranking else 0
    if rule.reset and 0 < nearest <= contest.MOST and gain > 0:
        few = contest.contest_of(cell, plan, som.unit_lattice)
    settings = organizing.Learning(
        tuning=_TUNINGS[type(tuning)],
        setting=float(setting),
        ranking=ranking,
        gain=gain,
        reset=rule.reset,
        steps=rule.steps,
        learning_rate=rule.learning_rate,
        silence=rule.silence,
        units=len(sites),
        sites=sites,
        alive=alive,
        gate=gate,
        contest=few,
    )
    # From rest, and with the prototypes held, the samples do not depend on each other.
    independent = rule.reset and book is None
    work = len(rows) * (3 if few else rule.steps) * step_cost  # a contest costs about three steps
    if book is not None:
        work += len(rows) * _cost(book)
    count = threads.count_for(len(rows), work) if independent else 1
    spaces = workspaces(program, kernels, count)
    model: Any = program.packed
    samples = organizing.FieldJob(
        counters=threads.new_counters(),
        model=model,
        numbers=tables.numbers,
        planes=tables.planes,
        workers=[_worker(space, geometry, nearest) for space in spaces],
        rule=settings,
        book=book,
        activity=activity,
        length=len(rows),
        stretch=1 if independent else max(1, len(rows)),
        rows=rows,
        seeds=draw_seeds(len(rows), rule.steps, generator) if runner.plan.in_turn else None,
        responses=_responses(responses),
    )

    def result() -> Update:
        if rule.reset:
            return {}
        return {"activity": torch.from_numpy(geometry.units(activity).copy()).view(first.shape)}

    def renew(sample: Array, _: int) -> None:
        rows[0] = sample
        samples.counters[:] = threads.new_counters()
        if samples.seeds is not None:
            samples.seeds.copy_(draw_seeds(1, rule.steps, generator))

    packed = Packed(samples, precision, (spaces, program, responses))
    ready = threads.Prepacked(samples.counters, packed.address, packed)
    return LearningJob(organizing.by_field, ready, precision, count, work, result, renew)


def _is_ours(part: Any) -> bool:
    """Whether the loops know this tuning or this gate."""
    return type(part) in (*_TUNINGS, ExcitationGate, PotentialGate) and is_self_contained(part)


def _ranking(som: Map, tuning: Any, gain: float, sites: Array) -> learning.Ranking | None:
    if not (nearest := min(getattr(tuning, "nearest", None) or 0, int(som.alive.sum()))):
        return None
    alive = som.alive.flatten().long()
    return learning.Ranking(nearest, tuning.power, gain, len(sites), sites, alive)


def _responses(rows: Tensor | None) -> learning.Responses | None:
    return None if rows is None else learning.Responses(rows.data_ptr(), rows.stride(0))


def _learned(book: learning.Codebook) -> Update:
    if book.block is not None:
        weights = torch.from_numpy(book.block.weights[:, : book.features])
        return {"weights": weights, "kept": torch.from_numpy(book.block.kept)}
    return {"prototypes": torch.from_numpy(book.prototypes[:, : book.features])}


def _worker(space: Workspace, geometry: Geometry, nearest: int) -> organizing.Worker:
    planes = aligned(geometry.precision, 3, geometry.size)
    ranked = np.zeros(nearest, np.int64)
    room = aligned(planes.dtype, max(nearest, contest.ROOM))
    return organizing.Worker._make([space.address, planes, ranked, room])


def _input_gain(cell: Cell, zeros: Tensor) -> float:
    """What the afferent kernel multiplies by."""
    if cell.afferent is None:
        return 1.0
    taps = cell.afferent.taps(zeros.shape[2:], cell.boundary)[0]
    gain = float(taps[tuple(map(center, taps.shape))])
    if taps.count_nonzero() != (gain != 0):
        raise Unsupported("its cell has an afferent kernel that spreads the input")
    return gain


def _runner(som: Map, rule: FieldRule, zeros: Tensor) -> CompiledRunner:
    """That of the field."""
    if not (_is_ours(rule.gate) and _is_ours(rule.tuning)):
        raise Unsupported("its tuning or its gate is one of your own")
    if any(has_hooks(part) for part in som.modules() if part is not som):
        raise Unsupported("one of its parts has a hook")
    clip = Clip(zeros, {})
    field, state = rule.cell.describe_run(clip, None)
    runner = choose(field, state, clip)
    if not isinstance(runner, CompiledRunner) or runner.noisy:
        raise Unsupported("its cell has noise, or takes its steps in torch")
    if (state.u.shape, state.u.dtype) != (zeros.shape, zeros.dtype):
        raise Unsupported("its cell has sublayers, or another dtype")
    return runner


def _gate_kernel(gate: ExcitationGate, grid: Grid) -> KernelPlan:
    def make() -> KernelPlan:
        weights = weights_of(gate.kernel, grid)
        if weights.peak or weights.cross:
            raise Unsupported("the kernel of its gate is not linear, or connects channels")
        if weights.uniform:
            weights = Weights(dense=(weights.taps(grid.reach),))
        layout = KernelLayout([(weights, DENSE)], History(), Geometry.of(grid), (1, 1), False)
        return Kernels(layout, None).plans[0]

    cache = cache_of(gate)
    return cache.recall(grid, make) if cache.is_self_contained() else make()


def _rows(som: Map, x: Tensor) -> Array:
    return som.sample_space.canonical(x).contiguous().numpy(force=True)


def _cost(book: learning.Codebook) -> int:
    """Of one sample, in the units of ``threads``."""
    return book.units * (book.stride + 50)


def _codebook(som: Map, state: Update) -> learning.Codebook:
    """A ``state`` that has a ``"kept"`` is a block's, as ``Map.block_job`` makes it."""
    values = _rows(som, state["prototypes"])
    units, features = values.shape
    stride = padded(features, values.dtype)
    rows = aligned(values.dtype, units, stride)
    rows[:, :features] = values
    block = None
    if "kept" in state:
        weights = aligned(values.dtype, units, stride)
        block = learning.Block(np.zeros(1, np.int64), weights, state["kept"].numpy())
    sample, present = aligned(values.dtype, 2, stride)
    return learning.Codebook(
        units=units,
        features=features,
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
        block=block,
    )
