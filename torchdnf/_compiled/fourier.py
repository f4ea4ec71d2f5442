"""Lateral sums of a sheet by fast Fourier transforms, each lane of a vector doing its own.

An *element* is a vector of real parts followed by a vector of imaginary parts. Down the columns,
two neighboring vectors of a row are taken as one element. Then blocks of frequencies are turned on
their side, and transformed along the rows. Nothing is put in natural order: the kernel's spectrum
is stored in the order that the transform leaves.
"""

from torchdnf._compiled.jit import entry, helper, inline
from torchdnf._compiled.layout import Array, Model, Transform, Work
from torchdnf._compiled.simd import Vector, lanes, load, peek, splat, store, transpose

Element = tuple[Vector, Vector]


@inline
def _get(data: Array, index: int) -> Element:
    at = 2 * lanes(data) * index
    return load(data, at), load(data, at + lanes(data))


@inline
def _put(data: Array, index: int, z: Element) -> None:
    at = 2 * lanes(data) * index
    store(data, at, z[0])
    store(data, at + lanes(data), z[1])


@inline
def _times(z: Element, w: Element) -> Element:
    return z[0] * w[0] - z[1] * w[1], z[0] * w[1] + z[1] * w[0]


@inline
def _root(roots: Array, index: int, backward: bool) -> Element:
    imaginary = peek(roots, 2 * index + 1)
    return peek(roots, 2 * index), -imaginary if backward else imaginary


@inline
def _two(a: Element, b: Element) -> tuple[Element, Element]:
    return (a[0] + b[0], a[1] + b[1]), (a[0] - b[0], a[1] - b[1])


@inline
def _four(a: Element, b: Element, c: Element, d: Element) -> tuple[Element, ...]:
    (even, odd), (other, turned) = _two(a, c), _two(b, d)
    zero, two = _two(even, other)
    return (
        zero,
        (odd[0] + turned[1], odd[1] - turned[0]),
        two,
        (odd[0] - turned[1], odd[1] + turned[0]),
    )


@inline
def _stage(data: Array, roots: Array, spare: Array, radix: int, span: int, backward: bool) -> None:
    """Split each run of ``span`` elements into ``radix`` shorter transforms, or join them."""
    length, gap = len(roots), span // radix
    runs = length // span
    for start in range(0, length, span):
        if radix == 4:
            for j in range(gap):
                i, k = start + j, j * runs
                a, b = _get(data, i), _get(data, i + gap)
                c, d = _get(data, i + 2 * gap), _get(data, i + 3 * gap)
                w1, w2 = _root(roots, k, backward), _root(roots, 2 * k, backward)
                w3 = _root(roots, 3 * k, backward)
                if backward:
                    a, d, c, b = _four(a, _times(b, w1), _times(c, w2), _times(d, w3))
                else:
                    a, b, c, d = _four(a, b, c, d)
                    b, c, d = _times(b, w1), _times(c, w2), _times(d, w3)
                _put(data, i, a)
                _put(data, i + gap, b)
                _put(data, i + 2 * gap, c)
                _put(data, i + 3 * gap, d)
        elif radix == 2:
            for j in range(gap):
                i, w = start + j, _root(roots, j * runs, backward)
                a, b = _get(data, i), _get(data, i + gap)
                a, b = _two(a, _times(b, w) if backward else b)
                _put(data, i, a)
                _put(data, i + gap, b if backward else _times(b, w))
        else:
            for j in range(gap):
                for q in range(radix):
                    z = _get(data, start + j + q * gap)
                    _put(spare, q, _times(z, _root(roots, q * j * runs, True)) if backward else z)
                for p in range(radix):
                    z, k = _get(spare, 0), 0
                    for q in range(1, radix):
                        k += p * gap * runs
                        k -= length if k >= length else 0
                        z = _two(z, _times(_get(spare, q), _root(roots, k, backward)))[0]
                    z = z if backward else _times(z, _root(roots, p * j * runs, False))
                    _put(data, start + j + p * gap, z)


@helper
def _forward(radices: Array, roots: Array, data: Array, spare: Array) -> None:
    span = len(roots)
    for radix in radices:
        _stage(data, roots, spare, radix, span, False)
        span //= radix


@helper
def _backward(radices: Array, roots: Array, data: Array, spare: Array) -> None:
    span = 1
    for index in range(len(radices) - 1, -1, -1):
        span *= radices[index]
        _stage(data, roots, spare, radices[index], span, True)


