"""The runner of the compiled loops. It turns a clip and a request into launches."""

import math
from array import array
from typing import Any

import torch
from torch import Tensor

from torchdnf.core import observers
from torchdnf.core.backends import full_precision
from torchdnf.core.integrators import State
from torchdnf.core.modules import tensors
from torchdnf.engine import chunking, compiler
from torchdnf.engine.cache import Cache
from torchdnf.engine.cpu.field import autograd, forward, launch
from torchdnf.engine.cpu.field.plan import Plan
from torchdnf.engine.cpu.runtime import threads
from torchdnf.engine.eager.steps import TorchRunner
from torchdnf.engine.protocol import ONE_STEP, Clip, Request
from torchdnf.engine.spec import Field

# Elements of noise, seeds or unrecorded outputs that exist at a time, so memory stays constant.
_CHUNK = 2**21


class CompiledRunner:
    """For states like this one. It raises ``Unsupported`` if torch has to take the steps."""

    def __init__(self, field: Field, state: State, cache: Cache, training: bool) -> None:
        def make() -> Plan:
            plan = Plan(field, state, cache, training)
            threads.loop_of(forward.rollout, plan.geometry.precision)
            if plan.in_turn:  # which not every equation allows
                bias = field.drive(Clip(None, {}))[1]
                plan.program(plan.tables(bias, plan.pace, state[0], False).kinds, 1)
            return plan

        if training or not cache.is_self_contained():
            self.plan = make()
        else:
            self.plan = cache.recall((field.grid, field.variant, state[0].shape), make)
        self.field, self.noisy, self.is_healthy = field, self.plan.pace.noise is not None, False

    @property
    def largest_gain(self) -> float:
        return self.plan.gains()[1]

    def run(
        self, state: State, clip: Clip, request: Request, generator: torch.Generator | None
    ) -> tuple[Any, State]:
        try:
            return self._run(state, clip, request, generator)
        except compiler.CompilerError as error:
            compiler.failed(error)
        return TorchRunner(self.field).run(state, clip, request, generator)

    def _run(
        self, state: State, clip: Clip, request: Request, generator: torch.Generator | None
    ) -> tuple[Any, State]:
        run, plan = self._run_at_once, self.plan
        if request.smooth and not plan.training:
            return run(state, clip, request._replace(keep="output"), generator)
        if plan.training and torch.is_grad_enabled():
            # With the loop's own checkpoints, all noise or all outputs would exist at once.
            if request.checkpoint and (self.noisy or request.record is not None):
                return chunking.checkpointed(run, state, clip, request, generator)
        elif self.noisy or plan.in_turn or request.record is not None or self._is_by_frame(clip):
            span = self._longest_chunk(state, clip, request)
            return chunking.in_chunks(run, span, state, clip, request, generator)
        if not request.check or self.noisy or clip.timing or self.largest_gain >= 2:
            return run(state, clip, request, generator)
        results = run(state, clip, request, generator, suspect := array("d", (0, plan.gains()[0])))
        self.is_healthy = not suspect[0]
        return results

    def repeatable(self, state: State, frame: Clip) -> launch.RepeatedStep | None:
        """One small step with no gradient, if the loop can take these tensors just as they are."""
        plan, dtype = self.plan, self.field.grid.dtype
        is_plain = all(t.dtype == dtype and t.is_contiguous() for t in tensors(frame.x, state))
        if self.noisy or plan.in_turn or plan.afferent or self.field.dtype != dtype or not is_plain:
            return None
        rollout, x, _ = self.rollout(state, frame, ONE_STEP)
        if not threads.is_small(
            math.prod(state[0].shape[:2]) * rollout.hold * rollout.program().cost
        ):
            return None
        return launch.RepeatedStep(rollout, x, state)

    def _is_by_frame(self, clip: Clip) -> bool:
        """Whether operands are made for each frame."""
        return bool(clip.inputs or self.field.in_time)

    def _longest_chunk(self, state: State, clip: Clip, request: Request) -> int:
        """In steps. Noise and seeds take room for each step; a bias and outputs for each frame."""
        size, plan = state.u.numel(), self.plan
        drawn = size if self.noisy else math.prod(state.u.shape[:2]) * plan.in_turn
        steps = max(1, _CHUNK // max(1, drawn * plan.pace.substeps))
        by_frame = request.record is not None or self._is_by_frame(clip)
        frames = max(1, _CHUNK // size) if by_frame else clip.length
        return min(steps, frames * request.steps)

    def _run_at_once(
        self,
        state: State,
        clip: Clip,
        request: Request,
        generator: torch.Generator | None,
        suspect: Any = None,
    ) -> tuple[Any, State]:
        field, kind = self.field, type(state)
        rollout, x, fresh = self.rollout(state, clip, request, suspect)
        if self.plan.training and torch.is_grad_enabled():
            results = autograd.differentiable(
                rollout, x, state, fresh, generator, request.checkpoint
            )
        elif request.smooth and not self.plan.training:
            results = launch.run_smoother(rollout, x, state, fresh)
        else:
            results = launch.run_forward(rollout, x, state, fresh, generator)
        outputs, state = results[0], kind(*results[-len(state) :])
        if observers.is_watched():
            observers.notify(field.module, clip.frame(-1).x, state)
        if request.keep == "state":
            outputs = kind(*results[: len(state)])
        elif request.keep == "output" and outputs.dtype is not field.dtype:
            outputs = outputs.to(field.dtype)
        return request.recorded(outputs), state

    def rollout(
        self, state: State, clip: Clip, request: Request, suspect: Any = None
    ) -> tuple[launch.Rollout, Tensor | None, list[Tensor]]:
        """The settings of a launch, its input, and the state that its resets start from."""
        field, plan, u, grid = self.field, self.plan, state[0], self.field.grid
        fresh = []
        with full_precision(grid.device):
            if field.in_time is not None and plan.filter is not None:
                plan = plan.of_filter(field.in_time(plan.filter, clip), grid)
            x, bias = field.drive(clip)
            if x is not None and plan.afferent is not None:
                x = plan.afferent(x.to(grid.dtype).flatten(0, -grid.ndim - 2)).view(x.shape)
            pace, counts, resets, drawn = field.course_of(clip, plan.pace, request.steps, len(u))
            if resets is not None:
                fresh = [variable.to(u.dtype) for variable in field.fresh(clip.frame(0), state)]
                resets = resets.long().contiguous()
        training, sublayers = (
            plan.training and torch.is_grad_enabled(),
            plan.trace.structure.sublayers,
        )
        is_layered = pace.noise is not None or (x is not None and x.shape[-1 - grid.ndim] > 1)
        apart = math.isqrt(clip.length * request.steps) if request.checkpoint and training else 0
        rollout = launch.Rollout(
            plan,
            plan.tables(bias, pace, u, training),
            drives=sublayers if is_layered else 1,
            frames=clip.length,
            hold=request.steps * pace.substeps,
            last=request.last,
            recorded={"output": 0, "u": 1, "state": len(state)}[request.keep],
            noise=pace.noise,
            span=max(1, apart * pace.substeps),
            counts=None if counts is None else counts.contiguous(),
            resets=resets,
            drawn=drawn,
            suspect=suspect,
        )
        return rollout, x, fresh
