"""The one place that chooses how a model runs, and that knows why nothing faster does.

``choose`` gives the runner of a cell or of any other module. Architectures and maps have compiled
loops of their own, and ask ``compiled`` whether they may use them, as ``choose`` does. Each fast
path says what it cannot do by raising ``Unsupported``, whose text ``dnf.explain`` shows.
"""

import contextlib
import logging
from collections.abc import Callable, Hashable, Iterator, Sequence
from contextvars import ContextVar
from functools import lru_cache, partial
from typing import Any, TypeVar, cast

import torch
from torch import Tensor, nn

from torchdnf.core import checks, hooks
from torchdnf.core.contained import is_replaced
from torchdnf.core.internals import has_hooks
from torchdnf.core.modules import has_own_forward, tensors
from torchdnf.engine import compiler, gaps, host, refusal
from torchdnf.engine.cache import Cache, cache_of, keep
from torchdnf.engine.eager.frames import FrameRunner
from torchdnf.engine.eager.steps import TorchRunner
from torchdnf.engine.gpu import card
from torchdnf.engine.gpu.plan import GpuPlan
from torchdnf.engine.gpu.runner import DeviceRunner, require_kernels
from torchdnf.engine.plan import PlanRunner
from torchdnf.engine.protocol import Clip, Runner, State, Unsupported, Untraceable
from torchdnf.engine.spec import Field, FieldModule, Hold, Stepper

T = TypeVar("T")
_NOT_PLAIN = "the call is traced or transformed, or its tensors are not ordinary ones"
CHOICES: ContextVar[list[tuple[nn.Module, str]] | None] = ContextVar("choices", default=None)
_logged: set[tuple[str, str]] = set()


def describe(module: nn.Module, clip: Clip, state: Any) -> tuple[Field | Stepper, Any]:
    """Any module that maps ``(x, state)`` to ``(output, state)``, and its checked first state.

    One of ours describes itself, unless hooks or a ``forward`` of the user's need it to be called.
    """
    ours = describes_itself(module)
    model = None
    called = not ours or has_hooks(module)
    if not called or (ours and clip.timing is not None):
        model, state = module.describe_run(clip, state)  # type: ignore[operator]
    if clip.dt is not None and not getattr(model, "takes_dt", False):
        advice = "" if model else ": give its forward a dt argument, and it will receive it"
        raise ValueError(f"{type(module).__name__} has no time step that dt could set{advice}")
    if model is not None and not called:
        return model, state
    why = "it has hooks" if ours else "it has a forward of its own"
    report(module, f"one call for each step, because {why}")

    def start(_: Any, generator: torch.Generator | None) -> Hold:
        seeded = {} if generator is None else {"generator": generator}

        def hold(frame: Clip, state: Any, steps: int) -> tuple[Any, Any]:
            paced = {} if frame.dt is None else {"dt": frame.dt}
            for _ in range(steps):
                output, state = module(frame.x, state, **frame.inputs, **seeded, **paced)
            return output, state

        return hold

    return Stepper(start) if model is None else Stepper(start, model.fresh, model.output), state


def describes_itself(module: nn.Module) -> bool:
    return hasattr(module, "describe_run") and not has_own_forward(module)


def choose(
    model: Field | Stepper, state: Any, clip: Clip, *, single: bool = False, gradient: bool = False
) -> Runner:
    """The fastest runner that can do what the call needs.

    Args:
        state, clip: only their shape, their device and their need of a gradient matter.
        single: each run will be one step.
        gradient: inputs that are still to come may need one.
    """
    if isinstance(model, Stepper):
        return FrameRunner(model) if model.run is None else cast(Runner, model)
    runner = _for_field(model, state, clip, single, gradient)
    return runner if model.in_time is None or clip.dt is None else gaps.InParts(runner)


