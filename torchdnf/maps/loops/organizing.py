"""Learning that a field drives."""

import math
from typing import NamedTuple

from torchdnf.engine.cpu.field.forward import clamp
from torchdnf.engine.cpu.field.structs import NUMBERS, PLANES, Model, Work
from torchdnf.engine.cpu.runtime.jit import helper, inline
from torchdnf.engine.cpu.runtime.memory import copy, fill
from torchdnf.engine.cpu.runtime.simd import clip, exp, if_less, lanes, load, splat, store
from torchdnf.engine.cpu.runtime.structs import Ints, Reals, call, is_raised, take_next
from torchdnf.engine.cpu.runtime.threads import ITEM, STOP, THREAD
from torchdnf.maps.loops.contest import RATES, Contest, settle
from torchdnf.maps.loops.learning import Codebook, Ranking, Responses, measure, move, rank

CONTRAST, LINEAR, GAUSSIAN, EXPONENTIAL, COSINE = range(5)


class Learning(NamedTuple):
    tuning: int
    setting: float  # the tuning's width, or its power
    ranking: Ranking | None  # of a contrast that ends before the farthest unit
    gain: float  # of the input
    reset: bool
    steps: int
    learning_rate: float
    silence: float  # the input of a site with no living unit
    units: int
    sites: Ints  # (units,): where each lies in a padded plane
    alive: Reals  # (plane,)
    gate: int  # which of the convolutions spreads the rate. With -1, the gate is the potential.
    contest: Contest | None  # if only the nearest units can fire


class Worker(NamedTuple):
    """One thread's memory."""

    work: Work
    scratch: Reals  # three planes
    ranked: Ints  # (nearest,): units
    room: Reals  # a number for each of those, or the room of a contest


class FieldJob(NamedTuple):
    counters: Ints
    model: Model
    numbers: Reals  # the field's operands
    planes: Reals
    workers: list[Worker]
    rule: Learning
    book: Codebook | None  # without one, ``rows`` are distances, and are replaced by pulls
    activity: Reals  # it is carried on, unless the rule resets to it
    length: int
    stretch: int  # of rows that one thread takes in turn
    rows: Reals
    seeds: Ints  # (length, steps), for asynchronous steps
    responses: Responses | None


@helper
def _tune(rule: Learning, worker: Worker, used: int, distances: Reals) -> None:
    drive = worker.work.drive
    if rule.ranking:
        for i in range(0, used, lanes(drive)):
            value = if_less(0, load(rule.alive, i), 0, rule.gain * rule.silence)
            store(drive, i, value)
        for place in range(rank(rule.ranking, distances, worker.ranked, worker.room)):
            drive[rule.sites[worker.ranked[place]]] = worker.room[place]
        return
    low = 0.0
    scale = 1 / rule.setting
    if rule.tuning == CONTRAST:
        low = math.inf
        high = 0.0
        for unit in range(rule.units):
            site = rule.sites[unit]
            if rule.alive[site]:
                low = min(low, distances[site])
                high = max(high, distances[site])
        scale = 1 / (high - low) if high > low else 1.0
    elif rule.tuning == COSINE:
        for unit in range(rule.units):
            site = rule.sites[unit]
            drive[site] = math.cos(distances[site] * scale)
    for i in range(0, used, lanes(drive)):
        d = (load(distances, i) - low) * scale
        if rule.tuning == CONTRAST:
            value = splat(d, 1)
            for _ in range(int(rule.setting)):
                value = value * if_less(d, 0.999, 1 - d, 0)
        elif rule.tuning == LINEAR:
            value = 1 - d
        elif rule.tuning == COSINE:
            value = load(drive, i)
        else:
            value = exp(-1 * (0.5 * d * d if rule.tuning == GAUSSIAN else d))
        value = if_less(0, load(rule.alive, i), value, rule.silence)
        store(drive, i, rule.gain * value)


@inline
def _spread(gate: int, work: Work, rate: Reals) -> None:
    """Replace ``rate`` by its convolution with the gate's kernel."""
    kernel = work.convolutions[gate]
    call(kernel.code, (kernel.tables, kernel, 0, rate, work.spare))
    copy(rate, work.spare, kernel.size)


