"""The runner of the compiled loops."""

import math
from array import array
from collections.abc import Hashable
from typing import Any, NamedTuple

import torch
from torch import Tensor

from torchdnf.core import observers
from torchdnf.core.backends import Operator, convolution, full_precision
from torchdnf.core.grid import Grid
from torchdnf.core.integrators import State
from torchdnf.core.internals import tree_map_only
from torchdnf.core.kernels import Kernel
from torchdnf.core.modules import flatten, replaced, tensors
from torchdnf.engine import memo, pieces
from torchdnf.engine.cpu import jobs, node, threads
from torchdnf.engine.cpu.filters import Filter, Unsuitable
from torchdnf.engine.cpu.layout import Geometry
from torchdnf.engine.cpu.loans import Loan
from torchdnf.engine.cpu.packing import as_array
from torchdnf.engine.cpu.plan import Fused, Plan
from torchdnf.engine.description import Field, Pace
from torchdnf.engine.protocol import Clip, Request

# Elements of noise, seeds or unrecorded outputs that exist at a time, so memory stays constant.
_CHUNK = 2**21


class Compiled(NamedTuple):
    """A field made ready for the loops."""

    plan: Plan
    substeps: int
    noise: Tensor | None
    afferent: Operator | None  # one that is faster in torch
    loan: Loan | None  # for gradients


def compile_field(
    field: Field, channels: int, key: Hashable | None, training: bool
) -> "CompiledRunner | None":
    """``None`` where torch has to run the field, or would be faster.

    Args:
        channels: of the state.
        key: the contents of the field's module, if they are known and no gradient is needed.
    """
    compiled = memo.recall(key, field.grid, lambda: _compile(field, training))
    if compiled is None or compiled.plan.model.channels not in (1, channels):
        return None
    return CompiledRunner(field, compiled)


def compile_kernel(kernel: Kernel, grid: Grid) -> Filter | None:
    """A kernel with one channel by itself, for other loops to apply."""

    def make() -> Filter | None:
        geometry, weights = Geometry.of(grid), kernel.weights_on(grid)
        numbers = tensors(weights)
        arrays = [as_array(number, geometry.precision) for number in numbers]
        try:
            return Filter.of(replaced(weights, numbers, arrays), geometry, 1, training=False)
        except Unsuitable:
            return None

    return memo.recall(memo.Contents(kernel).key(), grid, make)


def _compile(field: Field, training: bool) -> Compiled | None:
    assert field.rule is not None
    grid, geometry = field.grid, Geometry.of(field.grid)
    with full_precision(grid.device):
        equation = field.equation(grid)
        if (rule := field.rule(equation, grid.dtype)) is None:
            return None
        pace, gains = equation.pace, _gains(equation.pace, grid)
        rk4, asynchronous = equation.integrator == "rk4", field.update != "sync"
        fused = Fused(rule, equation.afferent, gains, equation.bounds, rk4, asynchronous)
        for inside in (fused, fused._replace(afferent=None))[: 1 + bool(fused.afferent)]:
            numbers, outline = flatten(inside)
            # A user's kernel may depend on tensors that are no parameters of the field.
            if not (training or asynchronous) and torch.is_grad_enabled():
                training = any(number.requires_grad for number in numbers)
            try:
                loan = Loan(inside, numbers, outline, geometry) if training else None
                plan = loan.plan if loan else Plan(inside, numbers, geometry, training=False)
            except Unsuitable:
                continue
            outside = None if inside is fused else fused.afferent
            afferent = outside and convolution(outside, grid, field.backend)
            return Compiled(plan, pace.substeps, pace.noise, afferent, loan)
    return None


def _gains(pace: Pace, grid: Grid) -> list[Tensor]:
    return [
        size.to(grid.dtype) / tau for size, tau in zip(pace.sizes, pace.time_constants, strict=True)
    ]


