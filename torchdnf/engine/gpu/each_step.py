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
from torchdnf.core.modules import replaced, tensors
from torchdnf.core.padding import fft_periods
from torchdnf.core.weights import Weights
from torchdnf.engine.codegen.emit_triton import Body
from torchdnf.engine.codegen.graph import LATERALS
from torchdnf.engine.codegen.schedule import Schedule
from torchdnf.engine.codegen.trace import Structure
from torchdnf.engine.gpu import launch
from torchdnf.engine.gpu.binding import Moment, RolloutLayout
from torchdnf.engine.gpu.plan import GpuPlan
from torchdnf.engine.gpu.program import GraphProgram
from torchdnf.engine.gpu.tables import Arrays
from torchdnf.engine.gpu.way import Way

_MOST_PARTS = 256  # programs that share a field


class _LateralSum(NamedTuple):
    """A lateral sum: from which buffer, by which kernel, and into which array."""

    source: int
    kernel: int
    transposed: bool
    target: str


class _CompiledStage(NamedTuple):
    """For each pass its sums and then its kernel, if it has one, and the room that they need."""

    passes: list[tuple[list[_LateralSum], launch.TritonKernel | None]]
    buffers: int
    scalars: int


class _BoundPass(NamedTuple):
    """A pass with the arguments of one call.

    Attributes:
        sums: for each, its operator, its source, and the launches' arguments that take its result.
        clock: the place of a ``Moment`` among the arguments of its launch.
    """

    sums: list[tuple[backends.Operator, Tensor, list[tuple[list[Any], int]]]]
    launch: launch.Launch | None
    clock: slice


