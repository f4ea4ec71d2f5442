"""Lateral sums of bells on a ring or a sheet, as bands that are symmetric about offset 0.

The two units at each distance are added first, and then share one multiplication. Going back, the
same pair also gives the gradient of that distance's weight. ``bells`` makes the plan.

A *frame* is a copy of some rows with a margin: what lies beyond the edge, or zeros.
"""

from typing import NamedTuple

from torchdnf.engine.cpu.lateral.method import Convolution
from torchdnf.engine.cpu.runtime.jit import helper, inline
from torchdnf.engine.cpu.runtime.layout import TILE
from torchdnf.engine.cpu.runtime.memory import fill, store_four
from torchdnf.engine.cpu.runtime.simd import lanes, load, splat, store
from torchdnf.engine.cpu.runtime.structs import Ints, Reals


class SymmetricBands(NamedTuple):
    """A term's taps are its weights by distance: down the columns, and then across the rows.

    The scratch space holds a *wide* frame of one tile of rows. On a sheet, a *tall* frame of all
    rows follows, and then a plane. A ring has one term, with no band down the columns.
    """

    terms: int
    counts: Ints  # (terms, 2): the distances of each band, 0 included
    wraps_down: bool
    wraps_across: bool
    margin: int  # on either side of a row of the wide frame, in whole vectors
    wide_pitch: int  # from one of its rows to the next
    tall_pitch: int
    tall_start: int  # of the first row that is no margin
    plane_start: int


