"""Filling, copying and adding up, a vector at a time. Counts are rounded up to whole vectors."""

from torchdnf.engine.cpu.jit import helper, inline
from torchdnf.engine.cpu.layout import Model
from torchdnf.engine.cpu.simd import Vector, clip, lanes, load, prefetch, splat, store, total
from torchdnf.engine.cpu.structs import Reals

_AHEAD, _LINE = 1024, 16  # in numbers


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
    step, zero = lanes(source), splat(source, 0)
    if not wanted:
        return zero, zero, zero, zero
    return load(source, 0), load(source, step), load(source, 2 * step), load(source, 3 * step)


@inline
def store_four(to: Reals, a: Vector, b: Vector, c: Vector, d: Vector) -> None:
    store(to, 0, a)
    store(to, lanes(to), b)
    store(to, 2 * lanes(to), c)
    store(to, 3 * lanes(to), d)


@inline
def expect(model: Model, field: Reals) -> None:
    """Have the start of a field fetched meanwhile. The processor follows up by itself."""
    for i in range(0, min(model.height * model.width, _AHEAD), _LINE):
        prefetch(field, i)


@inline
def expect_state(model: Model, state: Reals) -> None:
    for layer in range(model.layers):
        expect(model, state + layer * model.height * model.width)


@helper
def _copy_rows(
    model: Model, to: Reals, to_stride: int, source: Reals, source_stride: int, plus: float
) -> None:
    step, width, rows = lanes(to), model.width, model.height
    if width == model.stride:
        width, rows = rows * width, 1
    for y in range(rows):
        a, b = to + y * to_stride, source + y * source_stride
        if width < step:
            for x in range(width):
                a[x] = b[x] + plus
        else:
            for x in range(0, width - step, step):
                store(a, x, load(b, x) + plus)
            store(a, width - step, load(b, width - step) + plus)


@inline
def pad(model: Model, to: Reals, source: Reals, layers: int, plus: float) -> None:
    """Copy plain fields into maps, and add a number. The padding stays as it is."""
    for layer in range(layers):
        units = source + layer * model.height * model.width
        _copy_rows(model, to + layer * model.size, model.stride, units, model.width, plus)


@inline
def unpad(model: Model, to: Reals, source: Reals, layers: int) -> None:
    for layer in range(layers):
        units = to + layer * model.height * model.width
        _copy_rows(model, units, model.width, source + layer * model.size, model.stride, 0.0)


@inline
def clamp(model: Model, state: Reals) -> None:
    for layer in range(model.layers * model.clamped):
        at, low, high = layer * model.size, model.bounds[2 * layer], model.bounds[2 * layer + 1]
        for i in range(at, at + model.height * model.stride, lanes(state)):
            store(state, i, clip(load(state, i), low, high))