class EachStep(Way):
    name = "Triton kernels in each step"

    def __init__(self, plan: GpuPlan) -> None:
        super().__init__(plan)
        if isinstance(
            plan.structure, Structure
        ):  # torch applies the afferent kernel to all frames at once
            self.structure = plan.structure._replace(afferent=None)
        own = [plan.kernels[name] for name in self.structure.kernels()]
        self._kernels = [
            Weights(tuple(term._replace(bell=None) for term in each.separable), each.dense)
            for each in own
        ]
        self._operators: dict[tuple[int, bool], backends.Operator] = {}
        self.wanted = tensors(self._kernels)
        self.is_trained = torch.is_grad_enabled() and any(t.requires_grad for t in self.wanted)

    def weights(self, values: list[Tensor]) -> Arrays:
        """The taps are only there to take the gradient. The sums have operators of their own."""
        self._present = replaced(
            self._kernels, dict(zip(map(id, self.wanted), values, strict=True))
        )
        if not self.is_trained:
            return {}
        widest = tuple(map(max, zip(*[each.support for each in self._kernels], strict=True)))
        self._periods = fft_periods(widest, self.plan.grid)
        return {
            f"taps_{index}": weights.local_taps(self._periods).flatten(1)[None, None, :, None]
            for index, weights in enumerate(self._present)
        }

    @staticmethod
    def obstacle(plan: GpuPlan) -> str | None:
        if plan.is_filter and plan.trains_kernels():
            return "a Fourier transform's rounding would drown the gradient of a belief's tails"
        return None

    def run(
        self, rollout: RolloutLayout, arrays: Arrays, floats: dict[str, float], back: bool
    ) -> None:
        program = rollout.program
        start = arrays["start"]
        tape = arrays["tape" if "tape" in arrays else "last"]
        if back:
            arrays["state_adjoint"].copy_(arrays["last_adjoint"])
            if "input_adjoint" in arrays:
                arrays["input_adjoint"].zero_()
        else:
            tape[:1] = start
        trained = program.stage("step_back").effects if back else []
        pairs = start.new_empty(*start.shape[1:3], 2, len(trained), *self.plan.grid.shape)
        own = {"state": tape, "after": tape, "pairs": pairs.flatten(4).flatten(2, 3)[None]}
        stages = self._bound(program, arrays | own, floats, "_back" if back else "")

        products: Tensor | None = None
        moments = reversed([*rollout.stages()]) if back else rollout.stages()
        for name, moment in moments:
            self._run_stage(stages[name], moment)
            if trained and name == "step":
                products = self._with_products(products, pairs)
        if products is not None:
            self._add_taps(products, [program.kernels.index(n.setting) for n in trained], arrays)
        if "tape" in arrays and not back:
            arrays["last"].copy_(tape[-1:])

    def _run_stage(self, passes: list[_BoundPass], moment: Moment) -> None:
        for sums, bound, clock in passes:
            for operator, source, readers in sums:
                result = operator(source).contiguous()
                for values, place in readers:
                    values[place] = result
            if bound is not None:
                bound.values[clock] = moment
                self.is_starved |= launch.start(bound)

    def _bound(
        self, program: GraphProgram, arrays: Arrays, floats: dict[str, float], suffix: str
    ) -> dict[str, list[_BoundPass]]:
        """The passes of each stage. From step to step only their sums and their moment change."""
        start = arrays["start"]
        _, *fields, _, units = start.shape
        stages = {name: _stage(program, name + suffix, launch.TILE) for name in ("step", "show")}
        parts = min(_MOST_PARTS, math.ceil(units / launch.TILE))
        # Each buffer lies in one piece, as torch's sums want it.
        count = max(stage.buffers for stage in stages.values())
        buffers = start.new_empty(count, *fields, *self.plan.grid.shape)
        scalars = max(stage.scalars for stage in stages.values())
        arrays["buffers"] = buffers.flatten(3).permute(1, 2, 0, 3)[None]
        arrays["scalars"] = start.new_empty(1, *fields, scalars, parts)
        others = Moment(0, 0)._asdict() | floats

        bound = {}
        for name, stage in stages.items():
            for sums, _ in stage.passes:  # a sum has the strides of its source
                arrays |= {each.target: arrays["buffers"][:, :, :, :1] for each in sums}
            launches = [
                k and launch.bound(k, start, arrays, others, parts) for _, k in stage.passes
            ]
            bound[name] = [
                self._pass(sums, own, launches, buffers)
                for (sums, _), own in zip(stage.passes, launches, strict=True)
            ]
        return bound

    def _pass(
        self,
        sums: list[_LateralSum],
        own: launch.Launch | None,
        launches: list[launch.Launch | None],
        buffers: Tensor,
    ) -> _BoundPass:
        steps = []
        for source, index, transposed, target in sums:
            readers = [each for each in launches if each and target in each.kernel.arrays]
            places = [(each.values, each.place_of(target)) for each in readers]
            steps.append((self._operator(index, transposed), buffers[source], places))
        first = 0 if own is None else own.place_of(Moment._fields[0])
        return _BoundPass(steps, own, slice(first, first + len(Moment._fields)))

    def _operator(self, index: int, transposed: bool) -> backends.Operator:
        if (index, transposed) not in self._operators:
            weights = self._present[index]
            grid = self.plan.grid
            by_matrices = self.plan.is_filter or backends.choose(weights, grid) == "separable"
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
        periods = self._periods
        space = tuple(range(-len(self._periods), 0))
        of_taps = torch.fft.irfftn(products, periods, space).roll([*map(center, periods)], space)
        for index, each in zip(kernels, of_taps.flatten(3).unbind(2), strict=True):
            if f"taps_{index}_adjoint" in arrays:
                arrays[f"taps_{index}_adjoint"][0, :, :, 0].add_(each)


@functools.lru_cache(1024)
def _stage(program: GraphProgram, name: str, tile: int) -> _CompiledStage:
    results, effects = program.stage(name)
    paired = [node.args[side] for side in (0, 1) for node in effects]
    schedule = Schedule(results | {("pairs", index): node for index, node in enumerate(paired)})
    # torch puts each sum in new memory, which is then an array of its own.
    laterals = [node for node in schedule.locations if node.op in LATERALS]
    locations = schedule.locations | {node: (f"sum_{k}", 0) for k, node in enumerate(laterals)}
    passes = []
    arguments = program.form.arguments()
    for index, each in enumerate(schedule.passes):
        sums = [
            _LateralSum(
                source=schedule.sources[node.args[0]][1],
                kernel=program.kernels.index(node.setting),
                transposed=node.op == "lateral_back",
                target=locations[node][0],
            )
            for node in each.laterals
        ]
        body = Body(tile, _MOST_PARTS, arguments)
        kernel = None
        body.run(each, locations)
        if body.lines:
            others = dict.fromkeys([*Moment._fields, *arguments])
            kernel = launch.kernel(f"{name}_{index}", body, [*others], num_warps=8)
        passes.append((sums, kernel))
    return _CompiledStage(passes, schedule.buffers, schedule.scalars)
