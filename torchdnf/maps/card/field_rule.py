"""A ``FieldMap``'s rule on the card. Its field stays in registers from one sample to the next.

The field's step is written from its traced equation, as that of a rollout is.
"""

import functools
from typing import Any

import torch
from torch import Tensor

from torchdnf.core.contained import is_self_contained
from torchdnf.core.internals import has_hooks
from torchdnf.core.kernels import Gaussian, weights_of
from torchdnf.engine import dispatch
from torchdnf.engine.cache import cache_of, recall
from torchdnf.engine.gpu import launch, one_launch
from torchdnf.engine.gpu.binding import Drive, RolloutLayout
from torchdnf.engine.gpu.one_launch import OneLaunch
from torchdnf.engine.gpu.plan import GpuPlan
from torchdnf.engine.gpu.program import GraphProgram
from torchdnf.engine.gpu.runner import DeviceRunner
from torchdnf.engine.gpu.terms import KernelForm
from torchdnf.engine.gpu.tiles import tile_for
from torchdnf.engine.gpu.tiling import Tiling
from torchdnf.engine.protocol import Clip, Request, Unsupported
from torchdnf.engine.spec import Course
from torchdnf.maps.base import Map, Update
from torchdnf.maps.card import rules
from torchdnf.maps.gates import ExcitationGate
from torchdnf.maps.job import FieldRule
from torchdnf.maps.tunings import ContrastTuning

_GATE = "the gate of its map"  # which no kernel of a cell can be named
_OTHERS = ["table", "pulls", "apart", "alive", "count", "is_online", "map_units", "spacing"]
_OTHERS += ["nearest", "power", "silence", "steps", "learning_rate"]


class ByField(rules.InBlocks):
    """It raises ``Unsupported`` unless the map has the tuning and the gate that ours come with."""

    def __init__(self, som: Map, rule: FieldRule) -> None:
        tuning, gate = _known_parts(som, rule)
        lattice = som.unit_lattice
        clip = Clip(som.flat_prototypes.new_empty(1, 1, *lattice.field_shape), {})
        field, rest = rule.cell.describe_run(clip, None)
        if field.update != "sync":
            raise Unsupported("its units do not all move at once")
        runner = dispatch.choose(field, rest, clip)
        if not isinstance(runner, DeviceRunner):
            raise Unsupported("its cell takes its steps in torch")
        plan = runner.plan
        if plan.is_random or not plan.is_direct or rule.cell.afferent is not None:
            raise Unsupported("its cell has noise, sublayers or an afferent kernel")
        if reason := OneLaunch.obstacle(plan):
            raise Unsupported(reason)

        self._way = OneLaunch(plan, _layout_with_gate(plan, gate))
        terms = plan.formula.terms
        drive = Drive(clip.x, terms.bias, Course(terms.equation.pace))
        rollout = RolloutLayout(self._way, rest, clip, Request(), drive)
        self._reset = rule.reset
        self.kind = rollout.program, self._way.terms.forms, self._way.tiling, rule.reset
        self._settings: dict[str, Any] = self._way.terms.sizes | rollout.floats()
        self._settings |= {
            "alive": som.alive.contiguous(),
            "map_units": lattice.units,
            "spacing": 2 if lattice.hexagonal else 1,
            "nearest": tuning.nearest,
            "power": tuning.power,
            "silence": float(rule.silence),
            "steps": rule.steps,
            "learning_rate": float(rule.learning_rate),
        }
        operands, weights = rollout.values(self._way)
        self._arrays = rollout.arrays([*rest, clip.x, *operands]) | weights

    def pulls(
        self, table: Tensor, state: Update, apart: Tensor | None = None
    ) -> tuple[Tensor, Update]:
        kernel, room = _kernel(*self.kind)  # type: ignore[misc]
        programs = len(table) if self._reset and apart is None else 1
        start = self._arrays["start"]
        own = {}
        if not self._reset:
            own["activity"] = state["activity"].clone(memory_format=torch.contiguous_format)
            start = own["activity"].view(start.shape)
        fields = start.expand(1, programs, -1, -1, -1)
        arrays = self._arrays | {"start": start, "room": self._way.room(fields, room)}
        pulls = torch.empty_like(table)
        others: dict[str, Any] = {
            "table": table,
            "pulls": pulls,
            "apart": table if apart is None else apart,
            "count": len(table) // programs,
            "is_online": int(apart is not None),
        }
        launch.start(launch.bound(kernel, fields, arrays, self._settings | others))
        return pulls, own