def _for_field(model: Field, state: State, clip: Clip, single: bool, gradient: bool) -> Runner:
    module = model.module
    given = tensors(clip)
    is_async = model.update == "async"
    if model.backend not in ("auto", "triton") and model.update in ("sync", "blocks"):
        return _in_torch(model, f'it has backend="{model.backend}"')
    cache = cache_of(module) if checks.is_eager(*given, *state) else None
    if cache is None or not (cache.is_plain or checks.is_eager(*cache.tensors)):
        if is_async:
            raise RuntimeError(refusal.ONLY_IN_PLAIN_CALLS)
        return _in_torch(model, _NOT_PLAIN)

    recording = torch.is_grad_enabled()
    gradient = recording and (gradient or _any_needs_gradient(given))
    if gradient and is_async:
        raise RuntimeError(refusal.NO_GRADIENT)
    if recording and not gradient:
        gradient = _any_needs_gradient(state) or any(cache.gradient_flags())
    runner: Runner | None
    is_on_cpu = cache.is_plain and all(tensor.is_cpu for tensor in (*given, *state))
    if model.backend == "triton" or not is_on_cpu:
        runner = _on_device(model, cache, state, clip, gradient)
    elif model.update == "blocks":
        return _in_torch(model, 'it has update="blocks"')
    else:
        training = gradient and not is_async
        runner = compiled(module, lambda: _on_cpu(model, cache, state, clip, single, training))
    if runner is not None and model.update != "sync" and cache.has_hooked_part():
        why = 'its field moves one unit at a time. Use update="blocks"'
        hooks.warn_if_unheard(module.children(), why)
    runner = runner or TorchRunner(model)
    if is_async and recording and isinstance(runner, PlanRunner):
        gradient = gradient or runner.plan.formula.reads_trained  # which may lie outside the module
    return refusal.Refusing(runner) if gradient and is_async else runner


def compiled(module: nn.Module, build: Callable[[], T], work: str = "") -> T | None:
    """What ``build`` makes with the compiled loops, or ``None`` if torch has to do the work."""
    if not checks.is_eager():
        reason: str | None = _NOT_PLAIN
    elif (reason := _obstacle_to_loading() or compiler.failure()) is None:
        try:
            result = build()
            report(module, f"compiled loops on the CPU{work}")
            return result
        except compiler.CompilerError as error:
            compiler.failed(error)
            reason = compiler.failure()
        except Unsupported as error:
            reason = _reason_of(module, error)
    report(module, f"steps in torch{work}, because {reason}")
    return None


@contextlib.contextmanager
def explaining() -> Iterator[list[tuple[nn.Module, str]]]:
    """Collects each module that runs within the block, with what runs it."""
    choices: list[tuple[nn.Module, str]] = []
    outer = CHOICES.set(choices)
    try:
        yield choices
    finally:
        CHOICES.reset(outer)


def report(module: nn.Module, choice: str) -> None:
    if not torch.compiler.is_compiling() and (choices := CHOICES.get()) is not None:
        choices.append((module, choice))


@lru_cache(1)
def _obstacle_to_loading() -> str | None:
    """Import the compiled loops. That is put off until now, since they bring numba with them."""
    try:
        import numba

        if vars(numba.config)["DISABLE_JIT"]:
            return "NUMBA_DISABLE_JIT is set"  # the loops cannot run as Python
        import torchdnf.engine.cpu.field.runner  # noqa: F401
    except Exception as error:  # a numba that does not suit its numpy may raise anything
        compiler.give_up("numba cannot be loaded", error)
    return None


def _reason_of(module: nn.Module, error: Unsupported) -> str:
    """An equation that cannot be traced is many times slower, so the log says so once."""
    name = type(module).__name__
    reason = str(error)
    if isinstance(error, Untraceable) and (name, reason) not in _logged:
        _logged.add((name, reason))
        logging.getLogger("torchdnf").warning(f"{name} takes its steps in torch, because {reason}.")
    return reason


def _in_torch(field: Field, reason: str) -> Runner:
    report(field.module, f"steps in torch, because {reason}")
    return TorchRunner(field)


def _require_regular(field: Field, state: State, clip: Clip) -> None:
    """What the CPU's loops and the GPU's kernels both need of a call."""
    u = state[0]
    if u.numel() == 0 or any(variable.shape != u.shape for variable in state):
        raise Unsupported("its batch is empty, or its variables differ in shape")
    # It might depend on each frame's input, or be random, and the loops take one for all resets.
    if clip.timing and clip.timing.reset is not None and is_replaced(field.module, "initial_state"):
        raise Unsupported("it has resets, and an initial_state of your own")


