"""From maps to the arrays of the compiled learning loops, and back."""

from __future__ import annotations

import math
from typing import TYPE_CHECKING

import numpy as np
import torch
from torch import Tensor, nn

from torchdnf._compiled import layout, learning, organizing
from torchdnf._compiled.jit import spread
from torchdnf._compiled.layout import Array, Model
from torchdnf.core.grid import center
from torchdnf.fields import compiled as fields
from torchdnf.fields import memo
from torchdnf.fields.program import Coupling, Program
from torchdnf.fields.rollout import has_hooks
from torchdnf.maps import tunings
from torchdnf.maps.base import Map, Update
from torchdnf.maps.field import SILENCE, FieldMap
from torchdnf.maps.gates import ExcitationGate, PotentialGate
from torchdnf.maps.space import DISTANCES, PLAIN

if TYPE_CHECKING:
    from torchdnf.maps.dsom import DSOM

_TUNINGS: dict[type, int] = {
    tunings.ContrastTuning: organizing.CONTRAST,
    tunings.LinearTuning: organizing.LINEAR,
    tunings.GaussianTuning: organizing.GAUSSIAN,
    tunings.ExponentialTuning: organizing.EXPONENTIAL,
    tunings.CosineTuning: organizing.COSINE,
}
_MOST_SEEDS = 2**20


def kohonen(som: Map, x: Tensor, prototypes: Tensor, schedule: Tensor) -> Tensor:
    return _by_winner(som, x, prototypes, [1.0] * len(som.shape), schedule.numpy(), np.empty(0))


def dsom(
    som: DSOM, x: Tensor, prototypes: Tensor, running: Tensor, memory: int, stretch: float
) -> Tensor:
    """``running`` is the largest distance, the usual one and the samples seen. It is updated."""
    rule = np.array([*running.tolist(), memory, som.learning_rate, som.elasticity is None, stretch])
    no_schedule = x.new_empty(0, 2).numpy()
    moved = _by_winner(som, x, prototypes, som._axis_weights(), no_schedule, rule)
    running.copy_(torch.from_numpy(rule[:3]))
    return moved


def _by_winner(
    som: Map, x: Tensor, prototypes: Tensor, weights: list[float], schedule: Array, rule: Array
) -> Tensor:
    book, lattice, scale = _codebook(som, prototypes), som._lattice, np.sqrt(weights)
    at = lattice.positions(torch.arange(lattice.units), torch.float64).numpy() * scale
    periods = np.array(lattice.periods) * scale
    learning.by_winner(book, _rows(som, x), at, periods, schedule, rule)
    return torch.from_numpy(book.prototypes[:, : som.in_features])


def field_pulls(
    som: FieldMap, table: Tensor, state: Update, generator: torch.Generator | None
) -> tuple[Tensor, Update] | None:
    """Each sample's pull on each unit, given its distances."""
    pulls = table.clone(memory_format=torch.contiguous_format)
    unused = _codebook(som, state["prototypes"][:0])
    carried = _organize(som, unused, pulls.numpy(), state, generator)
    return None if carried is None else (pulls, carried)


def field_sequence(
    som: FieldMap, x: Tensor, state: Update, generator: torch.Generator | None
) -> Update | None:
    book = _codebook(som, state["prototypes"])
    carried = _organize(som, book, _rows(som, x), state, generator)
    moved = torch.from_numpy(book.prototypes[:, : som.in_features])
    return None if carried is None else carried | {"prototypes": moved}