def _known_parts(som: Map, rule: FieldRule) -> tuple[ContrastTuning, ExcitationGate]:
    tuning = rule.tuning
    gate = rule.gate
    if (
        type(tuning) is not ContrastTuning
        or tuning.nearest is None
        or type(gate) is not ExcitationGate
        or type(gate.kernel) is not Gaussian
        or not all(map(is_self_contained, [tuning, *gate.modules()]))
    ):
        raise Unsupported("its tuning or its gate is not of the default kind")
    if gate.kernel.amplitude.dtype != torch.float32 or gate.kernel.own_channels(len(som.shape)) > 1:
        raise Unsupported("its gate is not one kernel in float32")
    if any(has_hooks(part) for part in som.modules() if part is not som):
        raise Unsupported("one of its parts has a hook")
    return tuning, gate


def _layout_with_gate(plan: GpuPlan, gate: ExcitationGate) -> one_launch.TileLayout:
    """It reads the gate's own two parameters, so it holds for as long as the gate's cache."""

    def make() -> one_launch.TileLayout:
        kernels = plan.kernels | {_GATE: weights_of(gate.kernel, plan.grid)}
        return one_launch.layout_of(plan, kernels)

    return recall(cache_of(gate).structures, plan, make)


@functools.lru_cache(64)
def _kernel(
    program: GraphProgram, kernels: tuple[KernelForm, ...], tiling: Tiling, reset: bool
) -> tuple[launch.TritonKernel, int]:
    """With the lines of scratch memory that it needs. It computes what ``FieldMap._pull`` does."""
    tile = tile_for(program, kernels, tiling)
    step = program.stage("step")
    show = program.stage("show")
    layers = range(len(program.new))
    one_launch.load_numbers(tile, [step, show])
    # On a hexagonal lattice, the units form a checkerboard on a field with twice the columns.
    tile.write("own = unit // spacing")
    tile.write("is_unit = inside & (unit % spacing == unit // width % spacing)")
    tile.write("is_alive = tl.load(alive + own, is_unit, 0) != 0")

    def tune(distances: str) -> None:
        tile.hold(("input", 0), f"contrast({distances}, own, is_alive, nearest, power, silence)")

    if not reset:
        tile.hold_state(len(layers))
    with tile.block("for index in range(count)"):
        tile.write("sample = tl.program_id(0) * count + index")
        place = "sample, count, map_units, is_online, own, is_alive"
        tile.write(f"distance = distances_now(table, pulls, apart, {place})")
        tile.hold(("output", 0), tile.zeros)
        if reset:  # the gate is linear, so it is applied once, to the sum of the rates
            tile.hold_state(len(layers))
            tune("distance")
            tile.write(f"summed = {tile.zeros}")
            with tile.block("for step in range(steps)"):
                tile.run(step)
                tile.run(show)
                tile.write("summed += output_0")
            pull = tile.assign(f"learning_rate * {tile.spread(_GATE, 'summed').real}")
        else:
            tile.write(f"remaining = {tile.zeros} + 1")  # of each distance, as it is learned away
            with tile.block("for step in range(steps)"):
                tune("distance * remaining")
                tile.run(step)
                tile.run(show)
                share = tile.assign(f"learning_rate * {tile.spread(_GATE, 'output_0').real}")
                share = share.call("maximum", 0).call("minimum", 1)
                tile.write(f"remaining *= 1 - {share.real}")
            pull = -tile.assign("remaining").call("maximum", 1e-30).call("log")
        share = -(-pull.call("maximum", 0)).call("expm1")
        tile.write(f"pull = tl.where(is_online != 0, {share.real}, {pull.real})")
        tile.write("pull = tl.where(is_alive, pull, 0.0)")
        tile.write(
            "record(table, pulls, sample, map_units, is_online, own, is_unit, distance, pull)"
        )
    if not reset:
        tile.write("tl.debug_barrier()")
        for layer in layers:
            tile.store(("start", layer), tile.held["state", layer])
    others = [*_OTHERS, *tile.sizes, *program.form.arguments()[2:]]
    return launch.kernel("organize", tile, others, rules, **tiling.options), tile.room
