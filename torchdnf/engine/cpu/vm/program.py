"""Writes the operations that ``loop`` works through, and runs them on tensors."""

import contextlib
import functools
import math
from collections import deque
from collections.abc import Callable, Sequence
from typing import Any, NamedTuple

import numpy as np
import torch
from torch import Tensor

from torchdnf.core.grid import center
from torchdnf.engine.cache import cache_of
from torchdnf.engine.codegen.lower import Kind, Step
from torchdnf.engine.codegen.schedule import Schedule
from torchdnf.engine.codegen.trace import Structure
from torchdnf.engine.cpu.field.binding import Tables
from torchdnf.engine.cpu.field.plan import CpuPlan
from torchdnf.engine.cpu.runtime import jit, threads
from torchdnf.engine.cpu.runtime.layout import precision_of, rounded_up
from torchdnf.engine.cpu.runtime.packing import (
    Array,
    Packed,
    Precision,
    address_of,
    aligned,
    as_array,
)
from torchdnf.engine.cpu.vm import loop
from torchdnf.engine.cpu.vm.loop import ADD, SET, SLACK
from torchdnf.engine.protocol import State, Unsupported
from torchdnf.engine.spec import Field

Shape = tuple[int, ...]


class View(NamedTuple):
    """A slot, seen as an array. ``None`` stands for one that is known to be zero."""

    slot: int
    shape: Shape
    strides: Shape

    @classmethod
    def dense(cls, slot: int, shape: Sequence[int]) -> "View":
        return cls(slot, tuple(shape), tuple(math.prod(shape[a + 1 :]) for a in range(len(shape))))

    def spread(self, shape: Shape) -> "View":
        """Broadcast: a single number to any shape, and otherwise along axes of size 1."""
        if math.prod(self.shape) == 1:
            return View(self.slot, shape, (0,) * len(shape))
        pairs = zip(self.shape, self.strides, strict=True)
        return View(self.slot, shape, tuple(0 if n == 1 else stride for n, stride in pairs))


Stage = Callable[[View, View], None]


class _Scratch(NamedTuple):
    """Memory for some threads, with the ``places`` of the slots in it."""

    places: Array
    memory: Array
    threads: int


