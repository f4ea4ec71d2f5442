"""A fused rollout once more in torch, from the node's own inputs, for second derivatives.

The model's ``derivative`` will not do here: it reads the module, whose parameters may be others by
the time of the backward pass.
"""

from collections import namedtuple
from typing import Any

import torch
from torch import Tensor

from torchdnf.core.backends import Lateral, full_precision
from torchdnf.core.grid import Grid
from torchdnf.core.integrators import State
from torchdnf.engine.cpu.jobs import Arguments, Course
from torchdnf.engine.cpu.plan import Fused, rule_named
from torchdnf.engine.description import Equation
from torchdnf.engine.steps import Steps

_STATES: Any = {1: namedtuple("One", "u"), 2: namedtuple("Two", "u v")}


def replay(
    course: Course, fused: Fused, given: Arguments, generator: torch.Generator | None
) -> tuple[Tensor, ...]:
    """What ``jobs.run_forward`` returns."""
    state, outputs = _STATES[len(given.state)](*given.state), []
    u, equation = state.u, _equation(fused, course.noise)
    timed = [t is not None and t.ndim > u.ndim for t in given[:2]]
    drives: list[Any] = [
        t.expand(course.frames, *t.shape[1:]).unbind() if has_time else [t] * course.frames  # type: ignore
        for t, has_time in zip(given[:2], timed, strict=True)
    ]
    with full_precision(u.device):
        steps = Steps(equation, Grid(*course.plan.geometry[:2], u.dtype, u.device), "sync", "auto")
        for x, bias in zip(*drives, strict=True):
            state = steps.take(state, x, bias, course.hold, generator)
            outputs.append(state.u if course.potentials else equation.output(state))
    return outputs[-1] if course.last else torch.stack(outputs), *state


def _equation(fused: Fused, noise: Tensor | None) -> Equation:
    rule = fused.rule
    unit_rule = rule_named(rule.name).derivative.py_func

    def sources(u: Tensor) -> Any:
        if rule.mix is None:
            return [curve.apply(u) for curve in rule.curves]
        return torch.einsum("sl,bcl...->sbc...", rule.mix.to(u.dtype), rule.curves[0].apply(u))

    def derivative(state: State, drive: Tensor, lateral: Lateral) -> State:
        rates = sources(state.u)
        total: Any = sum(lateral(rates[c.source], str(i)) for i, c in enumerate(rule.couplings))
        total = total if rule.mix is None else total[:, :, None]
        return unit_rule(rule.constants, state.u, state[-1], drive, total, None)[: len(state)]

    return Equation(
        kernels={str(index): coupling.weights for index, coupling in enumerate(rule.couplings)},
        afferent=fused.afferent,
        derivative=derivative,
        jump=None,
        output=lambda state: sources(state.u)[0],
        integrator="rk4" if fused.rk4 else "euler",
        substeps=1,
        sizes=fused.gains,
        time_constants=(),
        bounds=fused.bounds,
        noise=noise,
    )
