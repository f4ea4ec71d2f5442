"""Lateral sums of a sheet by Fourier transforms.

Down the columns, two neighboring vectors of a row are taken as one element of a *strip*. Then
blocks of frequencies are turned on their side, and transformed along the rows.
"""

from typing import NamedTuple

from torchdnf.engine.cpu.lateral.fft.transform import (
    Transform,
    backward,
    forward,
    get,
    plus_minus,
    put,
    times,
)
from torchdnf.engine.cpu.lateral.method import Convolution
from torchdnf.engine.cpu.runtime.jit import helper, inline
from torchdnf.engine.cpu.runtime.simd import lanes, load, splat, store, transpose
from torchdnf.engine.cpu.runtime.structs import Reals, null


class SheetSpectra(NamedTuple):
    """Its scratch space is spare room, then a line and the strips of one plane, or of two."""

    down: Transform
    across: Transform
    terms: int
    strips: int
    dense: Reals  # (C, blocks, across, 2, lanes): the spectrum of the other terms, if there are any
    pitch: int  # from one strip to the next
    spare_size: int
    line_size: int


def convolve(
    sheet: SheetSpectra, conv: Convolution, channel: int, source: Reals, to: Reals
) -> None:
    _convolve(sheet, conv, channel, source, null(source), to)


def convolve_back(
    sheet: SheetSpectra, conv: Convolution, channel: int, adjoint: Reals, source: Reals, to: Reals
) -> None:
    """With mirrored spectra. It also adds up the cross-spectrum of the adjoint and the source."""
    _convolve(sheet, conv, channel, adjoint, source, to)


@helper
def _convolve(
    sheet: SheetSpectra, conv: Convolution, channel: int, given: Reals, partner: Reals, to: Reals
) -> None:
    down = sheet.down
    across = sheet.across
    spare = conv.scratch
    step = lanes(to)
    line = spare + sheet.spare_size
    other = line + (sheet.line_size + sheet.strips * sheet.pitch)
    if partner:
        _transform_columns(sheet, conv, partner, other, spare)
    _transform_columns(sheet, conv, given, line, spare)
    for block in range(0, down.frequencies, step):
        _transform_rows(sheet, line, spare, block)
        if partner:
            _transform_rows(sheet, other, spare, block)
            _correlate(across, line, other, conv.accumulators + 2 * across.length * block)
        _filter(sheet, line, block, channel % conv.channels)
        backward(across, line, spare)
        _turn_back(sheet, line, spare, block)
    for index in range(sheet.strips):
        backward(down, _strip(sheet, line, index), spare)
    for y in range(conv.height):
        for index in range(sheet.strips):
            x = 2 * step * index
            i = y * conv.stride + x
            left, right = get(_strip(sheet, line, index), y)
            store(to, i, left)
            if x + step < conv.stride:
                store(to, i + step, right)


@inline
def _strip(sheet: SheetSpectra, line: Reals, index: int) -> Reals:
    return line + (sheet.line_size + index * sheet.pitch)


@helper
def _transform_columns(
    sheet: SheetSpectra, conv: Convolution, source: Reals, line: Reals, spare: Reals
) -> None:
    step = lanes(source)
    zero = splat(source, 0)
    for y in range(conv.height):
        for index in range(sheet.strips):
            x = 2 * step * index
            right = load(source, y * conv.stride + x + step) if x + step < conv.stride else zero
            put(_strip(sheet, line, index), y, (load(source, y * conv.stride + x), right))
    for index in range(sheet.strips):
        for y in range(conv.height, sheet.down.length):
            put(_strip(sheet, line, index), y, (zero, zero))
        forward(sheet.down, _strip(sheet, line, index), spare)


@helper
def _transform_rows(sheet: SheetSpectra, line: Reals, spare: Reals, block: int) -> None:
    """Part each strip into its two real halves, and lay a block of frequencies across the lanes."""
    step = lanes(spare)
    pairs = sheet.down.pairs + 2 * block
    zero = splat(spare, 0)
    for index in range(sheet.strips):
        strip = _strip(sheet, line, index)
        for lane in range(step):
            plus = get(strip, pairs[2 * lane])
            minus = get(strip, pairs[2 * lane + 1])
            put(spare, lane, (plus[0] + minus[0], plus[1] - minus[1]))
            put(spare, step + lane, (plus[1] + minus[1], minus[0] - plus[0]))
        for part in range(4):
            at = part // 2 * 2 * step * step + part % 2 * step
            transpose(line, index * 4 * step * step + at, spare, at)
    for x in range(2 * step * sheet.strips, sheet.across.length):
        put(line, x, (zero, zero))
    forward(sheet.across, line, spare)


@inline
def _turn_back(sheet: SheetSpectra, line: Reals, spare: Reals, block: int) -> None:
    step = lanes(spare)
    pairs = sheet.down.pairs + 2 * block
    for index in range(sheet.strips):
        for part in range(4):
            at = part // 2 * 2 * step * step + part % 2 * step
            transpose(spare, at, line, index * 4 * step * step + at)
        strip = _strip(sheet, line, index)
        for lane in range(step):
            left = get(spare, lane)
            right = get(spare, step + lane)
            put(strip, pairs[2 * lane + 1], (left[0] + right[1], right[0] - left[1]))
            put(strip, pairs[2 * lane], (left[0] - right[1], left[1] + right[0]))


@inline
def _filter(sheet: SheetSpectra, line: Reals, block: int, channel: int) -> None:
    down = sheet.down.spectra
    rows = sheet.down.frequencies
    across = sheet.across.spectra
    columns = sheet.across.frequencies
    dense = sheet.dense + 2 * columns * (channel * rows + block)
    for x in range(columns):
        gain = get(dense, x) if sheet.dense else (splat(line, 0), splat(line, 0))
        for term in range(channel * sheet.terms, (channel + 1) * sheet.terms):
            i = 2 * term * rows + block
            j = 2 * term * columns + x
            product = times((load(down, i), load(down, i + rows)), (across[j], across[j + columns]))
            gain = plus_minus(gain, product)[0]
        put(line, x, times(get(line, x), gain))


@inline
def _correlate(across: Transform, line: Reals, other: Reals, sums: Reals) -> None:
    for x in range(across.length):
        real, imaginary = get(other, x)
        put(sums, x, plus_minus(get(sums, x), times(get(line, x), (real, -1 * imaginary)))[0])
