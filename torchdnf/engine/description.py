"""How a model describes itself: plain data and functions."""

import math
from collections.abc import Callable, Hashable, Sequence
from typing import Any, NamedTuple

import torch
from torch import Tensor, nn

from torchdnf.core.backends import Lateral, Operator
from torchdnf.core.grid import Grid
from torchdnf.core.integrators import State
from torchdnf.core.rates import Curve
from torchdnf.core.weights import Separable, Weights
from torchdnf.engine.protocol import Clip

UPDATES = ("sync", "async", "blocks", "random")

Bounds = tuple[Any, Any] | None  # two numbers or two tensors
# Holds a frame for some steps: from the frame, the state and the steps to the output and a state.
Hold = Callable[[Clip, Any, int], tuple[Any, Any]]


class Pace(NamedTuple):
    """How far a step goes. For a given ``dt``, the tensors start with its axes.

    Attributes:
        substeps: into how many parts a step is divided.
        sizes: of a part, for each variable, which also has ``time_constants``.
        noise: the deviation of the noise in the drive of a part.
        parts: for each item of the batch, where some take fewer than ``substeps``.
    """

    substeps: int
    sizes: Sequence[Tensor]
    time_constants: Sequence[Tensor]
    noise: Tensor | None = None
    parts: Tensor | None = None

    @property
    def largest_gain(self) -> float:
        return float((self.sizes[0] / self.time_constants[0]).detach().max())


class Coupling(NamedTuple):
    """A kernel from one of a rule's sources into one of its lateral sums.

    In a ``Joint`` rule it is one for each sublayer, from and to consecutive ones, and its profiles
    are ``(C, sublayers, taps)``.
    """

    weights: Weights
    source: int = 0
    target: int = 0


class Joint(NamedTuple):
    """What a rule needs whose units do not act each by itself, and which has its own stages.

    It may take the logarithm of a lateral sum, so the smallest taps matter, and no FFT is used.

    Attributes:
        table: ``(C, *)`` numbers.
        maps: ``(C, count, *space)`` numbers, or none.
        drives: how many sublayers the drive has: 1 for all, or one for each.
        jump: the step in torch. It takes the rule, ``u``, the drive, and a function
            that applies the coupling.
        output: from ``u`` to the output.
    """

    sublayers: int
    table: Tensor
    maps: Tensor | None
    drives: int
    jump: Callable[["Rule", Tensor, Tensor, Callable[[Tensor], Tensor]], Tensor]
    output: Callable[[Tensor], Tensor]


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
    joint: Joint | None = None


class Equation(NamedTuple):
    """A field on one grid.

    Attributes:
        derivative: from the state, the drive and the kernels to each variable's rate of change.
        jump: from the same to the next state, for a model that is no differential equation.
        bounds: for each variable.
        rule: the ``Joint`` rule that it is made from, if any.
        called: from a backend to the operators of the kernels whose hooks need a call, by name.
    """

    kernels: dict[str, Weights]
    pace: Pace
    derivative: Callable[[State, Tensor, Lateral], State] | None = None
    jump: Callable[[State, Tensor, Lateral], State] | None = None
    afferent: Weights | None = None
    integrator: str = "euler"
    bounds: Sequence[Bounds] = (None,)
    rule: Rule | None = None
    called: Callable[[str], dict[str, Operator]] | None = None

    @classmethod
    def of_joint(cls, rule: Rule, pace: Pace) -> "Equation":
        """In torch, the sublayers are the channels of one kernel."""
        joint, ((scale, profiles),) = rule.joint, rule.couplings[0].weights.separable
        kernel = Weights((Separable(scale, tuple(p.flatten(0, 1) for p in profiles)),))
        kernels = math.prod(profiles[0].shape[:2])

        def jump(state: State, drive: Tensor, lateral: Lateral) -> State:
            def spread(rates: Tensor) -> Tensor:
                return lateral(rates.reshape(-1, kernels, *rates.shape[3:])).reshape(rates.shape)

            assert joint is not None
            return type(state)(joint.jump(rule, state.u, drive, spread))

        return cls({"kernel": kernel}, pace, jump=jump, rule=rule)


class Field(NamedTuple):
    """One field. What is dear to compute is a function, which a remembered plan makes needless.

    Attributes:
        module: holds all that ``equation`` and ``rule`` depend on, besides ``variant``. Only its
            values are read.
        dtype: of the outputs.
        drive: from a clip to the input and the bias, which both broadcast against the state, after
            the clip's axis for time. The drive is ``afferent * input + bias + noise``.
        rule: from the equation and its dtype to its rule, if it has one.
        fresh: from a frame and a state to the state that a reset puts in its place.
        shown: from a state to its output.
        pace: from ``(..., B)`` times to their pace. A field that has no ``dt`` has none.
    """

    module: nn.Module
    grid: Grid
    dtype: torch.dtype
    update: str
    backend: str
    drive: Callable[[Clip], tuple[Tensor | None, Tensor]]
    equation: Callable[[Grid], Equation]
    rule: Callable[[Equation, torch.dtype], Rule | None] | None
    fresh: Callable[[Clip, State], State]
    shown: Callable[[State], Tensor]
    pace: Callable[[Tensor], Pace] | None
    variant: Hashable = None

    def pace_of(self, clip: Clip) -> Pace | None:
        """``None`` unless the clip has its own ``dt``."""
        if clip.dt is None or self.pace is None:
            return None
        return self.pace(clip.dt.to(self.grid.dtype))


class Stepper(NamedTuple):
    """A model that takes its own steps. ``start(state, generator)`` begins a run.

    ``fresh`` and ``shown`` are as for a ``Field``. A module of the user's has neither.
    """

    start: Callable[[Any, torch.Generator | None], Hold]
    fresh: Callable[[Clip, Any], Any] | None = None
    shown: Callable[[Any], Any] | None = None
