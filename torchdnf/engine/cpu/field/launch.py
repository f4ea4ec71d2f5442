"""Hands a call's tensors to a loop, and returns what the loop wrote as tensors."""

import functools
import math
from array import array
from collections.abc import Sequence
from typing import Any, NamedTuple

import numpy as np
import torch
from torch import Tensor

from torchdnf.engine.cpu.field import backward, forward, stability
from torchdnf.engine.cpu.field.operands import Tables
from torchdnf.engine.cpu.field.plan import Plan, Program
from torchdnf.engine.cpu.runtime import threads
from torchdnf.engine.cpu.runtime.packing import Array, Packed

_NO_STRIDES = array("q", [0] * 4)
State = Sequence[Tensor]


class Rollout(NamedTuple):
    """The settings of one rollout, which its backward pass needs too.

    It holds neither the input nor a state, so that autograd can free them. Most members are as in
    ``forward.Job``.
    """

    plan: Plan
    tables: Tables
    drives: int
    frames: int
    hold: int
    last: bool  # only the last frame has an output, with no axis for time
    recorded: int
    noise: Tensor | None  # its deviation
    span: int = 1
    counts: Tensor | None = None
    resets: Tensor | None = None
    drawn: list[int] | None = None  # for how many of each frame's steps numbers are drawn
    suspect: "array[int] | None" = None  # asks for ``stability.check``, and gets its answer

    def program(self, backward: bool = False) -> Program:
        return self.plan.program(self.tables.kinds, self.drives, backward)


