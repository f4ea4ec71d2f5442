"""Matrix products for a ring or a small sheet, eight vectors of the result at a time.

Each multiplication takes one number and one aligned vector, which is the fastest form there is. On
a sheet there is a matrix for each axis. A ring is cut into vectors, and each of those is the
product of the numbers round it with one band of the kernel's matrix. ``matrices`` lays them out.
"""

from typing import NamedTuple

from torchdnf.engine.cpu.lateral.method import Convolution
from torchdnf.engine.cpu.runtime.jit import helper, inline
from torchdnf.engine.cpu.runtime.layout import TILE
from torchdnf.engine.cpu.runtime.memory import copy, fill, load_four, store_four
from torchdnf.engine.cpu.runtime.simd import lanes, load, nonzero, splat
from torchdnf.engine.cpu.runtime.structs import Reals

# Zeros on either side of a line, which a last tile reads. With them its length suits any vector.
MARGIN = 8


class RingBand(NamedTuple):
    """A channel's taps are a band of ``depth`` vectors, and then that of the mirrored kernel."""

    circular: bool
    depth: int  # a multiple of the tile
    before: int  # how far the kernel reaches toward lower indices
    after: int


class SheetMatrices(NamedTuple):
    """A term's taps are a matrix for the rows, its transpose, and a line of weights for columns.

    The accumulators are a vector for each weight of all lines, and then all matrices.
    """

    terms: int
    matrix: int  # the numbers of one, with its rows padded to a multiple of the tile
    line: int  # likewise padded. Its middle is at ``height - 1``.


@inline
def _tile(
    to: Reals,
    to_row: int,
    add: bool,
    a: Reals,
    row: int,
    step: int,
    b: Reals,
    b_step: int,
    count: int,
) -> None:
    """``to[r to_row] (+)= sum over k of a[r row + k step] * b[k b_step]``, for eight rows ``r``."""
    s0 = s1 = s2 = s3 = s4 = s5 = s6 = s7 = splat(to, 0)
    a0, a1, a2, a3 = a, a + row, a + 2 * row, a + 3 * row
    a4, a5, a6, a7 = a + 4 * row, a + 5 * row, a + 6 * row, a + 7 * row
    for k in range(count):
        i = k * step
        v = load(b, k * b_step)
        s0, s1, s2, s3 = s0 + a0[i] * v, s1 + a1[i] * v, s2 + a2[i] * v, s3 + a3[i] * v
        s4, s5, s6, s7 = s4 + a4[i] * v, s5 + a5[i] * v, s6 + a6[i] * v, s7 + a7[i] * v
    if add:
        s0 = s0 + load(to, 0)
        s1 = s1 + load(to, to_row)
        s2 = s2 + load(to, 2 * to_row)
        s3 = s3 + load(to, 3 * to_row)
        s4 = s4 + load(to, 4 * to_row)
        s5 = s5 + load(to, 5 * to_row)
        s6 = s6 + load(to, 6 * to_row)
        s7 = s7 + load(to, 7 * to_row)
    store_four(to, s0, s1, s2, s3, to_row)
    store_four(to + 4 * to_row, s4, s5, s6, s7, to_row)


@helper
def _product(
    to: Reals, rows: int, width: int, add: bool, a: Reals, row: int, step: int, b: Reals, count: int
) -> None:
    """``to (+)= a b``, where ``to`` and ``b`` have rows of ``width``. It writes whole tiles."""
    for i in range(0, rows, TILE):
        for x in range(0, width, lanes(to)):
            _tile(to + (i * width + x), width, add, a + i * row, row, step, b + x, width, count)


@helper
def _with_margins(ring: RingBand, conv: Convolution, given: Reals, left: int, right: int) -> Reals:
    """A copy of a ring that starts ``left`` units earlier, and ends ``right`` units later."""
    line = conv.scratch + left
    if ring.circular:
        copy(conv.scratch, given + (conv.width - left), left)
    else:
        fill(conv.scratch, left, 0.0)
    copy(line, given, conv.width)
    fill(line + conv.width, right + (TILE + 2) * lanes(line), 0.0)
    if ring.circular:
        copy(line + conv.width, given, right)
    return conv.scratch


