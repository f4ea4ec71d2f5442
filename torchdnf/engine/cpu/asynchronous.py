"""An asynchronous step: every unit once, in random order, each seeing the latest values.

The vertically filtered sources are kept current. A unit's input is then one dot product along its
row, and a change of its rate touches one column.
"""

import functools
import math
from collections.abc import Callable
from types import ModuleType

import numpy as np

from torchdnf.core.weights import PEAK_FROM
from torchdnf.engine.cpu.jit import inline
from torchdnf.engine.cpu.lateral.products import Products, filter_vertically, list_activity
from torchdnf.engine.cpu.lateral.sums import find_peak, global_input
from torchdnf.engine.cpu.layout import Model, Work
from torchdnf.engine.cpu.rates import curve_of, rate
from torchdnf.engine.cpu.simd import Vector, clip, first, lanes, load, splat, total
from torchdnf.engine.cpu.steps import constants_of, gains_of
from torchdnf.engine.cpu.structs import Ints, call, is_raised
from torchdnf.engine.cpu.threads import STOP


def step(model: Model, work: Work, channel: int, seed: int, crew: Ints) -> None:
    call(model.advance, (model.kernels, model, work, channel, seed, crew))


@functools.cache
def advance_for(rule: ModuleType) -> Callable[..., None]:
    def advance_in_turn(
        products: Products, model: Model, work: Work, channel: int, seed: int, crew: Ints
    ) -> None:
        list_activity(products, model, work)
        filter_vertically(products, model, work, channel)
        if model.globals > model.sources:
            find_peak(model, work)
        order, state, bounds = work.indices + products.indices, work.state, model.bounds
        constants, second = constants_of(model, channel), model.layers - model.sublayers
        gain_u, gain_v, varies = gains_of(model, work, channel)
        floor = _flat_below(model, channel)
        for turn in range(_shuffle(model, order, seed)):
            if turn & 255 == 255 and is_raised(crew, STOP):
                return
            layer, y, x = order[turn] >> 42, order[turn] >> 21 & 0x1FFFFF, order[turn] & 0x1FFFFF
            i = y * model.stride + x
            j, k = layer * model.size + i, second * model.size + i
            lateral, other = _lateral_at(products, model, work, channel, y, x)
            u, v = splat(state, state[j]), splat(state, state[k])
            du, dv = rule.derivative(constants, u, v, splat(u, work.drive[j]), lateral, other)
            new = clip(u + du * gain_u[i * varies], bounds[0], bounds[1])
            if second:
                state[k] = first(clip(v + dv * gain_v[i * varies], bounds[2], bounds[3]))
            state[j] = first(new)
            if first(new) != first(u) and not (first(new) < floor and first(u) < floor):
                _pass_on(products, model, work, channel, layer, y, x, u, new)

    return advance_in_turn


@inline
def _flat_below(model: Model, channel: int) -> float:
    """The potential below which no rate changes, where most units of a rectified field stay."""
    floor = math.inf
    for index in range(model.curves):
        is_sigmoid, slope, threshold, low, _, _ = curve_of(model, channel, index)
        floor = min(floor, -math.inf if is_sigmoid else threshold + low / slope)
    return floor


@inline
def _shuffle(model: Model, order: Ints, seed: int) -> int:
    """Fisher-Yates on SplitMix64. An entry packs sublayer, row and column in 21 bits each."""
    state, count = np.uint64(seed), 0
    for layer in range(model.sublayers):
        for y in range(model.height):
            for x in range(model.width):
                state += np.uint64(0x9E3779B97F4A7C15)
                z = (state ^ (state >> np.uint64(30))) * np.uint64(0xBF58476D1CE4E5B9)
                z = (z ^ (z >> np.uint64(27))) * np.uint64(0x94D049BB133111EB)
                other = np.int64(((z >> np.uint64(32)) * np.uint64(count + 1)) >> np.uint64(32))
                order[count] = order[other]
                order[other] = layer << 42 | y << 21 | x
                count += 1
    return count


@inline
def _lateral_at(
    products: Products, model: Model, work: Work, channel: int, y: int, x: int
) -> tuple[Vector, Vector]:
    lateral = other = splat(work.state, 0)
    for term in range(products.terms):
        row = work.scratch + term * model.size + y * model.stride
        mirrored = (2 * (channel * products.terms + term) + 1) * products.horizontal_size
        line = products.horizontal + (mirrored + model.width - 1 - x)
        part = load(row, 0) * load(line, 0)
        for j in range(lanes(row), model.stride, lanes(row)):
            part += load(row, j) * load(line, j)
        if products.routes[2 * term + 1]:
            other += part
        else:
            lateral += part
    lateral = splat(lateral, total(lateral) + global_input(model, work, channel, 0))
    if model.sums > 1:
        other = splat(other, total(other) + global_input(model, work, channel, 1))
    return lateral, other


@inline
def _follow_peak(model: Model, work: Work, unit: int, new: float) -> None:
    old, work.sources[unit] = work.sources[unit], new
    if max(old, new) - PEAK_FROM > 0.999 * work.totals[model.sources]:
        find_peak(model, work)


@inline
def _pass_on(
    products: Products,
    model: Model,
    work: Work,
    channel: int,
    layer: int,
    y: int,
    x: int,
    old: Vector,
    new: Vector,
) -> None:
    for source in range(model.sources):
        curve = curve_of(model, channel, 0 if model.mixed else source)
        weight = model.mix[source * model.sublayers + layer]
        change = first(rate(curve, new) - rate(curve, old)) * weight
        if change == 0:
            continue
        work.totals[source] += change
        if source == 0 and model.globals > model.sources:
            _follow_peak(model, work, y * model.stride + x, first(rate(curve, new)))
        for term in range(products.terms):
            if products.routes[2 * term] == source:
                start = (channel * products.terms + term) * products.vertical_size
                line = products.vertical + (start - products.senders[y])
                column = work.scratch + term * model.size + x
                for row in range(model.height):
                    column[row * model.stride] += line[products.receivers[row]] * change
