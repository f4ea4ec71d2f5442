"""A step of a Bayes filter on log probabilities: see ``NormalizedFieldCell``.

Source 0 is the output, and source ``1 + k`` is what sublayer ``k`` spreads into sum ``k``. The
table mixes sublayers, and the maps scale units. Going forward in time the scale comes before the
kernels and the mix after them; the transposed step has them the other way round.
"""

import math

from torchdnf.engine.cpu import tallies
from torchdnf.engine.cpu.jit import helper, inline
from torchdnf.engine.cpu.layout import Model, Work
from torchdnf.engine.cpu.moves import copy, fill, load_four, store_four, summed
from torchdnf.engine.cpu.simd import (
    LOG2_E,
    Vector,
    clip,
    exp2,
    if_less,
    lanes,
    largest,
    load,
    log,
    splat,
    store,
    total,
)
from torchdnf.engine.cpu.steps import constants_of, stage_of
from torchdnf.engine.cpu.structs import Ints, Reals, call

# The states of ``Work.stages``. A share is that of a sublayer in its unit's probability.
_SHARE, _BELIEF, _PREDICTED, _OF_PREDICTED, _OF_BELIEF = range(5)
STATES, STATES_BACK = 3, 5


def gather(model: Model, work: Work, channel: int, u: Reals) -> None:
    _, transposed, lowest, _ = constants_of(model, channel)
    shares, belief = stage_of(model, work, _SHARE), stage_of(model, work, _BELIEF)
    tops, sums = work.sources, stage_of(model, work, _PREDICTED)  # which is free meanwhile
    size, length = model.size, model.layers * model.size
    used, step = model.height * model.stride, lanes(u)
    # In short passes, since the processor overlaps short chains better than one long.
    for i in range(0, used, step):
        top = splat(u, 2 * lowest)
        for j in range(i, length, size):
            top = if_less(load(u, j), top, top, load(u, j))
        store(tops, i, top)
    fill(sums, used, 0.0)
    for at in range(0, length, size):
        for i in range(0, used, step):
            share = _exp(load(u, at + i) - load(tops, i))
            store(shares, at + i, share)
            store(sums, i, load(sums, i) + share)
    for row in range(0, used, model.stride):
        for i in range(row, row + model.stride, step):
            top, whole = load(tops, i), load(sums, i)
            store(tops, i, top + log(whole))
            scale, inverse = _inside(model, i - row, _exp(top)), 1 / whole
            for j in range(i, length, size):
                store(belief, j, load(shares, j) * scale)
                store(shares, j, load(shares, j) * inverse)
    _reweigh(model, channel, transposed != 0, work.sources + size, belief)


def step(model: Model, work: Work, channel: int, seed: int, crew: Ints) -> None:
    floor, _, lowest, _ = constants_of(model, channel)
    predicted, u, size = _predict(model, work, channel), work.state, model.size
    used, top, mass = model.height * model.stride, _highest_drive(model, work), 0.0
    for layer in range(model.layers):
        at, drive = layer * size, work.drive + layer % model.drives * size
        if layer < model.drives:
            for row in range(0, used, model.stride):
                for i in range(row, row + model.stride, lanes(u)):
                    evidence = clip(load(drive, i) - top, lowest, 0)
                    store(work.spare, i, _inside(model, i - row, _exp(evidence)))
        for start in range(0, used, 64 * lanes(u)):  # one long sum would gather rounding
            part = splat(u, 0)
            for i in range(start, min(used, start + 64 * lanes(u)), lanes(u)):
                prior = load(predicted, at + i) + floor
                store(u, at + i, log(prior) + clip(load(drive, i) - top, lowest, 0))
                part += prior * load(work.spare, i)
            mass += total(part)
    normalizer = math.log(mass)
    for at in range(0, model.layers * size, size):
        for row in range(at, at + used, model.stride):
            for i in range(row, row + model.stride, lanes(u)):
                store(u, i, _inside(model, i - row, load(u, i) - normalizer))


def step_back(model: Model, work: Work, channel: int) -> None:
    floor, transposed, lowest, _ = constants_of(model, channel)
    call(model.gather, (model, work, channel, work.state))
    predicted, of_predicted = _predict(model, work, channel), stage_of(model, work, _OF_PREDICTED)
    adjoint, size, used = work.state_adjoint, model.size, model.height * model.stride
    whole, of_floor = 0.0, splat(adjoint, 0)
    for layer in range(model.layers):
        whole += summed(adjoint + layer * size, used)
    for layer in range(model.layers):
        at, of_drive = layer * size, work.drive_adjoint + layer % model.drives * size
        for row in range(0, used, model.stride):
            for i in range(row, row + model.stride, lanes(adjoint)):
                after = load(work.after, at + i)
                passed = _inside(model, i - row, load(adjoint, at + i) - _exp(after) * whole)
                store(of_drive, i, load(of_drive, i) + if_less(after, 0.999 * lowest, 0, passed))
                passed = _inside(model, i - row, passed / (load(predicted, at + i) + floor))
                store(of_predicted, at + i, passed)
                of_floor += passed
    tallies.add_to(work, tallies.of_constant(model), of_floor)
    _reweigh_back(model, work, channel, transposed == 0, work.sum_adjoint, of_predicted, work.sums)
    fill(adjoint, model.layers * size, 0.0)
    fill(work.source_adjoint, model.sources * size, 0.0)
    call(model.convolve_back, (model.kernels_back, model, work, channel))


