"""Where the backward pass adds up the gradients of a field's few numbers, a vector for each.

They come in this order: the slope of each curve, the rule's constant, each global weight, and
whatever the lateral method needs for its taps.
"""

from torchdnf.engine.cpu.jit import inline
from torchdnf.engine.cpu.layout import Model, Work
from torchdnf.engine.cpu.simd import Vector, lanes, load, store


@inline
def of_constant(model: Model) -> int:
    return model.curves


@inline
def of_uniform(model: Model) -> int:
    return model.curves + 1


@inline
def of_taps(model: Model) -> int:
    return model.curves + 1 + model.sums * model.sources


@inline
def add_to(work: Work, index: int, gradient: Vector) -> None:
    at = index * lanes(work.tally)
    store(work.tally, at, load(work.tally, at) + gradient)
