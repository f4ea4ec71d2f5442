"""The way of one call, which all layers share."""

from typing import Any, NamedTuple

import torch
from torch import nn

from torchdnf.core import checks, guards, observers
from torchdnf.core.modules import has_own_forward, tensors
from torchdnf.engine import health
from torchdnf.engine.prepared import prepare
from torchdnf.engine.protocol import Clip, Request
from torchdnf.engine.spec import Field


class Rollout(NamedTuple):
    """What observers are told of a sequence, and from which they can run it again."""

    clip: Clip
    start: Any
    steps: int


def roll_out(
    cell: nn.Module,
    clip: Clip,
    start: Any,
    request: Request,
    generator: torch.Generator | None = None,
    check_finite: bool | str = False,
) -> tuple[Any, Any]:
    """The outputs, time first, and the last state."""
    call, runner, state = prepare(cell, clip, start)
    if clip.timed and observers.is_watched():
        observers.notify(cell, None, Rollout(clip, state, request.steps))
    steps = clip.length * request.steps
    is_probed = bool(check_finite) and call.has_pace and steps >= health.PROBE_STEPS
    outputs, state = runner.run(state, clip, request._replace(check=is_probed), generator)
    if not check_finite:
        return outputs, state
    is_healthy = getattr(runner, "is_healthy", False)
    if is_healthy and not call.may_be_silent:
        return outputs, state
    # A reset wipes out a divergence, which then shows in the outputs alone.
    wiped = clip.timing is not None and clip.timing.reset is not None and not request.record
    results = (state, outputs) if wiped else state
    is_preset = call.has_pace and getattr(cell, "is_preset", False)
    if check_finite == "auto" and not checks.is_eager_cpu(*tensors(state)):
        if not is_healthy:
            with guards.together():
                health.guard(cell, results, clip, start)
                if is_preset and checks.is_eager(*state):
                    health.warn_if_preset_is_silent(
                        _field(cell, clip, state), clip, state, request.steps
                    )
        return outputs, state  # with no other warnings, which would take many waits
    is_healthy = is_probed and is_healthy
    if not is_healthy and not checks.is_finite(tensors(results)):
        health.require_finite(cell, results, clip, start)
    if call.may_be_silent or (is_probed and not is_healthy):
        field = _field(cell, clip, state)
        silenced = health.warn_if_silenced(field, clip, state)
        if is_probed and not (is_healthy or silenced):
            health.warn_if_stiff(field, runner, clip, state, steps)  # type: ignore[arg-type]
        if is_preset and not silenced:
            health.warn_if_preset_is_silent(field, clip, state, request.steps)
        call.may_be_silent = is_preset or health.may_be_silenced(field)
    return outputs, state


def _field(cell: Any, clip: Clip, state: Any) -> Field:
    return cell.describe_run(clip, state)[0]


def check_options(cell: nn.Module, steps: int, check_finite: bool | str) -> None:
    if not isinstance(cell, nn.Module):
        raise TypeError(f"cell must be a module, got {cell!r}")
    if not has_own_forward(cell):
        checks.refuse_bare_map(cell)
    checks.whole("steps", steps)
    if check_finite not in (True, False, "auto"):
        raise ValueError(f"check_finite must be True, False or 'auto', got {check_finite!r}")
