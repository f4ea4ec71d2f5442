"""One step of many small wired fields, as a list of operations that a compiled loop works through.

A thread takes one trial at a time, and keeps all its values in a scratch space that stays in cache.
"""

from typing import NamedTuple

from torchdnf.engine.cpu.runtime.jit import helper, inline
from torchdnf.engine.cpu.runtime.simd import (
    FLUSH_DENORMALS,
    Vector,
    if_less,
    lanes,
    load,
    splat,
    store,
    swap_float_mode,
    total,
)
from torchdnf.engine.cpu.runtime.structs import Doubles, Ints, Reals, call, is_raised, take_next
from torchdnf.engine.cpu.runtime.threads import ITEM, STOP, THREAD

SET, ADD, MULTIPLY, CONVOLVE, STAGE, TRACE, GATE = range(7)
WORDS, NUMBERS = 14, 3  # of an operation
SLACK = 128  # elements past the end of a value in the scratch space, which an operation may touch


class StepJob(NamedTuple):
    """An operation's words are its kind, the slots of its three operands, and its sizes.

    A slot has three ``places``: its distance from ``base``, and how far that moves with each trial
    and with each thread. Where ``active`` is given, a trial with a 0 in it is left out.
    """

    counters: Ints
    base: Reals
    places: Ints
    words: Ints
    numbers: Doubles
    operations: int
    trials: int
    clock: Ints
    active: Ints
    spans: Doubles


def step(job: StepJob) -> None:
    mode = swap_float_mode(FLUSH_DENORMALS)
    thread = take_next(job.counters, THREAD)
    while not is_raised(job.counters, STOP):
        trial = take_next(job.counters, ITEM)
        if trial >= job.trials:
            break
        if job.active and not job.active[trial]:
            continue
        for index in range(job.operations):
            words = job.words + index * WORDS
            numbers = job.numbers + index * NUMBERS
            kind = words[0]
            sizes = words + 4
            to = _slot(job, words[1], trial, thread)
            x = _slot(job, words[2], trial, thread)
            other = _slot(job, words[3], trial, thread)
            if kind <= MULTIPLY:
                _move(kind, to, x, sizes, numbers[0])
            elif kind == CONVOLVE:
                _convolve(to, x, other, _slot(job, sizes[5], trial, thread), sizes)
            elif kind == STAGE:  # generated from a cell's equation, with its numbers in ``other``
                call(sizes[1], (sizes[0], other, to, x))
            elif kind == TRACE:
                _trace(to, x, sizes[0], numbers)
            else:
                spans = job.spans + sizes[0] + trial * sizes[1]
                now = job.clock[trial] + sizes[3]
                to[0] = 0
                for span in range(sizes[2]):
                    if not (now < spans[2 * span] or spans[2 * span + 1] < now):
                        to[0] = 1
    swap_float_mode(mode)


@inline
def _slot(job: StepJob, slot: int, trial: int, thread: int) -> Reals:
    place = job.places + 3 * slot
    return job.base + (place[0] + trial * place[1] + thread * place[2])


@inline
def _move(kind: int, to: Reals, x: Reals, sizes: Ints, scale: float) -> None:
    """Over three axes, with the strides of ``to`` and then of ``x``. A stride may be 0.

    The last size says whether a line may run on past its end.
    """
    count = sizes[2]
    ours = sizes[5]
    theirs = sizes[8]
    step = lanes(to)
    whole = count - count % step
    factor = splat(to, scale)
    for i in range(sizes[0]):
        for j in range(sizes[1]):
            a = to + (i * sizes[3] + j * sizes[4])
            b = x + (i * sizes[6] + j * sizes[7])
            done = 0
            if ours == 1 and 0 <= theirs <= 1:
                done = count if sizes[9] else whole
                _line(kind, a, b, theirs, done, factor)
            elif ours == 0 and theirs == 1 and kind == ADD:
                sums = splat(b, 0)
                for k in range(0, whole, step):
                    sums += load(b, k)
                a[0] = a[0] + total(sums) * scale
                done = whole
            for k in range(done, count):
                one = b[k * theirs] * scale
                old = a[k * ours]
                a[k * ours] = one if kind == SET else old + one if kind == ADD else old * one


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
def _convolve(to: Reals, x: Reals, taps: Reals, padded: Reals, sizes: Ints) -> None:
    """Along the middle axis of (outer, length, inner). The taps are mirrored already."""
    inner = sizes[2]
    count = sizes[3]
    circular = sizes[4]
    step = lanes(to)
    size = sizes[1] * inner
    before = sizes[6] * inner
    after = (count - 1) * inner - before
    for block in range(sizes[0]):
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
                        p = q
                        q = r
                        r = s
                        s = t
            for k in range(count if inner > 1 else 0):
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
def _trace(u: Reals, x: Reals, count: int, numbers: Doubles) -> None:
    threshold = numbers[0]
    decay = 0.0
    for i in range(count):
        if x[i] > threshold:
            decay = numbers[2]
            break
    for i in range(0, count, lanes(u)):
        old = load(u, i)
        given = load(x, i)
        store(u, i, old + if_less(threshold, given, (given - old) * numbers[1], old * -decay))
