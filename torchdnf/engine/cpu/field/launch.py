"""Hands a call's tensors to a loop, and returns what the loop wrote as tensors."""

import functools
import math
from array import array
from collections.abc import Sequence
from typing import Any, NamedTuple

import numpy as np
import torch
from torch import Tensor

from torchdnf.core.modules import tensors
from torchdnf.engine.cpu.bayes import smoother
from torchdnf.engine.cpu.field import backward, forward, stability
from torchdnf.engine.cpu.field.operands import Tables
from torchdnf.engine.cpu.field.plan import Plan, Program
from torchdnf.engine.cpu.runtime import jit, threads
from torchdnf.engine.cpu.runtime.packing import Array, Words, address_of, empty

_ZEROS = array("q", [0] * 4)  # the strides of what is absent
State = Sequence[Tensor]
_MOST_UNITS_KEPT = 2**13  # a larger field's workspace is not worth keeping between runs
_FEW_NUMBERS = 2**21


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
    suspect: "array[float] | None" = None  # asks for ``stability.check``, and gets its answer

    def program(self, backward: bool = False) -> Program:
        return self.plan.program(self.tables.kinds, self.drives, backward)


def new_tape(rollout: Rollout, state: State) -> Tensor:
    u, entries = state[0], -(-rollout.frames * rollout.hold // rollout.span)
    return empty(u, (entries * len(state) * u.numel(),))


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
    outputs = [empty(u, shape) for _ in range(max(1, rollout.recorded))]
    last = [u.new_empty(u.shape) for _ in state]
    work = u.shape[0] * u.shape[1] * rollout.frames * rollout.hold * program.cost
    count = threads.count_for(u.shape[0] * u.shape[1], work)
    words, counters, draws = Words(), threads.new_counters(), _draw(rollout, u, generator)
    taken = [program.take_work() for _ in range(count)]
    works, given = [address for address, _ in taken], (x, state, fresh, tape)
    words.kept.append(taken)
    job = _job(words, counters, rollout, program, works, given, draws, (outputs, last))
    packed = threads.Prepacked(counters, words.pack(job), words)
    threads.launch(forward.rollout, packed, program.geometry.precision, count, work)
    if program.geometry.size <= _MOST_UNITS_KEPT and tape is None:
        program.idle.extend(taken)
    return *outputs, *last


def run_smoother(
    rollout: Rollout, x: Tensor | None, state: State, fresh: State
) -> tuple[Tensor, Tensor]:
    """A filter's outputs in the light of all frames, and its last state."""
    program, u, frames = rollout.program(), state[0], rollout.frames
    fields, words, counters = u.shape[0] * u.shape[1], Words(), threads.new_counters()
    work = 2 * fields * frames * program.cost
    count = threads.count_for(fields, work)
    # The states that the threads hold take twice the room of the outputs, unless that is little.
    span = max(2 * frames * fields // (count * u.shape[2]), _FEW_NUMBERS // u[0, 0].numel(), 1)
    rollout = rollout._replace(span=min(span, frames))
    outputs, last = empty(u, _output_shape(rollout, u)), u.new_empty(u.shape)
    works = [program.work(words, rollout.span) for _ in range(count)]
    given = x, state, fresh, new_tape(rollout, state)
    job = _job(words, counters, rollout, program, works, given, (None, None), ([outputs], [last]))
    packed = threads.Prepacked(counters, words.pack(job), words)
    threads.launch(smoother.smooth, packed, program.geometry.precision, count, work)
    return outputs, last


class RepeatedStep:
    """A small step that is packed once, for any tensors that are laid out like the given ones."""

    _X = forward.Job._fields.index("x")

    def __init__(self, rollout: Rollout, x: Tensor | None, state: Any) -> None:
        self._rollout, self._type, self._idle = rollout, type(state), list[Any]()
        self._shape = _output_shape(rollout, state[0])[1:]
        self._loop = threads.loop_of(forward.rollout, rollout.plan.geometry.precision)

    def __call__(self, x: Tensor | None, state: State) -> tuple[Tensor, Any]:
        try:
            packed = self._idle.pop()
        except IndexError:  # the first call, or another thread's is under way
            packed = self._pack(x, state)
        counters, addresses, job, address, _ = packed
        last, outputs = [*map(torch.empty_like, state)], state[0].new_empty(self._shape)
        addresses[:] = array("q", map(Tensor.data_ptr, (outputs, *state, *last)))
        job[self._X] = 0 if x is None else x.data_ptr()
        counters[threads.THREAD] = counters[threads.ITEM] = 0
        self._loop(address)
        self._idle.append(packed)
        return outputs, self._type(*last)

    def _pack(self, x: Tensor | None, state: State) -> tuple[Any, ...]:
        words, counters, program = Words(), threads.new_counters(), self._rollout.program()
        works, given = [program.work(words)], (x, state, (), None)
        job = _job(words, counters, self._rollout, program, works, given, (None, None))
        words.kept = [each for each in words.kept if not tensors(each)]
        addresses = array("q", [0] * (1 + 2 * len(state)))
        start = addresses.buffer_info()[0]
        members: Any = {"outputs": start, "state": start + 8, "last": start + 8 * (1 + len(state))}
        packed = array("q", job._replace(**members))
        return counters, memoryview(addresses), packed, packed.buffer_info()[0], words


class Gradients(NamedTuple):
    """What the backward loop finds. ``others`` are for operands and taps, by the tensor's id."""

    x: Tensor | None
    state: list[Tensor | None]
    fresh: list[Tensor | None]
    others: dict[int, Array]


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
    words, counters, itemsize = Words(), threads.new_counters(), geometry.precision.itemsize
    reads_drive = program.model.reads_drive or rollout.span > 1
    draws = _draw(rollout, u, generator) if reads_drive else (None, None)
    works = [program.work(words, rollout.span - 1) for _ in range(workers)]
    given = x, state, fresh, tape.contiguous()
    job = _job(words, counters, rollout, program, works, given, draws)

    full, shown, ndim = _drive_shape(rollout, u), _output_shape(rollout, u), len(geometry.shape)
    of_x = None
    if x is not None and (wanted[0] or program.model.afferent):
        of_x = empty(u, (len(x) if x.ndim == len(full) else 1, *full[1:]))
    of_start = [u.new_empty(u.shape) if want else None for want in wanted[1:]]
    of_numbers, of_maps = rollout.tables.new_adjoints(batch, channels)
    sums = [kernel.backward().sums for kernel in program.kernels]
    # With a dt, a filter has other taps for each item in each frame.
    model = rollout.plan.filter
    rows = 0 if model is None or model.lead[:2] == (1, 1) else math.prod(model.lead)
    of_taps = np.zeros((*((1, rows) if rows else (batch, channels)), sum(sums)), geometry.precision)
    of_outputs = [_strided(words, gradient, shown, ndim, u) for gradient in of_results[:-count]]
    members: list[int] = [
        job.counters,
        words.pack(job),
        *map(words.pack, zip(*of_outputs, strict=True)),
        words.of_tensors([None if g is None else _plain(g, u) for g in of_results[-count:]]),
        words.of_tensors(of_start[:count]),
        words.of_tensors(of_start[count:]),
        *_strided(words, of_x, full, ndim, u),
        *_table(words, of_numbers, itemsize),
        *_table(words, of_maps, itemsize),
        address_of(of_taps),
        sum(sums),
        rows > 0,
    ]  # those of a ``backward.BackwardJob``
    packed = threads.Prepacked(counters, words.pack(members), (words, of_taps))
    threads.launch(backward.roll_back, packed, geometry.precision, workers, work)

    pairs = rollout.tables.gradients(of_numbers, of_maps)
    # The fields are added up in one order, whichever thread ran each.
    of_taps = of_taps[0] if len(of_taps) == 1 else of_taps.sum(0, np.float64).astype(of_taps.dtype)
    for kernel, size in zip(program.kernels, sums, strict=True):
        pairs += kernel.gradients(of_taps[:, :size])
        of_taps = of_taps[:, size:]
    others: dict[int, Array] = {}
    for tensor, gradient in pairs:
        others[id(tensor)] = others[id(tensor)] + gradient if id(tensor) in others else gradient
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
    words: Words,
    counters: "array[int]",
    rollout: Rollout,
    program: Program,
    works: list[int],
    given: tuple[Tensor | None, State, State, Tensor | None],
    draws: tuple[Tensor | None, Tensor | None],
    results: tuple[State, State] | None = None,
) -> Any:
    """A ``Job`` of addresses. ``given`` are the input, state, fresh state and tape."""
    (x, state, fresh, tape), geometry, tables = given, program.geometry, rollout.tables
    u, itemsize, suspect = state[0], geometry.precision.itemsize, results and rollout.suspect
    (batch, channels), ndim = u.shape[:2], len(geometry.shape)
    # The loops check no bounds, so what they rely on is checked here.
    assert (u.shape[-ndim:], u.dtype.itemsize) == (geometry.shape, itemsize)
    tables.require_fit((rollout.frames, batch, channels))
    words.kept += rollout, program
    members: list[Any] = [
        counters.buffer_info()[0],
        program.packed.address,
        words.pack(works),
        batch * channels,
        channels,
        rollout.frames,
        rollout.hold,
        words.of_tensors([_plain(variable, u) for variable in state]),
        *_strided(words, x, _drive_shape(rollout, u), ndim, u),
        *_table(words, tables.numbers, itemsize),
        *_table(words, tables.maps, itemsize),
        *map(words.of_tensor, (*draws, rollout.counts, rollout.resets)),
        words.of_tensors([_plain(variable, u) for variable in fresh]) if fresh else 0,
        rollout.span,
        words.of_tensor(tape),
        1 if rollout.last else rollout.frames,
        rollout.recorded,
        *(map(words.of_tensors, results) if results else (0, 0)),
        jit.compiled(stability.check, geometry.precision) if suspect else 0,
        suspect.buffer_info()[0] if suspect else 0,
    ]
    return forward.Job._make(members)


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
    return (tensor.resolve_neg() if tensor.is_neg() else tensor).contiguous()


def _table(words: Words, table: Array | None, itemsize: int) -> tuple[int, int]:
    """The addresses of a table, and of its strides in numbers of this size."""
    if table is None:
        return 0, _ZEROS.buffer_info()[0]
    words.kept.append(table)
    pairs = zip(table.shape[:3], table.strides, strict=False)
    return address_of(table), words.pack([step // itemsize * (size > 1) for size, step in pairs])


def _strided(
    words: Words, tensor: Tensor | None, full: tuple[int, ...], ndim: int, u: Tensor
) -> tuple[int, int]:
    """The same for a tensor that broadcasts to ``full``. It is copied only if it must be."""
    if tensor is None:
        return 0, _ZEROS.buffer_info()[0]
    strides = _strides(tensor.shape, tensor.stride(), full, ndim)
    if strides is None or tensor.dtype is not u.dtype or tensor.is_neg():
        tensor = tensor[tuple(slice(None if step else 1) for step in tensor.stride())].to(u.dtype)
        tensor = tensor.expand(*tensor.shape[:-ndim], *full[-ndim:]).resolve_neg().contiguous()
        strides = _strides(tensor.shape, tensor.stride(), full, ndim)
    assert strides is not None
    return words.of_tensor(tensor), words.pack(strides)


@functools.lru_cache(256)
def _strides(
    shape: tuple[int, ...], steps: tuple[int, ...], full: tuple[int, ...], ndim: int
) -> list[int] | None:
    """``None`` unless each field's units lie in order in memory."""
    if torch.broadcast_shapes(shape, full) != full:
        raise ValueError(f"a tensor of {tuple(shape)} does not fit a rollout of {full}")
    own = [step * (size > 1) for size, step in zip(shape, steps, strict=True)]
    own = [0] * (len(full) - len(own)) + own
    space = full[-ndim:]
    in_order = [math.prod(space[axis + 1 :]) * (space[axis] > 1) for axis in range(ndim)]
    return [*own[:-ndim], 0][:4] if own[-ndim:] == in_order else None
