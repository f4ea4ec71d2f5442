"""How a cell describes its equation to the compiled loops."""

from collections.abc import Sequence
from typing import NamedTuple

from torch import Tensor, nn

from torchdnf.core.weights import Weights


class Coupling(NamedTuple):
    """A kernel from one of a program's sources into one of its lateral sums."""

    weights: Weights
    source: int = 0
    target: int = 0


class Program(NamedTuple):
    """A model as sources, kernels and a rule.

    Attributes:
        equation: the name of a unit's rule in ``_compiled.equations``.
        sources: the rates that are convolved. The first is also the output.
        couplings: the kernels.
        constants: the rule's own parameters, shared or per channel.
        mix: for a field with sublayers, the ``(sources, sublayers)`` weights that sum them.
    """

    equation: str
    sources: Sequence[nn.Module]
    couplings: Sequence[Coupling]
    constants: Sequence[Tensor] = ()
    mix: Tensor | None = None
