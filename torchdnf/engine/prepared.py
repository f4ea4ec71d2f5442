"""The way of one call: find what was prepared for it, bind its numbers, and run.

Describing a model, checking its state and choosing its runner depend on the model's form and on
the shapes of the arguments. So the first call of its kind does that work, in ``dispatch``, and the
module's cache keeps the outcome. A later call only makes sure that nothing but numbers has changed.
Rollouts and single steps, with gradients and without, all come this way.
"""

from collections.abc import Hashable
from operator import is_
from typing import Any

import torch
from torch import Tensor, nn

from torchdnf.core import checks, guards
from torchdnf.core.internals import has_hooks
from torchdnf.core.modules import COMPILES, tensors
from torchdnf.engine import dispatch, health
from torchdnf.engine.cache import Cache, cache_of, keep
from torchdnf.engine.formula import has_own_start
from torchdnf.engine.gpu import card
from torchdnf.engine.log import Log
from torchdnf.engine.plan import PlanRunner
from torchdnf.engine.protocol import ONE_STEP, Clip, Runner, State, Timing, Unsupported
from torchdnf.engine.recipe import History, Recipe
from torchdnf.engine.spec import Field, FieldModule, Stepper


class PreparedCall:
    """What is known of a kind of call. It holds neither the module nor a tensor of any call.

    Attributes:
        has_pace: whether the model is a field with a time step.
        may_be_silent: whether ``health`` may still have to warn that the field stays silent.
        values: the ``Cache.values`` that it was last bound to, if it has been.
    """

    def __init__(self, model: Field | Stepper) -> None:
        self.has_pace = isinstance(model, Field) and model.pace is not None
        self.may_be_silent = self.has_pace
        self.values: bytes | None = None

    def keep_from(self, field: Field, runner: Runner, clip: Clip, start: Any, state: State) -> bool:
        """Remember what this call has worked out. ``False`` if the next must do so again."""
        if not isinstance(runner, PlanRunner):
            return False
        plan = runner.plan
        if not (plan.is_direct and plan.formula.may_be_kept) or has_own_start(field.module):
            return False
        self._plan = plan
        self._runner_type = type(runner)
        self._dtype = field.dtype
        self._state_type = type(state)
        if start is not None:
            return all(map(is_, state, start))
        self._first = _first_state(field.module, clip)
        return True

    def bind(
        self, module: FieldModule, cache: Cache, clip: Clip, start: Any
    ) -> tuple[Runner, State] | None:
        """The runner and the first state. ``None`` if the call has to be prepared anew."""

        def describe() -> Field:
            return module.describe_run(clip, start)[0]

        self.values = cache.values
        formula = self._plan.formula
        if formula.is_fixed:
            formula.values = cache.values
        elif not formula.refresh(cache, describe):
            return None
        try:
            runner = self._runner_type(self._plan, module, self._dtype, describe)
        except Unsupported:
            return None
        if start is None:
            start = self._first.run(self._first.leaves)
        return runner, start if type(start) is self._state_type else self._state_type(*start)


def prepare(
    module: nn.Module, clip: Clip, start: Any, single: bool = False
) -> tuple[PreparedCall, Runner, Any]:
    """The call, its runner, and its checked first state.

    Args:
        single: the call is the module's own ``forward``, whose hooks have run already.
    """
    cache, key = _key_of(module, clip, start, single)
    if cache is not None and (call := cache.structures.get(key)) is not None:
        bound = call.bind(module, cache, clip, start)
        if bound is not None:
            return call, *bound
    if single:
        model, state = module.describe_run(clip, start)  # type: ignore[operator]
    else:
        model, state = dispatch.describe(module, clip, start)
    runner = runner_of(model, state, clip, single)
    call = PreparedCall(model)
    if cache is not None and call.keep_from(model, runner, clip, start, state):
        keep(cache.structures, key, call)
    return call, runner, state


def runner_of(model: Field | Stepper, state: Any, clip: Clip, single: bool = False) -> Runner:
    """As ``dispatch.choose``, but ``torch.compile`` gets one operator in place of torch's steps."""
    is_compiled = COMPILES and torch.compiler.is_dynamo_compiling()
    if is_compiled and not torch.compiler.is_exporting() and isinstance(model, Field):
        from torchdnf.engine.compiled import choice

        if choice.can_serve(model, state, clip):
            return choice.OperatorRunner(model, single)
    return dispatch.choose(model, state, clip, single=single)


def single_step(
    cell: FieldModule,
    frame: Clip,
    state: Any,
    generator: torch.Generator | None = None,
    dt: Tensor | float | None = None,
) -> tuple[Any, Any]:
    """One call of a cell, which is a run of length one."""
    if dt is not None:
        state = cell.describe_run(frame, state)[1]
        frame = frame._replace(timing=_timing_of(dt, state.u))
        if not cell.describe_run(frame, state)[0].takes_dt:
            raise ValueError(f"{type(cell).__name__} has no time step that dt could set")
    _, runner, state = prepare(cell, frame, state, single=True)
    output, after = runner.run(state, frame, ONE_STEP, generator)
    if torch.is_grad_enabled() and checks.can_be_stuck(cell) and health.is_step_due(cell):
        health.warn_if_stuck(cell, state, after)
    return output, after


def _key_of(
    module: nn.Module, clip: Clip, state: Any, single: bool
) -> tuple[Cache | None, Hashable]:
    """No cache, unless the arguments are plain tensors and nobody is listening."""
    x = clip.x
    if not hasattr(module, "derivative"):  # only a cell has a plan
        return None, None
    if clip.inputs or clip.timing is not None or not (state is None or isinstance(state, tuple)):
        return None, None
    given = state or ()
    if x is not None:
        given = (x, *given)
    if not checks.is_eager(*given) or dispatch.CHOICES.get() is not None:
        return None, None
    cache = cache_of(module)
    if cache.has_hooked_part() or (not single and has_hooks(module)):
        return None, None
    if not cache.is_plain and card.is_capturing(cache.tensors[0].device):
        return None, None
    forms = [(t.shape, t.dtype, t.device, t.requires_grad) for t in given]
    return cache, (single, clip.timed, x is None, state is None, cache.modes(), *forms)


def _first_state(cell: FieldModule, clip: Clip) -> Recipe:
    """It depends on no value of the input, so a tensor with no memory stands for that."""
    like = None
    if clip.x is not None:
        like = clip.x.new_empty(()).expand(clip.x.shape[1:] if clip.timed else clip.x.shape)
    with Log() as log:
        state = cell.initial_state(like)
    return History(log.calls).recipe(tensors(state))


def _timing_of(dt: Tensor | float, u: Tensor) -> Timing:
    if not isinstance(dt, Tensor):
        dt = u.new_full((), checks.positive("dt", dt, or_zero=True))
    if dt.shape not in ((), (1,), u.shape[:1]):
        raise ValueError(f"dt must be a number or ({len(u)},), got {tuple(dt.shape)}")
    guards.durations(dt)
    return Timing(dt=dt.to(u.device).expand(len(u)))
