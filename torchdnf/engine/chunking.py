"""A long run as several short ones, to bound its memory."""

import itertools
import math
from functools import partial
from typing import Any

import torch
import torch.utils.checkpoint
from torch import Tensor

from torchdnf.core.modules import tensors
from torchdnf.engine.protocol import Clip, Request, Run, joined


def in_chunks(
    run: Run, span: int, state: Any, clip: Clip, request: Request, generator: torch.Generator | None
) -> tuple[Any, Any]:
    """Call ``run`` for at most ``span`` steps at a time."""
    if clip.length * request.steps <= span:
        return run(state, clip, request, generator)
    kept: list[Any] = []
    for piece in clip.split(max(1, span // request.steps)):
        for left in range(request.steps, 0, -span):
            part = request._replace(steps=min(span, left))
            if left > span:  # the frame is not over yet
                part = part._replace(record=None)
            outputs, state = run(state, piece, part, generator)
            if piece.timing is not None:  # the rest of this frame goes on from here
                piece = piece._replace(timing=piece.timing._replace(reset=None))
        if request.last:
            kept.clear()
        kept.append(outputs)
    return kept[0] if request.last else joined(torch.cat, kept), state


def checkpointed(
    run: Run, state: Any, clip: Clip, request: Request, generator: torch.Generator | None
) -> tuple[Any, Any]:
    """Keep for the backward pass only the states between pieces, the root of the steps apart."""
    span = math.isqrt(clip.length * request.steps)
    request = request._replace(checkpoint=False)
    return in_chunks(partial(_recomputed, run), span, state, clip, request, generator)


def _recomputed(
    run: Run, state: Any, clip: Clip, request: Request, generator: torch.Generator | None
) -> tuple[Any, Any]:
    # torch replays its global random stream when it recomputes, but not a generator of ours.
    before = None if generator is None else generator.clone_state()
    runs = itertools.count()

    def piece(*_: Tensor) -> tuple[Any, Any]:
        if before is None or next(runs) == 0:
            return run(state, clip, request, generator)
        return run(state, clip, request, before.clone_state())

    given = (*tensors(clip), *tensors(state))
    return torch.utils.checkpoint.checkpoint(piece, *given, use_reentrant=False)
