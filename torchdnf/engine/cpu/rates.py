"""From potentials to sources, and back."""

from torchdnf.core.rates import LOGISTIC
from torchdnf.engine.cpu import tallies
from torchdnf.engine.cpu.jit import inline
from torchdnf.engine.cpu.layout import RATE, Model, Work
from torchdnf.engine.cpu.simd import (
    LOG2_E,
    Vector,
    clip,
    exp2,
    if_less,
    lanes,
    load,
    magnitude,
    splat,
    store,
    total,
)
from torchdnf.engine.cpu.structs import Reals

# Which sigmoid, slope, threshold, the two bounds, and the bound below which a gradient passes.
Curve = tuple[float, float, float, float, float, float]


@inline
def curve_of(model: Model, channel: int, index: int) -> Curve:
    """Copied out of their array, the numbers stay in registers while a loop stores its results."""
    row = model.rates + (channel * model.curves + index) * RATE
    return row[0], row[1], row[2], row[3], row[4], row[5]


@inline
def rate(curve: Curve, u: Vector) -> Vector:
    sigmoid, slope, threshold, low, high, _ = curve
    if sigmoid == LOGISTIC:
        return 1 / (1 + _odds_against(curve, u))
    z = (u - threshold) * slope
    return 0.5 + 0.5 * z / (1 + magnitude(z)) if sigmoid else clip(z, low, high)


@inline
def _odds_against(curve: Curve, u: Vector) -> Vector:
    return exp2((curve[2] - u) * (curve[1] * LOG2_E))


@inline
def _next_column(model: Model, x: int) -> int:
    x += lanes(model.inside)
    return x if x < model.stride else 0


def gather(model: Model, work: Work, channel: int, potential: Reals) -> None:
    """Compute the sources, and the total of each."""
    size, used, step = model.size, model.height * model.stride, lanes(potential)
    for index in range(model.curves):
        curve, rates = curve_of(model, channel, index), work.rates + index * size
        u, everything, x = potential + index * size * model.mixed, splat(rates, 0), 0
        logistic = curve[0] == LOGISTIC
        # In a pass of their own, since the processor overlaps short chains better than one long.
        for i in range(0, used if logistic else 0, step):
            store(rates, i, _odds_against(curve, load(u, i)))
        for i in range(0, used, step):
            value = 1 / (1 + load(rates, i)) if logistic else rate(curve, load(u, i))
            value = if_less(0, load(model.inside, x), value, 0)
            store(rates, i, value)
            everything, x = everything + value, _next_column(model, x)
        if not model.mixed:
            work.totals[index] = total(everything)
    for index in range(model.sources * model.mixed):
        mix, everything = model.mix + index * model.sublayers, splat(potential, 0)
        for i in range(0, used, step):
            value = load(work.rates, i) * mix[0]
            for layer in range(1, model.sublayers):
                value += load(work.rates, layer * size + i) * mix[layer]
            store(work.sources, index * size + i, value)
            everything += value
        work.totals[index] = total(everything)


def gather_back(model: Model, work: Work, channel: int, potential: Reals, adjoint: Reals) -> None:
    """After ``gather`` on the same potential: add the sources' adjoint to the potential's."""
    size, used, step = model.size, model.height * model.stride, lanes(potential)
    for layer in range(model.sublayers * model.mixed):
        for i in range(0, used, step):
            value = load(work.source_adjoint, i) * model.mix[layer]
            for index in range(1, model.sources):
                weight = model.mix[index * model.sublayers + layer]
                value += load(work.source_adjoint, index * size + i) * weight
            store(work.rate_adjoint, layer * size + i, value)
    for index in range(model.curves):
        is_sigmoid, slope, threshold, low, _, high = curve_of(model, channel, index)
        u, to = potential + index * size * model.mixed, adjoint + index * size * model.mixed
        of_slope, x = splat(u, 0), 0
        for i in range(0, used, step):
            above, passed = load(u, i) - threshold, load(work.rate_adjoint, index * size + i)
            if is_sigmoid == LOGISTIC:
                y = load(work.rates, index * size + i)
                passed = passed * y * (1 - y)
            elif is_sigmoid:
                spread = 1 + magnitude(above * slope)
                passed = 0.5 * passed / (spread * spread)
            else:
                passed = if_less(low, above * slope, if_less(above * slope, high, passed, 0), 0)
            passed = if_less(0, load(model.inside, x), passed, 0)
            store(to, i, load(to, i) + passed * slope)
            of_slope, x = of_slope + passed * above, _next_column(model, x)
        tallies.add_to(work, index, of_slope)
