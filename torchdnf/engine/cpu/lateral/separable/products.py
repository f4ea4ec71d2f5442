"""Lateral sums as products with Toeplitz matrices, skipping silent rows and columns.

A step with too much activity for that to pay goes to a rival method.
"""

import math
from typing import NamedTuple

import numpy as np

from torchdnf.engine.cpu.lateral.method import PRICES, Convolution, Method
from torchdnf.engine.cpu.lateral.taps import Factors
from torchdnf.engine.cpu.runtime.jit import helper, inline
from torchdnf.engine.cpu.runtime.layout import Geometry
from torchdnf.engine.cpu.runtime.memory import fill
from torchdnf.engine.cpu.runtime.packing import compiled
from torchdnf.engine.cpu.runtime.simd import lanes, load, magnitude, nonzero, splat, store
from torchdnf.engine.cpu.runtime.structs import Code, Ints, Reals, call


class Products(NamedTuple):
    """Its scratch space holds each term's vertically filtered source, and then one row.

    Its indices hold two lists, of the source's active rows and of its active columns. A
    list is a count, and then two operand offsets for each entry.
    """

    terms: int
    vertical: Reals  # (C, terms, vertical_size): rows i and k weigh at receivers[i] - senders[k]
    vertical_size: int
    receivers: Ints
    senders: Ints
    starts: Ints  # of the rows in a plane
    horizontal: Reals  # (C, terms, 2, horizontal_size): by receiver - sender, and mirrored
    horizontal_size: int
    list_size: int
    rival: Code
    rival_tables: Ints
    rival_cost: float


def full_cost(terms: int, geometry: Geometry) -> float:
    """With no unit silent."""
    return _price(geometry) * terms * (geometry.height + geometry.width + 8) * geometry.vectors


def _price(geometry: Geometry) -> float:
    """The rows of a sheet share each vector of taps. A ring loads one for every product."""
    return PRICES.product + (PRICES.unaligned if geometry.height == 1 else 0)


def method(
    factors: Factors, geometry: Geometry, rival: Method | None = None, rival_cost: float = math.inf
) -> Method:
    height = geometry.height
    width = geometry.width
    stride = geometry.stride
    spans = [2 * size - 1 for size in geometry.shape[:-1]]
    senders = np.arange(math.prod(spans)).reshape(spans)[tuple(map(slice, geometry.shape[:-1]))]
    senders = np.ravel(senders)
    channels, terms, _ = factors.across.shape
    horizontal = np.zeros((channels, terms, 2, width + stride), geometry.precision)
    horizontal[:, :, 0, : 2 * width - 1] = factors.across
    horizontal[:, :, 1, : 2 * width - 1] = factors.across[..., ::-1]
    list_size = 1 + 2 * max(height, width)
    products = Products(
        terms=terms,
        vertical=factors.down,
        vertical_size=factors.down.shape[2],
        receivers=senders + senders[-1],
        senders=senders,
        starts=np.arange(height) * stride,
        horizontal=horizontal,
        horizontal_size=width + stride,
        list_size=list_size,
        rival=rival and rival.code,
        rival_tables=rival and rival.tables,
        rival_cost=rival_cost / _price(geometry),
    )
    scratch = max(terms * geometry.size + stride, rival.scratch if rival else 0)
    code, tables = compiled(convolve, products, geometry.precision)
    return Method(
        code, tables, scratch, indices=2 * list_size, table=rival.table if rival else None
    )


def convolve(products: Products, conv: Convolution, channel: int, source: Reals, to: Reals) -> None:
    list_activity(products, conv, source)
    if products.rival_cost < _cost(products, conv):
        call(products.rival, (products.rival_tables, conv, channel, source, to))
        return
    channel = channel % conv.channels
    stride = conv.stride
    step = lanes(to)
    filter_vertically(products, conv, channel, source)
    columns = conv.indices + (products.list_size + 1)
    count = conv.indices[products.list_size]
    for term in range(products.terms):
        filtered = conv.scratch + term * conv.size
        place = channel * products.terms + term
        line = products.horizontal + 2 * place * products.horizontal_size
        if conv.height == 1:
            _row(to, term > 0, filtered, line, columns, count, stride)
            continue
        for left in range(0, stride, 2 * step):
            right = min(left + step, stride - step)
            _panel(conv, to, term > 0, filtered, products.starts, line, columns, count, left, right)


@inline
def _column_sizes(products: Products, conv: Convolution) -> Reals:
    return conv.scratch + products.terms * conv.size


