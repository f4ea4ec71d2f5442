"""The lateral sums of a step: the global weights here, and all others by the model's method."""

from torchdnf.engine.cpu import tallies
from torchdnf.engine.cpu.jit import inline
from torchdnf.engine.cpu.layout import Model, Work
from torchdnf.engine.cpu.moves import fill, summed
from torchdnf.engine.cpu.simd import lanes
from torchdnf.engine.cpu.structs import call


@inline
def global_input(model: Model, work: Work, channel: int, target: int) -> float:
    weights = model.uniform + (channel * model.sums + target) * model.sources
    value = weights[0] * work.totals[0]
    for source in range(1, model.sources):
        value += weights[source] * work.totals[source]
    return value


@inline
def lateral_sums(model: Model, work: Work, channel: int) -> None:
    """From the sources that ``gather`` left."""
    for target in range(model.sums):
        everywhere = global_input(model, work, channel, target)
        fill(work.sums + target * model.size, model.size, everywhere)
    call(model.convolve, (model.kernels, model, work, channel))


@inline
def lateral_sums_back(model: Model, work: Work, channel: int) -> None:
    """From the adjoint of the one sum to those of the sources."""
    whole = summed(work.sum_adjoint, model.height * model.stride)
    for source in range(model.sources):
        everywhere = whole * model.uniform[channel * model.sources + source]
        fill(work.source_adjoint + source * model.size, model.size, everywhere)
        at = (tallies.of_uniform(model) + source) * lanes(work.tally)
        work.tally[at] += whole * work.totals[source]
    call(model.convolve_back, (model.kernels_back, model, work, channel))
