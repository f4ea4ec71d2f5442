"""The runner of a folded field: in one launch of Triton, or else in few of torch."""

import math
from typing import Any

import torch
from torch import Tensor

from torchdnf.core import backends, observers
from torchdnf.core.backends import full_precision
from torchdnf.core.integrators import State
from torchdnf.engine import pieces
from torchdnf.engine.description import Field
from torchdnf.engine.gpu import amari, node, normalized
from torchdnf.engine.gpu.loop import Course, Unsuited, in_torch
from torchdnf.engine.protocol import Clip, Request, Timing

_RULES = {"amari": amari, "normalized": normalized}
_MOST_TERMS = 16
# Elements of the state over time that exist at once, where no gradient needs them.
_CHUNK = 2**26


def fused_runner(field: Field, clip: Clip, hooked: bool) -> "FusedRunner | None":
    """``None`` where the plain steps must do. If Triton was asked for, that is an error."""
    try:
        return FusedRunner(field, clip, hooked)
    except Unsuited as reason:
        if field.backend != "triton":
            return None
        raise ValueError(
            f'backend="triton" cannot run this {type(field.module).__name__}: {reason}. '
            f'"auto" takes Triton wherever it can'
        ) from None


class FusedRunner:
    noisy, cleared = False, False

    def __init__(self, field: Field, clip: Clip, hooked: bool) -> None:
        grid = field.grid
        for unsuited, why in (
            (field.update != "sync", f'its update is "{field.update}"'),
            (grid.ndim > 2, "it has three axes"),
            (clip.dt is not None, "it was given a dt for each frame"),
            (hooked, "one of its parts has a hook"),
        ):
            if unsuited:
                raise Unsuited(why)
        with full_precision(grid.device):
            self.equation = equation = field.equation(grid)
            rule = None if field.rule is None else field.rule(equation, grid.dtype)
            if rule is None or rule.name not in _RULES:
                raise Unsuited("there is no kernel for its equation, or for its rate")
            weights = equation.kernels["kernel"]
            terms = len(weights.separable) + sum(math.prod(t.shape[1:-1]) for t in weights.dense)
            reason = node.obstacle(grid, field.backend == "triton")
            reason = "its kernel has too many rows of taps" if terms > _MOST_TERMS else reason
            # Without Triton the matrices must also be the best way to the lateral sum.
            suits = rule.joint or not weights.support or backends.choose(weights, grid) != "fft"
            if reason and (field.backend == "triton" or not suits):
                raise Unsuited(reason)
            self.field, self.launches = field, reason is None
            self.folded = _RULES[rule.name].folded(equation, rule, grid)

    @property
    def largest_gain(self) -> float:
        return self.equation.pace.largest_gain

    def run(
        self, state: State, clip: Clip, request: Request, generator: torch.Generator | None
    ) -> tuple[Any, State]:
        if request.checkpoint and torch.is_grad_enabled():
            return pieces.checkpointed(self._run_at_once, state, clip, request, generator)
        span = request.steps * max(1, _CHUNK // state.u.numel())
        return pieces.in_pieces(self._run_at_once, span, state, clip, request, generator)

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
            fused = self.launches and node.works(_RULES[folded.name], course)
            v = (node.in_triton if fused else in_torch)(
                course, start, drive, fresh, *folded.numbers
            )
            outputs = folded.outward(v) if request.potentials else folded.output(v).to(field.dtype)
            state = type(state)(folded.outward(v[-1].clone()))
        if observers.is_watched():
            observers.notify(field.module, clip.frame(-1).x, state)
        return outputs[0] if request.last else request.recorded(outputs), state


def _over_time(drive: Tensor, u: Tensor) -> Tensor:
    """``(frames or 1, *u.shape)``, as a view."""
    drive = drive[(None,) * (1 + u.ndim - drive.ndim)]
    return drive.expand(len(drive), *u.shape)