class CompiledRunner:
    def __init__(self, field: Field, compiled: Compiled) -> None:
        self.field, self.compiled = field, compiled
        self.noisy, self.cleared = compiled.noise is not None, False

    @property
    def largest_gain(self) -> float:
        return self.compiled.plan.largest_gain

    def run(
        self, state: State, clip: Clip, request: Request, generator: torch.Generator | None
    ) -> tuple[Any, State]:
        run, compiled = self._run_at_once, self.compiled
        if compiled.loan is not None and torch.is_grad_enabled():
            # With the loop's own checkpoints, all noise or all outputs would exist at once.
            if request.checkpoint and (self.noisy or request.record is not None):
                return pieces.checkpointed(run, state, clip, request, generator)
        elif self.noisy or compiled.plan.asynchronous or request.record is not None or clip.inputs:
            span = self._longest_piece(state, clip, request)
            return pieces.in_pieces(run, span, state, clip, request, generator)
        if not request.screen or self.noisy or clip.timing or self.largest_gain >= 2:
            return run(state, clip, request, generator)
        results = run(state, clip, request, generator, doubts := array("q", [0]))
        self.cleared = not doubts[0]
        return results

    def repeatable(self, state: State, frame: Clip) -> jobs.Repeat | None:
        """One small step with no gradient, if the loop can take these tensors just as they are."""
        (plan, substeps, _, afferent, loan), dtype = self.compiled, self.field.grid.dtype
        same = all(v.shape == state[0].shape for v in state) and self.field.dtype == dtype
        plain = all(t.dtype == dtype and t.is_contiguous() for t in tensors(frame.x, state))
        if self.noisy or plan.asynchronous or afferent or loan or not (same and plain):
            return None
        small = threads.is_small(math.prod(state[0].shape[:2]) * substeps * plan.cost)
        if not small:
            return None
        course = jobs.Course(plan, 1, substeps, True, False, None)
        return jobs.Repeat(course, jobs.Arguments(*self.field.drive(frame), state))

    def _longest_piece(self, state: State, clip: Clip, request: Request) -> int:
        """In steps. Noise and seeds take room for each step; a bias and outputs for each frame."""
        size, compiled = state.u.numel(), self.compiled
        drawn = size if self.noisy else math.prod(state.u.shape[:2]) * compiled.plan.asynchronous
        steps = max(1, _CHUNK // max(1, drawn * compiled.substeps))
        by_frame = request.record is not None or clip.inputs
        frames = max(1, _CHUNK // size) if by_frame else clip.length
        return min(steps, frames * request.steps)

    def _run_at_once(
        self,
        state: State,
        clip: Clip,
        request: Request,
        generator: torch.Generator | None,
        doubts: Any = None,
    ) -> tuple[Any, State]:
        field, (plan, substeps, noise, afferent, loan) = self.field, self.compiled
        with full_precision(field.grid.device):
            x, bias = field.drive(clip)
            if x is not None and afferent is not None:
                x = afferent(x.to(field.grid.dtype).flatten(0, -field.grid.ndim - 2)).view(x.shape)
            hold, given = request.steps * substeps, jobs.Arguments(x, bias, state)
            course = jobs.Course(
                plan, clip.length, hold, request.last, request.potentials, noise, doubts
            )
            if clip.timing is not None:
                course, given = self._with_timing(course, given, clip, request.steps)
        if loan is not None and torch.is_grad_enabled():
            apart = math.isqrt(clip.length * request.steps) if request.checkpoint else 1
            course = course._replace(span=apart * course.hold // request.steps)
            results = node.differentiable(course, given, loan, generator, request.checkpoint)
        else:
            results = jobs.run_forward(course, given, generator)
        outputs, state = results[0], type(state)(*results[1:])
        if observers.is_watched():
            observers.notify(field.module, clip.frame(-1).x, state)
        if not request.potentials and outputs.dtype is not field.dtype:
            outputs = outputs.to(field.dtype)
        return request.recorded(outputs), state

    def _with_timing(
        self, course: jobs.Course, given: jobs.Arguments, clip: Clip, steps: int
    ) -> tuple[jobs.Course, jobs.Arguments]:
        field, u, counts = self.field, given.state[0], None
        timing = tree_map_only(Tensor, lambda t: t.expand(clip.length, len(u)), clip.timing)
        if (pace := field.pace_of(clip._replace(timing=timing))) is not None:
            model, lead = course.plan.model, (clip.length, *u.shape[:2])
            space = field.grid.shape if model.gain_size == model.size else [1] * field.grid.ndim
            whole = (*lead, *[1] * (u.ndim - 2 - len(space)), *space)
            gains = [gain.expand(whole).reshape(*lead, -1) for gain in _gains(pace, field.grid)]
            given = given._replace(gains=torch.stack(gains, 3))
            course = course._replace(hold=steps * pace.substeps, noise=pace.noise)
            if pace.parts is not None:
                counts = steps * pace.parts
                course = course._replace(drawn=counts.amax(1).tolist())
        if timing.mask is not None:
            counts = timing.mask * (course.hold if counts is None else counts)
        if timing.reset is not None:
            fresh = field.fresh(clip.frame(0), given.state)
            given = given._replace(fresh=[variable.to(u.dtype) for variable in fresh])
            course = course._replace(resets=timing.reset.long().contiguous())
        return course._replace(counts=counts if counts is None else counts.contiguous()), given
