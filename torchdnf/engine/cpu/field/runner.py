"""The runner of the compiled loops. It binds a plan to a call, and turns that into launches."""

import math
from collections.abc import Callable
from typing import Any

import numpy as np
import torch
from torch import Tensor, nn

from torchdnf.core import observers
from torchdnf.core.backends import convolution, full_precision
from torchdnf.engine import chunking, compiler
from torchdnf.engine.cache import keep
from torchdnf.engine.cpu.bayes import stages as bayes
from torchdnf.engine.cpu.field import autograd, launch
from torchdnf.engine.cpu.field.binding import Kernels, Tables
from torchdnf.engine.cpu.field.jobs import RolloutSizes
from torchdnf.engine.cpu.field.launch import BoundRollout
from torchdnf.engine.cpu.field.plan import NOISE, STEP_SIZE, TIME_CONSTANT, CpuPlan, LoopStructure
from torchdnf.engine.eager.steps import TorchRunner
from torchdnf.engine.plan import PlanRunner
from torchdnf.engine.protocol import Clip, Request, State
from torchdnf.engine.record import recorded
from torchdnf.engine.spec import Field

# Elements of noise, seeds or unrecorded outputs that exist at a time, so memory stays constant.
_CHUNK = 2**21


class CompiledRunner(PlanRunner[CpuPlan]):
    """A plan with the numbers that its module has now.

    It raises ``Unsupported`` if a kernel has grown too wide for the loops.
    """

    def __init__(
        self, plan: CpuPlan, module: nn.Module, dtype: torch.dtype, describe: Callable[[], Field]
    ) -> None:
        stamp = plan.formula.values
        if plan.tables.stamp is not stamp:
            plan.kernels = Kernels(plan.kernels.layout, stamp)
            plan.tables = Tables(plan.tables.layout, stamp)
        self.plan = plan
        self._module = module
        self._dtype = dtype
        self._describe = describe
        self.kernels = plan.kernels
        self.tables = plan.tables
        self.noisy = plan.is_noisy

    @property
    def largest_gain(self) -> float:
        with np.errstate(all="ignore"):
            gains = np.divide(self.tables.other(STEP_SIZE), self.tables.other(TIME_CONSTANT))
        return float(gains.max())

    def run(
        self, state: State, clip: Clip, request: Request, generator: torch.Generator | None
    ) -> tuple[Any, State]:
        plan = self.plan
        run = self._run_at_once
        try:
            if request.smooth and not plan.training:
                return run(state, clip, request._replace(keep="output"), generator)
            if plan.training and torch.is_grad_enabled():
                # With the loop's own checkpoints, all noise or all outputs would exist at once.
                if request.checkpoint and (self.noisy or request.record is not None):
                    return chunking.checkpointed(run, state, clip, request, generator)
            elif self.noisy or plan.in_turn or _is_by_frame(plan, clip, request):
                span = self._longest_chunk(state, clip, request)
                return chunking.in_chunks(run, span, state, clip, request, generator)
            return run(state, clip, request, generator)
        except compiler.CompilerError as error:
            compiler.failed(error)
        return TorchRunner(self._describe()).run(state, clip, request, generator)

    def rollout(
        self, state: State, clip: Clip, request: Request
    ) -> tuple[BoundRollout, Tensor | None, list[Tensor]]:
        """A call with its numbers, its input, and the state that its resets start from."""
        plan = self.plan
        if not plan.is_direct or clip.inputs or clip.timing is not None:
            with full_precision(plan.grid.device):
                return self._described_rollout(state, clip, request)
        key = clip.length, request.steps, request.last, request.keep, request.checkpoint
        sizes = plan.sizes.get(key)
        if sizes is None:
            sizes = self._sizes(self.tables, 1, plan.substeps, len(state), clip, request)
            keep(plan.sizes, key, sizes)
        noise = self._noise(self.tables) if self.noisy else None
        is_random = self.noisy or plan.in_turn
        return BoundRollout(plan, sizes, self.tables, self.kernels, is_random, noise), clip.x, []

    def _run_at_once(
        self, state: State, clip: Clip, request: Request, generator: torch.Generator | None
    ) -> tuple[Any, State]:
        rollout, x, fresh = self.rollout(state, clip, request)
        if self.plan.training and torch.is_grad_enabled():
            results = autograd.differentiable(
                rollout, x, state, fresh, generator, request.checkpoint
            )
        elif request.smooth and not self.plan.training:
            results = launch.run_smoother(rollout, x, state, fresh)
        else:
            results = launch.run_forward(rollout, x, state, fresh, generator)
        kind = type(state)
        outputs: Any = results[0]
        if request.keep == "state":
            outputs = kind(*results[: len(state)])
        elif request.keep == "output" and outputs.dtype is not self._dtype:
            outputs = outputs.to(self._dtype)
        state = kind(*results[-len(state) :])
        if observers.OBSERVERS.get():
            observers.notify(self._module, clip.frame(-1).x, state)
        if request.record is not None:
            outputs = recorded(request, outputs)
        return outputs, state

    def _described_rollout(
        self, state: State, clip: Clip, request: Request
    ) -> tuple[BoundRollout, Tensor | None, list[Tensor]]:
        """For a call of which the field has to work something out: its drive, pace or filter."""
        plan = self.plan
        grid = plan.grid
        field = self._describe()
        history = plan.formula.history
        terms = plan.formula.terms
        tables = self.tables
        kernels = self.kernels
        operands = terms.operands
        structure = None
        model = None
        if field.in_time is not None and (still := terms.equation.filter) is not None:
            model = field.in_time(still, clip)
            structure, operands, weights = bayes.described(model, grid, plan.training)
            if model.profiles is not still.profiles:  # each item has its own in each frame
                layout = plan.kernel_layout(weights, history, (1, math.prod(model.lead)))
                kernels = Kernels(layout, None)

        x, bias = field.drive(clip)
        if x is not None and plan.has_slow_afferent:
            kernel = history.evaluated(terms.kernels["afferent"])
            afferent = convolution(kernel, grid, field.backend)
            x = afferent(x.to(grid.dtype).flatten(0, -grid.ndim - 2)).view(x.shape)
        own_pace = terms.equation.pace
        pace, counts, resets, drawn = field.course_of(clip, own_pace, request.steps, len(state[0]))
        if clip.inputs or plan.formula.has_own_drive or pace is not own_pace or model is not None:
            tables = Tables(plan.table_layout(operands, bias, pace, history), None)
        fresh = []
        if resets is not None:
            fresh = [variable.to(grid.dtype) for variable in field.fresh(clip.frame(0), state)]
            resets = resets.long().contiguous()

        is_layered = pace.noise is not None or (x is not None and x.shape[-1 - grid.ndim] > 1)
        drives = plan.structure.sublayers if is_layered else 1
        rollout = BoundRollout(
            plan=plan,
            sizes=self._sizes(tables, drives, pace.substeps, len(state), clip, request, structure),
            tables=tables,
            kernels=kernels,
            is_random=plan.in_turn or pace.noise is not None,
            noise=None if pace.noise is None else self._noise(tables),
            counts=None if counts is None else counts.contiguous(),
            resets=resets,
            drawn=drawn,
            filter=model,
            structure=structure,
        )
        return rollout, x, fresh

    def _sizes(
        self,
        tables: Tables,
        drives: int,
        substeps: int,
        variables: int,
        clip: Clip,
        request: Request,
        structure: LoopStructure | None = None,
    ) -> RolloutSizes:
        span = 1
        if request.smooth and not self.plan.training:
            span = launch.smoothing_span(self.plan, clip.length)
        elif request.checkpoint and self.plan.training:
            span = math.isqrt(clip.length * request.steps) * substeps
        return RolloutSizes(
            self.plan.program(tables.layout.kinds, drives, False, structure),
            self.plan.shape,
            tables.layout,
            variables=variables,
            frames=clip.length,
            hold=request.steps * substeps,
            last=request.last,
            recorded={"output": 0, "u": 1, "state": variables}[request.keep],
            span=span,
        )

    def _noise(self, tables: Tables) -> Tensor:
        return torch.from_numpy(np.asarray(tables.other(NOISE), self.plan.geometry.precision))

    def _longest_chunk(self, state: State, clip: Clip, request: Request) -> int:
        """In steps. Noise and seeds take room for each step; a bias and outputs for each frame."""
        plan = self.plan
        size = state.u.numel()
        steps = _CHUNK
        if self.noisy or plan.in_turn:
            drawn = size if self.noisy else math.prod(state.u.shape[:2])
            steps = max(1, _CHUNK // (drawn * plan.substeps))
        frames = max(1, _CHUNK // size) if _is_by_frame(plan, clip, request) else clip.length
        return min(steps, frames * request.steps)


def _is_by_frame(plan: CpuPlan, clip: Clip, request: Request) -> bool:
    """Whether operands, or outputs that are not kept, are made for each frame."""
    return request.record is not None or bool(clip.inputs) or plan.is_timed
