"""What the loops know of a field, and the memory that they work in.

A state is a list of *layers*: the sublayers of its first variable, then those of its second, and so
on. Each layer is a plane, as ``runtime.layout`` describes. The *adjoint* of something is the
gradient of the loss with respect to it.
"""

import functools
from array import array
from typing import NamedTuple

import numpy as np

from torchdnf.engine.codegen.emit_llvm import ROWS
from torchdnf.engine.cpu.lateral.method import SHARED, Convolution, Needs
from torchdnf.engine.cpu.runtime.layout import Geometry, padded
from torchdnf.engine.cpu.runtime.packing import address_of, aligned
from torchdnf.engine.cpu.runtime.structs import Code, Ints, Reals

NUMBERS, PLANES, NUMBERS_ADJOINT, PLANES_ADJOINT = range(len(ROWS))


class Model(NamedTuple):
    """What all threads share. A stage is called as ``stage(model, work, channel)``."""

    height: int
    width: int
    stride: int
    size: int
    used: int  # of a plane, by its rows
    inside: Reals  # a plane that is 1 at the units and 0 in the padding
    sublayers: int
    layers: int
    drives: int  # the planes of the drive: one for each sublayer, or one for all
    clamped: bool
    bounds: Reals  # (layers, 2)

    gather: Code  # from the state to the output, and to what the next step starts with
    step: Code  # moves the state, after ``gather``. It leaves the clamp to the loop.
    afferent: Code = None  # from the input to the drive

    # For asynchronous steps, whose ``step`` is ``asynchronous.step``.
    prepare: Code = None  # computes the sources of the lateral sums, and the reductions
    move_unit: Ints = None  # (sublayers,): the stages that move one unit
    laterals: int = 0
    sources: Ints = None  # (laterals,): the buffer of each one's source

    # For the backward pass. The first two start from the state alone, with no ``gather``.
    step_back: Code = None  # from the adjoints of a step's result and of the state's output
    output_back: Code = None  # the same for a state from which no step was taken
    afferent_back: Code = None
    reads_drive: bool = False  # whether ``step_back`` does
    reads_after: bool = False
    kernels: int = 0


class Work(NamedTuple):
    """One thread's memory, in planes unless it says otherwise."""

    convolutions: list[Convolution]
    rows: list[Reals]  # the current row of each of the tables in ``ROWS``
    order: Ints  # (1 + units,): the seed of an asynchronous step, and its order
    state: Reals
    drive: Reals  # the input after the afferent kernel, plus noise. The bias is an operand.
    output: Reals  # its padding is zero
    buffers: Reals  # the stages' own
    scalars: Reals  # the stages' own, in numbers
    exchange: Reals  # numbers that an asynchronous step and ``move_unit`` hand each other
    input: Reals
    afferent_buffers: Reals
    afferent_scalars: Reals
    spare: Reals
    message: Reals  # the smoother's

    # For the backward pass.
    after: Reals  # the result of the step that is being undone, before its clamp
    state_adjoint: Reals
    drive_adjoint: Reals  # summed over the steps since it was last handed out
    input_adjoint: Reals
    output_adjoint: Reals
    fresh_adjoint: Reals  # of the state that resets start from
    segment: Reals  # states that the tape left out, without padding


class Room(NamedTuple):
    """How much scratch space some stages need."""

    buffers: int = 0
    scalars: int = 0
    afferent_buffers: int = 0
    afferent_scalars: int = 0


class _Counts(NamedTuple):
    layers: int
    drives: int
    shuffled: int  # the sublayers whose units move in turn
    segment: int
    is_backward: bool


class Workspace:
    """A ``Work`` that starts full of zeros. The tape leaves out ``segment`` states at a time.

    Attributes:
        needs: of each kernel, as in its ``Loading``.
        address: that of the ``Work``.
        shared: the members of each convolution that its kernel's ``Loading`` fills.
        plans: the kernels that are loaded, which keeps their tables alive.
    """

    def __init__(
        self,
        geometry: Geometry,
        model: Model,
        room: Room,
        needs: tuple[Needs, ...],
        segment: int,
    ) -> None:
        self.needs = needs
        self.plans: object = None
        is_backward = model.step_back is not None
        shuffled = model.sublayers if model.prepare is not None else 0
        counts = _Counts(model.layers, model.drives, shuffled, segment, is_backward)
        offsets, of_kernels, size = _offsets(geometry, counts, room, needs)
        self._block = aligned(np.dtype(np.uint8), size)
        base = address_of(self._block)
        convolutions = [array("q", [0] * SHARED + [base + at for at in own]) for own in of_kernels]
        self.shared = [memoryview(words)[:SHARED] for words in convolutions]
        self._list = array("q", [words.buffer_info()[0] for words in convolutions])
        self._work = array("q", [self._list.buffer_info()[0], *[base + each for each in offsets]])
        self.address = self._work.buffer_info()[0]


@functools.lru_cache(256)
def _offsets(
    geometry: Geometry, counts: _Counts, room: Room, kernels: tuple[Needs, ...]
) -> tuple[list[int], list[tuple[int, int, int]], int]:
    """In bytes, where each member starts, where each kernel's three do, and how large all are."""
    layers, drives, shuffled, segment, is_backward = counts
    units = geometry.height * geometry.width
    words = 8 // geometry.precision.itemsize
    planes = {"state": layers, "drive": drives, "output": 1, "spare": 1, "buffers": room.buffers}
    if room.afferent_buffers or room.afferent_scalars:
        planes |= {"input": 1, "input_adjoint": 1, "afferent_buffers": room.afferent_buffers}
    if is_backward:
        planes |= {"after": layers, "state_adjoint": layers, "fresh_adjoint": layers}
        planes |= {"drive_adjoint": drives, "output_adjoint": 1}
    else:
        planes["message"] = layers
    sizes = {name: count * geometry.size for name, count in planes.items()} | {
        "rows": words * len(ROWS),
        "order": words * (1 + shuffled * units),
        "scalars": room.scalars,
        "afferent_scalars": room.afferent_scalars,
        "exchange": 1 + 2 * len(kernels),
        "segment": segment * layers * units,
    }
    end = 0

    def take(size: int) -> int:
        nonlocal end
        start = end
        end = end + padded(size, geometry.precision) * geometry.precision.itemsize
        return start

    offsets = [take(sizes.get(name, 0)) for name in Work._fields[1:]]
    of_kernels = []
    # An asynchronous step keeps each kernel's scratch space. Otherwise one serves them all.
    shared = take(0 if shuffled else max([needs.scratch for needs in kernels], default=0))
    for needs in kernels:
        scratch = take(needs.scratch) if shuffled else shared
        indices = take(words * needs.indices)
        accumulators = take(geometry.lanes * needs.vectors + needs.numbers)
        of_kernels.append((scratch, indices, accumulators))
    take(geometry.stride + 4 * geometry.lanes)  # loops may read a little further
    return offsets, of_kernels, end
