"""The stages of a Bayes filter on log probabilities: see ``NormalizedFieldCell``.

Its units do not act each by itself, so these are written by hand. They fill the same places in the
loops as the stages that are generated from an equation. A table mixes the sublayers, and a scale
weighs the units. Going forward in time the scale comes before the kernels and the mix after them.
The transposed step has them the other way round.
"""

import math
from typing import Any, NamedTuple

from torchdnf.core.grid import Grid
from torchdnf.core.weights import Separable, Weights
from torchdnf.engine.codegen.recording import Operand
from torchdnf.engine.codegen.trace import Trace
from torchdnf.engine.cpu.field.stages import Stages
from torchdnf.engine.cpu.field.structs import (
    MAPS,
    MAPS_ADJOINT,
    NUMBERS,
    NUMBERS_ADJOINT,
    Model,
    Room,
    Work,
)
from torchdnf.engine.cpu.runtime.jit import helper, inline
from torchdnf.engine.cpu.runtime.memory import copy, fill, load_four, store_four, summed
from torchdnf.engine.cpu.runtime.simd import (
    Vector,
    clip,
    exp,
    if_less,
    lanes,
    largest,
    load,
    log,
    splat,
    store,
    total,
)
from torchdnf.engine.cpu.runtime.structs import Reals, as_doubles, call
from torchdnf.engine.spec import Filter

# The columns of the numbers. The first two are a bias and a step size, which a filter ignores.
_FLOOR, _TRANSPOSED, _LOWEST, _TABLE = range(2, 6)
# The buffers, each with a map for every sublayer. A share is a sublayer's part of its unit.
_SHARE, _BELIEF, _PREDICTED, _SOURCES, _SUMS, _OF_PREDICTED, _OF_SUMS, _OF_SOURCES = range(8)


class Structure(NamedTuple):
    """All that the loops need to know of a filter's form."""

    sublayers: int
    integrator: None = None
    afferent: None = None


def described(model: Filter, grid: Grid) -> tuple[Trace, Weights]:
    """Its operands, and its kernels, whose profiles have an axis for the sublayers."""
    if model.scale is not None and math.prod(grid.shape) == 1:  # a single unit makes no map
        first, *others = model.profiles
        model = model._replace(profiles=[first * model.scale.flatten(2), *others], scale=None)
    count, ones = model.table.shape[1], (1,) * grid.ndim
    operands = [
        Operand(0.0),
        Operand(1.0),
        Operand(model.floor, (1, 1, len(model.floor), 1, *ones)),
    ]
    operands += [Operand(float(model.transposed)), Operand(model.lowest)]
    operands.append(Operand(model.table, (1, 1, len(model.table), count * count, *ones)))
    if model.scale is not None:
        operands.append(Operand(model.scale, (1, 1, *model.scale.shape)))
    kernel = Weights((Separable(model.table.new_ones(1), tuple(model.profiles)),))
    structure: Any = Structure(count)
    return Trace(structure, operands), kernel


def forward(structure: Structure, *_: Any) -> Stages:
    count = structure.sublayers
    return Stages({"gather": gather, "step": step}, ("kernel",), Room(5 * count), 60 * count)


def backward(structure: Structure, *_: Any) -> Stages:
    members = {"step_back": step_back, "output_back": output_back, "reads_after": True}
    count = structure.sublayers
    return Stages(members, ("kernel",), Room(8 * count, 16 * count * count), 0)


def gather(model: Model, work: Work, channel: int) -> None:
    numbers, u, tops = work.rows[NUMBERS], work.state, work.output
    shares, belief = _buffer(model, work, _SHARE), _buffer(model, work, _BELIEF)
    sums = _buffer(model, work, _PREDICTED)  # which is free meanwhile
    size, length, used, step = model.size, model.layers * model.size, model.used, lanes(u)
    # In short passes, since the processor overlaps short chains better than one long.
    for i in range(0, used, step):
        top = splat(u, 2 * numbers[_LOWEST])
        for j in range(i, length, size):
            top = if_less(load(u, j), top, top, load(u, j))
        store(tops, i, top)
    fill(sums, used, 0.0)
    for at in range(0, length, size):
        for i in range(0, used, step):
            share = exp(load(u, at + i) - load(tops, i))
            store(shares, at + i, share)
            store(sums, i, load(sums, i) + share)
    for i in range(0, used, step):
        top, whole = load(tops, i), load(sums, i)
        store(tops, i, top + log(whole))
        scale, inverse = _inside(model, i, exp(top)), 1 / whole
        for j in range(i, length, size):
            store(belief, j, load(shares, j) * scale)
            store(shares, j, load(shares, j) * inverse)
    _reweigh(model, work, numbers[_TRANSPOSED] != 0, _buffer(model, work, _SOURCES), belief)


