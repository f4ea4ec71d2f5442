"""Lateral sums as products with Toeplitz matrices, skipping silent rows and columns.

A step with too much activity for that to pay goes to a rival method.
"""

import math
from typing import NamedTuple

import numpy as np

from torchdnf.engine.cpu.jit import helper, inline
from torchdnf.engine.cpu.lateral.method import Method
from torchdnf.engine.cpu.lateral.taps import Factors
from torchdnf.engine.cpu.layout import Geometry, Model, Work
from torchdnf.engine.cpu.moves import fill
from torchdnf.engine.cpu.simd import lanes, load, magnitude, nonzero, splat, store
from torchdnf.engine.cpu.structs import Code, Ints, Reals, call


class Products(NamedTuple):
    """Its scratch space holds each term's vertically filtered source, then a row for each source.

    Its indices hold two lists for each source, of its active rows and of its active columns. A
    list is a count, and then two operand offsets for each entry.
    """

    terms: int
    routes: Ints  # (terms, 2): the source and the sum
    vertical: Reals  # (C, terms, vertical_size): rows i and k weigh at receivers[i] - senders[k]
    vertical_size: int
    receivers: Ints
    senders: Ints
    starts: Ints  # of the rows in a map
    horizontal: Reals  # (C, terms, 2, horizontal_size): by receiver - sender, and mirrored
    horizontal_size: int
    list_size: int
    indices: int  # how many of them the lists take
    rival: Code
    rival_kernels: Ints
    rival_cost: float


def full_cost(terms: int, geometry: Geometry) -> float:
    """With no unit silent."""
    return terms * (geometry.height + geometry.width + 8) * geometry.vectors


def method(factors: Factors, geometry: Geometry, sources: int, rival: Method | None) -> Method:
    height, width, stride = geometry.height, geometry.width, geometry.stride
    spans = [2 * size - 1 for size in geometry.shape[:-1]]
    senders = np.arange(math.prod(spans)).reshape(spans)[tuple(map(slice, geometry.shape[:-1]))]
    senders, (channels, terms, _) = np.ravel(senders), factors.across.shape
    horizontal = np.zeros((channels, terms, 2, width + stride), geometry.precision)
    horizontal[:, :, 0, : 2 * width - 1] = factors.across
    horizontal[:, :, 1, : 2 * width - 1] = factors.across[..., ::-1]
    list_size = 1 + 2 * max(height, width)
    products = Products(
        terms=terms,
        routes=np.array(factors.routes, np.int64),
        vertical=factors.down,
        vertical_size=factors.down.shape[2],
        receivers=senders + senders[-1],
        senders=senders,
        starts=np.arange(height) * stride,
        horizontal=horizontal,
        horizontal_size=width + stride,
        list_size=list_size,
        indices=2 * sources * list_size,
        rival=rival and rival.stage,
        rival_kernels=rival and rival.kernels,
        rival_cost=rival.cost if rival else math.inf,
    )
    cost = min(full_cost(terms, geometry), products.rival_cost)
    scratch = max(terms * geometry.size + sources * stride, rival.scratch if rival else 0)
    return Method(convolve, products, cost, scratch, products.indices)


def convolve(products: Products, model: Model, work: Work, channel: int) -> None:
    list_activity(products, model, work)
    if products.rival_cost < _cost(products, model, work):
        call(products.rival, (products.rival_kernels, model, work, channel))
        return
    filter_vertically(products, model, work, channel)
    stride, step = model.stride, lanes(work.sums)
    for term in range(products.terms):
        source, target = products.routes[2 * term], products.routes[2 * term + 1]
        out, filtered = work.sums + target * model.size, work.scratch + term * model.size
        line = (
            products.horizontal + 2 * (channel * products.terms + term) * products.horizontal_size
        )
        columns = _list(products, work, source, 1)
        if model.height == 1:
            _row(out, filtered, line, columns + 1, columns[0], stride)
            continue
        for left in range(0, stride, 2 * step):
            right = min(left + step, stride - step)
            _panel(
                model,
                out,
                True,
                filtered,
                products.starts,
                line,
                columns + 1,
                columns[0],
                left,
                right,
            )


@inline
def _list(products: Products, work: Work, source: int, axis: int) -> Ints:
    return work.indices + (2 * source + axis) * products.list_size


@inline
def _column_sizes(products: Products, model: Model, work: Work, source: int) -> Reals:
    return work.scratch + (products.terms * model.size + source * model.stride)