def convolve_ring(
    ring: RingBand, conv: Convolution, channel: int, source: Reals, to: Reals
) -> None:
    step = lanes(to)
    line = _with_margins(ring, conv, source, ring.after, ring.before)
    band = conv.taps + channel * conv.channel_taps
    count = ring.before + ring.after + step
    _product(to, conv.stride // step, step, False, line, step, 1, band, count)


def convolve_ring_back(
    ring: RingBand, conv: Convolution, channel: int, adjoint: Reals, source: Reals, to: Reals
) -> None:
    step = lanes(to)
    line = _with_margins(ring, conv, adjoint, ring.before, ring.after)
    band = conv.taps_back + (channel * conv.channel_taps_back + ring.depth * step)
    count = ring.before + ring.after + step
    vectors = conv.stride // step
    _product(to, vectors, step, False, line, step, 1, band, count)
    first = 0  # of a run of vectors that are not silent, which alone add to the taps' gradient
    for index in range(vectors + 1):
        if index == vectors or not nonzero(load(source, index * step)):
            at = first * step
            run = index - first
            if run:
                _product(conv.accumulators, count, step, True, line + at, 1, step, source + at, run)
            first = index + 1


def convolve_sheet(
    sheet: SheetMatrices, conv: Convolution, channel: int, source: Reals, to: Reals
) -> None:
    height = conv.height
    stride = conv.stride
    filtered = conv.scratch
    taps = conv.taps + channel * conv.channel_taps
    for term in range(sheet.terms):
        matrix, line = _taps_of(sheet, conv, taps, term)
        _product(filtered, height, stride, False, line, 1, -1, source, height)
        _product(to, height, stride, term > 0, filtered, stride, 1, matrix, conv.width)


def convolve_sheet_back(
    sheet: SheetMatrices, conv: Convolution, channel: int, adjoint: Reals, source: Reals, to: Reals
) -> None:
    height = conv.height
    width = conv.width
    stride = conv.stride
    filtered = conv.scratch
    margin = TILE * stride
    framed = conv.scratch + (conv.size + margin)  # the source between rows of zeros
    fill(framed + -margin, margin, 0.0)
    copy(framed, source, height * stride)
    fill(framed + height * stride, margin, 0.0)
    taps = conv.taps_back + channel * conv.channel_taps_back
    for term in range(sheet.terms):
        matrix, line = _taps_of(sheet, conv, taps, term)
        of_matrix = conv.accumulators + (conv.vectors * lanes(to) + term * sheet.matrix)
        _product(filtered, height, stride, False, line, 1, -1, source, height)
        _product(of_matrix, width, stride, True, filtered, 1, stride, adjoint, height)
        _product(filtered, height, stride, False, adjoint, stride, 1, matrix + sheet.matrix, width)
        _product(to, height, stride, term > 0, line, -1, 1, filtered, height)
        for first in range(1 - height, height, TILE):
            sums = conv.accumulators + (term * sheet.line + first + height - 1) * lanes(to)
            _correlate_rows(conv, sums, filtered, framed, first)


@inline
def _taps_of(
    sheet: SheetMatrices, conv: Convolution, taps: Reals, term: int
) -> tuple[Reals, Reals]:
    """The matrix, and the middle of the line."""
    start = taps + term * (2 * sheet.matrix + sheet.line + 2 * MARGIN)
    return start, start + (2 * sheet.matrix + MARGIN + conv.height - 1)


@inline
def _correlate_rows(
    conv: Convolution, sums: Reals, later: Reals, earlier: Reals, first: int
) -> None:
    """For eight distances from ``first`` on, add the products of all rows that are so far apart."""
    stride = conv.stride
    step = lanes(sums)
    s0, s1, s2, s3 = load_four(sums, True)
    s4, s5, s6, s7 = load_four(sums + 4 * step, True)
    start = max(0, first)
    stop = min(conv.height, conv.height + first + TILE - 1)
    for x in range(0, stride, step):
        at = earlier + (x + (start - first) * stride)
        e1, e2, e3 = load(at, -stride), load(at, -2 * stride), load(at, -3 * stride)
        e4, e5, e6 = load(at, -4 * stride), load(at, -5 * stride), load(at, -6 * stride)
        e7 = load(at, -7 * stride)
        for y in range(start, stop):
            v = load(later, y * stride + x)
            e0 = load(at, (y - start) * stride)
            s0, s1, s2, s3 = s0 + v * e0, s1 + v * e1, s2 + v * e2, s3 + v * e3
            s4, s5, s6, s7 = s4 + v * e4, s5 + v * e5, s6 + v * e6, s7 + v * e7
            e1, e2, e3, e4, e5, e6, e7 = e0, e1, e2, e3, e4, e5, e6
    store_four(sums, s0, s1, s2, s3, step)
    store_four(sums + 4 * step, s4, s5, s6, s7, step)