def step(model: Model, work: Work, channel: int) -> None:
    floor, lowest = work.rows[NUMBERS][_FLOOR], work.rows[NUMBERS][_LOWEST]
    predicted, u, size = _predict(model, work, channel), work.state, model.size
    used, top, mass = model.used, _highest_drive(model, work), 0.0
    for layer in range(model.layers):
        at, drive = layer * size, work.drive + layer % model.drives * size
        if layer < model.drives:
            for i in range(0, used, lanes(u)):
                store(work.spare, i, _inside(model, i, exp(clip(load(drive, i) - top, lowest, 0))))
        for start in range(0, used, 64 * lanes(u)):  # one long sum would gather rounding
            part = splat(u, 0)
            for i in range(start, min(used, start + 64 * lanes(u)), lanes(u)):
                prior = load(predicted, at + i) + floor
                store(u, at + i, log(prior) + clip(load(drive, i) - top, lowest, 0))
                part += prior * load(work.spare, i)
            mass += total(part)
    normalizer = math.log(mass)
    for at in range(0, model.layers * size, size):
        for i in range(0, used, lanes(u)):
            store(u, at + i, _inside(model, i, load(u, at + i) - normalizer))


def step_back(model: Model, work: Work, channel: int) -> None:
    numbers, adjoint, size = work.rows[NUMBERS], work.state_adjoint, model.size
    floor, lowest, transposed = numbers[_FLOOR], numbers[_LOWEST], numbers[_TRANSPOSED] != 0
    call(model.gather, (model, work, channel))
    predicted, of_predicted = _predict(model, work, channel), _buffer(model, work, _OF_PREDICTED)
    whole, of_floor = 0.0, splat(adjoint, 0)
    for layer in range(model.layers):
        whole += summed(adjoint + layer * size, model.used)
    for layer in range(model.layers):
        at, of_drive = layer * size, work.drive_adjoint + layer % model.drives * size
        for i in range(0, model.used, lanes(adjoint)):
            after = load(work.after, at + i)
            passed = _inside(model, i, load(adjoint, at + i) - exp(after) * whole)
            store(of_drive, i, load(of_drive, i) + if_less(after, 0.999 * lowest, 0, passed))
            passed = _inside(model, i, passed / (load(predicted, at + i) + floor))
            store(of_predicted, at + i, passed)
            of_floor += passed
    as_doubles(work.rows[NUMBERS_ADJOINT])[_FLOOR] += total(of_floor)

    of_sums, of_sources = _buffer(model, work, _OF_SUMS), _buffer(model, work, _OF_SOURCES)
    _reweigh_back(model, work, not transposed, of_sums, of_predicted, _buffer(model, work, _SUMS))
    kernel, sources = work.convolutions[0], _buffer(model, work, _SOURCES)
    call(kernel.code_back, (kernel.tables_back, kernel, channel, of_sums, sources, of_sources))
    shares, belief, of_belief = _buffer(model, work, _SHARE), _buffer(model, work, _BELIEF), of_sums
    _reweigh_back(model, work, transposed, of_belief, of_sources, belief)
    for at in range(0, model.layers * size, size):
        for i in range(0, model.used, lanes(adjoint)):
            passed = load(shares, at + i) * load(work.output_adjoint, i)
            passed += load(belief, at + i) * load(of_belief, at + i)
            store(adjoint, at + i, _inside(model, i, passed))


