"""The runner of a folded field: in one launch of Triton, or else in few of torch."""

import math
from typing import Any

import torch
from torch import Tensor

from torchdnf.core import backends, observers
from torchdnf.core.backends import full_precision
from torchdnf.core.integrators import State
from torchdnf.engine import chunking
from torchdnf.engine.cache import Cache
from torchdnf.engine.codegen.patterns import as_amari
from torchdnf.engine.codegen.trace import checked_trace
from torchdnf.engine.gpu import amari, autograd, normalized
from torchdnf.engine.gpu.loop import Course, in_torch
from torchdnf.engine.protocol import Clip, Request, Timing, Unsupported
from torchdnf.engine.spec import Field

_RULES = {"amari": amari, "normalized": normalized}
_MOST_TERMS = 16
# Elements of the state over time that exist at once, where no gradient needs them.
_CHUNK = 2**26


class FusedRunner:
    """It raises ``Unsupported`` where the plain steps must do."""

    noisy, is_healthy = False, False

    def __init__(self, field: Field, state: State, clip: Clip, cache: Cache) -> None:
        grid = field.grid
        for unsuited, why in (
            (field.update != "sync", f'its update is "{field.update}"'),
            (grid.ndim > 2, "it has three axes"),
            (clip.dt is not None, "it was given a dt for each frame"),
            (cache.has_hooked_part(), "one of its parts has a hook"),
        ):
            if unsuited:
                raise Unsupported(why)
        with full_precision(grid.device):
            self.equation = equation = field.whole_equation()
            model: Any = equation.filter or as_amari(checked_trace(field, equation, state, cache))
            if model is None:
                raise Unsupported("there is no kernel for its equation, or for its rate")
            weights = equation.kernels["kernel"]
            terms = len(weights.separable) + sum(math.prod(t.shape[1:-1]) for t in weights.dense)
            reason = autograd.obstacle(grid, field.backend == "triton")
            reason = "its kernel has too many rows of taps" if terms > _MOST_TERMS else reason
            # Without Triton the matrices must also be the best way to the lateral sum.
            suits = (
                equation.filter or not weights.support or backends.choose(weights, grid) != "fft"
            )
            if reason and (field.backend == "triton" or not suits):
                raise Unsupported(reason)
            self.field, self.launches = field, reason is None
            self.folded = (normalized if equation.filter else amari).folded(equation, model, grid)
        self.explanation = (
            f"fused steps in torch, because {reason}" if reason else "one Triton kernel"
        )

    @property
    def largest_gain(self) -> float:
        return self.equation.pace.gains()[1]

    def run(
        self, state: State, clip: Clip, request: Request, generator: torch.Generator | None
    ) -> tuple[Any, State]:
        if request.checkpoint and torch.is_grad_enabled():
            return chunking.checkpointed(self._run_at_once, state, clip, request, generator)
        span = request.steps * max(1, _CHUNK // state.u.numel())
        return chunking.in_chunks(self._run_at_once, span, state, clip, request, generator)

    def _run_at_once(self, state: State, clip: Clip, request: Request, _: Any) -> tuple[Any, State]:
        field, folded, u = self.field, self.folded, state.u
        mask, reset = (
            t if t is None else t.expand(clip.length, len(u)) for t in (clip.timing or Timing())[:2]
        )
        course = Course(
            folded.name, folded.stepper, folded.settings, field.grid,
            clip.length, request.steps, request.last, mask, reset,
        )  # fmt: skip
        with full_precision(u.device):
            start = fresh = folded.inward(u)
            if reset is not None:
                fresh = folded.inward(field.fresh(clip.frame(0), state).u.to(u.dtype)).expand_as(u)
            drive = _over_time(folded.drive(*field.drive(clip)), u)
            fused = self.launches and autograd.works(_RULES[folded.name], course)
            v = (autograd.in_triton if fused else in_torch)(
                course, start, drive, fresh, *folded.numbers
            )
            shown = v[0] if request.last else v
            if request.keep == "output":
                outputs = folded.output(shown).to(field.dtype)
            else:
                outputs = folded.outward(shown)
                outputs = type(state)(outputs) if request.keep == "state" else outputs
            state = type(state)(folded.outward(v[-1].clone()))
        if observers.is_watched():
            observers.notify(field.module, clip.frame(-1).x, state)
        return request.recorded(outputs), state


def _over_time(drive: Tensor, u: Tensor) -> Tensor:
    """``(frames or 1, *u.shape)``, as a view."""
    drive = drive[(None,) * (1 + u.ndim - drive.ndim)]
    return drive.expand(len(drive), *u.shape)
