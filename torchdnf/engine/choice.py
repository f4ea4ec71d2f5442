"""From a module to its description, and from that to a runner."""

import functools
from collections.abc import Sequence
from typing import Any

import torch
from torch import Tensor, nn

from torchdnf.core import checks, hooks
from torchdnf.core.internals import has_hooks
from torchdnf.engine import host, memo, refusal
from torchdnf.engine.description import Field, Hold, Stepper
from torchdnf.engine.frames import FrameRunner
from torchdnf.engine.gpu.runner import fused_runner
from torchdnf.engine.protocol import Clip, FieldRunner, Runner
from torchdnf.engine.steps import TorchRunner


def describe(module: nn.Module, clip: Clip, state: Any) -> tuple[Field | Stepper, Any]:
    """Any module that maps ``(x, state)`` to ``(output, state)``, and its checked first state.

    One of ours describes itself, unless hooks or a ``forward`` of the user's need it to be called.
    """
    ours, model = describes_itself(module), None
    called = not ours or has_hooks(module)
    if not called or (ours and clip.timing is not None):
        model, state = module.describe_run(clip, state)  # type: ignore[operator]
    if clip.dt is not None and getattr(model, "pace", None) is None:
        advice = "" if model else ": give its forward a dt argument, and it will receive it"
        raise ValueError(f"{type(module).__name__} has no time step that dt could set{advice}")
    if model is not None and not called:
        return model, state

    def start(_: Any, generator: torch.Generator | None) -> Hold:
        seeded = {} if generator is None else {"generator": generator}

        def hold(frame: Clip, state: Any, steps: int) -> tuple[Any, Any]:
            paced = {} if frame.dt is None else {"dt": frame.dt}
            for _ in range(steps):
                output, state = module(frame.x, state, **frame.inputs, **seeded, **paced)
            return output, state

        return hold

    return Stepper(start) if model is None else Stepper(start, model.fresh, model.shown), state


def describes_itself(module: nn.Module) -> bool:
    ours = type(module).forward.__module__.startswith("torchdnf.")
    return ours and hasattr(module, "describe_run")


def choose(
    model: Field | Stepper, state: Any, clip: Clip, *, single: bool = False, gradient: bool = False
) -> Runner:
    """The fastest runner that can do what the call needs.

    Args:
        state, clip: only their kind matters: their device, and whether they need a gradient.
        single: each run will be one step.
        gradient: inputs that are still to come may need one.
    """
    if isinstance(model, Stepper):
        return FrameRunner(model)
    asked = model.backend == "triton"
    if model.update != "async" and not asked and (model.rule is None or not _may_compile(model)):
        return TorchRunner(model)

    given = clip.tensors()
    contents = memo.Contents(model.module) if checks.is_eager(*given, *state) else None
    if contents is None or not checks.is_eager(*contents.tensors):
        if model.update == "async":
            raise RuntimeError(refusal.ONLY_IN_PLAIN_CALLS)
        return TorchRunner(model)

    recording = torch.is_grad_enabled()
    gradient = recording and (gradient or _any_needs_gradient(given))
    if gradient and model.update == "async":
        raise RuntimeError(refusal.NO_GRADIENT)
    gradient = gradient or (recording and _any_needs_gradient([*state, *contents.tensors]))
    fast: Runner | None
    if asked or not all(tensor.is_cpu for tensor in (*given, *state, *contents.tensors)):
        fast = _on_device(model, contents, state, clip, gradient)
    else:
        # The loops know the gradient of a step's length only where that is not zero.
        through_dt = recording and clip.dt is not None and clip.dt.requires_grad
        fast = None if through_dt else _compiled(model, contents, state, single, gradient)
    if fast is not None and model.update != "sync" and contents.hooked:
        why = 'its field moves one unit at a time. Use update="blocks"'
        hooks.warn_if_unheard(model.module.children(), why)
    runner = fast or TorchRunner(model)
    return refusal.Refusing(runner) if gradient and model.update == "async" else runner


@functools.cache
def loops_exist() -> bool:
    """With numba's switch for debugging they would be Python, so torch runs everything instead."""
    import numba

    return not vars(numba.config)["DISABLE_JIT"]


def _may_compile(field: Field) -> bool:
    """Whether its settings ask for the compiled loops."""
    return field.update in ("async", "random") or (field.update, field.backend) == ("sync", "auto")


def _on_device(
    field: Field, contents: memo.Contents, state: Any, clip: Clip, gradient: bool
) -> Runner | None:
    if state[0].numel() == 0:
        return None
    if field.update == "sync" or field.backend == "triton":
        return fused_runner(field, clip, contents.hooked)
    if (gradient and field.update == "random") or not host.can_leave(field.module):
        if field.update == "async":
            raise RuntimeError(refusal.TIED_TO_ITS_DEVICE)
        return None
    return host.HostRunner(field.module, _choose_for)


def _choose_for(cell: Any, state: Any, clip: Clip) -> Runner:
    field, state = cell.describe_run(clip, state)
    return choose(field, state, clip)


def _compiled(
    field: Field, contents: memo.Contents, state: Any, single: bool, gradient: bool
) -> FieldRunner | None:
    if field.rule is None or state[0].numel() == 0 or (gradient and field.update == "random"):
        return None
    training = gradient and field.update == "sync"
    key = None if training else contents.key()
    key = key and (key, field.variant)
    # A plan takes longer to make than one step in torch, so it has to be one that is remembered.
    if field.update == "sync" and (contents.hooked or (single and key is None)):
        return None
    if (training and contents.trains_buffers()) or not loops_exist():
        return None
    from torchdnf.engine.cpu import runner

    return runner.compile_field(field, state[0].shape[1], key, training)


def _any_needs_gradient(values: Sequence[Tensor]) -> bool:
    return any(value.requires_grad for value in values)