def output_back(model: Model, work: Work, channel: int) -> None:
    call(model.gather, (model, work, channel))
    shares, adjoint = _buffer(model, work, _SHARE), work.state_adjoint
    for at in range(0, model.layers * model.size, model.size):
        for i in range(0, model.used, lanes(adjoint)):
            passed = _inside(model, i, load(shares, at + i) * load(work.output_adjoint, i))
            store(adjoint, at + i, load(adjoint, at + i) + passed)


@inline
def _buffer(model: Model, work: Work, index: int) -> Reals:
    return work.buffers + index * model.layers * model.size


@inline
def _inside(model: Model, i: int, value: Vector) -> Vector:
    return if_less(0, load(model.inside, i), value, 0)


@helper
def _highest_drive(model: Model, work: Work) -> float:
    top = splat(work.drive, -math.inf)
    for at in range(0, model.drives * model.size, model.size):
        for i in range(0, model.used, lanes(work.drive)):
            value = if_less(0, load(model.inside, i), load(work.drive, at + i), top)
            top = if_less(top, value, value, top)
    return largest(top)


@helper
def _predict(model: Model, work: Work, channel: int) -> Reals:
    """The prediction but for its floor, from the sources."""
    predicted, sums = _buffer(model, work, _PREDICTED), _buffer(model, work, _SUMS)
    kernel, sources = work.convolutions[0], _buffer(model, work, _SOURCES)
    call(kernel.code, (kernel.tables, kernel, channel, sources, sums))
    _reweigh(model, work, work.rows[NUMBERS][_TRANSPOSED] == 0, predicted, sums)
    return predicted


@helper
def _reweigh(model: Model, work: Work, mixing: bool, to: Reals, maps: Reals) -> None:
    """Mix the sublayers of ``maps``, or else scale their units."""
    count, size, step = model.layers, model.size, lanes(to)
    if mixing:
        table = work.rows[NUMBERS] + _TABLE
        for i in range(0, model.used, 4 * step):
            for k in range(count):
                s0 = s1 = s2 = s3 = splat(to, 0)
                for j in range(count):
                    w, (f0, f1, f2, f3) = (
                        table[k * count + j],
                        load_four(maps + (j * size + i), True),
                    )
                    s0, s1, s2, s3 = s0 + w * f0, s1 + w * f1, s2 + w * f2, s3 + w * f3
                store_four(to + (k * size + i), s0, s1, s2, s3, step)
    elif work.rows[MAPS]:
        scale = work.rows[MAPS]
        for i in range(0, count * size, step):
            store(to, i, load(maps, i) * load(scale, i))
    else:
        copy(to, maps, count * size)


@helper
def _reweigh_back(
    model: Model, work: Work, mixing: bool, to: Reals, adjoint: Reals, maps: Reals
) -> None:
    """From the adjoint of ``_reweigh(maps)`` to that of ``maps``. One of them has zero padding."""
    count, size, step = model.layers, model.size, lanes(to)
    if mixing:
        table = work.rows[NUMBERS] + _TABLE
        sums = work.scalars  # a vector for each entry of the table
        fill(sums, count * count * step, 0.0)
        for i in range(0, model.used, 4 * step):
            for j in range(count):
                f0, f1, f2, f3 = load_four(maps + (j * size + i), True)
                s0 = s1 = s2 = s3 = splat(to, 0)
                for k in range(count):
                    at, (a0, a1, a2, a3) = k * count + j, load_four(adjoint + (k * size + i), True)
                    w, so_far = table[at], load(sums, at * step)
                    s0, s1, s2, s3 = s0 + w * a0, s1 + w * a1, s2 + w * a2, s3 + w * a3
                    store(sums, at * step, so_far + f0 * a0 + f1 * a1 + f2 * a2 + f3 * a3)
                store_four(to + (j * size + i), s0, s1, s2, s3, step)
        for at in range(count * count):
            as_doubles(work.rows[NUMBERS_ADJOINT])[_TABLE + at] += total(load(sums, at * step))
    elif work.rows[MAPS]:
        scale, of_scale = work.rows[MAPS], work.rows[MAPS_ADJOINT]
        for i in range(0, count * size, step):
            store(to, i, load(adjoint, i) * load(scale, i))
            if of_scale:
                store(of_scale, i, load(of_scale, i) + load(adjoint, i) * load(maps, i))
    else:
        copy(to, adjoint, count * size)
