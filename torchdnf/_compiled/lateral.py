"""Lateral sums as products with Toeplitz matrices, skipping silent rows and columns.

A step with too much activity for that to pay takes Fourier transforms.
"""

from torchdnf._compiled.equations import five, rate
from torchdnf._compiled.fourier import convolve
from torchdnf._compiled.jit import helper, inline
from torchdnf._compiled.layout import Array, Model, Work
from torchdnf._compiled.simd import (
    if_less,
    lanes,
    load,
    magnitude,
    nonzero,
    peek,
    poke,
    splat,
    store,
    total,
)


@inline
def fill(array: Array, value: float) -> None:
    for i in range(0, array.size, lanes(array)):
        store(array, i, splat(array, value))


@helper
def gather(model: Model, work: Work, channel: int, potential: Array) -> None:
    """Compute the sources from ``potential``, and list the rows and columns that are not zero."""
    stride, size = model.stride, model.height * model.stride
    sublayers = model.mix.shape[1]
    for p in range(len(work.sources)):
        source, columns, active = work.sources[p], work.columns[p], work.active[p]
        parameters, mix = five(model.rates[channel, p]), model.mix[p]
        fill(columns, 0)
        everything, count = splat(source, 0), 0
        for y in range(model.height):
            row = splat(source, 0)
            for x in range(0, stride, lanes(source)):
                i = y * stride + x
                value = rate(parameters, load(potential, i)) * peek(mix, 0)
                for layer in range(1, sublayers):
                    value += rate(parameters, load(potential, layer * size + i)) * peek(mix, layer)
                value = if_less(0, load(model.inside, x), value, 0)
                store(source, i, value)
                store(columns, x, load(columns, x) + magnitude(value))
                row += magnitude(value)
                everything += value
            poke(active[0, 0], count, -peek(model.rows[1], y))
            poke(active[0, 1], count, y * stride)
            count += nonzero(row)
        work.totals[p], work.counts[p, 0] = total(everything), count
        count = 0
        for x in range(model.width):
            poke(active[1, 0], count, x)
            poke(active[1, 1], count, model.width - 1 - x)
            count += peek(columns, x) != 0
        work.counts[p, 1] = count


@inline
def _panel(
    out: Array,
    add: bool,
    a: Array,
    a_rows: Array,
    b: Array,
    inner: Array,
    count: int,
    stride: int,
    left: int,
    right: int,
) -> None:
    """``out[i, j] (+)= sum over k of a[a_rows[i] + inner[0, k]] * b[inner[1, k] + j]``.

    ``j`` covers the two vectors at ``left`` and ``right``, and four rows are held in registers at
    a time. At the edges a row or a vector is simply computed twice.
    """
    last = len(a_rows) - 1
    for i0 in range(0, last + 1, 4):
        i1, i2, i3 = min(i0 + 1, last), min(i0 + 2, last), min(i0 + 3, last)
        a0, a1, a2, a3 = peek(a_rows, i0), peek(a_rows, i1), peek(a_rows, i2), peek(a_rows, i3)
        o0, o1, o2, o3 = i0 * stride, i1 * stride, i2 * stride, i3 * stride
        l0 = l1 = l2 = l3 = r0 = r1 = r2 = r3 = splat(out, 0)
        for k in range(count):
            ka, kb = peek(inner[0], k), peek(inner[1], k)
            bl, br = load(b, kb + left), load(b, kb + right)
            w0, w1, w2, w3 = peek(a, a0 + ka), peek(a, a1 + ka), peek(a, a2 + ka), peek(a, a3 + ka)
            l0, l1, l2, l3 = l0 + w0 * bl, l1 + w1 * bl, l2 + w2 * bl, l3 + w3 * bl
            r0, r1, r2, r3 = r0 + w0 * br, r1 + w1 * br, r2 + w2 * br, r3 + w3 * br
        if add:
            l0, r0 = l0 + load(out, o0 + left), r0 + load(out, o0 + right)
            l1, r1 = l1 + load(out, o1 + left), r1 + load(out, o1 + right)
            l2, r2 = l2 + load(out, o2 + left), r2 + load(out, o2 + right)
            l3, r3 = l3 + load(out, o3 + left), r3 + load(out, o3 + right)
        for start, on_left, on_right in ((o0, l0, r0), (o1, l1, r1), (o2, l2, r2), (o3, l3, r3)):
            store(out, start + left, on_left)
            store(out, start + right, on_right)


