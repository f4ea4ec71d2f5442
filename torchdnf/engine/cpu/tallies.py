"""Where the backward pass adds up the gradients of a field's few numbers, a vector for each.

They come in this order: the slope of each curve, the rule's constant, each global weight,
whatever the lateral method needs for its taps, and the rule's table. Its maps come last of all.
"""

from torchdnf.engine.cpu.jit import inline
from torchdnf.engine.cpu.layout import Model, Work
from torchdnf.engine.cpu.simd import Vector, lanes, load, store
from torchdnf.engine.cpu.structs import Reals


@inline
def of_constant(model: Model) -> int:
    return model.curves


@inline
def of_uniform(model: Model) -> int:
    return model.curves + 1


@inline
def of_taps(model: Model) -> int:
    return model.curves + 1 + model.globals


@inline
def of_table(model: Model) -> int:
    return model.tallies - model.table_size


@inline
def of_maps(model: Model, work: Work) -> Reals:
    plain = model.plain_tallies - model.map_count * model.size
    return work.tally + (model.tallies * lanes(work.tally) + plain)


@inline
def add_to(work: Work, index: int, gradient: Vector) -> None:
    at = index * lanes(work.tally)
    store(work.tally, at, load(work.tally, at) + gradient)
