"""A single step that is just like an earlier one skips describing, checking and choosing.

Robots, reinforcement learning and the live view call a cell once for each step, and those three
take many times as long as the step. As in ``memo``, all that could matter is in the key.
"""

from collections.abc import Hashable
from typing import Any

import torch
from torch import Tensor, nn

from torchdnf.core import checks, guards, observers
from torchdnf.engine import memo
from torchdnf.engine.choice import choose
from torchdnf.engine.protocol import ONE_STEP, Clip, Timing


def single_step(
    cell: Any,
    frame: Clip,
    state: Any,
    generator: torch.Generator | None = None,
    dt: Tensor | float | None = None,
) -> tuple[Any, Any]:
    if dt is not None:
        return _step_of(dt, cell, frame, state, generator)
    key = None if frame.inputs else _key(cell, frame.x, state)
    if key is not None and (again := memo.find(key)) is not None:
        return again(frame.x, state)
    field, checked = cell.describe_run(frame, state)
    runner: Any = choose(field, checked, frame, single=True)
    repeatable = None if key is None else getattr(runner, "repeatable", None)
    if repeatable is not None and (again := repeatable(state, frame)) is not None:
        memo.keep(key, again)
    return runner.run(checked, frame, ONE_STEP, generator)


def _step_of(
    dt: Tensor | float, cell: Any, frame: Clip, state: Any, generator: torch.Generator | None
) -> tuple[Any, Any]:
    field, state = cell.describe_run(frame, state)
    if field.pace is None:
        raise ValueError(f"{type(cell).__name__} has no time step that dt could set")
    u = state.u
    if not isinstance(dt, Tensor):
        dt = u.new_full((), checks.positive("dt", dt, or_zero=True))
    if dt.shape not in ((), (1,), u.shape[:1]):
        raise ValueError(f"dt must be a number or ({len(u)},), got {tuple(dt.shape)}")
    guards.durations(dt)
    frame = frame._replace(timing=Timing(dt=dt.to(u.device).expand(len(u))))
    return choose(field, state, frame, single=True).run(state, frame, ONE_STEP, generator)


def _key(cell: nn.Module, x: Any, state: Any) -> Hashable | None:
    """``None`` unless this is a plain call on the CPU that needs no gradient."""
    if not isinstance(state, tuple) or not checks.is_eager() or observers.is_watched():
        return None
    contents, given = memo.Contents(cell), state if x is None else (x, *state)
    everything: list[Tensor] = [*given, *contents.tensors]
    if not checks.is_eager_cpu(*everything) or contents.hooked:
        return None
    if torch.is_grad_enabled() and any(tensor.requires_grad for tensor in everything):
        return None
    if any(map(Tensor.is_neg, given)):
        return None
    kinds = [(tensor.shape, tensor.stride(), tensor.dtype) for tensor in given]
    return (key := contents.key()) and (key, type(state), x is None, *kinds)