@helper
def filter_vertically(model: Model, work: Work, channel: int) -> None:
    stride, step = model.stride, lanes(work.sources)
    for term in range(len(model.routes)):
        p = model.routes[term, 0]
        line, columns = model.vertical[channel, term], work.columns[p]
        if model.height == 1:
            for x in range(0, stride, step):
                store(work.filtered[term], x, load(work.sources[p], x) * peek(line, 0))
            continue
        for left in range(0, stride, 2 * step):
            right = min(left + step, stride - step)
            count = work.counts[p, 0] * nonzero(load(columns, left) + load(columns, right))
            _panel(
                work.filtered[term], False, line, model.rows[0], work.sources[p],
                work.active[p, 0], count, stride, left, right,
            )  # fmt: skip


@inline
def global_input(model: Model, work: Work, channel: int, target: int) -> float:
    value = model.uniform[channel, target, 0] * work.totals[0]
    for p in range(1, len(work.totals)):
        value += model.uniform[channel, target, p] * work.totals[p]
    return value


@helper
def lateral_sums(model: Model, work: Work, channel: int) -> None:
    """From the sources that ``gather`` left."""
    for target in range(len(work.sums)):
        fill(work.sums[target], global_input(model, work, channel, target))
    stride, step, routes = model.stride, lanes(work.sources), model.routes
    if 0 < model.transform_cost < _product_cost(model, work):
        first = 0
        for last in range(1, len(routes) + 1):
            if (
                last == len(routes)
                or routes[last, 0] != routes[first, 0]
                or routes[last, 1] != routes[first, 1]
            ):
                convolve(model, work, channel, first, last)
                first = last
        return
    filter_vertically(model, work, channel)
    for term in range(len(routes)):
        p, target = routes[term, 0], routes[term, 1]
        out, filtered, line = (
            work.sums[target],
            work.filtered[term],
            model.horizontal[channel, term, 0],
        )
        if model.height == 1:
            _row(out, filtered, line, work.active[p, 1], work.counts[p, 1])
            continue
        for left in range(0, stride, 2 * step):
            _panel(
                out, True, filtered, model.rows[2], line, work.active[p, 1], work.counts[p, 1],
                stride, left, min(left + step, stride - step),
            )  # fmt: skip


@inline
def _product_cost(model: Model, work: Work) -> int:
    step, cost = lanes(work.sources), 0
    for term in range(len(model.routes)):
        rows, columns = work.counts[model.routes[term, 0], 0], work.counts[model.routes[term, 0], 1]
        cost += rows * min(columns + 2 * step, model.stride) + (columns + 8) * model.stride
    return cost * model.height // step


@inline
def _row(out: Array, a: Array, b: Array, inner: Array, count: int) -> None:
    """What ``_panel`` adds for a single row, four vectors at a time."""
    step, last = lanes(out), len(out) - lanes(out)
    for j0 in range(0, len(out), 4 * step):
        j1, j2, j3 = min(j0 + step, last), min(j0 + 2 * step, last), min(j0 + 3 * step, last)
        s0, s1, s2, s3 = load(out, j0), load(out, j1), load(out, j2), load(out, j3)
        for k in range(count):
            w, kb = peek(a, peek(inner[0], k)), peek(inner[1], k)
            s0, s1 = s0 + w * load(b, kb + j0), s1 + w * load(b, kb + j1)
            s2, s3 = s2 + w * load(b, kb + j2), s3 + w * load(b, kb + j3)
        for j, value in ((j0, s0), (j1, s1), (j2, s2), (j3, s3)):
            store(out, j, value)
