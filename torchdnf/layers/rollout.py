"""The way of one call, which all layers share."""

from typing import Any, NamedTuple

import torch
from torch import nn

from torchdnf.core import checks, guards, observers
from torchdnf.core.modules import has_own_forward, tensors
from torchdnf.engine import health
from torchdnf.engine.dispatch import choose, describe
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
    model, state = describe(cell, clip, start)
    if clip.timed and observers.is_watched():
        observers.notify(cell, None, Rollout(clip, state, request.steps))
    runner: Any = choose(model, state, clip)
    probed = bool(check_finite) and health.may_be_stiff(model, clip, request)
    outputs, state = runner.run(state, clip, request._replace(check=probed), generator)
    if not check_finite:
        return outputs, state
    # A reset wipes out a divergence, which then shows in the outputs alone.
    wiped = clip.timing is not None and clip.timing.reset is not None and not request.record
    results = (state, outputs) if wiped else state
    is_preset = getattr(cell, "is_preset", False)
    if check_finite == "auto" and not checks.is_eager_cpu(*tensors(state)):
        if not getattr(runner, "is_healthy", False):
            with guards.together():
                health.guard(cell, results, clip, start)
                if is_preset and isinstance(model, Field) and checks.is_eager(*state):
                    health.warn_if_preset_is_silent(model, clip, state, request.steps)
        return outputs, state  # with no other warnings, which would take many waits
    if not (is_healthy := probed and runner.is_healthy):
        health.require_finite(cell, results, clip, start)
    if isinstance(model, Field) and model.pace is not None:
        silenced = health.warn_if_silenced(model, clip, state)
        if probed and not (is_healthy or silenced):
            health.warn_if_stiff(model, runner, clip, state, clip.length * request.steps)
        if is_preset and not silenced:
            health.warn_if_preset_is_silent(model, clip, state, request.steps)
    return outputs, state


def check_options(cell: nn.Module, steps: int, check_finite: bool | str) -> None:
    if not isinstance(cell, nn.Module):
        raise TypeError(f"cell must be a module, got {cell!r}")
    if not has_own_forward(cell):
        checks.refuse_bare_map(cell)
    checks.whole("steps", steps)
    if check_finite not in (True, False, "auto"):
        raise ValueError(f"check_finite must be True, False or 'auto', got {check_finite!r}")
