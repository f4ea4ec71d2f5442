"""A whole rollout in one launch, and its gradient in another.

Each field has one program, which keeps its state in registers from the first step to the last. On
the way back the adjoints stay there, and the states come from the tape.
"""

import functools
from collections.abc import Iterable
from typing import NamedTuple

from torch import Tensor

from torchdnf.core.weights import Weights
from torchdnf.engine.codegen.graph import ancestors
from torchdnf.engine.codegen.schedule import Location
from torchdnf.engine.gpu import lateral, launch
from torchdnf.engine.gpu.binding import RolloutLayout
from torchdnf.engine.gpu.plan import GpuPlan
from torchdnf.engine.gpu.program import GraphProgram, Stage
from torchdnf.engine.gpu.tables import Arrays
from torchdnf.engine.gpu.terms import KernelForm, KernelTerms
from torchdnf.engine.gpu.tiles import Tile, tile_for
from torchdnf.engine.gpu.tiling import LONGEST_SIDE, Tiling, tiling_of
from torchdnf.engine.gpu.way import Way


class TileLayout(NamedTuple):
    """How the programs of a plan take its kernels, and hold its field."""

    terms: KernelTerms
    tiling: Tiling


def layout_of(plan: GpuPlan, kernels: dict[str, Weights]) -> TileLayout:
    terms = KernelTerms(kernels, plan.history, plan.grid)
    capability = launch.capability(plan.grid.device)
    return TileLayout(terms, tiling_of(plan.grid.shape, plan.layers, terms.forms, capability))


class OneLaunch(Way):
    name = "one Triton kernel"

    def __init__(self, plan: GpuPlan, layout: TileLayout | None = None) -> None:
        super().__init__(plan)
        self.is_trained = plan.trains_kernels()
        if layout is None:
            layout = plan.recall(("layout", self.is_trained), lambda: layout_of(plan, plan.kernels))
        self.terms, self.tiling = layout
        self.wanted = self.terms.wanted
        self.tables = self.terms.tables
        self.operands = self.terms.operands

    @staticmethod
    def obstacle(plan: GpuPlan) -> str | None:
        shape = plan.grid.shape
        if max(shape) > LONGEST_SIDE.get(len(shape), 0):
            return f"one launch is for rings up to 512 and sheets up to 64 x 64, not {shape}"
        if not lateral.CAN_LEARN_TERMS and len(shape) == 2 and plan.trains_kernels():
            kernels = plan.kernels.values()
            if any(w.dense or not all(term.bell for term in w.separable) for w in kernels):
                return "one launch needs Triton 3.3 to train a kernel that is not a bell"
        return None

    def weights(self, values: list[Tensor]) -> Arrays:
        return self.terms.arrays(values)

    def run(
        self, rollout: RolloutLayout, arrays: Arrays, floats: dict[str, float], back: bool
    ) -> None:
        start = arrays["start"]
        settings = rollout.program, self.terms.forms, self.tiling
        if back:
            kernel, room = _backward(*settings)
        else:
            kernel, room = _forward(*settings, "tape" in arrays)
        if "tape" in arrays:
            arrays = arrays | {"state": arrays["tape"], "after": arrays["tape"]}
        arrays = arrays | {"room": self.room(start, room)}
        others = {
            "starts": rollout.starts_on_device(),
            "frames": len(rollout.starts) - 1,
            "first_shown": rollout.first_shown,
        }
        others |= self.terms.sizes | floats
        self.is_starved |= launch.start(launch.bound(kernel, start, arrays, others))

    def room(self, like: Tensor, lines: int) -> Tensor:
        """Scratch memory for each field of an array."""
        return like.new_empty(1, *like.shape[1:3], lines, 2 * max(self.tiling.shape))


@functools.lru_cache(256)
def _forward(
    program: GraphProgram, kernels: tuple[KernelForm, ...], tiling: Tiling, is_taped: bool
) -> tuple[launch.TritonKernel, int]:
    """With the lines of scratch memory that it needs."""
    tile = tile_for(program, kernels, tiling)
    stages = [program.stage(name) for name in ("enter", "step", "show")]
    enter, step, show = stages
    layers = range(len(program.new))
    tile.hold_state(len(layers))
    load_numbers(tile, stages)

    def write_tape() -> None:
        if is_taped:
            for layer in layers:
                tile.store(("state", layer), tile.held["state", layer])

    with tile.block("for frame in range(frames)"):
        _begin_frame(tile, stages, enter)
        with tile.block("for step in range(begin, end)"):
            tile.write("done = step - begin")
            write_tape()
            with tile.block(f"for turn in range({program.form.turns})"):
                tile.run(step)
        with tile.block("if frame >= first_shown"):
            tile.run(show)
    tile.times["state"] = "tl.load(starts + frames)"
    write_tape()
    for layer in layers:
        tile.store(("last", layer), tile.held["state", layer])
    return _kernel_of("rollout", tile, program, tiling)