def by_field(job: FieldJob) -> None:
    worker = job.workers[take_next(job.counters, THREAD)]
    model = job.model
    worker.work.rows[NUMBERS] = job.numbers
    worker.work.rows[PLANES] = job.planes
    while True:
        first = take_next(job.counters, ITEM) * job.stretch
        if first >= job.length:
            break
        for t in range(first, min(first + job.stretch, job.length)):
            if is_raised(job.counters, STOP):
                return
            if not job.rule.contest and (job.rule.reset or t == 0):
                copy(worker.work.state, job.activity, model.layers * model.size)
                call(model.gather, (model, worker.work, 0))
            _learn(job, worker, t)
    if not job.rule.reset:
        copy(job.activity, worker.work.state, model.layers * model.size)


@inline
def _settle_contest(job: FieldJob, worker: Worker, t: int, distances: Reals, summed: Reals) -> None:
    """Only the nearest units take steps. Their summed rates go to ``summed``."""
    rule = job.rule
    count = rank(rule.ranking, distances, worker.ranked, worker.room)
    settle(rule.contest, worker.ranked, count, rule.steps, worker.room)
    for place in range(count):
        summed[rule.sites[worker.ranked[place]]] = worker.room[place]
        if job.responses:
            at = t * job.responses.stride + worker.ranked[place]
            job.responses.rows[at] = worker.room[RATES + place]


@inline
def _settle_field(
    job: FieldJob, worker: Worker, t: int, distances: Reals, summed: Reals, remaining: Reals
) -> None:
    """The whole field takes steps. With a reset the gate's signal is added up in ``summed``.

    Without one each step learns a share of each distance away, and leaves the rest ``remaining``.
    """
    model = job.model
    work = worker.work
    rule = job.rule
    used = model.used
    has_kernel = rule.gate >= 0
    for index in range(rule.steps):
        if is_raised(job.counters, STOP):
            return
        if index == 0 or not rule.reset:
            _tune(rule, worker, used, distances)
        work.order[0] = job.seeds[t * rule.steps + index] if job.seeds else 0
        call(model.step, (model, work, 0))
        clamp(model, work.state)
        call(model.gather, (model, work, 0))
        signal = work.output if has_kernel else work.state
        if rule.reset:
            floor = -math.inf if has_kernel else 0.0
            for i in range(0, used, lanes(signal)):
                store(summed, i, load(summed, i) + clip(load(signal, i), floor, math.inf))
        else:
            copy(summed, signal, used)
            if has_kernel:
                _spread(rule.gate, work, summed)
            for i in range(0, used, lanes(signal)):
                kept = 1 - clip(load(summed, i) * rule.learning_rate, 0, 1)
                store(remaining, i, load(remaining, i) * kept)
                store(distances, i, load(distances, i) * kept)
    if job.responses:
        response = job.responses.rows + t * job.responses.stride
        for unit in range(rule.units):
            response[unit] = work.output[rule.sites[unit]] * rule.alive[rule.sites[unit]]


@inline
def _learn(job: FieldJob, worker: Worker, t: int) -> None:
    rule = job.rule
    book = job.book
    size = job.model.size
    distances = worker.scratch
    summed = worker.scratch + size
    remaining = worker.scratch + 2 * size
    row = job.rows + t * (book.features if book else rule.units)
    if book:
        measure(book, row, t % 2 == 1)
        row = book.distances
    for unit in range(rule.units):
        distances[rule.sites[unit]] = row[unit]
    fill(summed, size, 0.0)
    fill(remaining, size, 1.0)
    if rule.contest:
        _settle_contest(job, worker, t, distances, summed)
    else:
        _settle_field(job, worker, t, distances, summed, remaining)
    if is_raised(job.counters, STOP):
        return
    if rule.reset and rule.gate >= 0:
        _spread(rule.gate, worker.work, summed)
    for unit in range(rule.units):
        site = rule.sites[unit]
        if rule.reset:
            pull = rule.learning_rate * summed[site]
        else:
            pull = -math.log(1e-30 if remaining[site] < 1e-30 else remaining[site])
        if book:
            book.pull[unit] = 0 if pull < 1e-15 else -math.expm1(-pull)
        else:
            row[unit] = pull
    if book:
        move(book)
