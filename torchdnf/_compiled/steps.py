"""One step of one field, for every model. A step needs current sources, and leaves them so."""

import numpy as np

from torchdnf._compiled.equations import derivative, five, rate
from torchdnf._compiled.jit import helper, inline
from torchdnf._compiled.lateral import filter_vertically, gather, global_input, lateral_sums
from torchdnf._compiled.layout import BINP, TOUCHSTONE, Array, Model, Work
from torchdnf._compiled.simd import (
    Vector,
    clip,
    first,
    lanes,
    load,
    peek,
    poke,
    splat,
    store,
    total,
)

_EULER = -1


@helper
def step(model: Model, work: Work, channel: int, seed: int) -> None:
    if model.asynchronous:
        _asynchronous(model, work, channel, seed)
    elif model.equation == TOUCHSTONE:
        _touchstone(model, work, channel)
    else:
        for stage in range(4) if model.rk4 else range(_EULER, 0):
            if stage > 0:
                gather(model, work, channel, work.stage)
            lateral_sums(model, work, channel)
            advance(model, work, channel, stage)
    gather(model, work, channel, work.state)


@inline
def _integrate(work: Work, stage: int, i: int, change: Vector, low: float, high: float) -> None:
    now = load(work.state, i)
    if stage == _EULER:
        store(work.state, i, clip(now + change, low, high))
    elif stage == 3:
        store(work.state, i, clip(now + (load(work.change, i) + change) * (1 / 6), low, high))
    else:
        store(work.change, i, change if stage == 0 else load(work.change, i) + 2 * change)
        store(work.stage, i, now + change * (1.0 if stage == 2 else 0.5))


@inline
def _v_bounds(model: Model) -> tuple[float, float]:
    return (0.0, 1.0) if model.equation >= BINP else (-np.inf, np.inf)


@helper
def advance(model: Model, work: Work, channel: int, stage: int) -> None:
    """An Euler step or one Runge-Kutta stage of all units, given their lateral sums."""
    size = model.height * model.stride
    constants, gains = five(model.constants[channel]), model.gains[channel]
    at = work.stage if stage > 0 else work.state
    second, other = (len(gains) - 1) * size, (len(work.sums) - 1) * size
    low, high = _v_bounds(model)
    for layer in range(0, len(work.drive) * size, size):
        for i in range(0, size, lanes(at)):
            du, dv = derivative(
                model.equation, constants, load(at, layer + i), load(at, second + i),
                load(work.drive, layer + i), load(work.sums, i), load(work.sums, other + i),
            )  # fmt: skip
            _integrate(work, stage, layer + i, du * load(gains, i), constants[0], constants[1])
            if second:
                _integrate(work, stage, second + i, dv * load(gains, second + i), low, high)


@inline
def _shuffle(model: Model, order: Array, sublayers: int, seed: int) -> None:
    """Fisher-Yates on SplitMix64. An entry packs sublayer, row and column in 21 bits each."""
    state, count = np.uint64(seed), 0
    for layer in range(sublayers):
        for y in range(model.height):
            for x in range(model.width):
                state += np.uint64(0x9E3779B97F4A7C15)
                z = (state ^ (state >> np.uint64(30))) * np.uint64(0xBF58476D1CE4E5B9)
                z = (z ^ (z >> np.uint64(27))) * np.uint64(0x94D049BB133111EB)
                other = np.int64(((z >> np.uint64(32)) * np.uint64(count + 1)) >> np.uint64(32))
                poke(order, count, peek(order, other))
                poke(order, other, layer << 42 | y << 21 | x)
                count += 1


@helper
def _asynchronous(model: Model, work: Work, channel: int, seed: int) -> None:
    """Every unit once, in random order, each seeing the latest values.

    The vertically filtered sources are kept current. A unit's input is then one dot product along
    its row, and a change of its rate touches one column.
    """
    filter_vertically(model, work, channel)
    _shuffle(model, work.order, len(work.drive), seed)
    state, filtered, routes = work.state, work.filtered, model.routes
    stride, size = model.stride, model.height * model.stride
    constants, gains = five(model.constants[channel]), model.gains[channel]
    horizontal, vertical = model.horizontal[channel], model.vertical[channel]
    second, length = (len(gains) - 1) * size, horizontal.shape[2]
    low, high = _v_bounds(model)
    for unit in work.order:
        layer, y, x = unit >> 42, unit >> 21 & 0x1FFFFF, unit & 0x1FFFFF
        i = y * stride + x
        lateral = other = splat(state, 0)
        for term in range(len(routes)):
            row, line = term * size + y * stride, (2 * term + 1) * length + model.width - 1 - x
            part = load(filtered, row) * load(horizontal, line)
            for j in range(lanes(state), stride, lanes(state)):
                part += load(filtered, row + j) * load(horizontal, line + j)
            if peek(routes, 2 * term + 1):
                other += part
            else:
                lateral += part
        lateral = splat(state, total(lateral) + global_input(model, work, channel, 0))
        if len(work.sums) > 1:
            other = splat(state, total(other) + global_input(model, work, channel, 1))

        u, v = splat(state, peek(state, layer * size + i)), splat(state, peek(state, second + i))
        drive = splat(state, peek(work.drive, layer * size + i))
        du, dv = derivative(model.equation, constants, u, v, drive, lateral, other)
        new = clip(u + du * peek(gains, i), constants[0], constants[1])
        if second:
            poke(state, second + i, first(clip(v + dv * peek(gains, second + i), low, high)))
        if first(new) == first(u):
            continue
        poke(state, layer * size + i, first(new))

        for p in range(len(work.sources)):
            parameters = five(model.rates[channel, p])
            change = first(rate(parameters, new) - rate(parameters, u)) * model.mix[p, layer]
            if change == 0:
                continue
            work.totals[p] += change
            for term in range(len(routes)):
                if peek(routes, 2 * term) == p:
                    line = term * vertical.shape[1] - peek(model.rows[1], y)
                    for row in range(model.height):
                        j = term * size + row * stride + x
                        weight = peek(vertical, line + peek(model.rows, row))
                        poke(filtered, j, peek(filtered, j) + weight * change)


@helper
def _touchstone(model: Model, work: Work, channel: int) -> None:
    """Become the one kernel term, centered where it correlates best with the drive."""
    gather(model, work, channel, work.drive)
    lateral_sums(model, work, channel)
    match, stride = work.sums[0], model.stride
    best_y = best_x = 0
    for y in range(model.height):
        for x in range(model.width):
            if match[y * stride + x] > match[best_y * stride + best_x]:
                best_y, best_x = y, x
    for y in range(model.height):
        weight = model.vertical[channel, 0, model.rows[0, y] - model.rows[1, best_y]]
        for x in range(0, stride, lanes(match)):
            row = load(model.horizontal[channel, 0, 0], model.width - 1 - best_x + x)
            store(work.state, y * stride + x, weight * row)
