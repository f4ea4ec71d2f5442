"""An asynchronous step: every unit once, in random order, each seeing the latest values.

The vertically filtered sources are kept current. A unit's lateral sum is then one dot product along
its row, and a change of its rate touches one column.

The generated stage ``move_unit`` does the rest. It reads each lateral sum from ``work.exchange``,
from index 1 on, and after those it writes how much each source has changed. It sets index 0 if the
unit held a maximum and has fallen, so that the maximum has to be found again.
"""

from typing import Any

import numpy as np

from torchdnf.engine.cpu.field.structs import Model, Work
from torchdnf.engine.cpu.lateral.method import Convolution
from torchdnf.engine.cpu.lateral.separable.products import (
    Products,
    filter_vertically,
    list_activity,
)
from torchdnf.engine.cpu.runtime.jit import inline
from torchdnf.engine.cpu.runtime.simd import lanes, load, splat, total
from torchdnf.engine.cpu.runtime.structs import Ints, call, struct_at

_products_at = struct_at(Products)


def step(model: Model, work: Work, channel: int) -> None:
    count = model.laterals
    exchange = work.exchange
    order = work.order + 1
    call(model.prepare, (model, work, channel))
    for k in range(count):
        convolution = work.convolutions[k]
        source = work.buffers + model.sources[k] * model.size
        products = _products_at(convolution.tables, source)
        list_activity(products, convolution, source)
        filter_vertically(products, convolution, channel % convolution.channels, source)
    for turn in range(_shuffle(model, order, work.order[0])):
        layer = order[turn] >> 42
        y = order[turn] >> 21 & 0x1FFFFF
        x = order[turn] & 0x1FFFFF
        for k in range(count):
            exchange[1 + k] = _lateral_at(work.convolutions[k], channel, y, x)
        call(model.move_unit[layer], (model, work, y * model.stride + x))
        for k in range(count):
            if exchange[1 + count + k] != 0:
                _pass_on(work.convolutions[k], channel, y, x, exchange[1 + count + k])
        if exchange[0] != 0:
            call(model.prepare, (model, work, channel))


@inline
def _shuffle(model: Model, order: Ints, seed: int) -> int:
    """Fisher-Yates on SplitMix64. An entry packs sublayer, row and column in 21 bits each."""
    state = np.uint64(seed)
    count = 0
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
def _terms_of(convolution: Convolution, channel: int) -> tuple[Any, int]:
    """The tables, and the first of this channel's terms in them."""
    products = _products_at(convolution.tables, convolution.scratch)
    return products, channel * products.terms if convolution.channels > 1 else 0


@inline
def _lateral_at(convolution: Convolution, channel: int, y: int, x: int) -> float:
    products, first = _terms_of(convolution, channel)
    result = splat(convolution.scratch, 0)
    for term in range(products.terms):
        row = convolution.scratch + term * convolution.size + y * convolution.stride
        mirrored = (2 * (first + term) + 1) * products.horizontal_size
        line = products.horizontal + (mirrored + convolution.width - 1 - x)
        for j in range(0, convolution.stride, lanes(row)):
            result += load(row, j) * load(line, j)
    return total(result)


@inline
def _pass_on(convolution: Convolution, channel: int, y: int, x: int, change: float) -> None:
    products, first = _terms_of(convolution, channel)
    for term in range(products.terms):
        line = products.vertical + ((first + term) * products.vertical_size - products.senders[y])
        column = convolution.scratch + term * convolution.size + x
        for row in range(convolution.height):
            column[row * convolution.stride] += line[products.receivers[row]] * change
