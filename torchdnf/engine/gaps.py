"""Takes a filter across a long ``dt`` in frames of about the usual length, which have no evidence.

In one long step a target would keep its velocity throughout, and could leap over an edge.
"""

from typing import Any

import torch
from torch import Tensor

from torchdnf.core import checks
from torchdnf.core.internals import tree_map_only
from torchdnf.engine.protocol import Clip, Request, Runner, Timing
from torchdnf.engine.record import recorded

_LONGEST_STEP = 4.0
_MOST_PARTS = 1000  # after which little is left of a belief, so they may as well be longer


class InParts:
    """A runner that divides the long frames, and leaves the rest to another."""

    def __init__(self, runner: Runner) -> None:
        self._runner = runner

    def run(
        self, state: Any, clip: Clip, request: Request, generator: torch.Generator | None
    ) -> tuple[Any, Any]:
        if not has_gaps(clip):
            return self._runner.run(state, clip, request, generator)
        clip, ends = divided(clip, request.steps)
        plain = request._replace(steps=1, record=None)
        outputs, state = self._runner.run(state, clip, plain, generator)
        if not request.last:
            outputs = tree_map_only(Tensor, lambda frames: frames[ends], outputs)
        return recorded(request, outputs), state


def has_gaps(clip: Clip) -> bool:
    """A traced call cannot tell."""
    return (
        clip.dt is not None and checks.is_eager(clip.dt) and bool((clip.dt > _LONGEST_STEP).any())
    )


def divided(clip: Clip, steps: int = 1) -> tuple[Clip, Tensor]:
    """A clip with one step for each frame, and the place in it where each given frame ends."""
    if not clip.timed:
        clip = clip.map(lambda t: t.expand(clip.length, *t.shape))
    mask, reset, dt = clip.timing or Timing()
    assert dt is not None
    dt = dt if dt.is_floating_point() else dt.double()
    parts = torch.where(dt > _LONGEST_STEP, dt.detach().round().clamp(max=_MOST_PARTS), 1).long()
    longest = parts.amax(1)
    ends = (steps * longest).cumsum(0) - 1
    frames = torch.repeat_interleave(steps * longest)
    left = ends[frames] - torch.arange(len(frames), device=dt.device)  # in the given frame
    later = (left % longest[frames])[:, None]  # in its step
    is_taken = later < parts[frames]
    is_first = (left == steps * longest[frames] - 1)[:, None]
    timing = Timing(
        mask=is_taken if mask is None else is_taken & mask[frames],
        reset=None if reset is None else is_first & reset[frames],
        dt=(dt / parts)[frames],
    )
    x = clip.x
    if x is not None:
        x = torch.where((later == 0).view(-1, *[1] * (x.ndim - 1)), x[frames], 0)
    inputs = {name: values[frames] for name, values in clip.inputs.items()}
    return Clip(x, inputs, len(frames), True, timing), ends
