"""Running a batch of trials until each has responded."""

import math
from collections.abc import Callable
from typing import Any, NamedTuple

import torch
from torch import Tensor

from torchdnf.architecture.circuit import CLOCK, State
from torchdnf.core.internals import tree_map
from torchdnf.engine.protocol import Clip, Request
from torchdnf.engine.spec import Stepper
from torchdnf.fields.state import exportable


@exportable
class Response(NamedTuple):
    """What ``Architecture.run_until`` returns. A trial that never responded has NaN.

    Attributes:
        time: ``(B,)``, on the model's clock. With several channels it is ``(B, C)``.
        place: ``(B, ndim)`` or ``(B, C, ndim)``, the most active unit at that time.
        state: each trial's own at that time, or at the limit. A run can go on from it. With several
            channels, it is the state when the last of them responded.
    """

    time: Tensor
    place: Tensor
    state: State


class Progress(NamedTuple):
    """How far a batch of trials has come. ``steps`` and ``unit`` are ``(B, C)``.

    Attributes:
        stopped: for each trial that has ended, its state then.
        steps: on the clock at the crossing, or NaN until then.
        unit: the most active one at the crossing.
    """

    state: State
    stopped: State
    steps: Tensor
    unit: Tensor


class ThresholdWatch(NamedTuple):
    """Waits until the highest of some ``(B, C, *space)`` rates passes a threshold."""

    model: Stepper
    rates: Callable[[State], Tensor]
    threshold: float
    falling: bool
    interpolate: bool

    def begin(self, state: State) -> Progress:
        steps = torch.full_like(self.rates(state).flatten(2)[..., 0], math.nan)
        stopped = tree_map(torch.clone, state)
        return Progress(state, stopped, steps, torch.zeros_like(steps, dtype=torch.int64))

    def run(
        self, progress: Progress, frame: Clip, request: Request, generator: torch.Generator | None
    ) -> tuple[None, Progress]:
        state, stopped, steps, unit = progress
        if not (waiting := steps.isnan()).any():
            return None, progress
        hold = self.model.start(state, generator)
        before = self.rates(state).flatten(2).amax(2)
        for _ in range(request.steps):
            _, state = hold(frame, state, 1)
            rates = self.rates(state).flatten(2)
            level = rates.amax(2)
            if (crossed := self._is_past(level) & waiting).any():
                now = state[CLOCK][:, None] - self._time_since(before, level, crossed)
                steps = now.where(crossed, steps)
                unit = rates.argmax(2).where(crossed, unit)
                waiting = waiting & ~crossed
                stopped = with_trials(stopped, state, crossed.any(1) & ~waiting.any(1))
                if not waiting.any():
                    break
                if hasattr(hold, "active"):  # the compiled loop can leave the others out
                    hold.active = waiting.any(1).long()
            before = level
        return None, Progress(state, stopped, steps, unit)

    def _is_past(self, level: Tensor) -> Tensor:
        return level < self.threshold if self.falling else level > self.threshold

    def _time_since(self, before: Tensor, level: Tensor, crossed: Tensor) -> Tensor:
        """The share of the last step that came after the crossing."""
        if not self.interpolate:
            return torch.zeros_like(level)
        is_new = crossed & ~self._is_past(before)
        return ((level - self.threshold) / (level - before).where(is_new, 1)).where(is_new, 1)


def with_trials(kept: State, state: State, chosen: Tensor) -> Any:
    """``kept``, with the chosen trials of ``state``. Without gradients it is changed in place."""
    put = Tensor.index_put if torch.is_grad_enabled() else Tensor.index_put_
    rows = chosen.nonzero()[:, 0]
    return tree_map(lambda old, now: put(old, (rows,), now[rows].to(old.dtype)), kept, state)