def _organize(
    som: FieldMap,
    book: learning.Codebook,
    rows: Array,
    state: Update,
    generator: torch.Generator | None,
) -> Update | None:
    zeros = state["prototypes"].new_zeros(1, 1, *som._lattice.field_shape)
    if (gain := _input_gain(som)) is None or (models := _models(som, zeros)) is None:
        return None
    field, gate = models
    first = state.get("activity")
    first = torch.cat(list(som.cell.initial_state(zeros))) if first is None else first
    activity = _padded(field, first)
    sites = som._lattice.sites(zeros.device).numpy()
    sites = sites // field.width * field.stride + sites % field.width
    alive = np.zeros_like(activity[0])
    alive[sites] = book.alive
    tuning = som.tuning
    setting = tuning.power if isinstance(tuning, tunings.ContrastTuning) else vars(tuning)["width"]
    rule = organizing.Rule(
        _TUNINGS[type(tuning)], float(setting), gain, type(som.gate) is ExcitationGate, som.reset,
        som.steps, som.learning_rate, SILENCE, sites, alive,
        _padded(field, zeros + som.cell.resting)[0],
    )  # fmt: skip
    # From rest, and with the prototypes held, the samples do not depend on each other.
    threads = torch.get_num_threads() if som.reset and not len(book.prototypes) else 1
    size = max(1, _MOST_SEEDS // som.steps)
    for start in range(0, len(rows), size):
        some = rows[start : start + size]
        seeds = np.empty((0, 0), np.int64)
        if field.asynchronous:
            seeds = fields.draw_seeds(len(some), som.steps, generator)

        def job(begin: int, end: int, some: Array = some, seeds: Array = seeds) -> None:
            organizing.by_field(
                field, layout.workspace(field), gate, layout.workspace(gate), rule,
                book._replace(pull=book.pull.copy(), distances=book.distances.copy()),
                layout.aligned(activity.dtype, 3, activity.shape[1]), activity,
                some[begin:end], seeds[begin:end],
            )  # fmt: skip

        spread(job, len(some), min(threads, len(some) * som.steps * len(sites) // 200_000))
    if som.reset:
        return {}
    plain = activity.reshape(len(activity), -1, field.stride)[..., : field.width]
    return {"activity": torch.from_numpy(plain.copy()).view(first.shape)}


def _input_gain(som: FieldMap) -> float | None:
    """What the afferent kernel multiplies by, if that is all that it does."""
    if som.cell.afferent is None:
        return 1.0
    taps = som.cell.afferent.taps(som._lattice.field_shape, som.boundary)[0]
    gain = float(taps[tuple(map(center, taps.shape))])
    return gain if taps.count_nonzero() == (gain != 0) else None


def _models(som: FieldMap, zeros: Tensor) -> tuple[Model, Model] | None:
    """The field and its gate as arrays, if the loop knows all their parts."""
    cell = som.cell
    known = type(som.tuning) in _TUNINGS and type(som.gate) in (ExcitationGate, PotentialGate)
    plain = cell.noise is None
    wanted = cell.update in ("async", "random") or (cell.update, cell.backend) == ("sync", "auto")
    if not (known and plain and wanted) or any(has_hooks(m) for m in som.modules() if m is not som):
        return None
    grid = cell._grid(zeros)
    field, gate = fields.model_of(cell, grid, cell.update != "sync"), som.gate
    if field is None or not isinstance(gate, ExcitationGate):
        return field and (field, field)

    def make() -> Model | None:
        program = Program("amari", [nn.Identity()], [Coupling(gate.kernel._weights(grid))])
        return fields.build(cell, program, grid, False)

    # Of the cell, only the size of its arrays matters to a gate.
    spreading = memo.recall(gate, grid, zeros.numel(), make)
    return spreading and (field, spreading)


def _padded(model: Model, maps: Tensor) -> Array:
    values = fields.as_array(maps).reshape(-1, model.height, model.width)
    padded = layout.aligned(model.gains.dtype, len(values), model.height, model.stride)
    padded[..., : model.width] = values
    return padded.reshape(len(values), -1)


def _rows(som: Map, x: Tensor) -> Array:
    return som._space.canonical(x).contiguous().numpy(force=True)


def _codebook(som: Map, prototypes: Tensor) -> learning.Codebook:
    values = _rows(som, prototypes)
    stride, units = layout.padded(som.in_features, values.dtype), math.prod(som.shape)
    padded = layout.aligned(values.dtype, len(values), stride)
    padded[:, : som.in_features] = values
    sample, present = layout.aligned(values.dtype, 2, stride)
    return learning.Codebook(
        prototypes=padded,
        alive=som.alive.flatten().numpy().copy(),
        distance=DISTANCES.index(som.distance),
        period=som.period or 0.0,
        plain=som._space == PLAIN,
        sample=sample,
        present=present,
        distances=np.zeros(units, values.dtype),
        pull=np.zeros(units, values.dtype),
    )