@helper
def list_activity(products: Products, model: Model, work: Work) -> None:
    """List the rows and the columns of each source that are not all zero."""
    stride = model.stride
    for source in range(model.sources):
        sizes, rates = (
            _column_sizes(products, model, work, source),
            work.sources + source * model.size,
        )
        rows, columns = _list(products, work, source, 0), _list(products, work, source, 1)
        fill(sizes, stride, 0.0)
        count = 0
        for y in range(model.height):
            row = splat(rates, 0)
            for x in range(0, stride, lanes(rates)):
                size = magnitude(load(rates, y * stride + x))
                store(sizes, x, load(sizes, x) + size)
                row += size
            rows[2 * count + 1], rows[2 * count + 2] = -products.senders[y], y * stride
            count += nonzero(row)
        rows[0], count = count, 0
        for x in range(model.width):
            columns[2 * count + 1], columns[2 * count + 2] = x, model.width - 1 - x
            count += sizes[x] != 0
        columns[0] = count


@inline
def _cost(products: Products, model: Model, work: Work) -> int:
    step, cost = lanes(work.sources), 0
    for term in range(products.terms):
        source = products.routes[2 * term]
        rows, columns = _list(products, work, source, 0)[0], _list(products, work, source, 1)[0]
        cost += rows * min(columns + 2 * step, model.stride) + (columns + 8) * model.stride
    return cost * model.height // step


@helper
def filter_vertically(products: Products, model: Model, work: Work, channel: int) -> None:
    stride, step = model.stride, lanes(work.sources)
    for term in range(products.terms):
        source, filtered = products.routes[2 * term], work.scratch + term * model.size
        line = products.vertical + (channel * products.terms + term) * products.vertical_size
        rates, rows = work.sources + source * model.size, _list(products, work, source, 0)
        if model.height == 1:
            for x in range(0, stride, step):
                store(filtered, x, load(rates, x) * line[0])
            continue
        sizes = _column_sizes(products, model, work, source)
        for left in range(0, stride, 2 * step):
            right = min(left + step, stride - step)
            count = rows[0] * nonzero(load(sizes, left) + load(sizes, right))
            _panel(
                model,
                filtered,
                False,
                line,
                products.receivers,
                rates,
                rows + 1,
                count,
                left,
                right,
            )


@inline
def _panel(
    model: Model,
    out: Reals,
    add: bool,
    a: Reals,
    a_rows: Ints,
    b: Reals,
    inner: Ints,
    count: int,
    left: int,
    right: int,
) -> None:
    """``out[i, j] (+)= sum over k of a[a_rows[i] + inner[k, 0]] * b[inner[k, 1] + j]``.

    ``j`` covers the two vectors at ``left`` and ``right``, and four rows are held in registers at
    a time. At the edges a row or a vector is simply computed twice.
    """
    last, stride = model.height - 1, model.stride
    for i0 in range(0, last + 1, 4):
        i1, i2, i3 = min(i0 + 1, last), min(i0 + 2, last), min(i0 + 3, last)
        a0, a1, a2, a3 = a + a_rows[i0], a + a_rows[i1], a + a_rows[i2], a + a_rows[i3]
        o0, o1, o2, o3 = i0 * stride, i1 * stride, i2 * stride, i3 * stride
        l0 = l1 = l2 = l3 = r0 = r1 = r2 = r3 = splat(out, 0)
        for k in range(count):
            ka, kb = inner[2 * k], inner[2 * k + 1]
            bl, br = load(b + left, kb), load(b + right, kb)
            w0, w1, w2, w3 = a0[ka], a1[ka], a2[ka], a3[ka]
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


@inline
def _row(out: Reals, a: Reals, b: Reals, inner: Ints, count: int, stride: int) -> None:
    """What ``_panel`` adds for a single row, four vectors at a time."""
    step, last = lanes(out), stride - lanes(out)
    for j0 in range(0, stride, 4 * step):
        j1, j2, j3 = min(j0 + step, last), min(j0 + 2 * step, last), min(j0 + 3 * step, last)
        s0, s1, s2, s3 = load(out, j0), load(out, j1), load(out, j2), load(out, j3)
        for k in range(count):
            w, kb = a[inner[2 * k]], inner[2 * k + 1]
            s0, s1 = s0 + w * load(b + j0, kb), s1 + w * load(b + j1, kb)
            s2, s3 = s2 + w * load(b + j2, kb), s3 + w * load(b + j3, kb)
        for j, value in ((j0, s0), (j1, s1), (j2, s2), (j3, s3)):
            store(out, j, value)