@functools.lru_cache(256)
def _backward(
    program: GraphProgram, kernels: tuple[KernelForm, ...], tiling: Tiling
) -> tuple[launch.TritonKernel, int]:
    form = program.form
    tile = tile_for(program, kernels, tiling, learns=form.trains_kernels)
    stages = [program.stage(name) for name in ("enter", "step_back", "show_back", "enter_back")]
    enter, step, show, leave = stages
    layers = range(len(program.new))
    for layer in layers:
        tile.hold(("state_adjoint", layer), tile.fetch(("last_adjoint", layer)))
    load_numbers(tile, stages)

    # What is added up, and whether each is a plane. A timed one starts afresh in each frame.
    sums = {("input_adjoint", layer): True for layer in range(form.inputs) if form.trains_input}
    for stage in (step, show, leave):
        sums |= {
            at: node.is_plane for at, node in stage.results.items() if at[0] != "state_adjoint"
        }
    of_drive = sums.pop(("drive_adjoint", 0), None)
    timed = {
        at: is_plane
        for at, is_plane in sums.items()
        if at[0].removesuffix("_adjoint") in form.timed
    }
    lasting = {at: is_plane for at, is_plane in sums.items() if at not in timed}

    _clear(tile, lasting)
    with tile.block("for frames_back in range(frames)"):
        tile.write("frame = frames - 1 - frames_back")
        _begin_frame(tile, stages, enter if _inputs([step], "drive") else Stage({}, []))
        _clear(tile, timed | ({("drive_adjoint", 0): True} if of_drive else {}))
        with tile.block("if frame >= first_shown"):
            tile.times["state"] = "end"
            tile.run(show)
        tile.times["state"] = "step"
        with tile.block("for steps_back in range(end - begin)"):
            tile.write("step = end - 1 - steps_back")
            tile.write("done = step - begin")
            with tile.block(f"for turns_back in range({form.turns})"):
                tile.write(f"turn = {form.turns - 1} - turns_back")
                tile.run(step)
        if of_drive:
            tile.run(leave)
        _store(tile, timed)
    _store(tile, lasting | {("state_adjoint", layer): True for layer in layers})
    tile.finish()
    return _kernel_of("rollout_back", tile, program, tiling)


def _begin_frame(tile: Tile, stages: list[Stage], enter: Stage) -> None:
    tile.write("begin = tl.load(starts + frame)")
    tile.write("end = tl.load(starts + frame + 1)")
    load_numbers(tile, stages, in_frame=True)
    _clear(tile, dict.fromkeys(enter.results, True))
    tile.run(enter)


def load_numbers(tile: Tile, stages: list[Stage], in_frame: bool = False) -> None:
    """Outside the loops in which they stay the same, so that the compiler moves their uses out."""
    if in_frame == ("numbers" in tile.times):
        for location in _inputs(stages, "numbers"):
            tile.hold(location, f"tl.load({tile.address(location)})")


def _inputs(stages: Iterable[Stage], name: str) -> list[Location]:
    roots = [node for stage in stages for node in (*stage.results.values(), *stage.effects)]
    inputs = [node.setting for node in ancestors(roots) if node.op == "input"]
    return [location for location in inputs if location[0] == name]


def _clear(tile: Tile, sums: dict[Location, bool]) -> None:
    for location, is_plane in sums.items():
        tile.hold(location, tile.zeros if is_plane else "tl.cast(0.0, tl.float32)")


def _store(tile: Tile, sums: dict[Location, bool]) -> None:
    for location, is_plane in sums.items():
        if is_plane:
            tile.store(location, tile.held[location])
        else:
            tile.write(f"tl.store({tile.address(location)}, {tile.held[location]})")


def _kernel_of(
    name: str, tile: Tile, program: GraphProgram, tiling: Tiling
) -> tuple[launch.TritonKernel, int]:
    others = ["starts", "frames", "first_shown", *tile.sizes, *program.form.arguments()[2:]]
    return launch.kernel(name, tile, others, **tiling.options), tile.room
