"""The stages of a Bayes filter on log probabilities: see ``NormalizedFieldCell``.

Its units do not act each by itself, so these are written by hand. They fill the same places in the
loops as the stages that are generated from an equation. A table mixes the sublayers, and a scale
weighs the units. Going forward in time the order is velocity, scale, kernels and mix. The
transposed step has them the other way round.
"""

import math
from typing import NamedTuple

import torch

from torchdnf.core.grid import Grid
from torchdnf.core.weights import Separable, Weights
from torchdnf.engine.codegen.recording import Operand
from torchdnf.engine.cpu.bayes import travel
from torchdnf.engine.cpu.field.stages import Stages
from torchdnf.engine.cpu.field.structs import (
    NUMBERS,
    NUMBERS_ADJOINT,
    PLANES,
    PLANES_ADJOINT,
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
from torchdnf.engine.cpu.runtime.structs import Reals, as_doubles, call, null
from torchdnf.engine.spec import Filter

# The columns of the numbers. The first two are a bias and a step size, which a filter ignores.
# ``_ROW`` is the row of the kernels for the first channel. Those of ``travel`` follow the table.
FLOOR, _VARIANT, LOWEST, _ROW, _AXES, _TABLE = range(2, 8)
_CAUSAL, _TRANSPOSED, _UNNORMALIZED = range(3)
_VARIANTS = {"causal": _CAUSAL, "transposed": _TRANSPOSED, "unnormalized": _UNNORMALIZED}
# The buffers, each with a plane for every sublayer. A share is a sublayer's part of its unit.
_SHARE, BELIEF, _PREDICTED, _SOURCES, _SUMS, _MOVED = range(6)  # with one moved for each axis
_OF_PREDICTED, _OF_SUMS, _OF_SOURCES, _OF_MOVED = range(8, 12)


class CpuFilterStructure(NamedTuple):
    """All that the loops need to know of a filter's form."""

    sublayers: int
    kernels: tuple[str, ...]
    travels: bool
    integrator: None = None
    afferent: None = None


def described(
    model: Filter, grid: Grid, training: bool
) -> tuple[CpuFilterStructure, list[Operand], dict[str, Weights]]:
    """Its structure, its operands and its kernels."""
    frames, batch, channels = model.lead
    count = model.table.shape[1]
    ones = (1,) * grid.ndim
    row = Operand(0.0)
    if frames * batch > 1:
        firsts = channels * torch.arange(frames * batch, dtype=grid.dtype, device=grid.device)
        row = Operand(firsts, (frames, batch, 1, 1, *ones))
    operands = [  # in the order of the columns above
        Operand(0.0),
        Operand(1.0),
        Operand(model.floor, (*model.lead, 1, *ones)),
        Operand(float(_VARIANTS[model.variant])),
        Operand(model.lowest),
        row,
        Operand(0.0 if model.travel is None else float(grid.ndim)),
        Operand(model.table, (*model.lead, count * count, *ones)),
    ]
    if model.travel is not None:
        operands += travel.operands(model.travel, grid)
    if model.scale is not None and math.prod(grid.shape) > 1:
        operands.append(Operand(model.scale, (*model.lead, *model.scale.shape[1:])))
    structure = CpuFilterStructure(count, _names(model, training), model.travel is not None)
    return structure, operands, _kernels_of(model, grid, training)


def _kernels_of(model: Filter, grid: Grid, training: bool) -> dict[str, Weights]:
    """Their profiles have an axis for the sublayers. The smoother needs the mirrored one."""
    if model.scale is not None and math.prod(grid.shape) == 1:  # a single unit makes no plane
        first, *others = model.profiles
        model = model._replace(profiles=[first * model.scale.flatten(2), *others])
    one = model.table.new_ones(1)
    kernels = {}
    for name in _names(model, training):
        profiles = model.profiles if name == "kernel" else model.mirrored_profiles()
        kernels[name] = Weights((Separable(one, tuple(profiles)),))
    return kernels


def _names(model: Filter, training: bool) -> tuple[str, ...]:
    return ("kernel", "mirrored") if model.variant == "causal" and not training else ("kernel",)


def forward(structure: CpuFilterStructure) -> Stages:
    count = structure.sublayers
    buffers = _MOVED + 3 if structure.travels else _MOVED
    return Stages(
        members={"gather": gather, "step": step},
        kernels=structure.kernels,
        room=Room(buffers * count),
        instructions=(560 if structure.travels else 60) * count,
    )


def backward(structure: CpuFilterStructure) -> Stages:
    members = {"step_back": step_back, "output_back": output_back, "reads_after": True}
    count = structure.sublayers
    buffers = _OF_MOVED + 2 if structure.travels else _OF_MOVED
    room = Room(buffers=buffers * count, scalars=16 * count * count)
    return Stages(members, structure.kernels, room, instructions=0)


def gather(model: Model, work: Work, channel: int) -> None:
    if work.exchange[0]:  # the step has left the belief and the output, and needs no shares
        work.exchange[0] = 0
        return
    numbers = work.rows[NUMBERS]
    u = work.state
    tops = work.output
    shares = buffer(model, work, _SHARE)
    belief = buffer(model, work, BELIEF)
    sums = buffer(model, work, _PREDICTED)  # which is free meanwhile
    size = model.size
    length = model.layers * model.size
    used = model.used
    step = lanes(u)
    # In short passes, since the processor overlaps short chains better than one long.
    for i in range(0, used, step):
        top = splat(u, 2 * numbers[LOWEST])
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
        top = load(tops, i)
        whole = load(sums, i)
        store(tops, i, top + log(whole))
        scale = inside(model, i, exp(top))
        inverse = 1 / whole
        for j in range(i, length, size):
            store(belief, j, load(shares, j) * scale)
            store(shares, j, load(shares, j) * inverse)
    if numbers[_VARIANT] == _UNNORMALIZED:
        normalize(model, belief)


def step(model: Model, work: Work, channel: int) -> None:
    numbers = work.rows[NUMBERS]
    u = work.state
    belief = buffer(model, work, BELIEF)
    floor = numbers[FLOOR]
    lowest = numbers[LOWEST]
    size = model.size
    used = model.used
    predicted = predict(model, work, channel, numbers[_VARIANT] == _TRANSPOSED, False)
    top, mass = weigh(model, work, predicted, floor)
    normalizer = 0.0 if numbers[_VARIANT] == _UNNORMALIZED else math.log(mass)
    for layer in range(model.layers):
        at = layer * size
        drive = work.drive + layer % model.drives * size
        for i in range(0, used, lanes(u)):
            evidence = clip(load(drive, i) - top, lowest, 0) - normalizer
            store(u, at + i, inside(model, i, log(load(predicted, at + i) + floor) + evidence))
            store(belief, at + i, load(belief, at + i) * (1 / mass))
    # With one evidence for all sublayers, the output follows with no exponentials.
    work.exchange[0] = model.drives == 1
    if model.layers == 1:
        copy(work.output, u, used)
    elif model.drives == 1:
        for i in range(0, used, lanes(u)):
            prior = splat(u, model.layers * floor)
            for j in range(i, model.layers * size, size):
                prior += load(predicted, j)
            evidence = clip(load(work.drive, i) - top, lowest, 0) - normalizer
            store(work.output, i, log(prior) + evidence)


def step_back(model: Model, work: Work, channel: int) -> None:
    numbers = work.rows[NUMBERS]
    adjoint = work.state_adjoint
    size = model.size
    floor = numbers[FLOOR]
    lowest = numbers[LOWEST]
    variant = numbers[_VARIANT]
    transposed = variant == _TRANSPOSED
    length = model.layers * size
    step = lanes(adjoint)
    call(model.gather, (model, work, channel))
    predicted = predict(model, work, channel, transposed, False)
    of_predicted = buffer(model, work, _OF_PREDICTED)
    whole = 0.0
    of_floor = splat(adjoint, 0)
    if variant != _UNNORMALIZED:
        for layer in range(model.layers):
            whole += summed(adjoint + layer * size, model.used)
    for layer in range(model.layers):
        at = layer * size
        of_drive = work.drive_adjoint + layer % model.drives * size
        for i in range(0, model.used, step):
            after = load(work.after, at + i)
            passed = inside(model, i, load(adjoint, at + i) - exp(after) * whole)
            store(of_drive, i, load(of_drive, i) + if_less(after, 0.999 * lowest, 0, passed))
            passed = inside(model, i, passed / (load(predicted, at + i) + floor))
            store(of_predicted, at + i, passed)
            of_floor += passed
    as_doubles(work.rows[NUMBERS_ADJOINT])[FLOOR] += total(of_floor)

    of_belief = _predict_back(model, work, channel, transposed, of_predicted)
    shares = buffer(model, work, _SHARE)
    belief = buffer(model, work, BELIEF)
    means = splat(adjoint, 0)
    if variant == _UNNORMALIZED:
        for at in range(0, length, size):
            for i in range(0, model.used, step):
                means += inside(model, i, load(belief, at + i) * load(of_belief, at + i))
    mean = total(means)
    for at in range(0, length, size):
        for i in range(0, model.used, step):
            passed = load(shares, at + i) * load(work.output_adjoint, i)
            passed += load(belief, at + i) * (load(of_belief, at + i) - mean)
            store(adjoint, at + i, inside(model, i, passed))


def output_back(model: Model, work: Work, channel: int) -> None:
    call(model.gather, (model, work, channel))
    shares = buffer(model, work, _SHARE)
    adjoint = work.state_adjoint
    for at in range(0, model.layers * model.size, model.size):
        for i in range(0, model.used, lanes(adjoint)):
            passed = inside(model, i, load(shares, at + i) * load(work.output_adjoint, i))
            store(adjoint, at + i, load(adjoint, at + i) + passed)


@inline
def buffer(model: Model, work: Work, index: int) -> Reals:
    return work.buffers + index * model.layers * model.size


@inline
def inside(model: Model, i: int, value: Vector) -> Vector:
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
def weigh(model: Model, work: Work, prior: Reals, floor: float) -> tuple[float, float]:
    """Make the belief ``prior + floor`` times the evidence. Returns the drive's top and the sum."""
    belief = buffer(model, work, BELIEF)
    lowest = work.rows[NUMBERS][LOWEST]
    step = lanes(prior)
    top = _highest_drive(model, work)
    mass = 0.0
    for layer in range(model.layers):
        at = layer * model.size
        drive = work.drive + layer * model.size
        if layer < model.drives:  # or else all sublayers share the first one's evidence
            for i in range(0, model.used, step):
                store(work.spare, i, exp(clip(load(drive, i) - top, lowest, 0)))
        for start in range(0, model.used, 64 * step):  # one long sum would gather rounding
            part = splat(prior, 0)
            for i in range(start, min(model.used, start + 64 * step), step):
                value = inside(model, i, (load(prior, at + i) + floor) * load(work.spare, i))
                store(belief, at + i, value)
                part += value
            mass += total(part)
    return top, mass


@helper
def normalize(model: Model, planes: Reals) -> None:
    mass = 0.0
    for at in range(0, model.layers * model.size, model.size):
        mass += summed(planes + at, model.used)
    for at in range(0, model.layers * model.size, model.size):
        for i in range(at, at + model.used, lanes(planes)):
            store(planes, i, load(planes, i) * (1 / mass))


@helper
def predict(model: Model, work: Work, channel: int, transposed: bool, mirror: bool) -> Reals:
    """The prediction but for its floor, from the belief.

    A transposed filter comes with its table and its kernels turned round. With ``mirror`` they are
    those of a causal one, and are turned round here.
    """
    predicted = buffer(model, work, _PREDICTED)
    sums = buffer(model, work, _SUMS)
    kernel = work.convolutions[int(mirror)]
    sources = buffer(model, work, _SOURCES)
    belief = buffer(model, work, BELIEF)
    row = int(work.rows[NUMBERS][_ROW]) + channel
    belief = belief if transposed else _moved(model, work, False, belief)
    _reweigh(model, work, transposed, mirror, sources, belief)
    call(kernel.code, (kernel.tables, kernel, row, sources, sums))
    _reweigh(model, work, not transposed, mirror, predicted, sums)
    return _moved(model, work, True, predicted) if transposed else predicted


@helper
def _predict_back(model: Model, work: Work, channel: int, transposed: bool, given: Reals) -> Reals:
    """From the adjoint of the prediction that was just made to that of the belief."""
    of_sums = buffer(model, work, _OF_SUMS)
    of_sources = buffer(model, work, _OF_SOURCES)
    kernel = work.convolutions[0]
    sources = buffer(model, work, _SOURCES)
    numbers = work.rows[NUMBERS]
    belief = buffer(model, work, BELIEF)
    axes = int(numbers[_AXES])
    row = int(numbers[_ROW]) + channel
    if transposed:
        given = _moved_back(model, work, True, given, buffer(model, work, _PREDICTED))
    _reweigh_back(model, work, not transposed, of_sums, given, buffer(model, work, _SUMS))
    call(kernel.code_back, (kernel.tables_back, kernel, row, of_sums, sources, of_sources))
    moved = belief if transposed or not axes else buffer(model, work, _MOVED + axes - 1)
    _reweigh_back(model, work, transposed, of_sums, of_sources, moved)
    return of_sums if transposed else _moved_back(model, work, False, of_sums, belief)


@inline
def _moved(model: Model, work: Work, transposed: bool, planes: Reals) -> Reals:
    """By the velocity, along each axis in turn."""
    axes = int(work.rows[NUMBERS][_AXES])
    first = _TABLE + model.layers * model.layers
    for turn in range(axes):
        to = buffer(model, work, _MOVED + turn)
        back = turn if transposed else axes - 1 - turn
        travel.along(model, work, first, back, transposed, to, planes, null(planes))
        planes = to
    return planes


@inline
def _moved_back(model: Model, work: Work, transposed: bool, adjoint: Reals, planes: Reals) -> Reals:
    """From the adjoint of ``_moved(planes)`` to that of ``planes``."""
    axes = int(work.rows[NUMBERS][_AXES])
    first = _TABLE + model.layers * model.layers
    for turn in range(axes - 1, -1, -1):
        before = buffer(model, work, _MOVED + turn - 1) if turn else planes
        to = buffer(model, work, _OF_MOVED + turn % 2)
        back = turn if transposed else axes - 1 - turn
        travel.along(model, work, first, back, not transposed, to, adjoint, before)
        adjoint = to
    return adjoint


@helper
def _reweigh(
    model: Model, work: Work, mixing: bool, mirror: bool, to: Reals, planes: Reals
) -> None:
    """Mix the sublayers of ``planes``, or else scale their units."""
    count = model.layers
    size = model.size
    step = lanes(to)
    if mixing:
        table = work.rows[NUMBERS] + _TABLE
        for i in range(0, model.used, 4 * step):
            for k in range(count):
                s0 = s1 = s2 = s3 = splat(to, 0)
                for j in range(count):
                    w = table[j * count + k if mirror else k * count + j]
                    f0, f1, f2, f3 = load_four(planes + (j * size + i), True)
                    s0, s1, s2, s3 = s0 + w * f0, s1 + w * f1, s2 + w * f2, s3 + w * f3
                store_four(to + (k * size + i), s0, s1, s2, s3, step)
    elif work.rows[PLANES]:
        scale = work.rows[PLANES]
        for i in range(0, count * size, step):
            store(to, i, load(planes, i) * load(scale, i))
    else:
        copy(to, planes, count * size)


@helper
def _reweigh_back(
    model: Model, work: Work, mixing: bool, to: Reals, adjoint: Reals, planes: Reals
) -> None:
    """From the adjoint of ``_reweigh(planes)`` to that of ``planes``. One has zero padding."""
    count = model.layers
    size = model.size
    step = lanes(to)
    if mixing:
        table = work.rows[NUMBERS] + _TABLE
        sums = work.scalars  # a vector for each entry of the table
        fill(sums, count * count * step, 0.0)
        for i in range(0, model.used, 4 * step):
            for j in range(count):
                f0, f1, f2, f3 = load_four(planes + (j * size + i), True)
                s0 = s1 = s2 = s3 = splat(to, 0)
                for k in range(count):
                    at = k * count + j
                    a0, a1, a2, a3 = load_four(adjoint + (k * size + i), True)
                    w = table[at]
                    so_far = load(sums, at * step)
                    s0, s1, s2, s3 = s0 + w * a0, s1 + w * a1, s2 + w * a2, s3 + w * a3
                    store(sums, at * step, so_far + f0 * a0 + f1 * a1 + f2 * a2 + f3 * a3)
                store_four(to + (j * size + i), s0, s1, s2, s3, step)
        for at in range(count * count):
            as_doubles(work.rows[NUMBERS_ADJOINT])[_TABLE + at] += total(load(sums, at * step))
    elif work.rows[PLANES]:
        scale = work.rows[PLANES]
        of_scale = work.rows[PLANES_ADJOINT]
        for i in range(0, count * size, step):
            store(to, i, load(adjoint, i) * load(scale, i))
            if of_scale:
                store(of_scale, i, load(of_scale, i) + load(adjoint, i) * load(planes, i))
    else:
        copy(to, adjoint, count * size)
