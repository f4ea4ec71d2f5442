"""The sizes of a rollout, and its job as it lies in memory. Both serve call after call."""

import math
from array import array
from typing import NamedTuple

from torchdnf.engine.cpu.field.backward import BackwardJob
from torchdnf.engine.cpu.field.binding import TableLayout
from torchdnf.engine.cpu.field.forward import ForwardJob
from torchdnf.engine.cpu.field.structs import Model, Room, Workspace
from torchdnf.engine.cpu.runtime.layout import Geometry
from torchdnf.engine.cpu.runtime.packing import Packed

_WORD = 8  # bytes


class LoopProgram(NamedTuple):
    """A plan's compiled stages.

    Attributes:
        kernels: for each convolution of a workspace, the place of its kernel among the plan's.
        own_cost, sums_per_step: the cost of one field's step is the first, plus that of the
            kernels times the second.
        idle: the packed jobs that earlier runs have left.
    """

    geometry: Geometry
    model: Model
    packed: Packed
    room: Room
    kernels: list[int]
    own_cost: float
    sums_per_step: int
    idle: list["PackedJob"]


class RolloutSizes:
    """The sizes of a rollout. Most are as in a ``ForwardJob``. It holds no tensor of any call.

    Args:
        shape: of each of the state's variables.
        last: only the last frame has an output, with no axis for time.

    Attributes:
        backward_program: is set by the first backward pass.
        serial: stands for it in a ``PackedJob``, which must not keep it alive.
    """

    def __init__(
        self,
        program: LoopProgram,
        shape: tuple[int, ...],
        tables: TableLayout,
        *,
        variables: int,
        frames: int,
        hold: int,
        last: bool,
        recorded: int,
        span: int = 1,
    ) -> None:
        # The loops check no bounds, so what they rely on is checked here.
        if tables.frames not in (1, frames):
            raise ValueError(f"a parameter is for {tables.frames} frames, not for {frames}")
        geometry = program.geometry
        batch, channels = shape[:2]
        self.serial = object()
        self.geometry = geometry
        self.shape = shape
        self.variables = variables
        self.frames = frames
        self.hold = hold
        self.last = last
        self.recorded = recorded
        self.span = span
        self.fields = batch * channels
        self.program = program
        self.backward_program: LoopProgram | None = None

        sublayers = [program.model.drives] if len(shape) > 2 + len(geometry.shape) else []
        self.drive_shape = (frames, batch, channels, *sublayers, *geometry.shape)
        shown = shape if recorded else (batch, channels, *geometry.shape)
        self.kept_shape = (1 if last else frames, *shown)
        self.output_shape = self.kept_shape[1:] if last else self.kept_shape
        entries = math.ceil(frames * hold / span)
        entry = self.program.model.layers * self.fields * math.prod(geometry.shape)
        self.tape_size = entries * entry

        self.number_strides = _table_strides(tables.number_shape)
        self.plane_strides = _table_strides(tables.plane_shape)
        in_doubles = 8 // geometry.precision.itemsize
        self.of_number_strides = _table_strides(tables.of_number_shape, in_doubles)
        self.of_plane_strides = _table_strides(tables.of_plane_shape)


class PackedJob:
    """A ``ForwardJob`` for so many threads, and for a backward program a ``BackwardJob`` too.

    One call uses it at a time, and leaves it to the next.

    Attributes:
        address: of the struct that the loop takes.
        words, words_back: the two structs, each with the lists that it points to.
        works: the address of each of the ``spaces``.
        key: says what it is ready for.
        work: of one launch, as ``threads`` counts it.
    """

    def __init__(self, sizes: RolloutSizes, program: LoopProgram, threads: int) -> None:
        variables = sizes.variables
        outputs = sizes.recorded or 1
        self.serial = sizes.serial
        self.key: object = None
        self.work = 0.0
        self.spaces: list[Workspace] = []
        self.works = array("q", [0] * threads)
        job = _in_memory(
            ForwardJob,
            {
                "counters": 3,
                "state": variables,
                "fresh": variables,
                "outputs": outputs,
                "last": variables,
            },
            works=_address_of(self.works),
            model=program.packed.address,
            fields=sizes.fields,
            channels=sizes.shape[1],
            frames=sizes.frames,
            hold=sizes.hold,
            number_strides=_address_of(sizes.number_strides),
            plane_strides=_address_of(sizes.plane_strides),
            span=sizes.span,
            kept=sizes.kept_shape[0],
            recorded=sizes.recorded,
        )
        self.words = memoryview(job)
        self.counters = memoryview(job)[len(ForwardJob._fields) :][:3]
        self.address = _address_of(job)
        if program.model.step_back is None:
            return
        back = _in_memory(
            BackwardJob,
            {
                "of_output_strides": outputs,
                "of_outputs": outputs,
                "of_last": variables,
                "of_state": variables,
                "of_fresh": variables,
            },
            job=self.address,
            of_number_strides=_address_of(sizes.of_number_strides),
            of_plane_strides=_address_of(sizes.of_plane_strides),
        )
        self.words_back = memoryview(back)
        self.address = _address_of(back)


def _in_memory(
    struct: type[ForwardJob | BackwardJob], lengths: dict[str, int], **members: int
) -> "array[int]":
    """A struct, and after it the lists that some of its members point to. All else is null."""
    words = array("q", [members.get(name, 0) for name in struct._fields])
    words.extend([0] * sum(lengths.values()))
    place = len(struct._fields)
    for name, length in lengths.items():
        words[struct._fields.index(name)] = _address_of(words) + _WORD * place
        place += length
    return words


def _address_of(words: "array[int]") -> int:
    return words.buffer_info()[0]


def _table_strides(shape: tuple[int, ...] | None, scale: int = 1) -> "array[int]":
    """Those of its first three axes, with 0 for one that all share."""
    if shape is None:
        return array("q", [0, 0, 0])
    strides = [scale * math.prod(shape[k + 1 :]) if shape[k] > 1 else 0 for k in range(3)]
    return array("q", strides)
