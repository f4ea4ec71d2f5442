"""The runner of a field whose way has been chosen."""

from collections.abc import Callable
from typing import Any

import torch
from torch import Tensor, nn

from torchdnf.core import observers
from torchdnf.core.backends import convolution, full_precision
from torchdnf.engine import chunking
from torchdnf.engine.gpu import autograd, binding
from torchdnf.engine.gpu.binding import Drive, RolloutLayout
from torchdnf.engine.gpu.plan import GpuPlan
from torchdnf.engine.gpu.tables import Arrays
from torchdnf.engine.gpu.way import Way
from torchdnf.engine.plan import PlanRunner
from torchdnf.engine.protocol import Clip, Request, State
from torchdnf.engine.record import recorded
from torchdnf.engine.spec import Course, Field

_CHUNK = 2**26  # elements of noise, turns or unrecorded outputs that exist at a time


class FusedRunner(PlanRunner[GpuPlan]):
    """Binds a way's plan to each call, and runs it."""

    def __init__(
        self, way: Way, module: nn.Module, dtype: torch.dtype, describe: Callable[[], Field]
    ) -> None:
        super().__init__(way.plan, module, dtype, describe)
        self.way = way

    def run(
        self, state: State, clip: Clip, request: Request, generator: torch.Generator | None
    ) -> tuple[Any, State]:
        run = self._run_at_once
        if request.checkpoint and torch.is_grad_enabled():
            return chunking.checkpointed(run, state, clip, request, generator)
        size = state.u.numel()
        span = clip.length * request.steps
        if self.plan.is_random:
            span = max(1, _CHUNK // (size * self.plan.formula.terms.equation.pace.substeps))
        elif request.record is not None:
            span = request.steps * max(1, _CHUNK // size)
        return chunking.in_chunks(run, span, state, clip, request, generator)

    def _run_at_once(
        self, state: State, clip: Clip, request: Request, generator: torch.Generator | None
    ) -> tuple[Any, State]:
        outputs: Any
        with full_precision(self.plan.grid.device):
            outputs, last = autograd.run(self.way, *self.bind(state, clip, request, generator))
        kind = type(state)
        shape = state.u.shape
        if request.keep == "state":
            lead = () if request.last else (clip.length,)
            outputs = kind(*binding.variables_of(outputs, len(state), (*lead, *shape)))
        elif request.keep == "output" and outputs.dtype is not self._dtype:
            outputs = outputs.to(self._dtype)
        state = kind(*binding.variables_of(last, len(state), shape))
        if observers.is_watched():
            observers.notify(self._module, clip.frame(-1).x, state)
        return recorded(request, outputs), state

    def bind(
        self, state: State, clip: Clip, request: Request, generator: torch.Generator | None
    ) -> tuple[RolloutLayout, list[Tensor], Arrays]:
        """The rollout, the tensors of its tables, and its other arrays."""
        plan = self.plan
        terms = plan.formula.terms
        is_direct = plan.is_direct and not clip.inputs and clip.timing is None
        if is_direct:
            drive = Drive(clip.x, terms.bias, Course(terms.equation.pace))
        else:
            drive = self._described(state, clip, request)
        given = [*map(_kept, state)]
        if drive.x is not None:
            given.append(self._input(drive.x))
            drive = drive._replace(x=given[-1])

        def prepared() -> RolloutLayout:
            return RolloutLayout(self.way, state, clip, request, drive)

        if is_direct:
            forms = [(tensor.shape, tensor.requires_grad) for tensor in given]
            sizes = clip.length, clip.timed, request.steps, request.last, request.keep
            rollout = plan.recall(
                (type(self.way), torch.is_grad_enabled(), sizes, *forms), prepared
            )
        else:
            rollout = prepared()
        operands, arrays = rollout.values(self.way)
        if plan.is_random:
            is_noisy = drive.course.pace.noise is not None
            arrays = arrays | binding.drawn(plan, state.u, rollout.starts[-1], is_noisy, generator)
        return rollout, given + operands, arrays

    def _described(self, state: State, clip: Clip, request: Request) -> Drive:
        """For a call of which the field has to work something out."""
        field = self._describe()
        x, bias = field.drive(clip)
        pace = self.plan.formula.terms.equation.pace
        course = field.course_of(clip, pace, request.steps, len(state.u))
        fresh = () if course.resets is None else field.fresh(clip.frame(0), state)
        return Drive(x, bias, course, fresh)

    def _input(self, x: Tensor) -> Tensor:
        plan = self.plan
        grid = plan.grid
        x = _kept(x) if x.dtype is grid.dtype else x.to(grid.dtype)
        kernel = plan.formula.terms.kernels.get("afferent")
        # No way lists a kernel that is only uniform, so torch applies that one.
        if kernel is None or "afferent" in self.way.structure.kernels():
            return x
        afferent = convolution(plan.history.evaluated(kernel), grid, "auto")
        return afferent(x.flatten(0, -grid.ndim - 2)).unflatten(0, x.shape[: -grid.ndim - 1])


def _kept(tensor: Tensor) -> Tensor:
    """As in torch's own steps, a caller may go on to change it: ``x += field(x)``.

    torch forbids that for a leaf with a gradient, which therefore needs no copy.
    """
    if not torch.is_grad_enabled() or (tensor.is_leaf and tensor.requires_grad):
        return tensor
    return tensor.clone()
