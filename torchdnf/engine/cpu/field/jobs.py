"""The sizes of a rollout, and its job as it lies in memory. Both serve call after call."""

import math
from array import array
from typing import Any

from torchdnf.engine.cpu.field.backward import BackwardJob
from torchdnf.engine.cpu.field.binding import TableLayout
from torchdnf.engine.cpu.field.forward import ForwardJob
from torchdnf.engine.cpu.field.plan import CpuPlan, LoopProgram
from torchdnf.engine.cpu.field.structs import Workspace

_WORD = 8  # bytes


class RolloutSizes:
    """The sizes of a rollout. Most are as in a ``ForwardJob``. It holds no tensor of any call.

    Args:
        last: only the last frame has an output, with no axis for time.
        structure: that of a filter which changes in time, in place of its plan's.

    Attributes:
        serial: stands for it in a ``PackedJob``, which must not keep it alive.
    """

    def __init__(
        self,
        plan: CpuPlan,
        tables: TableLayout,
        *,
        variables: int,
        drives: int,
        frames: int,
        hold: int,
        last: bool,
        recorded: int,
        span: int = 1,
        structure: Any = None,
    ) -> None:
        # The loops check no bounds, so what they rely on is checked here.
        if tables.frames not in (1, frames):
            raise ValueError(f"a parameter is for {tables.frames} frames, not for {frames}")
        geometry = plan.geometry
        batch, channels = plan.shape[:2]
        self.serial = object()
        self.geometry = geometry
        self.shape = plan.shape
        self.in_turn = plan.in_turn
        self.variables = variables
        self.drives = drives
        self.frames = frames
        self.hold = hold
        self.last = last
        self.recorded = recorded
        self.span = span
        self.structure = structure
        self.fields = batch * channels
        self.program = plan.program(tables.kinds, drives, False, structure)
        self.backward_program: LoopProgram | None = None

        sublayers = [drives] if len(plan.shape) > 2 + len(geometry.shape) else []
        self.drive_shape = (frames, batch, channels, *sublayers, *geometry.shape)
        shown = plan.shape if recorded else (batch, channels, *geometry.shape)
        self.kept_shape = (1 if last else frames, *shown)
        self.output_shape = self.kept_shape[1:] if last else self.kept_shape
        entries = -(-frames * hold // span)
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
        written, written_back: the words of either struct that each call writes: its last members,
            and the lists that follow it in memory.
        address: of the struct that the loop takes.
        works: the address of each of the ``spaces``.
        key: says what it is ready for.
        work: of one launch, as ``threads`` counts it.
    """

    def __init__(self, sizes: RolloutSizes, program: LoopProgram, threads: int) -> None:
        variables = sizes.variables
        outputs = sizes.recorded or 1
        self.serial = sizes.serial
        self.key: Any = None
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
        self.written = memoryview(job)[ForwardJob._fields.index("x") :]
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
        self.written_back = memoryview(back)[BackwardJob._fields.index("of_x") :]
        self.address = _address_of(back)


def _in_memory(struct: Any, lengths: dict[str, int], **members: int) -> "array[int]":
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
    return array("q", [scale * math.prod(shape[k + 1 :]) * (shape[k] > 1) for k in range(3)])
