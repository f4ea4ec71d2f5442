"""One step of many small wired fields, as a list of operations that a compiled loop works through.

A thread takes one trial at a time, and keeps all its values in a scratch space that stays in cache.
"""

from typing import NamedTuple

from torchdnf.engine.cpu.runtime.jit import helper, inline
from torchdnf.engine.cpu.runtime.memory import summed
from torchdnf.engine.cpu.runtime.simd import (
    FLUSH_DENORMALS,
    Vector,
    if_less,
    lanes,
    load,
    splat,
    store,
    swap_float_mode,
)
from torchdnf.engine.cpu.runtime.structs import (
    Code,
    Doubles,
    Ints,
    Reals,
    call,
    is_raised,
    struct_at,
    take_next,
)
from torchdnf.engine.cpu.runtime.threads import ITEM, STOP, THREAD

SET, ADD, MULTIPLY, CONVOLVE, STAGE, TRACE, GATE = range(7)
SLACK = 128  # elements past the end of a value in the scratch space, which an operation may touch


class Move(NamedTuple):
    """Sets ``to`` to ``scale * x``, or adds or multiplies that, over blocks of lines.

    Each has a stride from block to block, from line to line and along a line, which may be 0.
    """

    blocks: int
    lines: int
    length: int  # of a line
    to_block: int
    to_line: int
    to_step: int
    x_block: int
    x_line: int
    x_step: int
    may_overrun: bool  # whether a line may be written past its end
    scale: float


class Filtering(NamedTuple):
    """A convolution along the middle axis of ``(outer, length, inner)``, with mirrored taps."""

    outer: int
    length: int
    inner: int
    taps: int
    before: int  # the taps that read lower indices
    circular: bool
    padded: int  # the slot for a copy with margins


class CellStage(NamedTuple):
    """Code that was generated from a cell's equation."""

    code: Code
    units: int


class TraceStep(NamedTuple):
    """A step of a memory trace. ``build`` and ``decay`` are one over its time constants."""

    units: int
    threshold: float
    build: float
    decay: float


class Gate(NamedTuple):
    """Gives 1 while the clock plus ``ahead`` lies in one of a trial's spans."""

    spans: Doubles  # (trials or 1, length, 2)
    stride: int  # from one trial's spans to the next
    length: int
    ahead: int


class Operation(NamedTuple):
    """Its operands are slots. ``other`` holds the taps of a convolution, or a cell's numbers."""

    kind: int
    to: int
    x: int
    other: int
    settings: Ints  # one of the structs above


class StepJob(NamedTuple):
    counters: Ints
    base: Reals
    places: Ints  # (slots, 3): a distance from ``base``, and what each trial and each thread adds
    operations: list[Operation]
    length: int
    trials: int
    clock: Ints
    active: Ints  # if it is given, a trial with a 0 in it is left out


_as_move = struct_at(Move)
_as_filtering = struct_at(Filtering)
_as_stage = struct_at(CellStage)
_as_trace = struct_at(TraceStep)
_as_gate = struct_at(Gate)


def step(job: StepJob) -> None:
    mode = swap_float_mode(FLUSH_DENORMALS)
    thread = take_next(job.counters, THREAD)
    while not is_raised(job.counters, STOP):
        trial = take_next(job.counters, ITEM)
        if trial >= job.trials:
            break
        if job.active and not job.active[trial]:
            continue
        for index in range(job.length):
            operation = job.operations[index]
            kind = operation.kind
            to = _slot(job, operation.to, trial, thread)
            x = _slot(job, operation.x, trial, thread)
            other = _slot(job, operation.other, trial, thread)
            if kind <= MULTIPLY:
                _move(_as_move(operation.settings, to), kind, to, x)
            elif kind == CONVOLVE:
                filtering = _as_filtering(operation.settings, to)
                _convolve(filtering, to, x, other, _slot(job, filtering.padded, trial, thread))
            elif kind == STAGE:
                stage = _as_stage(operation.settings, to)
                call(stage.code, (stage.units, other, to, x))
            elif kind == TRACE:
                _trace(_as_trace(operation.settings, to), to, x)
            else:
                to[0] = _is_open(_as_gate(operation.settings, to), trial, job.clock[trial])
    swap_float_mode(mode)


