"""A fused rollout once more in torch, from the node's own inputs, for second derivatives.

The model's ``derivative`` will not do here: it reads the module, whose parameters may be others by
the time of the backward pass.
"""

from collections import namedtuple
from collections.abc import Callable
from typing import Any

import torch
from torch import Tensor

from torchdnf.core.backends import Lateral, full_precision
from torchdnf.core.grid import Grid
from torchdnf.core.integrators import State
from torchdnf.engine.cpu.jobs import Arguments, Course
from torchdnf.engine.cpu.plan import Fused, rule_named
from torchdnf.engine.description import Equation, Pace
from torchdnf.engine.steps import Steps
from torchdnf.engine.timing import select

_STATES: Any = {1: namedtuple("One", "u"), 2: namedtuple("Two", "u v")}


def replay(
    course: Course, fused: Fused, given: Arguments, generator: torch.Generator | None
) -> tuple[Tensor, ...]:
    """What ``jobs.run_forward`` returns."""
    kind, outputs = _STATES[len(given.state)], []
    state, (equation, output) = kind(*given.state), _equation(fused)
    u, grid = state.u, Grid(*course.plan.geometry[:2], state.u.dtype, state.u.device)
    drives: list[Any] = [
        t.expand(course.frames, *t.shape[1:]).unbind()
        if t is not None and t.ndim > u.ndim
        else [t] * course.frames
        for t in (given.x, given.bias, course.noise)
    ]
    with full_precision(u.device):
        steps = Steps(equation, grid, "sync", "auto")
        for frame, (x, bias, noise) in enumerate(zip(*drives, strict=True)):
            if course.resets is not None:
                state = select(course.resets[frame] > 0, kind(*given.fresh), state)
            pace = Pace(
                course.drawn[frame] if course.drawn else course.hold,
                fused.gains if given.gains is None else _unpacked(given.gains[frame], u, grid),
                (),
                noise,
                None if course.counts is None else course.counts[frame],
            )
            state = steps.take(state, x, bias, 1, pace, generator)
            outputs.append(state.u if course.potentials else output(state.u))
    return outputs[-1] if course.last else torch.stack(outputs), *state


def _unpacked(gains: Tensor, u: Tensor, grid: Grid) -> list[Tensor]:
    space = grid.shape if gains.shape[3] > 1 else [1] * grid.ndim
    shape = (*u.shape[:2], *[1] * (u.ndim - 2 - grid.ndim), *space)
    return [gain.reshape(shape) for gain in gains.unbind(2)]


def _equation(fused: Fused) -> tuple[Equation, Callable[[Tensor], Tensor]]:
    """And the function from ``u`` to the output."""
    rule, pace = fused.rule, Pace(1, fused.gains, ())
    if rule.joint is not None:
        return Equation.of_joint(rule, pace), rule.joint.output

    def sources(u: Tensor) -> Any:
        if rule.mix is None:
            return [curve.apply(u) for curve in rule.curves]
        return torch.einsum("sl,bcl...->sbc...", rule.mix.to(u.dtype), rule.curves[0].apply(u))

    def derivative(state: State, drive: Tensor, lateral: Lateral) -> State:
        rates, unit_rule = sources(state.u), rule_named(rule.name).derivative.py_func
        total: Any = sum(lateral(rates[c.source], str(i)) for i, c in enumerate(rule.couplings))
        total = total if rule.mix is None else total[:, :, None]
        return unit_rule(rule.constants, state.u, state[-1], drive, total, None)[: len(state)]

    equation = Equation(
        kernels={str(index): coupling.weights for index, coupling in enumerate(rule.couplings)},
        pace=pace,
        derivative=derivative,
        afferent=fused.afferent,
        integrator="rk4" if fused.rk4 else "euler",
        bounds=fused.bounds,
    )
    return equation, lambda u: sources(u)[0]
