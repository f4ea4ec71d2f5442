"""A fast Fourier transform along one axis, each lane of a vector doing its own.

An *element* is a vector of real parts followed by a vector of imaginary parts. Nothing is put in
natural order: a kernel's spectrum is stored in the order that the transform leaves.
"""

from typing import NamedTuple

from torchdnf.engine.cpu.runtime.jit import helper, inline
from torchdnf.engine.cpu.runtime.simd import Vector, lanes, load, store
from torchdnf.engine.cpu.runtime.structs import Ints, Reals

Element = tuple[Vector, Vector]


class Transform(NamedTuple):
    length: int
    stages: int
    radices: Ints
    roots: Reals  # (length, 2): of unity
    frequencies: int  # those that are kept
    pairs: Ints  # (half the length, 2): where each frequency and its negative end up
    spectra: Reals  # (C, terms, 2, frequencies): the real and the imaginary parts


@inline
def get(data: Reals, index: int) -> Element:
    at = 2 * lanes(data) * index
    return load(data, at), load(data, at + lanes(data))


@inline
def put(data: Reals, index: int, z: Element) -> None:
    at = 2 * lanes(data) * index
    store(data, at, z[0])
    store(data, at + lanes(data), z[1])


@inline
def times(z: Element, w: Element) -> Element:
    return z[0] * w[0] - z[1] * w[1], z[0] * w[1] + z[1] * w[0]


@inline
def _root(roots: Reals, index: int, backward: bool) -> Element:
    imaginary = roots[2 * index + 1]
    return roots[2 * index], -imaginary if backward else imaginary


@inline
def plus_minus(a: Element, b: Element) -> tuple[Element, Element]:
    return (a[0] + b[0], a[1] + b[1]), (a[0] - b[0], a[1] - b[1])


@inline
def _four(a: Element, b: Element, c: Element, d: Element) -> tuple[Element, ...]:
    even, odd = plus_minus(a, c)
    other, turned = plus_minus(b, d)
    zero, two = plus_minus(even, other)
    return (
        zero,
        (odd[0] + turned[1], odd[1] - turned[0]),
        two,
        (odd[0] - turned[1], odd[1] + turned[0]),
    )


@inline
def _stage(
    plan: Transform, data: Reals, spare: Reals, radix: int, span: int, backward: bool
) -> None:
    """Split each run of ``span`` elements into ``radix`` shorter transforms, or join them."""
    length = plan.length
    roots = plan.roots
    gap = span // radix
    runs = length // span
    if span == 4:  # the shortest transforms turn nothing, and need no inner loop
        for i in range(0, length, 4):
            a, b, c, d = _four(get(data, i), get(data, i + 1), get(data, i + 2), get(data, i + 3))
            put(data, i, a)
            put(data, i + 1, d if backward else b)
            put(data, i + 2, c)
            put(data, i + 3, b if backward else d)
        return
    for start in range(0, length, span):
        if radix == 4:
            for j in range(gap):
                i = start + j
                k = j * runs
                a = get(data, i)
                b = get(data, i + gap)
                c = get(data, i + 2 * gap)
                d = get(data, i + 3 * gap)
                w1 = _root(roots, k, backward)
                w2 = _root(roots, 2 * k, backward)
                w3 = _root(roots, 3 * k, backward)
                if backward:
                    a, d, c, b = _four(a, times(b, w1), times(c, w2), times(d, w3))
                else:
                    a, b, c, d = _four(a, b, c, d)
                    b = times(b, w1)
                    c = times(c, w2)
                    d = times(d, w3)
                put(data, i, a)
                put(data, i + gap, b)
                put(data, i + 2 * gap, c)
                put(data, i + 3 * gap, d)
        elif radix == 2:
            for j in range(gap):
                i = start + j
                w = _root(roots, j * runs, backward)
                a = get(data, i)
                b = get(data, i + gap)
                a, b = plus_minus(a, times(b, w) if backward else b)
                put(data, i, a)
                put(data, i + gap, b if backward else times(b, w))
        else:
            for j in range(gap):
                for q in range(radix):
                    z = get(data, start + j + q * gap)
                    put(spare, q, times(z, _root(roots, q * j * runs, True)) if backward else z)
                for p in range(radix):
                    z = get(spare, 0)
                    k = 0
                    for q in range(1, radix):
                        k += p * gap * runs
                        k -= length if k >= length else 0
                        z = plus_minus(z, times(get(spare, q), _root(roots, k, backward)))[0]
                    z = z if backward else times(z, _root(roots, p * j * runs, False))
                    put(data, start + j + p * gap, z)


@helper
def forward(plan: Transform, data: Reals, spare: Reals) -> None:
    span = plan.length
    for index in range(plan.stages):
        _stage(plan, data, spare, plan.radices[index], span, False)
        span //= plan.radices[index]


@helper
def backward(plan: Transform, data: Reals, spare: Reals) -> None:
    span = 1
    for index in range(plan.stages - 1, -1, -1):
        span *= plan.radices[index]
        _stage(plan, data, spare, plan.radices[index], span, True)
