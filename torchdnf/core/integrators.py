"""One time step of ``d state / dt = derivative(state)``, for a NamedTuple of tensors.

The compiled loops get their integrators from here too, by passing the nodes of a graph as tensors.
"""

from collections.abc import Callable, Sequence
from typing import Any

import torch
from torch import Tensor

State = Any  # a NamedTuple of tensors, of the cell's own type
Derivative = Callable[[State], State]


def euler(derivative: Derivative, state: State, steps: Sequence[Any]) -> State:
    """First order."""
    return _moved(state, derivative(state), steps)


def rk4(derivative: Derivative, state: State, steps: Sequence[Any]) -> State:
    """Fourth order."""
    halves = [step / 2 for step in steps]
    k1 = derivative(state)
    k2 = derivative(_moved(state, k1, halves))
    k3 = derivative(_moved(state, k2, halves))
    k4 = derivative(_moved(state, k3, steps))
    total = [_plus_twice(a + d, b + c) for a, b, c, d in zip(k1, k2, k3, k4, strict=True)]
    return _moved(state, total, [step / 6 for step in steps])


def step_sizes(integrator: str, dt: Tensor, time_constants: Sequence[Tensor]) -> list[Tensor]:
    """The step for each variable.

    The exponential integrator is Euler's with the step shortened so that the leak is exact.
    """
    if integrator == "exponential":
        return [-tau * torch.expm1(-dt / tau) for tau in time_constants]
    return [dt for _ in time_constants]


def _moved(state: State, slopes: Sequence[Tensor], steps: Sequence[Tensor]) -> State:
    return type(state)(*[_add_product(*term) for term in zip(state, slopes, steps, strict=True)])


INTEGRATORS = {"euler": euler, "exponential": euler, "rk4": rk4}


def _plus_twice(first: Tensor, second: Tensor) -> Tensor:
    return torch.add(first, second, alpha=2) if isinstance(first, Tensor) else first + 2 * second


def _add_product(start: Tensor, first: Tensor, second: Tensor) -> Tensor:
    # torch 2.6 cannot take addcmul to ONNX with a free axis.
    if not isinstance(start, Tensor) or torch.compiler.is_compiling():
        return start + first * second
    return torch.addcmul(start, first, second)
