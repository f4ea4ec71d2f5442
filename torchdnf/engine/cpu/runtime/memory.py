"""Filling, copying and adding up, a vector at a time. Counts are rounded up to whole vectors."""

from typing import Any

from torchdnf.engine.cpu.runtime.jit import helper, inline
from torchdnf.engine.cpu.runtime.simd import (
    Vector,
    copy_lanes,
    lanes,
    load,
    prefetch,
    splat,
    store,
    total,
)
from torchdnf.engine.cpu.runtime.structs import Reals

Shaped = Any  # a struct with a plane's height, width, stride and size
_AHEAD = 1024  # numbers that are asked for ahead of their use
_LINE = 16  # numbers in a cache line


@inline
def fill(to: Reals, count: int, value: float) -> None:
    for i in range(0, count, lanes(to)):
        store(to, i, splat(to, value))


@inline
def copy(to: Reals, source: Reals, count: int) -> None:
    for i in range(0, count, lanes(to)):
        store(to, i, load(source, i))


@inline
def add(to: Reals, source: Reals, count: int) -> None:
    for i in range(0, count, lanes(to)):
        store(to, i, load(to, i) + load(source, i))


@inline
def summed(source: Reals, count: int) -> float:
    result = splat(source, 0)
    for i in range(0, count, lanes(source)):
        result += load(source, i)
    return total(result)


@inline
def load_four(source: Reals, wanted: bool) -> tuple[Vector, Vector, Vector, Vector]:
    step = lanes(source)
    zero = splat(source, 0)
    if not wanted:
        return zero, zero, zero, zero
    return load(source, 0), load(source, step), load(source, 2 * step), load(source, 3 * step)


@inline
def store_four(to: Reals, a: Vector, b: Vector, c: Vector, d: Vector, apart: int) -> None:
    store(to, 0, a)
    store(to, apart, b)
    store(to, 2 * apart, c)
    store(to, 3 * apart, d)


@inline
def fetch(start: Reals, count: int) -> None:
    """Have the start of some numbers fetched meanwhile. The processor follows up by itself."""
    for i in range(0, min(count, _AHEAD), _LINE):
        prefetch(start, i)


@helper
def _copy_rows(
    layout: Shaped, to: Reals, to_stride: int, source: Reals, source_stride: int
) -> None:
    step = lanes(to)
    width = layout.width
    rows = layout.height
    if width == layout.stride:
        width = rows * width
        rows = 1
    if width < step:
        for y in range(rows):
            copy_lanes(to + y * to_stride, source + y * source_stride, width)
        return
    for y in range(rows):
        a = to + y * to_stride
        b = source + y * source_stride
        store(a, width - step, load(b, width - step))
        for x in range(0, width - step, step):
            store(a, x, load(b, x))


@inline
def pad(layout: Shaped, to: Reals, source: Reals, layers: int) -> None:
    """Copy plain fields into planes. The padding stays as it is."""
    for layer in range(layers):
        units = source + layer * layout.height * layout.width
        _copy_rows(layout, to + layer * layout.size, layout.stride, units, layout.width)


@inline
def unpad(layout: Shaped, to: Reals, source: Reals, layers: int) -> None:
    for layer in range(layers):
        units = to + layer * layout.height * layout.width
        _copy_rows(layout, units, layout.width, source + layer * layout.size, layout.stride)
