"""Follows the batch, the channels, the sublayers and space through a traced equation's reshapes.

The loops run each field by itself, and treat its units alike. An equation may flatten, unsqueeze
and broadcast as it likes, so long as it never mixes fields or lines one axis up with another. To
tell, each axis of a traced tensor lists the state's axes that it holds. Those of size 1 are left
out, since nothing can be mixed along them.
"""

import functools
import math
from collections.abc import Sequence

from torchdnf.engine.protocol import Untraceable

BATCH, CHANNEL, SUBLAYER, SPACE = range(4)  # the further axes of space follow

Sizes = tuple[int, ...]  # of the batch, the channels, the sublayers and each axis of space
Axes = tuple[tuple[int, ...], ...]
PART_OF_SPACE = "its equation reduces over some axes of space only"


def of_state(sizes: Sizes, layered: bool) -> Axes:
    """With ``layered``, the state has an axis for sublayers."""
    kept = [axis for axis in range(len(sizes)) if layered or axis != SUBLAYER]
    return tuple((axis,) if sizes[axis] > 1 else () for axis in kept)


@functools.lru_cache(1024)
def shape_of(sizes: Sizes, axes: Axes) -> tuple[int, ...]:
    return tuple(math.prod(sizes[axis] for axis in held) for held in axes)


@functools.lru_cache(1024)
def reshaped(sizes: Sizes, axes: Axes, shape: tuple[int, ...]) -> Axes:
    """The same elements in another shape, in which one size may be -1."""
    waiting = [axis for held in axes for axis in held]
    result = []
    elements = math.prod(shape_of(sizes, axes))
    for size in shape:
        if size == -1:
            size = elements // -math.prod(shape)
        held: list[int] = []
        while waiting and math.prod(sizes[axis] for axis in held) < size:
            held.append(waiting.pop(0))
        if math.prod(sizes[axis] for axis in held) != size:
            raise Untraceable("its equation splits an axis")
        result.append(tuple(held))
    if waiting:
        raise Untraceable("its equation reshapes to a wrong size")
    return tuple(result)


@functools.lru_cache(1024)
def broadcast(first: Axes, second: Axes) -> Axes:
    count = max(len(first), len(second))
    result = []
    for a, b in zip(_padded(first, count), _padded(second, count), strict=True):
        if a and b and a != b:
            raise Untraceable("its equation lines up different axes")
        result.append(a or b)
    order = [axis for held in result for axis in held]
    if order != sorted(set(order)):
        raise Untraceable("its equation lines up different axes")
    return tuple(result)


@functools.lru_cache(1024)
def of_tensor(sizes: Sizes, beside: Axes, shape: tuple[int, ...]) -> Axes:
    """The axes of a real tensor, such as a parameter, that broadcasts against a traced one.

    Where the traced one has size 1, the usual forms of a state say what the axis stands for.
    """
    count = max(len(beside), len(shape))
    beside = _padded(beside, count)
    shape = (1,) * (count - len(shape)) + shape
    plain = of_state(sizes, layered=False)
    flat = (*plain[:2], sum(plain[2:], ()))
    for form in (beside, of_state(sizes, layered=True), plain, flat):
        if len(form) == count:
            result = tuple(
                () if size == 1 else own or usual
                for size, own, usual in zip(shape, beside, form, strict=True)
            )
            if shape_of(sizes, result) == shape:
                return result
    raise Untraceable(f"its equation has a tensor of shape {shape} that does not fit its state")


@functools.lru_cache(1024)
def extent(sizes: Sizes, axes: Axes) -> Sizes:
    """The size along each of the state's axes: its own where it varies, and else 1."""
    held = sum(axes, ())
    return tuple(size if axis in held else 1 for axis, size in enumerate(sizes))


@functools.lru_cache(1024)
def without(sizes: Sizes, axes: Axes, dims: tuple[int, ...], keepdim: bool) -> tuple[Axes, int]:
    """The axes that a reduction leaves, and how many elements each of its results covers."""
    gone = {range(len(axes))[dim] for dim in dims}
    left = [() if dim in gone else held for dim, held in enumerate(axes)]
    if not keepdim:
        left = [held for dim, held in enumerate(axes) if dim not in gone]
    return tuple(left), math.prod(sizes[axis] for dim in gone for axis in axes[dim])


@functools.lru_cache(1024)
def covered(sizes: Sizes, before: Axes, after: Axes) -> tuple[bool, bool]:
    """Whether a reduction with these axes covers the sublayers, and whether it covers space."""
    gone = set(sum(before, ())) - set(sum(after, ()))
    space = {axis for axis in range(SPACE, len(sizes)) if sizes[axis] > 1}
    if gone & {BATCH, CHANNEL}:
        raise Untraceable("its equation combines channels, or items of the batch")
    if gone & space not in (set(), space):
        raise Untraceable(PART_OF_SPACE)
    return SUBLAYER in gone, bool(gone & space)


@functools.lru_cache(1024)
def count_in_space(axes: Axes) -> int:
    return sum(axis >= SPACE for held in axes for axis in held)


def _padded(axes: Sequence[tuple[int, ...]], count: int) -> Axes:
    return ((),) * (count - len(axes)) + tuple(axes)
