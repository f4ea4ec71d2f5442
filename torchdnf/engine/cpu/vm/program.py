"""Writes the operations that ``loop`` works through, and runs them on tensors."""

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
from torchdnf.engine.cpu.runtime.packing import Precision, address_of, aligned, as_array
from torchdnf.engine.cpu.vm import loop
from torchdnf.engine.cpu.vm.loop import ADD, SET, SLACK
from torchdnf.engine.protocol import Unsupported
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


class Program:
    """Slots are in the scratch space, are constants, or are tensors that each run is given."""

    def __init__(self, dtype: torch.dtype) -> None:
        self.precision = np.dtype(np.float64 if dtype == torch.float64 else np.float32)
        self.work = 0
        self.most_taps = 0
        self._base = aligned(self.precision, 1)
        self._scratch = 0
        self._origin = address_of(self._base)
        self._places: list[list[int]] = []
        self._words: list[list[int]] = []
        self._numbers: list[list[float]] = []
        self._spans: list[float] = [0.0]
        self._kept: list[Any] = []
        self._outside: list[int] = []
        self._spare: deque[tuple[np.ndarray, np.ndarray, int]] = deque(maxlen=2)
        self.zero = self.constant(torch.zeros(1, 1))

    def new(self, shape: Shape) -> View:
        self._places.append([self._scratch, 0, 1])
        self._scratch += -(-math.prod(shape) // 16) * 16 + SLACK
        return View.dense(len(self._places) - 1, shape)

    def constant(self, rows: Tensor) -> View:
        """From one row for all trials, or a row for each."""
        self._kept.append(values := as_array(rows, self.precision))
        self._places.append(
            [self._distance(address_of(values)), (len(rows) > 1) * values[0].size, 0]
        )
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
        sizes = [
            number
            for part in zip(*[(1, 0, 0)] * (3 - len(axes)), *axes, strict=True)
            for number in part
        ]
        inside = self.is_scratch(to) and (self.is_scratch(x) or not any(x.strides))
        self._add(kind, [to, x], [*sizes, inside and len(axes) == 1], [scale], math.prod(to.shape))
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
        outer = math.prod(x.shape[:axis])
        length = x.shape[axis]
        inner = x.strides[axis]
        mirrored = self.constant(taps[first : last + 1].flip(0)[None])
        count = last + 1 - first
        self.most_taps = max(self.most_taps, count * (len(x.shape) == 1))
        to = self.new(x.shape)
        padded = self.new(((length + count) * inner,))
        sizes = [outer, length, inner, count, int(circular), padded.slot, last - middle]
        self._add(loop.CONVOLVE, [to, x, mirrored], sizes, [], math.prod(x.shape) * count)
        return to

    def trace(self, u: View, x: View, numbers: Sequence[Any]) -> None:
        """A step of a memory trace, on dense values in the scratch space."""
        count = math.prod(u.shape)
        self._add(loop.TRACE, [u, x], [count], [*map(float, numbers)], 4 * count)

    def stages_of(self, field: Field, state: Any) -> tuple[Stage, Stage]:
        """Those of a cell that has no kernel: ``step(u, drive)``, and ``rate(to, u)``."""
        plan = CpuPlan(field, state, cache_of(field.module), training=False)
        _, operands, kernels, equation, _ = plan.formula.terms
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
            self._add(loop.STAGE, [to, x, numbers], [count, code[name]], [], 4 * count)

        return functools.partial(add, "step"), functools.partial(add, "rate")

    def gate(self, spans: Tensor, ahead: int) -> View:
        """1 while the clock plus ``ahead`` is in one of the ``(trials or 1, count, 2)`` spans."""
        sizes = [len(self._spans), (len(spans) > 1) * spans[0].numel(), spans.shape[1], ahead]
        self._spans += spans.flatten().tolist()
        self._add(loop.GATE, [to := self.new((1,))], sizes, [], 1)
        return to

    def finish(self) -> None:
        threads.loop_of(loop.step, self.precision)  # so that a failure to compile shows now
        words = np.array(self._words, np.int64)
        numbers = np.array(self._numbers)
        self._tables = address_of(words), address_of(numbers), len(words)
        self._kept += [words, numbers]
        self._limits, self._given = np.array(self._spans), np.array(self._outside, np.int64)

    def run(self, tensors: Sequence[Tensor], clock: Tensor, active: Tensor | None) -> None:
        trials = clock.shape[0]
        count = threads.count_for(trials, work := trials * self.work)
        try:
            room = self._spare.pop()
        except IndexError:
            room = None
        places, _, _ = room = room if room and room[2] >= count else self._room(count)
        addresses = np.array([*map(Tensor.data_ptr, tensors)], np.int64)
        places[self._given] = self._distance(addresses)
        job = loop.StepJob(
            threads.new_counters(),
            self._origin,
            places,
            *self._tables,
            trials,
            clock,
            active,
            self._limits,
        )
        threads.launch(loop.step, job, self.precision, count, work)
        self._spare.append(room)

    def _room(self, workers: int) -> tuple[np.ndarray, np.ndarray, int]:
        scratch = aligned(self.precision, workers, self._scratch)
        places = np.array(self._places)
        places[:, 0] += places[:, 2] * self._distance(address_of(scratch))
        places[:, 2] *= self._scratch
        return places.ravel(), scratch, workers

    def _distance(self, address: Any) -> Any:
        return (address - self._origin) // self.precision.itemsize

    def _add(
        self, kind: int, operands: list[View], sizes: list[int], numbers: list[float], work: int
    ) -> None:
        slots = [operand.slot for operand in operands] + [0] * (3 - len(operands))
        self._words.append([kind, *slots, *sizes, *[0] * (loop.WORDS - 4 - len(sizes))])
        self._numbers.append(numbers + [0.0] * (loop.NUMBERS - len(numbers)))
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
        library.write(
            name, ("used", "numbers", *planes), schedule := Schedule(results), schedule.passes
        )
    return library.compile(), library