@helper
def list_activity(products: Products, conv: Convolution, source: Reals) -> None:
    """List the rows and the columns of the source that are not all zero."""
    stride = conv.stride
    sizes = _column_sizes(products, conv)
    count = 0
    rows = conv.indices
    columns = conv.indices + products.list_size
    fill(sizes, stride, 0.0)
    for y in range(conv.height):
        row = splat(source, 0)
        for x in range(0, stride, lanes(source)):
            size = magnitude(load(source, y * stride + x))
            store(sizes, x, load(sizes, x) + size)
            row += size
        rows[2 * count + 1] = -products.senders[y]
        rows[2 * count + 2] = y * stride
        count += nonzero(row)
    rows[0] = count
    count = 0
    for x in range(conv.width):
        columns[2 * count + 1] = x
        columns[2 * count + 2] = conv.width - 1 - x
        count += sizes[x] != 0
    columns[0] = count


@inline
def _cost(products: Products, conv: Convolution) -> int:
    step = lanes(conv.scratch)
    rows = conv.indices[0]
    columns = conv.indices[products.list_size]
    each = rows * min(columns + 2 * step, conv.stride) + (columns + 8) * conv.stride
    return products.terms * each * conv.height // step


@helper
def filter_vertically(products: Products, conv: Convolution, channel: int, source: Reals) -> None:
    stride = conv.stride
    step = lanes(source)
    rows = conv.indices
    receivers = products.receivers
    for term in range(products.terms):
        filtered = conv.scratch + term * conv.size
        line = products.vertical + (channel * products.terms + term) * products.vertical_size
        if conv.height == 1:
            for x in range(0, stride, step):
                store(filtered, x, load(source, x) * line[0])
            continue
        sizes = _column_sizes(products, conv)
        for left in range(0, stride, 2 * step):
            right = min(left + step, stride - step)
            count = rows[0] if nonzero(load(sizes, left) + load(sizes, right)) else 0
            _panel(conv, filtered, False, line, receivers, source, rows + 1, count, left, right)


@inline
def _panel(
    conv: Convolution,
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
    last = conv.height - 1
    stride = conv.stride
    for i0 in range(0, last + 1, 4):
        i1, i2, i3 = min(i0 + 1, last), min(i0 + 2, last), min(i0 + 3, last)
        a0, a1, a2, a3 = a + a_rows[i0], a + a_rows[i1], a + a_rows[i2], a + a_rows[i3]
        o0, o1, o2, o3 = i0 * stride, i1 * stride, i2 * stride, i3 * stride
        l0 = l1 = l2 = l3 = r0 = r1 = r2 = r3 = splat(out, 0)
        for k in range(count):
            ka = inner[2 * k]
            kb = inner[2 * k + 1]
            bl = load(b + left, kb)
            br = load(b + right, kb)
            w0, w1, w2, w3 = a0[ka], a1[ka], a2[ka], a3[ka]
            l0, l1, l2, l3 = l0 + w0 * bl, l1 + w1 * bl, l2 + w2 * bl, l3 + w3 * bl
            r0, r1, r2, r3 = r0 + w0 * br, r1 + w1 * br, r2 + w2 * br, r3 + w3 * br
        if add:
            l0 = l0 + load(out, o0 + left)
            r0 = r0 + load(out, o0 + right)
            l1 = l1 + load(out, o1 + left)
            r1 = r1 + load(out, o1 + right)
            l2 = l2 + load(out, o2 + left)
            r2 = r2 + load(out, o2 + right)
            l3 = l3 + load(out, o3 + left)
            r3 = r3 + load(out, o3 + right)
        for start, on_left, on_right in ((o0, l0, r0), (o1, l1, r1), (o2, l2, r2), (o3, l3, r3)):
            store(out, start + left, on_left)
            store(out, start + right, on_right)


@inline
def _row(out: Reals, add: bool, a: Reals, b: Reals, inner: Ints, count: int, stride: int) -> None:
    """What ``_panel`` gives for a single row, four vectors at a time."""
    step = lanes(out)
    last = stride - lanes(out)
    for j0 in range(0, stride, 4 * step):
        j1, j2, j3 = min(j0 + step, last), min(j0 + 2 * step, last), min(j0 + 3 * step, last)
        s0 = s1 = s2 = s3 = splat(out, 0)
        if add:
            s0, s1, s2, s3 = load(out, j0), load(out, j1), load(out, j2), load(out, j3)
        for k in range(count):
            w = a[inner[2 * k]]
            kb = inner[2 * k + 1]
            s0 = s0 + w * load(b + j0, kb)
            s1 = s1 + w * load(b + j1, kb)
            s2 = s2 + w * load(b + j2, kb)
            s3 = s3 + w * load(b + j3, kb)
        for j, value in ((j0, s0), (j1, s1), (j2, s2), (j3, s3)):
            store(out, j, value)
