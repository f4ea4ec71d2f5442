"""A whole rollout in one launch, and its gradient in another. Each field has one program.

A field's maps lie in the card's memory, where its caches hold them, and a barrier ends each pass.
"""

import functools
import math
from typing import Any

import torch
from torch import Tensor

from torchdnf.core.backends import matrices
from torchdnf.core.grid import Grid
from torchdnf.core.weights import Weights, toeplitz_line
from torchdnf.engine.codegen.emit_triton import Body
from torchdnf.engine.codegen.graph import Node
from torchdnf.engine.codegen.schedule import Schedule
from torchdnf.engine.gpu import launch
from torchdnf.engine.gpu.model import Arrays, Model, Rollout
from torchdnf.engine.gpu.program import Program
from torchdnf.engine.gpu.way import Way

_LONGEST_SIDE = {1: 512, 2: 64}
_MOST_TERMS = 16

_FORWARD = """\
for frame in range(frames):
    begin, end = tl.load(starts + frame), tl.load(starts + frame + 1)
    for step in range(begin, end):
        for turn in range({turns}):
            done = step - begin
{step}
    if frame >= first_shown:
{show}
"""
_BACKWARD = """\
for frames_back in range(frames):
    frame = frames - 1 - frames_back
    begin, end = tl.load(starts + frame), tl.load(starts + frame + 1)
    if frame >= first_shown:
{show}
    for steps_back in range(end - begin):
        for turns_back in range({turns}):
            step, turn = end - 1 - steps_back, {turns} - 1 - turns_back
            done = step - begin
{step}
"""


class OneLaunch(Way):
    name = "one Triton kernel"

    def __init__(self, model: Model) -> None:
        super().__init__(model)
        grid, count = model.field.grid, len(model.kernels)
        if model.equation.filter is None:
            kernels = [_factors(weights, grid) for weights in model.kernels]
        else:  # all sublayers at once, which takes fewer launches
            factors = _factors(model.equation.kernels["kernel"], grid)
            apart = [
                each.unflatten(0, (-1, count)).transpose(0, 1).contiguous() for each in factors
            ]
            kernels = [*map(list, zip(*apart, strict=True))]
        self.weights = {
            f"weights_{index}_{axis}": factor[None, None]
            for index, factors in enumerate(kernels)
            for axis, factor in enumerate(factors)
        }

    @staticmethod
    def obstacle(model: Model) -> str | None:
        shape = model.field.grid.shape
        if max(shape) > _LONGEST_SIDE.get(len(shape), 0):
            return f"one launch is for rings up to 512 and sheets up to 64 x 64, not {shape}"
        for weights in model.kernels:
            rows = sum(math.prod(taps.shape[1:-1]) for taps in weights.dense)
            if len(shape) == 2 and len(weights.separable) + rows > _MOST_TERMS:
                return "its kernel has too many rows of taps for one launch"
        return None

    def run(self, rollout: Rollout, arrays: Arrays, backward: bool) -> None:
        shape, state, starts = self.model.field.grid.shape, arrays["state"], rollout.starts
        kernel, buffers, scalars = _kernel(rollout.program, len(shape), backward, launch.TILE)
        lead, units = (1, *state.shape[1:3]), state.shape[4]
        room = {
            "buffers": state.new_empty(*lead, 1 + buffers, units),
            "scalars": state.new_empty(*lead, 1 + scalars, 1),
        }
        given = launch.arguments(arrays | room, state) | rollout.floats
        given |= {f"{name}_terms": factor.shape[3] for name, factor in self.weights.items()}
        given |= {"height": shape[0], "width": shape[-1], "first_shown": rollout.first_shown}
        given |= {"frames": len(starts) - 1, "starts": _on_device(starts, state.device)}
        self.spills = max(self.spills, launch.start(kernel, (math.prod(lead), 1), given))


def _factors(weights: Weights, grid: Grid) -> list[Tensor]:
    """``(C, terms, numbers)`` for each axis: a sheet's matrices, or the one line of a ring."""
    if grid.ndim == 2:
        return [each.flatten(2) for each in matrices(weights, grid)]
    taps = weights.local_taps(grid.reach)
    return [toeplitz_line(taps, grid.shape[0], grid.circular[0])[:, None]]


def _on_device(starts: list[int], device: torch.device) -> Tensor:
    """Without a copy from the host, if all frames are equally long."""
    if starts == list(range(0, starts[-1] + 1, starts[1])):
        return torch.arange(0, starts[-1] + 1, starts[1], dtype=torch.int32, device=device)
    return torch.tensor(starts, dtype=torch.int32, device=device)


@functools.lru_cache(256)
def _kernel(program: Program, ndim: int, backward: bool, tile: int) -> tuple[Any, int, int]:
    """With the number of buffers and of scalars that it needs."""
    names = ("step_back", "show_back") if backward else ("step", "show")
    schedules = [Schedule(*program.stage(name)) for name in names]
    buffers = max(schedule.buffers for schedule in schedules)
    sizes = ["height", "width", *[f"weights_{k}_0_terms" for k in range(len(program.kernels))]]
    arguments, functions, stages, arrays = program.form.arguments(), [], [], set[str]()
    for name, schedule, step in zip(names, schedules, ("step", "end"), strict=True):
        calls, used = [], set[str]()
        for index, each in enumerate(schedule.passes):
            body = Body(tile, 1, arguments)
            for node in each.laterals:
                _write_sum(body, program, schedule, node, ndim, spare=buffers)
            body.run(each, schedule.locations)
            body.write("tl.debug_barrier()")
            given = [f"{array}_{what}" for array in sorted(body.arrays) for what in ("at", "layer")]
            given += ["units", "part", "parts", *sizes, *sorted(body.arguments)]
            functions.append(launch.function(f"{name}_{index}", given, body.lines))
            calls.append(f"{name}_{index}({', '.join(given)})")
            used |= body.arrays
        stages.append(launch.located(used, step) + calls)
        arrays |= used
    loops = (_BACKWARD if backward else _FORWARD).format(
        turns=program.form.turns,
        step=launch.indented(stages[0], 3),
        show=launch.indented(stages[1], 2),
    )
    others = ["starts", "frames", "first_shown", *sizes, *arguments[2:]]
    name = "rollout_back" if backward else "rollout"
    kernel = launch.kernel(name, arrays, others, loops.splitlines(), functions)
    return kernel, buffers, max(schedule.scalars for schedule in schedules)


def _write_sum(
    body: Body, program: Program, schedule: Schedule, node: Node, ndim: int, spare: int
) -> None:
    """The calls of ``lateral``'s functions for one node, which may use the buffer ``spare``."""
    names = [f"weights_{program.kernels.index(node.setting)}_{axis}" for axis in range(ndim)]
    shape, last = "ring", [*[body.address((name, 0)) for name in names], "width"]
    if ndim == 2:
        shape, sizes = "sheet", [f"{names[0]}_terms", "height", "width"]
        last = [body.address(("buffers", spare)), *last[:2], *sizes]
    target = body.address(schedule.locations[node])
    sources = [body.address(schedule.sources[arg]) for arg in node.args]
    function = "sum" if node.op == "lateral" else "back"
    body.write(f"{shape}_{function}({', '.join([target, sources[0], *last])})")
    if node.op == "lateral_back" and program.form.trains_kernels:
        adjoints = [body.address((f"{name}_adjoint", 0)) for name in names]
        body.write(f"{shape}_learn({', '.join([*adjoints, *sources, *last])})")
