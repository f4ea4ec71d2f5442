"""The loop over frames in Python, for whatever takes its steps in torch."""

from collections.abc import Callable
from typing import Any

import torch

from torchdnf.engine import pieces
from torchdnf.engine.description import Hold
from torchdnf.engine.protocol import Clip, Request, joined


class FrameRunner:
    def __init__(self, start: Callable[[Any, torch.Generator | None], Hold]) -> None:
        self._start = start

    def run(
        self, state: Any, clip: Clip, request: Request, generator: torch.Generator | None
    ) -> tuple[Any, Any]:
        if request.checkpoint and torch.is_grad_enabled():
            return pieces.checkpointed(self.run, state, clip, request, generator)
        hold, kept = self._start(state, generator), []
        for frame in clip.frames() if clip.length > 1 else [clip.frame(0)]:
            output, state = hold(frame, state, request.steps)
            output = state.u if request.potentials else output
            if not request.last:
                kept.append(output if request.record is None else request.record(output))
        return output if request.last else joined(torch.stack, kept), state
