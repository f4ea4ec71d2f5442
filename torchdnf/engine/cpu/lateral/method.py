"""What all lateral methods have in common: how they are planned, and how a loop calls them.

Going forward a method is ``code(tables, convolution, channel, source, to)``, and overwrites ``to``
with the lateral sum. Going back it is ``code(tables, convolution, channel, adjoint, source, to)``.
That overwrites ``to`` with the adjoint of the source, and adds to the gradient of the taps. The
padding of ``source`` and of ``adjoint`` must be zero.
"""

from array import array
from collections.abc import Iterable
from typing import NamedTuple, Protocol

from torchdnf.engine.cpu.runtime.layout import Geometry
from torchdnf.engine.cpu.runtime.packing import Array, Packed
from torchdnf.engine.cpu.runtime.simd import VECTOR_BYTES
from torchdnf.engine.cpu.runtime.structs import Code, Ints, Reals

# Arrays of a kernel, each with its gradient for every channel.
Gradients = Iterable[tuple[Array, Array]]
# The first offset, and the one after the last.
Window = tuple[int, int]


class Outer(NamedTuple):
    """A ``core.weights.Separable`` term, as arrays."""

    scale: Array
    profiles: tuple[Array, ...]
    is_bell: bool = False


class Taps(NamedTuple):
    """A kernel's terms with taps, as arrays."""

    separable: tuple[Outer, ...]
    dense: tuple[Array, ...]


class Prices(NamedTuple):
    """What the methods pay for one vector of results. The unit is about one clock cycle.

    Attributes:
        product: for a tap of a matrix, which multiplies a vector by one number.
        aligned, unaligned: for a tap that reads whole vectors, and one that reads across them.
        aligned_pair, unaligned_pair: for two such taps with one weight.
        pair_back: how many times as much a pair costs if it also finds its weight's gradient.
        frame: for a copy with a margin.
        butterfly: for one unit of the cost that ``spectra`` counts.
    """

    product: float
    aligned: float
    unaligned: float
    aligned_pair: float
    unaligned_pair: float
    pair_back: float
    frame: float
    butterfly: float


# By the bytes of a vector, as measured with AVX2 and with AVX-512. A wide vector is dear to load,
# so a matrix's taps, which load one number, are cheaper beside it.
_PRICES = Prices(
    product=1.3,
    aligned=1.1,
    unaligned=1.5,
    aligned_pair=2.2,
    unaligned_pair=3.0,
    pair_back=1.4,
    frame=6.0,
    butterfly=1.6,
)
PRICES = {32: _PRICES, 64: _PRICES._replace(product=1.1)}[VECTOR_BYTES]


class Extent(NamedTuple):
    """All that the cost of a term depends on. The separable terms come before the dense ones.

    Attributes:
        lengths: how many taps it has along each axis.
        windows: the offsets among those that matter.
        repeats: how many sets of taps it has, for as many consecutive planes. A filter has several.
    """

    is_dense: bool
    is_bell: bool
    lengths: tuple[int, ...]
    windows: tuple[Window, ...]
    repeats: int = 1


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
    taps_back: Reals
    channel_taps_back: int
    vectors: int
    numbers: int
    places: Ints  # (vectors + numbers,): the sum that each goes to, if that is not the next
    sums: int  # how many a field hands back

    # These are the thread's own. All threads share the members above.
    scratch: Reals = None
    indices: Ints = None
    # The gradient of the taps so far: first ``vectors`` whose lanes add up, and then ``numbers``.
    accumulators: Reals = None


SHARED = Convolution._fields.index("scratch")


class Needs(NamedTuple):
    """The room that a kernel takes in a thread's workspace, as in a ``Convolution``."""

    scratch: int
    indices: int
    vectors: int
    numbers: int


class Method(NamedTuple):
    """A plan for one direction, compiled.

    Attributes:
        scratch, indices, vectors, numbers: the room that it needs in a ``Convolution``.
        places: as there.
        table: the ``(channels, *)`` taps that its ``Convolution`` points to, if any.
    """

    code: int
    tables: Packed
    scratch: int
    indices: int = 0
    vectors: int = 0
    numbers: int = 0
    places: "array[int] | None" = None
    table: Array | None = None


class Planner(Protocol):
    """One way to apply a kernel, whatever its source holds.

    Attributes:
        sums: how many numbers a field hands back for the gradient of the taps.
    """

    sums: int

    def __init__(
        self, weights: Taps, extents: tuple[Extent, ...], geometry: Geometry, channels: int
    ) -> None: ...

    @staticmethod
    def costs(extents: tuple[Extent, ...], geometry: Geometry) -> tuple[float, float] | None:
        """Of one call forward and of one backward. ``None`` if it cannot apply such terms."""

    def method(self, backward: bool) -> Method: ...

    def gradients(self, sums: Array) -> Gradients:
        """From the ``(C, sums)`` numbers that the fields hand back."""
