"""Learning that a field drives."""

import math
from typing import Any, NamedTuple

from torchdnf.engine.cpu.jit import helper, inline
from torchdnf.engine.cpu.lateral.sums import lateral_sums
from torchdnf.engine.cpu.layout import Model, Work
from torchdnf.engine.cpu.moves import clamp, copy, fill
from torchdnf.engine.cpu.simd import LOG2_E, clip, exp2, if_less, lanes, load, splat, store
from torchdnf.engine.cpu.structs import Ints, Reals, call, is_raised, take_next
from torchdnf.engine.cpu.threads import ITEM, SEAT, STOP
from torchdnf.maps.loops.contest import Contest, settle
from torchdnf.maps.loops.learning import Codebook, measure, move

CONTRAST, LINEAR, GAUSSIAN, EXPONENTIAL, COSINE = range(5)


class Learning(NamedTuple):
    tuning: int
    setting: float  # the tuning's width, or its power
    nearest: int  # the rank that a contrast ends at, among the living; 0 for the farthest
    gain: float  # of the input
    reset: bool
    steps: int
    learning_rate: float
    silence: float  # the input of a site with no living unit
    units: int
    sites: Ints  # (units,): where each lies in a padded map
    alive: Reals  # (map,)
    resting: Reals  # (map,)
    contest: Contest | None  # if only the nearest units can fire


class Seat(NamedTuple):
    """One thread's memory."""

    work: Work
    gate_work: Work | None
    scratch: Reals  # three maps
    ranked: Ints  # (nearest,): units
    room: Reals  # a number for each of those, or the room of a contest


class Samples(NamedTuple):
    crew: Ints
    model: Model
    gate: Model | None  # a kernel over the rate; without one, the gate is the potential
    seats: list[Seat]
    rule: Learning
    book: Codebook | None  # without one, ``rows`` are distances, and are replaced by pulls
    activity: Reals  # it is carried on, unless the rule resets to it
    length: int
    stretch: int  # of rows that one thread takes in turn
    rows: Reals
    seeds: Ints  # (length, steps), for asynchronous steps


@helper
def _rank(rule: Learning, seat: Seat, distances: Reals) -> int:
    """List the units that get an input, put their drives in the seat's room, and count them."""
    ranked, values, last, worst = seat.ranked, seat.room, rule.nearest - 1, math.inf
    for place in range(rule.nearest):
        ranked[place], values[place] = 0, math.inf
    for unit in range(rule.units):
        site = rule.sites[unit]
        if distances[site] < worst and rule.alive[site]:
            place = last
            while place > 0 and distances[site] < values[place - 1]:
                ranked[place], values[place] = ranked[place - 1], values[place - 1]
                place -= 1
            ranked[place], values[place] = unit, distances[site]
            worst = values[last]
    span = worst - values[0]
    for place in range(max(1, last)):
        closeness, value = (worst - values[place]) / span if span != 0 else 1.0, rule.gain
        for _ in range(int(rule.setting)):
            value *= closeness
        values[place] = value + rule.resting[rule.sites[ranked[place]]]
    return max(1, last)


@helper
def _tune(rule: Learning, seat: Seat, used: int, distances: Reals) -> None:
    drive = seat.work.drive
    if rule.nearest:
        for i in range(0, used, lanes(drive)):
            value = if_less(0, load(rule.alive, i), 0, rule.gain * rule.silence)
            store(drive, i, value + load(rule.resting, i))
        for place in range(_rank(rule, seat, distances)):
            drive[rule.sites[seat.ranked[place]]] = seat.room[place]
        return
    low, scale = 0.0, 1 / rule.setting
    if rule.tuning == CONTRAST:
        low, high = math.inf, 0.0
        for unit in range(rule.units):
            site = rule.sites[unit]
            if rule.alive[site]:
                low, high = min(low, distances[site]), max(high, distances[site])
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
            value = exp2(-LOG2_E * (0.5 * d * d if rule.tuning == GAUSSIAN else d))
        value = if_less(0, load(rule.alive, i), value, rule.silence)
        store(drive, i, rule.gain * value + load(rule.resting, i))


@inline
def _spread(gate: Model, work: Work, rate: Reals) -> None:
    """Replace ``rate`` by its convolution with the gate's kernel."""
    call(gate.gather, (gate, work, 0, rate))
    lateral_sums(gate, work, 0)
    copy(rate, work.sums, gate.size)


def by_field(job: Samples) -> None:
    seat, model = job.seats[take_next(job.crew, SEAT)], job.model
    while True:
        first = take_next(job.crew, ITEM) * job.stretch
        if first >= job.length:
            break
        for t in range(first, min(first + job.stretch, job.length)):
            if is_raised(job.crew, STOP):
                return
            if not job.rule.contest and (job.rule.reset or t == 0):
                copy(seat.work.state, job.activity, model.layers * model.size)
                call(model.gather, (model, seat.work, 0, seat.work.state))
            _learn(job, seat, t)
    if not job.rule.reset:
        copy(job.activity, seat.work.state, model.layers * model.size)


@inline
def _learn(job: Any, seat: Seat, t: int) -> None:
    model, work, rule, book, size = job.model, seat.work, job.rule, job.book, job.model.size
    distances, summed, remaining = seat.scratch, seat.scratch + size, seat.scratch + 2 * size
    used = model.height * model.stride
    row = job.rows + t * (book.features if book else rule.units)
    if book:
        measure(book, row, t % 2 == 1)
        row = book.distances
    for unit in range(rule.units):
        distances[rule.sites[unit]] = row[unit]
    fill(summed, size, 0.0)
    fill(remaining, size, 1.0)
    if rule.contest:
        count = _rank(rule, seat, distances)
        settle(rule.contest, seat.ranked, count, rule.steps, seat.room)
        for place in range(count):
            summed[rule.sites[seat.ranked[place]]] = seat.room[place]
    for index in range(0 if rule.contest else rule.steps):
        if is_raised(job.crew, STOP):
            return
        if index == 0 or not rule.reset:
            _tune(rule, seat, used, distances)
        seed = job.seeds[t * rule.steps + index] if job.seeds else 0
        call(model.step, (model, work, 0, seed, job.crew))
        clamp(model, work.state)
        call(model.gather, (model, work, 0, work.state))
        signal = work.sources if job.gate else work.state
        if rule.reset:
            floor = -math.inf if job.gate else 0.0
            for i in range(0, used, lanes(signal)):
                store(summed, i, load(summed, i) + clip(load(signal, i), floor, math.inf))
        else:
            copy(summed, signal, used)
            if job.gate:
                _spread(job.gate, seat.gate_work, summed)
            for i in range(0, used, lanes(signal)):
                kept = 1 - clip(load(summed, i) * rule.learning_rate, 0, 1)
                store(remaining, i, load(remaining, i) * kept)
                store(distances, i, load(distances, i) * kept)
    if rule.reset and job.gate:
        _spread(job.gate, seat.gate_work, summed)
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