def _on_cpu(
    field: Field, cache: Cache, state: State, clip: Clip, single: bool, training: bool
) -> Runner:
    from torchdnf.engine.cpu.field.plan import CpuPlan
    from torchdnf.engine.cpu.field.runner import CompiledRunner

    _require_regular(field, state, clip)
    is_sync = field.update == "sync"
    if not is_sync and cache.has_hooked_part():  # in torch it would be another update scheme
        cell = hooks.without_hooks(field.module)
        field = cell.describe_run(clip, state)[0]._replace(module=field.module)
        cache = cache_of(cell)
    if cache.has_hooked_part():
        raise Unsupported("one of its parts has a hook")
    if training and not is_sync:
        raise Unsupported('it needs a gradient, for which update="random" means "blocks"')
    # The loops know the gradient of a step's length only where that is not zero.
    if training and field.pace and clip.dt is not None and clip.dt.requires_grad:
        raise Unsupported("its dt needs a gradient")
    # An asynchronous gradient is refused later, and only if it is asked for.
    with torch.no_grad() if field.update == "async" else contextlib.nullcontext():
        key = _key_of(field, state, cache, training)
        refused = cache.find(key) if is_sync else None
        # Code of the user's may have become traceable, which is worth finding out for a rollout.
        if refused is not None and (single or refused[0] is not Untraceable):
            raise refused[0](refused[1])
        try:
            plan = cache.structures.get(key)
            if plan is not None and plan.formula.refresh(cache, lambda: field):
                with contextlib.suppress(Unsupported):  # a new plan may leave a kernel to torch
                    return CompiledRunner(plan, field.module, field.dtype, lambda: field)
            plan = CpuPlan(field, state, cache, training)
        except Unsupported as error:
            # Finding the reason takes longer than a step in torch, which is never wrong.
            refused = type(error), str(error)
            cache.recall(key, lambda: refused)
            raise
    if plan.formula.may_be_kept:
        keep(cache.structures, key, plan)
    return CompiledRunner(plan, field.module, field.dtype, lambda: field)


def _key_of(field: Field, state: State, cache: Cache, training: bool) -> Hashable:
    """All that a plan or a formula depends on, besides what the cache itself watches."""
    form = field.grid, field.variant, field.update, field.in_time is None, state[0].shape
    return form, training, cache.modes()


def _plan_on_device(field: Field, state: State, cache: Cache) -> GpuPlan:
    if card.is_capturing(field.grid.device):
        # A CUDA graph would go on reading the constants of a plan that the cache has dropped.
        return GpuPlan(field, state, cache)
    key = "device", _key_of(field, state, cache, False)
    plan = cache.structures.get(key)
    if plan is None or not plan.formula.refresh(cache, lambda: field):
        plan = GpuPlan(field, state, cache)
        if plan.formula.may_be_kept:
            keep(cache.structures, key, plan)
    return plan


def _on_device(
    field: Field, cache: Cache, state: State, clip: Clip, gradient: bool
) -> Runner | None:
    module = field.module
    try:
        if state[0].numel() == 0:
            return None
        one_at_a_time = field.update == "async" or (field.update == "random" and not gradient)
        if field.backend == "triton" or not one_at_a_time:
            _require_regular(field, state, clip)
            require_kernels(field, cache)
            plan = _plan_on_device(field, state, cache)
            return DeviceRunner(plan, module, field.dtype, lambda: field, partial(report, module))
        if not host.can_leave(module):
            if field.update == "async":
                raise RuntimeError(refusal.TIED_TO_ITS_DEVICE)
            raise Unsupported("it has a hook, a function or a tensor that cannot go to the CPU")
    except Unsupported as reason:
        refusal.insist(field, reason)
        report(module, f"steps in torch, because {_reason_of(module, reason)}")
        return None
    report(module, "a copy on the CPU, because its units move one at a time")
    return host.HostRunner(module, _choose_for)


def _choose_for(cell: FieldModule, state: State, clip: Clip) -> Runner:
    field, state = cell.describe_run(clip, state)
    return choose(field, state, clip)


def _any_needs_gradient(values: Sequence[Tensor]) -> bool:
    return any(value.requires_grad for value in values)