@helper
def convolve(model: Model, work: Work, channel: int, first: int, last: int) -> None:
    """Add the terms ``first`` to ``last``, which share a source and a sum, to that sum."""
    source, target = work.sources[model.routes[first, 0]], work.sums[model.routes[first, 1]]
    down, across, strips, line, spare = model.down, model.across, work.strips, work.line, work.spare
    step, stride, zero = lanes(source), model.stride, splat(source, 0)
    pitch = strips.shape[1] // (2 * step)
    for y in range(model.height):
        for strip, x in enumerate(range(0, stride, 2 * step)):
            right = load(source, y * stride + x + step) if x + step < stride else zero
            _put(strips, strip * pitch + y, (load(source, y * stride + x), right))
    for strip in range(len(strips)):
        for y in range(model.height, len(down.roots)):
            _put(strips[strip], y, (zero, zero))
        _forward(down.radices, down.roots, strips[strip], spare)

    for block in range(0, len(down.pairs), step):
        _turn(down, work, block)
        for x in range(2 * step * len(strips), len(across.roots)):
            _put(line, x, (zero, zero))
        _forward(across.radices, across.roots, line, spare)
        _filter(down.spectra[channel], across.spectra[channel], line, block, first, last)
        _backward(across.radices, across.roots, line, spare)
        _turn_back(down, work, block)

    for strip in range(len(strips)):
        _backward(down.radices, down.roots, strips[strip], spare)
    for y in range(model.height):
        for strip, x in enumerate(range(0, stride, 2 * step)):
            i, (left, right) = y * stride + x, _get(strips, strip * pitch + y)
            store(target, i, load(target, i) + left)
            if x + step < stride:
                store(target, i + step, load(target, i + step) + right)


@inline
def _filter(down: Array, across: Array, line: Array, block: int, first: int, last: int) -> None:
    rows, columns = down.shape[2], across.shape[2]
    for x in range(columns):
        gain = splat(line, 0), splat(line, 0)
        for term in range(first, last):
            i, j = 2 * term * rows + block, 2 * term * columns + x
            factors = (
                (load(down, i), load(down, i + rows)),
                (peek(across, j), peek(across, j + columns)),
            )
            gain = _two(gain, _times(*factors))[0]
        _put(line, x, _times(_get(line, x), gain))


@inline
def _turn(down: Transform, work: Work, block: int) -> None:
    """Part each strip into its two real halves, and lay a block of frequencies across the lanes."""
    spare, step = work.spare, lanes(work.spare)
    for strip in range(len(work.strips)):
        for lane in range(step):
            plus = _get(work.strips[strip], peek(down.pairs, 2 * (block + lane)))
            minus = _get(work.strips[strip], peek(down.pairs, 2 * (block + lane) + 1))
            _put(spare, lane, (plus[0] + minus[0], plus[1] - minus[1]))
            _put(spare, step + lane, (plus[1] + minus[1], minus[0] - plus[0]))
        for part in range(4):
            at = part // 2 * 2 * step * step + part % 2 * step
            transpose(work.line, strip * 4 * step * step + at, spare, at)


@inline
def _turn_back(down: Transform, work: Work, block: int) -> None:
    spare, step = work.spare, lanes(work.spare)
    for strip in range(len(work.strips)):
        for part in range(4):
            at = part // 2 * 2 * step * step + part % 2 * step
            transpose(spare, at, work.line, strip * 4 * step * step + at)
        for lane in range(step):
            left, right = _get(spare, lane), _get(spare, step + lane)
            plus, minus = (
                peek(down.pairs, 2 * (block + lane)),
                peek(down.pairs, 2 * (block + lane) + 1),
            )
            _put(work.strips[strip], minus, (left[0] + right[1], right[0] - left[1]))
            _put(work.strips[strip], plus, (left[0] - right[1], left[1] + right[0]))


@entry
def convolve_lines(
    plan: Transform, lines: Array, out: Array, work: Array, spare: Array, wrap: int
) -> None:
    """Convolve each row of ``lines`` with one kernel: two rows to a lane, as real and imaginary.

    There are at least two vectors' worth of rows and one of columns. At the edges, some rows and
    columns are done twice. The padding repeats ``wrap`` columns of each end, which closes a ring.
    """
    (count, width), step, spectrum = lines.shape, lanes(lines), plan.spectra[0, 0]
    for group in range(0, count, 2 * step):
        top = min(group, count - 2 * step)
        for column in range(0, width, step):
            x = min(column, width - step)
            for lane in range(step):
                at = (top + lane) * width + x
                _put(spare, lane, (load(lines, at), load(lines, at + step * width)))
            for part in (0, step):
                transpose(work, 2 * step * x + part, spare, part)
        for x in range(width, len(plan.roots)):
            _put(work, x, (splat(work, 0), splat(work, 0)))
        for x in range(wrap):
            _put(work, width + x, _get(work, x))
            _put(work, len(plan.roots) - 1 - x, _get(work, width - 1 - x))
        _forward(plan.radices, plan.roots, work, spare)
        for x in range(len(plan.roots)):
            _put(work, x, _times(_get(work, x), (peek(spectrum[0], x), peek(spectrum[1], x))))
        _backward(plan.radices, plan.roots, work, spare)
        for column in range(0, width, step):
            x = min(column, width - step)
            for part in (0, step):
                transpose(spare, part, work, 2 * step * x + part)
            for lane in range(step):
                at, (first, second) = (top + lane) * width + x, _get(spare, lane)
                store(out, at, first)
                store(out, at + step * width, second)
