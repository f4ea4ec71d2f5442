"""The loop over frames in Python, for whatever takes its steps in torch."""

from typing import Any

import torch

from torchdnf.engine import chunking
from torchdnf.engine.eager import timing
from torchdnf.engine.protocol import Clip, Request, joined
from torchdnf.engine.spec import Stepper


class FrameRunner:
    def __init__(self, model: Stepper) -> None:
        self._model = model

    def run(
        self, state: Any, clip: Clip, request: Request, generator: torch.Generator | None
    ) -> tuple[Any, Any]:
        if clip.timing is None:
            return self._run(state, clip, request, generator)
        outputs, carried = self._run(timing.Carried(state), clip, request, generator)
        return outputs, carried.state

    def _run(
        self, state: Any, clip: Clip, request: Request, generator: torch.Generator | None
    ) -> tuple[Any, Any]:
        if request.checkpoint and torch.is_grad_enabled():
            return chunking.checkpointed(self._run, state, clip, request, generator)
        if clip.timing is None:
            hold = self._model.start(state, generator)
        else:
            hold = timing.carrying(self._model, self._model.start(state.state, generator))
        kept = []
        frames = clip.frames() if clip.length > 1 else [clip.frame(0)]
        for frame in frames:
            output, state = hold(frame, state, request.steps)
            if request.keep != "output":
                output = state if clip.timing is None else state.state
                output = _potential(output) if request.keep == "u" else output
            if not request.last:
                kept.append(output if request.record is None else request.record(output))
        return output if request.last else joined(torch.stack, kept), state


def _potential(state: Any) -> Any:
    if isinstance(state, torch.Tensor):
        return state
    if not hasattr(state, "u"):
        raise TypeError(
            f"to record the potential, a cell's state must be a tensor or have it as .u, got "
            f"{type(state).__name__}"
        )
    return state.u
