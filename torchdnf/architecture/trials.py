"""Running a batch of trials until each has responded."""

from collections.abc import Callable
from typing import Any, NamedTuple

import torch
from torch import Tensor

from torchdnf.architecture.circuit import CLOCK, State
from torchdnf.core.internals import tree_map
from torchdnf.engine.protocol import Clip
from torchdnf.engine.spec import Hold


class Response(NamedTuple):
    """What ``Architecture.run_until`` returns. A trial that never responded has NaN.

    Attributes:
        time: ``(B,)``, on the model's clock.
        place: ``(B, ndim)``, the most active unit at that time.
        state: each trial's own at that time, or at the limit. A run can go on from it.
    """

    time: Tensor
    place: Tensor
    state: State


def until(
    hold: Hold,
    frame: Clip,
    state: State,
    watched: Callable[[State], Tensor],
    has_crossed: Callable[[Tensor], Tensor],
    limit: int,
) -> tuple[Tensor, State]:
    """Which trials have crossed, and the state in which each stopped."""
    waiting = torch.ones_like(state[CLOCK], dtype=torch.bool)
    stopped: Any = None
    for step in range(1, limit + 1):
        _, state = hold(frame, state, 1)
        crossed = has_crossed(watched(state).flatten(1).amax(1)) & waiting
        rows = (crossed if step < limit else waiting).nonzero()[:, 0]
        if len(rows) or stopped is None:
            stopped = tree_map(torch.clone, state) if stopped is None else stopped
            tree_map(lambda kept, now: kept.index_put_((rows,), now[rows]), stopped, state)  # noqa: B023
            if not (waiting := waiting & ~crossed).any():
                break
            if hasattr(hold, "active"):  # the compiled loop can leave the others out
                hold.active = waiting.long()
    return ~waiting, stopped
