"""What all lateral methods have in common: how they are planned, and how a loop calls them.

Going forward a method is ``code(tables, convolution, channel, source, to)``, and overwrites ``to``
with the lateral sum. Going back it is ``code(tables, convolution, channel, adjoint, source, to)``.
That overwrites ``to`` with the adjoint of the source, and adds to the gradient of the taps. The
padding of ``source`` and of ``adjoint`` must be zero.
"""

from collections.abc import Callable, Iterable
from typing import Any, NamedTuple

from torchdnf.engine.cpu.runtime.packing import Array
from torchdnf.engine.cpu.runtime.structs import Code, Ints, Reals

# A kernel's ``core.weights.Weights``, with arrays in place of its tensors.
Taps = Any
# Arrays of a kernel, each with its gradient for every channel.
Gradients = Iterable[tuple[Array, Array]]


class Convolution(NamedTuple):
    """A kernel as one thread uses it. Generated code relies on the order of the first four."""

    code: Code
    tables: Ints
    code_back: Code
    tables_back: Ints
    height: int
    width: int
    stride: int
    size: int
    channels: int  # that have taps of their own
    taps: Reals  # for a method whose tables do not hold them
    channel_taps: int  # from those of one channel to the next
    scratch: Reals
    indices: Ints
    # The gradient of the taps so far: first ``vectors`` whose lanes add up, and then ``numbers``.
    accumulators: Reals
    vectors: int
    numbers: int
    places: Ints  # (vectors + numbers,): the sum that each goes to, if that is not the next
    sums: int  # how many a field hands back


class Method(NamedTuple):
    """A plan for one direction.

    Attributes:
        cost: of one call, in vector multiplications.
        scratch, indices, vectors, numbers: the room that it needs in a ``Convolution``.
        sums, places: as there.
        gradients: from the ``(C, sums)`` numbers that the fields hand back to those of the taps.
    """

    code: Any
    tables: Any
    cost: float
    scratch: int
    indices: int = 0
    vectors: int = 0
    numbers: int = 0
    sums: int = 0
    places: Array | None = None
    gradients: Callable[[Array], Gradients] = lambda _: ()
