"""How a model describes itself: plain data and functions."""

from collections.abc import Callable, Sequence
from typing import Any, NamedTuple

import torch
from torch import Tensor, nn

from torchdnf.core.backends import Lateral
from torchdnf.core.grid import Grid
from torchdnf.core.integrators import State
from torchdnf.core.rates import Curve
from torchdnf.core.weights import Weights
from torchdnf.engine.protocol import Clip

UPDATES = ("sync", "async", "blocks", "random")

Bounds = tuple[Any, Any] | None  # two numbers or two tensors
# Holds a frame for some steps: from the frame, the state and the steps to the output and a state.
Hold = Callable[[Clip, Any, int], tuple[Any, Any]]


class Equation(NamedTuple):
    """A field on one grid.

    Attributes:
        derivative: from the state, the drive and the kernels to each variable's rate of change.
        jump: from the same to the next state, for a model that is no differential equation.
        output: from the state to what the field puts out.
        substeps: into how many parts a step is divided.
        sizes: of a part, for each variable, which also has ``time_constants`` and ``bounds``.
        noise: the deviation of the noise in the drive of a part.
    """

    kernels: dict[str, Weights]
    afferent: Weights | None
    derivative: Callable[[State, Tensor, Lateral], State]
    jump: Callable[[State, Tensor, Lateral], State] | None
    output: Callable[[State], Tensor]
    integrator: str
    substeps: int
    sizes: Sequence[Tensor]
    time_constants: Sequence[Tensor]
    bounds: Sequence[Bounds]
    noise: Tensor | None


class Coupling(NamedTuple):
    """A kernel from one of a rule's sources into one of its lateral sums."""

    weights: Weights
    source: int = 0
    target: int = 0


class Rule(NamedTuple):
    """The same equation for a fused loop, as a name and numbers.

    Attributes:
        name: of a module in ``engine.cpu.rules``.
        curves: the rate of each source. The first source is also the output.
        constants: the rule's own numbers, shared or per channel.
        mix: for a field with sublayers, the ``(sources, sublayers)`` weights that sum one curve.
    """

    name: str
    curves: Sequence[Curve]
    couplings: Sequence[Coupling]
    constants: Sequence[Tensor | float] = ()
    mix: Tensor | None = None


class Field(NamedTuple):
    """One field. What is dear to compute is a function, which a remembered plan makes needless.

    Attributes:
        module: holds all that ``equation`` and ``rule`` depend on. Only its values are read.
        dtype: of the outputs.
        drive: from a clip to the input and the bias, which both broadcast against the state, after
            the clip's axis for time. The drive is ``afferent * input + bias + noise``.
        rule: from the equation's kernels and their dtype to its rule, if it has one.
    """

    module: nn.Module
    grid: Grid
    dtype: torch.dtype
    update: str
    backend: str
    drive: Callable[[Clip], tuple[Tensor | None, Tensor]]
    equation: Callable[[Grid], Equation]
    rule: Callable[[dict[str, Weights], torch.dtype], Rule | None] | None


class Stepper(NamedTuple):
    """A model that takes its own steps. ``start(state, generator)`` begins a run."""

    start: Callable[[Any, torch.Generator | None], Hold]
