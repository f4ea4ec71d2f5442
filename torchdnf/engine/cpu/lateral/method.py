"""What a lateral method hands to the plan."""

from collections.abc import Callable, Iterable, Sequence
from typing import Any, NamedTuple

from torchdnf.engine.cpu.packing import Array

# Each is a ``description.Coupling`` with arrays in place of its tensors.
Couplings = Sequence[Any]
# Arrays of a rule, each with its gradient for every channel.
Gradients = Iterable[tuple[Array, Array]]


class Method(NamedTuple):
    """``stage(kernels, model, work, channel)`` adds to the sums, or to the sources' adjoint."""

    stage: Callable[..., None]
    kernels: Any
    cost: float  # of one call, in vector multiplications
    scratch: int
    indices: int = 0

    # A backward method also tallies, and turns its tallies into the gradients of the taps.
    tallies: int = 0
    plain_tallies: int = 0
    gradients: Callable[[Array], Gradients] = lambda _: ()