def new_tape(rollout: Rollout, state: State) -> Tensor:
    u, entries = state[0], -(-rollout.frames * rollout.hold // rollout.span)
    return u.new_empty(*u.shape[:2], entries, len(state) * math.prod(u.shape[2:]))


def run_forward(
    rollout: Rollout,
    x: Tensor | None,
    state: State,
    fresh: State,
    generator: torch.Generator | None,
    tape: Tensor | None = None,
) -> tuple[Tensor, ...]:
    """The outputs, and then the last state's variables."""
    program, u = rollout.program(), state[0]
    shape = _output_shape(rollout, u)[rollout.last :]
    outputs = [u.new_empty(shape) for _ in range(max(1, rollout.recorded))]
    last = [u.new_empty(u.shape) for _ in state]
    work = u.shape[0] * u.shape[1] * rollout.frames * rollout.hold * program.cost
    count = threads.count_for(u.shape[0] * u.shape[1], work)
    works, draws = [program.work() for _ in range(count)], _draw(rollout, u, generator)
    results: list[Any] = [outputs, last]
    if rollout.suspect is not None:
        results += [stability.check, rollout.suspect, rollout.plan.gains[0]]
    job = _job(rollout, program, works, x, state, fresh, draws, tape, *results)
    threads.launch(forward.rollout, job, program.geometry.precision, count, work)
    return *outputs, *last


class RepeatedStep:
    """A small step that is packed once, for any tensors that are laid out like the given ones."""

    _X = forward.Job._fields.index("x")

    def __init__(self, rollout: Rollout, x: Tensor | None, state: Any) -> None:
        self._program, self._type = rollout.program(), type(state)
        self._shape, self._idle = _output_shape(rollout, state[0])[1:], list[Any]()
        self._loop = threads.loop_of(forward.rollout, self._program.geometry.precision)
        job = _job(rollout, self._program, None, x, state, (), (None, None), None)
        self._job = job._replace(x=None, state=None)  # type: ignore[arg-type]

    def __call__(self, x: Tensor | None, state: State) -> tuple[Tensor, Any]:
        try:
            packed = self._idle.pop()
        except IndexError:  # the first call, or another thread's is under way
            packed = self._pack(len(state))
        counters, addresses, job = packed
        last, outputs = [*map(torch.empty_like, state)], state[0].new_empty(self._shape)
        addresses[:] = array("q", map(Tensor.data_ptr, (outputs, *state, *last)))
        job.words[self._X] = 0 if x is None else x.data_ptr()
        counters[threads.THREAD] = counters[threads.ITEM] = 0
        self._loop(job.address)
        self._idle.append(packed)
        return outputs, self._type(*last)

    def _pack(self, variables: int) -> tuple[Any, Any, Packed]:
        counters, addresses = threads.new_counters(), array("q", [0] * (1 + 2 * variables))
        start = addresses.buffer_info()[0]
        members: Any = {"outputs": start, "state": start + 8, "last": start + 8 * (1 + variables)}
        job = self._job._replace(counters=counters, works=[self._program.work()], **members)
        return counters, memoryview(addresses), Packed(job, self._program.geometry.precision)


class Gradients(NamedTuple):
    """What the backward loop finds. ``others`` pairs operands and taps with their gradients."""

    x: Tensor | None
    state: list[Tensor | None]
    fresh: list[Tensor | None]
    others: list[tuple[Tensor, Tensor]]


def run_backward(
    rollout: Rollout,
    x: Tensor | None,
    state: State,
    fresh: State,
    generator: torch.Generator | None,
    tape: Tensor,
    of_results: Sequence[Tensor | None],
    wanted: Sequence[bool],
) -> Gradients:
    """``wanted`` says for ``x``, and each variable of ``state`` and ``fresh``, if it needs one."""
    program, u, count = rollout.program(backward=True), state[0], len(state)
    geometry, (batch, channels) = program.geometry, u.shape[:2]
    work = 3 * batch * channels * rollout.frames * rollout.hold * program.cost
    workers = threads.count_for(batch * channels, work)
    works = [program.work(rollout.span - 1) for _ in range(workers)]
    reads_drive = program.model.reads_drive or rollout.span > 1
    draws = _draw(rollout, u, generator) if reads_drive else (None, None)
    job = _job(rollout, program, works, x, state, fresh, draws, tape.contiguous())

    full, ndim = _drive_shape(rollout, u), len(geometry.shape)
    of_x = None
    if x is not None and (wanted[0] or program.model.afferent):
        of_x = u.new_empty(len(x) if x.ndim == len(full) else 1, *full[1:])
    of_start = [u.new_empty(u.shape) if want else None for want in wanted[1:]]
    of_numbers, of_maps = rollout.tables.new_adjoints(batch, channels)
    taps = [kernel.backward.vectors + kernel.backward.numbers for kernel in program.kernels]
    of_taps = np.empty((batch, channels, sum(taps)), geometry.precision)
    of_outputs = [_strided(g, _output_shape(rollout, u), ndim, u) for g in of_results[:-count]]
    members: list[Any] = [
        job.counters,
        job,
        *map(list, zip(*of_outputs, strict=True)),
        [None if g is None else _plain(g, u) for g in of_results[-count:]],
        of_start[:count],
        of_start[count:],
        *_strided(of_x, full, ndim, u),
        *_table(of_numbers, geometry.precision.itemsize),
        *_table(of_maps, geometry.precision.itemsize),
        of_taps,
        sum(taps),
    ]
    threads.launch(
        backward.roll_back, backward.BackwardJob(*members), geometry.precision, workers, work
    )

    others = rollout.tables.gradients(of_numbers, of_maps)
    # The fields are added up in one order, whichever thread ran each.
    of_taps, start = of_taps.sum(0, np.float64), 0
    for kernel, size in zip(program.kernels, taps, strict=True):
        others += kernel.gradients(of_taps[:, start : (start := start + size)])
    if of_x is not None and x is not None and of_x.shape != x.shape:
        of_x = of_x.view(x.shape) if of_x.numel() == x.numel() else of_x.sum_to_size(x.shape)
    return Gradients(of_x if wanted[0] else None, of_start[:count], of_start[count:], others)


def draw_seeds(steps: int, fields: int, generator: torch.Generator | None) -> Tensor:
    """One seed for the order of each asynchronous step, so that chunks draw what a whole does."""
    return torch.randint(2**62, (steps, fields), generator=generator, device="cpu")


def _draw(
    rollout: Rollout, u: Tensor, generator: torch.Generator | None
) -> tuple[Tensor | None, Tensor | None]:
    """The noise and the seeds. Noise is drawn step by step, which gives torch's own numbers."""
    in_turn, frames, hold = rollout.plan.in_turn, rollout.frames, rollout.hold
    fields, noise, seeds = u.shape[0] * u.shape[1], None, None
    if rollout.noise is None and not (in_turn and rollout.drawn):
        return None, draw_seeds(frames * hold, fields, generator) if in_turn else None
    if rollout.noise is not None:
        noise = u.new_empty(frames, hold, *u.shape)
    if in_turn:
        seeds = torch.zeros(frames, hold, fields, dtype=torch.int64, device="cpu")
    for frame, count in enumerate(rollout.drawn or [hold] * frames):
        for step in range(count):
            if noise is not None:
                noise[frame, step].normal_(generator=generator)
            if seeds is not None:
                seeds[frame, step] = draw_seeds(1, fields, generator)
    if noise is not None and rollout.noise is not None:
        noise.transpose(0, 1).mul_(rollout.noise)
    return noise, seeds


def _job(
    rollout: Rollout,
    program: Program,
    works: Any,
    x: Tensor | None,
    state: State,
    fresh: State,
    draws: tuple[Tensor | None, Tensor | None],
    tape: Tensor | None,
    *results: Any,
) -> forward.Job:
    u, geometry, tables = state[0], program.geometry, rollout.tables
    ndim, itemsize = len(geometry.shape), geometry.precision.itemsize
    # The loops check no bounds, so what they rely on is checked here.
    assert (u.shape[-ndim:], u.dtype.itemsize) == (geometry.shape, itemsize)
    for table in (tables.numbers, tables.maps):
        lead = (
            () if table is None else zip(table.shape, (rollout.frames, *u.shape[:2]), strict=False)
        )
        if any(size not in (1, full) for size, full in lead):
            raise ValueError(
                f"a parameter of this field does not fit its state of {tuple(u.shape)}"
            )
    members: list[Any] = [
        threads.new_counters(),
        program.packed,
        works,
        u.shape[0] * u.shape[1],
        u.shape[1],
        rollout.frames,
        rollout.hold,
        [_plain(variable, u) for variable in state],
        *_strided(x, _drive_shape(rollout, u), ndim, u),
        *_table(tables.numbers, itemsize),
        *_table(tables.maps, itemsize),
        *draws,
        rollout.counts,
        rollout.resets,
        [_plain(variable, u) for variable in fresh] or None,
        rollout.span,
        tape,
        1 if rollout.last else rollout.frames,
        rollout.recorded,
        *results,
    ]
    return forward.Job(*members)


def _drive_shape(rollout: Rollout, u: Tensor) -> tuple[int, ...]:
    shape = rollout.plan.geometry.shape
    sublayers = [rollout.drives] if u.ndim > 2 + len(shape) else []
    return rollout.frames, *u.shape[:2], *sublayers, *shape


def _output_shape(rollout: Rollout, u: Tensor) -> tuple[int, ...]:
    shape = u.shape if rollout.recorded else (*u.shape[:2], *rollout.plan.geometry.shape)
    return 1 if rollout.last else rollout.frames, *shape


def _plain(tensor: Tensor, u: Tensor) -> Tensor:
    """Like ``u``, with its values in order in memory. ``z.conj().imag`` holds their negatives."""
    if tensor.dtype is not u.dtype or tensor.shape != u.shape:
        tensor = tensor.to(u.dtype).expand(u.shape)
    return tensor.resolve_neg().contiguous()


def _table(table: Array | None, itemsize: int) -> tuple[Array | None, "array[int]"]:
    """With its strides, in numbers of this size."""
    if table is None:
        return None, _NO_STRIDES
    pairs = zip(table.shape[:3], table.strides, strict=False)
    return table, array("q", [stride // itemsize if size > 1 else 0 for size, stride in pairs])


def _strided(
    tensor: Tensor | None, full: tuple[int, ...], ndim: int, u: Tensor
) -> tuple[Tensor | None, "array[int]"]:
    """A tensor that broadcasts to ``full``, and its strides. It is copied only if it must be."""
    if tensor is None:
        return None, _NO_STRIDES
    tensor = tensor.resolve_neg()
    strides = _strides(tensor.shape, tensor.stride(), full, ndim)
    if strides is None or tensor.dtype is not u.dtype:
        tensor = tensor[tuple(slice(None if step else 1) for step in tensor.stride())].to(u.dtype)
        tensor = tensor.expand(*tensor.shape[:-ndim], *full[-ndim:]).contiguous()
        strides = _strides(tensor.shape, tensor.stride(), full, ndim)
    assert strides is not None
    return tensor, strides


@functools.lru_cache(256)
def _strides(
    shape: tuple[int, ...], steps: tuple[int, ...], full: tuple[int, ...], ndim: int
) -> "array[int] | None":
    """``None`` unless each field's units lie in order in memory."""
    if torch.broadcast_shapes(shape, full) != full:
        raise ValueError(f"a tensor of {tuple(shape)} does not fit a rollout of {full}")
    own = [step * (size > 1) for size, step in zip(shape, steps, strict=True)]
    own = [0] * (len(full) - len(own)) + own
    space = full[-ndim:]
    in_order = [math.prod(space[axis + 1 :]) * (space[axis] > 1) for axis in range(ndim)]
    return array("q", [*own[:-ndim], 0][:4]) if own[-ndim:] == in_order else None
