"""The runner of a field whose way has been chosen."""

from typing import Any

import torch
from torch import Tensor

from torchdnf.core import observers
from torchdnf.core.backends import convolution, full_precision
from torchdnf.core.integrators import State
from torchdnf.engine import chunking
from torchdnf.engine.gpu import autograd
from torchdnf.engine.gpu.model import Model
from torchdnf.engine.gpu.way import Way
from torchdnf.engine.protocol import Clip, Request
from torchdnf.engine.record import recorded

_CHUNK = 2**26  # elements of noise, turns or unrecorded outputs that exist at a time


class FusedRunner:
    def __init__(self, model: Model, way: type[Way]) -> None:
        grid, afferent = model.field.grid, model.equation.kernels.get("afferent")
        with full_precision(grid.device):
            self.model, self.way = model, way(model)
            self._afferent = None if afferent is None else convolution(afferent, grid, "auto")

    def run(
        self, state: State, clip: Clip, request: Request, generator: torch.Generator | None
    ) -> tuple[Any, State]:
        run, size = self._run_at_once, state.u.numel()
        if request.checkpoint and torch.is_grad_enabled():
            return chunking.checkpointed(run, state, clip, request, generator)
        span = clip.length * request.steps
        if self.model.is_random:
            span = max(1, _CHUNK // (size * self.model.equation.pace.substeps))
        elif request.record is not None:
            span = request.steps * max(1, _CHUNK // size)
        return chunking.in_chunks(run, span, state, clip, request, generator)

    def _run_at_once(
        self, state: State, clip: Clip, request: Request, generator: torch.Generator | None
    ) -> tuple[Any, State]:
        field, kind, shape = self.model.field, type(state), state.u.shape
        with full_precision(field.grid.device):
            call = self.model.rollout(state, clip, request, generator, self._afferent)
            shown, last = autograd.run(self.way, *call)
        lead = () if request.last else (len(shown),)
        outputs: Any
        if request.keep == "output":
            outputs = shown.view(*lead, *shape[:2], *field.grid.shape).to(field.dtype)
        elif request.keep == "u":
            outputs = shown.view(*lead, *shape)
        else:
            outputs = kind(*_variables(shown, len(state), (*lead, *shape)))
        state = kind(*_variables(last, len(state), shape))
        if observers.is_watched():
            observers.notify(field.module, clip.frame(-1).x, state)
        return recorded(request, outputs), state


def _variables(array: Tensor, count: int, shape: tuple[int, ...]) -> list[Tensor]:
    if count == 1:
        return [array.view(shape)]
    each = array.shape[3] // count
    return [array.narrow(3, k * each, each).contiguous().view(shape) for k in range(count)]