def gather_back(model: Model, work: Work, channel: int, u: Reals, adjoint: Reals) -> None:
    shares, belief = stage_of(model, work, _SHARE), stage_of(model, work, _BELIEF)
    of_belief, of_sources = stage_of(model, work, _OF_BELIEF), work.source_adjoint
    transposed, size = constants_of(model, channel)[1] != 0, model.size
    _reweigh_back(model, work, channel, transposed, of_belief, of_sources + size, belief)
    for at in range(0, model.layers * size, size):
        for row in range(0, model.height * model.stride, model.stride):
            for i in range(row, row + model.stride, lanes(u)):
                passed = load(shares, at + i) * load(of_sources, i)
                passed += load(belief, at + i) * load(of_belief, at + i)
                store(adjoint, at + i, load(adjoint, at + i) + _inside(model, i - row, passed))


@inline
def _exp(x: Vector) -> Vector:
    return exp2(x * LOG2_E)


@inline
def _inside(model: Model, x: int, value: Vector) -> Vector:
    return if_less(0, load(model.inside, x), value, 0)


@helper
def _highest_drive(model: Model, work: Work) -> float:
    top = splat(work.drive, -math.inf)
    for at in range(0, model.drives * model.size, model.size):
        for row in range(at, at + model.height * model.stride, model.stride):
            for x in range(0, model.stride, lanes(work.drive)):
                value = if_less(0, load(model.inside, x), load(work.drive, row + x), top)
                top = if_less(top, value, value, top)
    return largest(top)


@helper
def _predict(model: Model, work: Work, channel: int) -> Reals:
    """The prediction but for its floor, from the sources."""
    predicted = stage_of(model, work, _PREDICTED)
    fill(work.sums, model.sums * model.size, 0.0)
    call(model.convolve, (model.kernels, model, work, channel))
    _reweigh(model, channel, constants_of(model, channel)[1] == 0, predicted, work.sums)
    return predicted


@helper
def _reweigh(model: Model, channel: int, mixing: bool, to: Reals, maps: Reals) -> None:
    """Mix the sublayers of ``maps``, or else scale their units."""
    count, size, step = model.layers, model.size, lanes(to)
    if mixing:
        table = model.table + channel * model.table_size
        for i in range(0, model.height * model.stride, 4 * step):
            for k in range(count):
                s0 = s1 = s2 = s3 = splat(to, 0)
                for j in range(count):
                    w, (f0, f1, f2, f3) = (
                        table[k * count + j],
                        load_four(maps + (j * size + i), True),
                    )
                    s0, s1, s2, s3 = s0 + w * f0, s1 + w * f1, s2 + w * f2, s3 + w * f3
                store_four(to + (k * size + i), s0, s1, s2, s3)
    elif model.map_count:
        scale = model.maps + channel * count * size
        for i in range(0, count * size, step):
            store(to, i, load(maps, i) * load(scale, i))
    else:
        copy(to, maps, count * size)


@helper
def _reweigh_back(
    model: Model, work: Work, channel: int, mixing: bool, to: Reals, adjoint: Reals, maps: Reals
) -> None:
    """From the adjoint of ``_reweigh(maps)`` to that of ``maps``. One of them has zero padding."""
    count, size, step = model.layers, model.size, lanes(to)
    if mixing:
        table = model.table + channel * model.table_size
        tally = work.tally + tallies.of_table(model) * step
        for i in range(0, model.height * model.stride, 4 * step):
            for j in range(count):
                f0, f1, f2, f3 = load_four(maps + (j * size + i), True)
                s0 = s1 = s2 = s3 = splat(to, 0)
                for k in range(count):
                    at, (a0, a1, a2, a3) = k * count + j, load_four(adjoint + (k * size + i), True)
                    w, so_far = table[at], load(tally, at * step)
                    s0, s1, s2, s3 = s0 + w * a0, s1 + w * a1, s2 + w * a2, s3 + w * a3
                    store(tally, at * step, so_far + f0 * a0 + f1 * a1 + f2 * a2 + f3 * a3)
                store_four(to + (j * size + i), s0, s1, s2, s3)
    elif model.map_count:
        scale, tally = model.maps + channel * count * size, tallies.of_maps(model, work)
        for i in range(0, count * size, step):
            store(to, i, load(adjoint, i) * load(scale, i))
            store(tally, i, load(tally, i) + load(adjoint, i) * load(maps, i))
    else:
        copy(to, adjoint, count * size)
