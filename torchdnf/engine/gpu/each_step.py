"""A rollout of any size in a few launches a step: a kernel for each pass, and torch for the sums.

The gradient of a kernel's taps is the correlation of each sum's source with that sum's gradient.
All of a step's pairs share one Fourier transform, and their products add up over the steps.
"""

import functools
import math
from typing import Any, NamedTuple

import torch
from torch import Tensor

from torchdnf.core import backends
from torchdnf.core.grid import center
from torchdnf.core.padding import fft_periods
from torchdnf.engine.codegen.emit_triton import Body
from torchdnf.engine.codegen.graph import LATERALS
from torchdnf.engine.codegen.schedule import Schedule
from torchdnf.engine.gpu import launch
from torchdnf.engine.gpu.model import Arrays, Model, Moment, Rollout
from torchdnf.engine.gpu.program import Program
from torchdnf.engine.gpu.way import Way

_MOST_PARTS = 256  # programs that share a field


class _Sum(NamedTuple):
    """A lateral sum: from which buffer, by which kernel, and into which array."""

    source: int
    kernel: int
    transposed: bool
    target: str


class _Stage(NamedTuple):
    """For each pass its sums and then its kernel, if it has one, and the room that they need."""

    passes: list[tuple[list[_Sum], Any]]
    buffers: int
    scalars: int


class EachStep(Way):
    name = "Triton kernels in each step"

    def __init__(self, model: Model) -> None:
        super().__init__(model)
        self._operators: dict[tuple[int, bool], backends.Operator] = {}
        self.weights = {}
        if model.trains_kernels():
            widest = tuple(map(max, zip(*[each.support for each in model.kernels], strict=True)))
            self._periods = fft_periods(widest, model.field.grid)
            for index, weights in enumerate(model.kernels):
                taps = weights.local_taps(self._periods)
                self.weights[f"taps_{index}"] = taps.flatten(1)[None, None, :, None]

    @staticmethod
    def obstacle(model: Model) -> str | None:
        if model.equation.filter is not None and model.trains_kernels():
            return "a Fourier transform's rounding would drown the gradient of a belief's tails"
        return None

    def run(self, rollout: Rollout, arrays: Arrays, backward: bool) -> None:
        program, state, grid = rollout.program, arrays["state"], self.model.field.grid
        suffix, (_, *fields, _, units) = "_back" if backward else "", state.shape
        stages = {name: _stage(program, name + suffix, launch.TILE) for name in ("step", "show")}
        trained = program.stage("step_back").effects if backward else []
        parts = min(_MOST_PARTS, math.ceil(units / launch.TILE))
        # Each buffer lies in one piece, as torch's sums want it.
        buffers = state.new_empty(max(s.buffers for s in stages.values()), *fields, *grid.shape)
        pairs = state.new_empty(*fields, 2, len(trained), *grid.shape)
        room = {
            "buffers": buffers.flatten(3).permute(1, 2, 0, 3)[None],
            "scalars": state.new_empty(1, *fields, max(s.scalars for s in stages.values()), parts),
            "pairs": pairs.view(1, *fields, 2 * len(trained), units),
        }
        given = launch.arguments(arrays | room, state) | rollout.floats
        products: Tensor | None = None
        for name, moment in reversed([*rollout.stages()]) if backward else rollout.stages():
            given |= moment._asdict()
            for sums, kernel in stages[name].passes:
                for source, index, transposed, target in sums:
                    result = self._operator(index, transposed)(buffers[source]).contiguous()
                    given |= launch.arguments({target: result.view(1, *fields, 1, units)}, state)
                if kernel is not None:
                    spills = launch.start(kernel, (math.prod(fields), parts), given)
                    self.spills = max(self.spills, spills)
            if trained and name == "step":
                products = self._with_products(products, pairs)
        if products is not None:
            self._add_taps(products, [program.kernels.index(n.setting) for n in trained], arrays)

    def _operator(self, index: int, transposed: bool) -> backends.Operator:
        if (index, transposed) not in self._operators:
            weights, grid = self.model.kernels[index], self.model.field.grid
            by_matrices = (
                self.model.equation.filter or backends.choose(weights, grid) == "separable"
            )
            build = backends.separable if by_matrices else backends.fft
            self._operators[index, transposed] = build(weights, grid, transposed)
        return self._operators[index, transposed]

    def _with_products(self, so_far: Tensor | None, pairs: Tensor) -> Tensor:
        space = tuple(range(-len(self._periods), 0))
        of_sums, sources = torch.fft.rfftn(pairs, self._periods, space).unbind(2)
        if so_far is None:
            return of_sums * sources.conj()
        return so_far.addcmul_(of_sums, sources.conj())

    def _add_taps(self, products: Tensor, kernels: list[int], arrays: Arrays) -> None:
        periods, space = self._periods, tuple(range(-len(self._periods), 0))
        of_taps = torch.fft.irfftn(products, periods, space).roll([*map(center, periods)], space)
        for index, each in zip(kernels, of_taps.flatten(3).unbind(2), strict=True):
            arrays[f"taps_{index}_adjoint"][0, :, :, 0].add_(each)


@functools.lru_cache(1024)
def _stage(program: Program, name: str, tile: int) -> _Stage:
    results, effects = program.stage(name)
    paired = [node.args[side] for side in (0, 1) for node in effects]
    schedule = Schedule(results | {("pairs", index): node for index, node in enumerate(paired)})
    # torch puts each sum in new memory, which is then an array of its own.
    laterals = [node for node in schedule.locations if node.op in LATERALS]
    locations = schedule.locations | {node: (f"sum_{k}", 0) for k, node in enumerate(laterals)}
    passes, arguments = [], program.form.arguments()
    for index, each in enumerate(schedule.passes):
        sums = [
            _Sum(
                source=schedule.sources[node.args[0]][1],
                kernel=program.kernels.index(node.setting),
                transposed=node.op == "lateral_back",
                target=locations[node][0],
            )
            for node in each.laterals
        ]
        body, kernel = Body(tile, _MOST_PARTS, arguments), None
        body.run(each, locations)
        if body.lines:
            others = dict.fromkeys([*Moment._fields, *arguments])
            lines = launch.located(body.arrays) + body.lines
            kernel = launch.kernel(f"{name}_{index}", body.arrays, others, lines)
        passes.append((sums, kernel))
    return _Stage(passes, schedule.buffers, schedule.scalars)