@inline
def _is_open(gate: Gate, trial: int, clock: int) -> bool:
    spans = gate.spans + trial * gate.stride
    now = clock + gate.ahead
    for span in range(gate.length):
        if not (now < spans[2 * span] or spans[2 * span + 1] < now):  # NaN is no limit
            return True
    return False


@inline
def _slot(job: StepJob, slot: int, trial: int, thread: int) -> Reals:
    place = job.places + 3 * slot
    return job.base + (place[0] + trial * place[1] + thread * place[2])


@inline
def _move(move: Move, kind: int, to: Reals, x: Reals) -> None:
    count = move.length
    step = lanes(to)
    whole = count - count % step
    factor = splat(to, move.scale)
    for block in range(move.blocks):
        for line in range(move.lines):
            target = to + (block * move.to_block + line * move.to_line)
            source = x + (block * move.x_block + line * move.x_line)
            done = 0
            if move.to_step == 1 and 0 <= move.x_step <= 1:
                done = count if move.may_overrun else whole
                _line(kind, target, source, move.x_step, done, factor)
            elif move.to_step == 0 and move.x_step == 1 and kind == ADD:
                target[0] += summed(source, whole) * move.scale
                done = whole
            for k in range(done, count):
                value = source[k * move.x_step] * move.scale
                if kind == ADD:
                    value += target[k * move.to_step]
                elif kind == MULTIPLY:
                    value *= target[k * move.to_step]
                target[k * move.to_step] = value


@inline
def _line(kind: int, to: Reals, x: Reals, moves: int, count: int, factor: Vector) -> None:
    step = lanes(to)
    same = factor * x[0]
    if kind == SET:
        for k in range(0, count, step):
            store(to, k, load(x, k) * factor if moves else same)
    elif kind == ADD:
        for k in range(0, count, step):
            store(to, k, load(to, k) + (load(x, k) * factor if moves else same))
    else:
        for k in range(0, count, step):
            store(to, k, load(to, k) * (load(x, k) * factor if moves else same))


@helper
def _convolve(filtering: Filtering, to: Reals, x: Reals, taps: Reals, padded: Reals) -> None:
    inner = filtering.inner
    count = filtering.taps
    circular = filtering.circular
    step = lanes(to)
    size = filtering.length * inner
    before = filtering.before * inner
    after = (count - 1) * inner - before
    for block in range(filtering.outer):
        line = x + block * size
        out = to + block * size
        for i in range(0, before, step):
            store(padded, i, load(line, size - before + i) if circular else splat(x, 0))
        for i in range(0, size, step):
            store(padded, before + i, load(line, i))
        for i in range(0, after, step):
            store(padded, before + size + i, load(line, i) if circular else splat(x, 0))
        for i in range(0, size, 5 * step):
            a = b = c = d = e = splat(x, 0)
            if inner == 1:  # taps that are a vector apart read the same vectors, one further on
                for first in range(min(step, count)):
                    at = padded + (i + first)
                    p = load(at, 0)
                    q = load(at, step)
                    r = load(at, 2 * step)
                    s = load(at, 3 * step)
                    for k in range(0, count - first, step):
                        tap = taps[first + k]
                        t = load(at, k + 4 * step)
                        a = a + p * tap
                        b = b + q * tap
                        c = c + r * tap
                        d = d + s * tap
                        e = e + t * tap
                        p, q, r, s = q, r, s, t
            else:
                for k in range(count):
                    tap = taps[k]
                    at = padded + (i + k * inner)
                    a = a + load(at, 0) * tap
                    b = b + load(at, step) * tap
                    c = c + load(at, 2 * step) * tap
                    d = d + load(at, 3 * step) * tap
                    e = e + load(at, 4 * step) * tap
            for index, sums in enumerate((a, b, c, d, e)):
                store(out, i + index * step, sums)


@helper
def _trace(trace: TraceStep, u: Reals, x: Reals) -> None:
    decay = 0.0  # unless some unit is above the threshold
    for i in range(trace.units):
        if x[i] > trace.threshold:
            decay = trace.decay
            break
    for i in range(0, trace.units, lanes(u)):
        old = load(u, i)
        given = load(x, i)
        change = if_less(trace.threshold, given, (given - old) * trace.build, old * -decay)
        store(u, i, old + change)