def convolve_ring(
    bands: SymmetricBands, conv: Convolution, channel: int, source: Reals, to: Reals
) -> None:
    step = lanes(to)
    weights = conv.taps + channel * conv.channel_taps
    line = _frame_ring(bands, conv, source)
    _filter(to, step, False, line, step, 1, weights, bands.counts[1], conv.stride // step, step)


def convolve_ring_back(
    bands: SymmetricBands, conv: Convolution, channel: int, adjoint: Reals, source: Reals, to: Reals
) -> None:
    step = lanes(to)
    weights = conv.taps_back + channel * conv.channel_taps_back
    beyond = -conv.stride % (4 * step)  # the last tile reads this far
    fill(source + conv.stride, beyond, 0.0)
    line = _frame_ring(bands, conv, adjoint)
    fill(line + (conv.stride + bands.margin), beyond, 0.0)
    _filter_back(
        to, step, False, line, step, 1, weights, bands.counts[1], conv.stride // step, step,
        source, step, conv.accumulators,
    )  # fmt: skip


def convolve_sheet(
    bands: SymmetricBands, conv: Convolution, channel: int, source: Reals, to: Reals
) -> None:
    height = conv.height
    stride = conv.stride
    pitch = bands.tall_pitch
    tall = conv.scratch + bands.tall_start
    weights = conv.taps + channel * conv.channel_taps
    for term in range(bands.terms):
        down = bands.counts[2 * term]
        across = bands.counts[2 * term + 1]
        for y in range(0, height, TILE):
            wide = _frame_rows(bands, conv, source + y * stride, across - 1)
            _filter(
                tall + y * pitch, pitch, False, wide, bands.wide_pitch, 1, weights + down, across,
                TILE, stride,
            )  # fmt: skip
        _extend_columns(bands, conv, tall, down - 1)
        _filter(to, stride, term > 0, tall, pitch, pitch, weights, down, height, stride)
        weights = weights + (down + across)


def convolve_sheet_back(
    bands: SymmetricBands, conv: Convolution, channel: int, adjoint: Reals, source: Reals, to: Reals
) -> None:
    height = conv.height
    stride = conv.stride
    pitch = bands.tall_pitch
    tall = conv.scratch + bands.tall_start
    halfway = conv.scratch + bands.plane_start  # the source, filtered down the columns only
    weights = conv.taps_back + channel * conv.channel_taps_back
    sums = conv.accumulators
    used = height * stride
    fill(source + used, conv.size - used, 0.0)  # the last tile reads this far
    fill(adjoint + used, conv.size - used, 0.0)
    for term in range(bands.terms):
        down = bands.counts[2 * term]
        across = bands.counts[2 * term + 1]
        _copy_rows(tall, pitch, source, stride, height, stride)
        _extend_columns(bands, conv, tall, down - 1)
        _filter(halfway, stride, False, tall, pitch, pitch, weights, down, height, stride)
        for y in range(0, height, TILE):
            wide = _frame_rows(bands, conv, adjoint + y * stride, across - 1)
            _filter_back(
                tall + y * pitch, pitch, False, wide, bands.wide_pitch, 1, weights + down, across,
                TILE, stride, halfway + y * stride, stride, sums + down * lanes(to),
            )  # fmt: skip
        _extend_columns(bands, conv, tall, down - 1)
        _filter_back(
            to, stride, term > 0, tall, pitch, pitch, weights, down, height, stride,
            source, stride, sums,
        )  # fmt: skip
        weights = weights + (down + across)
        sums = sums + (down + across) * lanes(to)


@inline
def _frame_ring(bands: SymmetricBands, conv: Convolution, ring: Reals) -> Reals:
    """Returns the place of its first unit."""
    step = lanes(ring)
    line = conv.scratch + bands.margin
    for x in range(0, conv.stride, step):
        store(line, x, load(ring, x))
    store(line, conv.width + bands.margin, splat(line, 0))
    for x in range(0, bands.margin, step):
        if bands.wraps_across:
            store(line, -step - x, load(ring, conv.width - step - x))
            store(line, conv.width + x, load(ring, x))
        else:
            store(line, -step - x, splat(line, 0))
            store(line, conv.width + x, splat(line, 0))
    return line


@helper
def _frame_rows(bands: SymmetricBands, conv: Convolution, rows: Reals, reach: int) -> Reals:
    """The wide frame of a tile of rows. Returns the place of its first unit."""
    step = lanes(rows)
    stride = conv.stride
    pitch = bands.wide_pitch
    wide = conv.scratch + bands.margin
    for x in range(0, stride, step):
        _copy_column(wide + x, pitch, rows + x, stride)
    if conv.width < stride:  # the results in the padding read this, and must be finite
        _clear_column(wide + (conv.width + reach), pitch)
    for x in range(0, reach, step):
        if bands.wraps_across:
            _copy_column(wide + (-step - x), pitch, rows + (conv.width - step - x), stride)
            _copy_column(wide + (conv.width + x), pitch, rows + x, stride)
        else:
            _clear_column(wide + (-step - x), pitch)
            _clear_column(wide + (conv.width + x), pitch)
    return wide


@inline
def _copy_column(to: Reals, to_pitch: int, source: Reals, pitch: int) -> None:
    """One vector of each row of a tile."""
    for _half in range(2):
        a = load(source, 0)
        b = load(source, pitch)
        c = load(source, 2 * pitch)
        d = load(source, 3 * pitch)
        store_four(to, a, b, c, d, to_pitch)
        to = to + 4 * to_pitch
        source = source + 4 * pitch


@inline
def _clear_column(to: Reals, pitch: int) -> None:
    zero = splat(to, 0)
    store_four(to, zero, zero, zero, zero, pitch)
    store_four(to + 4 * pitch, zero, zero, zero, zero, pitch)


@helper
def _copy_rows(to: Reals, to_pitch: int, source: Reals, pitch: int, rows: int, width: int) -> None:
    for y in range(rows):
        for x in range(0, width, lanes(to)):
            store(to, y * to_pitch + x, load(source, y * pitch + x))


@helper
def _extend_columns(bands: SymmetricBands, conv: Convolution, tall: Reals, reach: int) -> None:
    """Give the tall frame its margins. The lower one goes on to the end of the last tile."""
    pitch = bands.tall_pitch
    length = conv.height * pitch
    above = reach * pitch
    below = (reach + -conv.height % TILE) * pitch
    if not bands.wraps_down:
        fill(tall + -above, above, 0.0)
        fill(tall + length, below, 0.0)
        return
    for i in range(-above, 0, lanes(tall)):
        store(tall, i, load(tall, i + length))
    for i in range(0, below, lanes(tall)):
        store(tall, i + length, load(tall, i))


@helper
def _filter(
    to: Reals,
    to_pitch: int,
    add: bool,
    frame: Reals,
    pitch: int,
    apart: int,
    weights: Reals,
    count: int,
    rows: int,
    width: int,
) -> None:
    """``to[i] (+)= sum over k of weights[k] (frame[i - k apart] + frame[i + k apart])``.

    It takes a tile of eight rows at a time, and writes whole tiles.
    """
    for y in range(0, rows, TILE):
        for x in range(0, width, lanes(to)):
            a = frame + (y * pitch + x)
            b = a
            s0 = s1 = s2 = s3 = s4 = s5 = s6 = s7 = splat(to, 0)
            for k in range(count):
                w = weights[k]
                s0 += w * (load(a, 0) + load(b, 0))
                s1 += w * (load(a, pitch) + load(b, pitch))
                s2 += w * (load(a, 2 * pitch) + load(b, 2 * pitch))
                s3 += w * (load(a, 3 * pitch) + load(b, 3 * pitch))
                s4 += w * (load(a, 4 * pitch) + load(b, 4 * pitch))
                s5 += w * (load(a, 5 * pitch) + load(b, 5 * pitch))
                s6 += w * (load(a, 6 * pitch) + load(b, 6 * pitch))
                s7 += w * (load(a, 7 * pitch) + load(b, 7 * pitch))
                a = a + -apart
                b = b + apart
            tile = to + (y * to_pitch + x)
            if add:
                s0 = s0 + load(tile, 0)
                s1 = s1 + load(tile, to_pitch)
                s2 = s2 + load(tile, 2 * to_pitch)
                s3 = s3 + load(tile, 3 * to_pitch)
                s4 = s4 + load(tile, 4 * to_pitch)
                s5 = s5 + load(tile, 5 * to_pitch)
                s6 = s6 + load(tile, 6 * to_pitch)
                s7 = s7 + load(tile, 7 * to_pitch)
            store_four(tile, s0, s1, s2, s3, to_pitch)
            store_four(tile + 4 * to_pitch, s4, s5, s6, s7, to_pitch)


@helper
def _filter_back(
    to: Reals,
    to_pitch: int,
    add: bool,
    frame: Reals,
    pitch: int,
    apart: int,
    weights: Reals,
    count: int,
    rows: int,
    width: int,
    partner: Reals,
    partner_pitch: int,
    sums: Reals,
) -> None:
    """As ``_filter``, four rows at a time. Each pair times its ``partner`` is added to ``sums``."""
    step = lanes(to)
    for y in range(0, rows, 4):
        for x in range(0, width, step):
            a = frame + (y * pitch + x)
            b = a
            other = partner + (y * partner_pitch + x)
            f0 = load(other, 0)
            f1 = load(other, partner_pitch)
            f2 = load(other, 2 * partner_pitch)
            f3 = load(other, 3 * partner_pitch)
            s0 = s1 = s2 = s3 = splat(to, 0)
            for k in range(count):
                w = weights[k]
                p0 = load(a, 0) + load(b, 0)
                p1 = load(a, pitch) + load(b, pitch)
                p2 = load(a, 2 * pitch) + load(b, 2 * pitch)
                p3 = load(a, 3 * pitch) + load(b, 3 * pitch)
                s0, s1, s2, s3 = s0 + w * p0, s1 + w * p1, s2 + w * p2, s3 + w * p3
                store(sums, k * step, load(sums, k * step) + f0 * p0 + f1 * p1 + f2 * p2 + f3 * p3)
                a = a + -apart
                b = b + apart
            tile = to + (y * to_pitch + x)
            if add:
                s0 = s0 + load(tile, 0)
                s1 = s1 + load(tile, to_pitch)
                s2 = s2 + load(tile, 2 * to_pitch)
                s3 = s3 + load(tile, 3 * to_pitch)
            store_four(tile, s0, s1, s2, s3, to_pitch)
