"""The lateral sums of a step: the global weights here, and all others by the model's method."""

from torchdnf.core.weights import PEAK_FROM
from torchdnf.engine.cpu import tallies
from torchdnf.engine.cpu.jit import helper, inline
from torchdnf.engine.cpu.layout import Model, Work
from torchdnf.engine.cpu.moves import fill, summed
from torchdnf.engine.cpu.simd import if_less, lanes, largest, load, splat, store, total
from torchdnf.engine.cpu.structs import call


@inline
def global_input(model: Model, work: Work, channel: int, target: int) -> float:
    weights = model.uniform + (channel * model.sums + target) * model.globals
    value = weights[0] * work.totals[0]
    for index in range(1, model.globals):
        value += weights[index] * work.totals[index]
    return value


@helper
def find_peak(model: Model, work: Work) -> float:
    """The highest of the first source, whose excess becomes the last of the globals."""
    highest = splat(work.sources, PEAK_FROM)
    for i in range(0, model.height * model.stride, lanes(work.sources)):
        value = load(work.sources, i)
        highest = if_less(highest, value, value, highest)
    peak = largest(highest)
    work.totals[model.sources] = peak - PEAK_FROM
    return peak


@inline
def lateral_sums(model: Model, work: Work, channel: int) -> None:
    """From the sources that ``gather`` left."""
    if model.globals > model.sources:
        find_peak(model, work)
    for target in range(model.sums):
        everywhere = global_input(model, work, channel, target)
        fill(work.sums + target * model.size, model.size, everywhere)
    call(model.convolve, (model.kernels, model, work, channel))


@inline
def lateral_sums_back(model: Model, work: Work, channel: int) -> None:
    """From the adjoint of the one sum to those of the sources."""
    whole = summed(work.sum_adjoint, model.height * model.stride)
    weights = model.uniform + channel * model.globals
    for source in range(model.sources):
        fill(work.source_adjoint + source * model.size, model.size, whole * weights[source])
    if model.globals > model.sources:
        _pass_to_peak(model, work, whole * weights[model.sources])
    for index in range(model.globals):
        at = (tallies.of_uniform(model) + index) * lanes(work.tally)
        work.tally[at] += whole * work.totals[index]
    call(model.convolve_back, (model.kernels_back, model, work, channel))


@helper
def _pass_to_peak(model: Model, work: Work, adjoint: float) -> None:
    """As in torch, units that tie for the peak share its gradient."""
    peak, ties, to = find_peak(model, work), splat(work.sources, 0), work.source_adjoint
    used = model.height * model.stride if peak > PEAK_FROM else 0
    for i in range(0, used, lanes(to)):
        ties += if_less(load(work.sources, i), peak, 0, 1)
    for i in range(0, used, lanes(to)):
        store(to, i, load(to, i) + if_less(load(work.sources, i), peak, 0, adjoint / total(ties)))