class Program:
    """Slots are in the scratch space, are constants, or are tensors that each run is given."""

    def __init__(self, dtype: torch.dtype) -> None:
        self.precision = precision_of(dtype)
        self.work = 0
        self.most_taps = 0
        self._base = aligned(self.precision, 1)
        self._scratch = 0
        self._origin = address_of(self._base)
        self._places: list[list[int]] = []
        self._operations: list[loop.Operation] = []
        self._kept: list[Any] = []
        self._outside: list[int] = []
        self._spare: deque[_Scratch] = deque(maxlen=2)
        self.zero = self.constant(torch.zeros(1, 1))

    def new(self, shape: Shape) -> View:
        self._places.append([self._scratch, 0, 1])
        self._scratch += rounded_up(math.prod(shape), 16) + SLACK
        return View.dense(len(self._places) - 1, shape)

    def constant(self, rows: Tensor) -> View:
        """From one row for all trials, or a row for each."""
        values = as_array(rows, self.precision)
        self._kept.append(values)
        by_trial = values[0].size if len(rows) > 1 else 0
        self._places.append([self._distance(address_of(values)), by_trial, 0])
        return View.dense(len(self._places) - 1, rows.shape[1:])

    def outside(self, shape: Shape) -> View:
        """The next of the contiguous tensors that ``run`` is given, with a row for each trial."""
        self._outside.append(3 * len(self._places))
        self._places.append([0, math.prod(shape), 0])
        return View.dense(len(self._places) - 1, shape)

    def is_scratch(self, value: View) -> bool:
        return bool(self._places[value.slot][2])

    def move(self, kind: int, to: View, x: View | None, scale: float = 1.0) -> View:
        x = (x or self.zero).spread(to.shape)
        axes = [axis for axis in zip(to.shape, to.strides, x.strides, strict=True) if axis[0] > 1]
        for at in reversed(range(len(axes) - 1)):  # join axes that follow each other in both
            (count, *outer), (size, *inner) = axes[at : at + 2]
            if outer == [size * stride for stride in inner]:
                axes[at : at + 2] = [(count * size, inner[0], inner[1])]
        counts, to_strides, x_strides = zip(*[(1, 0, 0)] * (3 - len(axes)), *axes, strict=True)
        has_slack = self.is_scratch(to) and (self.is_scratch(x) or not any(x.strides))
        may_overrun = has_slack and len(axes) == 1
        move = loop.Move._make([*counts, *to_strides, *x_strides, may_overrun, scale])
        self._add(kind, move, math.prod(to.shape), to, x)
        return to

    def total(self, to: View, parts: Sequence[View | None]) -> View:
        for index, part in enumerate([part for part in parts if part] or [None]):
            self.move(ADD if index else SET, to, part)
        return to

    def convolve(self, x: View, axis: int, taps: Tensor, circular: bool) -> View:
        """Of a dense value in the scratch space, with taps that are centered on offset 0."""
        used = taps.nonzero()[:, 0].tolist()
        middle = center(len(taps))
        first = min([*used, middle])
        last = max([*used, middle])
        length = x.shape[axis]
        inner = x.strides[axis]
        mirrored = self.constant(taps[first : last + 1].flip(0)[None])
        count = last + 1 - first
        if len(x.shape) == 1:
            self.most_taps = max(self.most_taps, count)
        to = self.new(x.shape)
        filtering = loop.Filtering(
            outer=math.prod(x.shape[:axis]),
            length=length,
            inner=inner,
            taps=count,
            before=last - middle,
            circular=circular,
            padded=self.new(((length + count) * inner,)).slot,
        )
        self._add(loop.CONVOLVE, filtering, math.prod(x.shape) * count, to, x, mirrored)
        return to

    def trace(self, u: View, x: View, threshold: float, build: float, decay: float) -> None:
        """A step of a memory trace, on dense values in the scratch space."""
        count = math.prod(u.shape)
        self._add(loop.TRACE, loop.TraceStep(count, threshold, build, decay), 4 * count, u, x)

    def stages_of(self, field: Field, state: State) -> tuple[Stage, Stage]:
        """Those of a cell that has no kernel: ``step(u, drive)``, and ``rate(to, u)``."""
        plan = CpuPlan(field, state, cache_of(field.module), training=False)
        _, operands, kernels, equation, _ = plan.formula.terms
        assert isinstance(plan.structure, Structure)
        layout = plan.table_layout(operands, torch.zeros(()), equation.pace, plan.formula.history)
        tables = Tables(layout, None)
        is_plain = not (plan.is_noisy or plan.in_turn or kernels or any(equation.bounds))
        if not is_plain or tables.planes is not None:
            raise Unsupported("a cell has noise, a clamp, a kernel, an update or units of its own")
        code, library = _compiled_stages(plan.structure, layout.kinds, self.precision)
        numbers = self.constant(torch.from_numpy(tables.numbers).view(1, -1))
        self._kept.append(library)

        def add(name: str, to: View, x: View) -> None:
            count = math.prod(to.shape)
            self._add(loop.STAGE, loop.CellStage(code[name], count), 4 * count, to, x, numbers)

        return functools.partial(add, "step"), functools.partial(add, "rate")

    def gate(self, spans: Tensor, ahead: int) -> View:
        """1 while the clock plus ``ahead`` is in one of the ``(trials or 1, count, 2)`` spans."""
        gate = loop.Gate(
            spans=as_array(spans, np.dtype(np.float64)),
            stride=spans[0].numel() if len(spans) > 1 else 0,
            length=spans.shape[1],
            ahead=ahead,
        )
        to = self.new((1,))
        self._add(loop.GATE, gate, 1, to)
        return to

    def finish(self) -> None:
        threads.loop_of(loop.step, self.precision)  # so that a failure to compile shows now
        self._packed = Packed(self._operations, self.precision)
        self._given = np.array(self._outside, np.int64)

    def run(self, tensors: Sequence[Tensor], clock: Tensor, active: Tensor | None) -> None:
        trials = clock.shape[0]
        work = trials * self.work
        count = threads.count_for(trials, work)
        scratch = self._scratch_for(count)
        addresses = np.array([*map(Tensor.data_ptr, tensors)], np.int64)
        scratch.places[self._given] = self._distance(addresses)
        job = loop.StepJob(
            counters=threads.new_counters(),
            base=self._origin,
            places=scratch.places,
            operations=self._packed.address,  # type: ignore[arg-type]
            length=len(self._operations),
            trials=trials,
            clock=clock,
            active=active,
        )
        threads.launch(loop.step, job, self.precision, count, work)
        self._spare.append(scratch)

    def _scratch_for(self, workers: int) -> _Scratch:
        """That of an earlier run, if no other thread has taken it and it is large enough."""
        with contextlib.suppress(IndexError):
            if (spare := self._spare.pop()).threads >= workers:
                return spare
        memory = aligned(self.precision, workers, self._scratch)
        places = np.array(self._places)
        places[:, 0] += places[:, 2] * self._distance(address_of(memory))
        places[:, 2] *= self._scratch
        return _Scratch(places.ravel(), memory, workers)

    def _distance(self, address: Any) -> Any:
        return (address - self._origin) // self.precision.itemsize

    def _add(self, kind: int, settings: tuple[object, ...], work: int, *operands: View) -> None:
        to, x, other = [operand.slot for operand in operands] + [0] * (3 - len(operands))
        self._operations.append(loop.Operation(kind, to, x, other, settings))
        self.work += 10 + work // 8


@functools.lru_cache(256)
def _compiled_stages(
    structure: Structure, kinds: tuple[Kind, ...], precision: Precision
) -> tuple[dict[str, int], jit.Library]:
    step = Step(structure, kinds, 1)
    library = jit.Library(precision)
    for name, results, planes in (
        ("step", step.forward(), ("state", "drive")),
        ("rate", {("output", 0): step.output}, ("output", "state")),
    ):
        schedule = Schedule(results)
        library.write(name, ("used", "numbers", *planes), schedule, schedule.passes)
    return library.compile(), library
