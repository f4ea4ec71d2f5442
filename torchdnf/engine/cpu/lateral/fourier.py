"""Lateral sums of a sheet by Fourier transforms.

Down the columns, two neighboring vectors of a row are taken as one element of a *strip*. Then
blocks of frequencies are turned on their side, and transformed along the rows.
"""

from typing import NamedTuple

from torchdnf.engine.cpu import tallies
from torchdnf.engine.cpu.jit import helper, inline
from torchdnf.engine.cpu.lateral.transform import (
    Transform,
    backward,
    forward,
    get,
    plus_minus,
    put,
    times,
)
from torchdnf.engine.cpu.layout import Model, Work
from torchdnf.engine.cpu.simd import lanes, load, splat, store, transpose
from torchdnf.engine.cpu.structs import Ints, Reals


class Sheet(NamedTuple):
    """Its scratch space is spare room, then a line and the strips of one map, or of two."""

    down: Transform
    across: Transform
    terms: int
    routes: int
    groups: Ints  # (routes, 4): a source, a sum, and the range of the terms between them
    backward: bool  # the spectra are mirrored, and lead from the sum's adjoint to the source's
    strips: int
    pitch: int  # from one strip to the next
    spare_size: int
    line_size: int


def convolve(sheet: Sheet, model: Model, work: Work, channel: int) -> None:
    """Backward it also tallies the cross-spectrum of the adjoint and the source, for each route."""
    down, across, spare, step = sheet.down, sheet.across, work.scratch, lanes(work.scratch)
    line = spare + sheet.spare_size
    other = line + (sheet.line_size + sheet.strips * sheet.pitch)
    for route in range(sheet.routes):
        group = sheet.groups + 4 * route
        source, to = work.sources + group[0] * model.size, work.sums + group[1] * model.size
        if sheet.backward:
            _transform_columns(sheet, model, source, other, spare)
            source, to = work.sum_adjoint, work.source_adjoint + group[0] * model.size
        _transform_columns(sheet, model, source, line, spare)
        for block in range(0, down.frequencies, step):
            _transform_rows(sheet, line, spare, block)
            if sheet.backward:
                _transform_rows(sheet, other, spare, block)
                at = 2 * across.length * (route * down.frequencies + block)
                _correlate(across, line, other, work.tally + (tallies.of_taps(model) * step + at))
            _filter(sheet, line, block, channel * sheet.terms + group[2], group[3] - group[2])
            backward(across, line, spare)
            _turn_back(sheet, line, spare, block)
        for index in range(sheet.strips):
            backward(down, _strip(sheet, line, index), spare)
        for y in range(model.height):
            for index in range(sheet.strips):
                x = 2 * step * index
                i, (left, right) = y * model.stride + x, get(_strip(sheet, line, index), y)
                store(to, i, load(to, i) + left)
                if x + step < model.stride:
                    store(to, i + step, load(to, i + step) + right)


@inline
def _strip(sheet: Sheet, line: Reals, index: int) -> Reals:
    return line + (sheet.line_size + index * sheet.pitch)


@helper
def _transform_columns(
    sheet: Sheet, model: Model, source: Reals, line: Reals, spare: Reals
) -> None:
    step, zero = lanes(source), splat(source, 0)
    for y in range(model.height):
        for index in range(sheet.strips):
            x = 2 * step * index
            right = load(source, y * model.stride + x + step) if x + step < model.stride else zero
            put(_strip(sheet, line, index), y, (load(source, y * model.stride + x), right))
    for index in range(sheet.strips):
        for y in range(model.height, sheet.down.length):
            put(_strip(sheet, line, index), y, (zero, zero))
        forward(sheet.down, _strip(sheet, line, index), spare)


@helper
def _transform_rows(sheet: Sheet, line: Reals, spare: Reals, block: int) -> None:
    """Part each strip into its two real halves, and lay a block of frequencies across the lanes."""
    step, pairs, zero = lanes(spare), sheet.down.pairs + 2 * block, splat(spare, 0)
    for index in range(sheet.strips):
        strip = _strip(sheet, line, index)
        for lane in range(step):
            plus, minus = get(strip, pairs[2 * lane]), get(strip, pairs[2 * lane + 1])
            put(spare, lane, (plus[0] + minus[0], plus[1] - minus[1]))
            put(spare, step + lane, (plus[1] + minus[1], minus[0] - plus[0]))
        for part in range(4):
            at = part // 2 * 2 * step * step + part % 2 * step
            transpose(line, index * 4 * step * step + at, spare, at)
    for x in range(2 * step * sheet.strips, sheet.across.length):
        put(line, x, (zero, zero))
    forward(sheet.across, line, spare)


@inline
def _turn_back(sheet: Sheet, line: Reals, spare: Reals, block: int) -> None:
    step, pairs = lanes(spare), sheet.down.pairs + 2 * block
    for index in range(sheet.strips):
        for part in range(4):
            at = part // 2 * 2 * step * step + part % 2 * step
            transpose(spare, at, line, index * 4 * step * step + at)
        strip = _strip(sheet, line, index)
        for lane in range(step):
            left, right = get(spare, lane), get(spare, step + lane)
            put(strip, pairs[2 * lane + 1], (left[0] + right[1], right[0] - left[1]))
            put(strip, pairs[2 * lane], (left[0] - right[1], left[1] + right[0]))


@inline
def _filter(sheet: Sheet, line: Reals, block: int, first: int, count: int) -> None:
    down, rows = sheet.down.spectra, sheet.down.frequencies
    across, columns = sheet.across.spectra, sheet.across.frequencies
    for x in range(columns):
        gain = splat(line, 0), splat(line, 0)
        for term in range(first, first + count):
            i, j = 2 * term * rows + block, 2 * term * columns + x
            product = times((load(down, i), load(down, i + rows)), (across[j], across[j + columns]))
            gain = plus_minus(gain, product)[0]
        put(line, x, times(get(line, x), gain))


@inline
def _correlate(across: Transform, line: Reals, other: Reals, tally: Reals) -> None:
    for x in range(across.length):
        real, imaginary = get(other, x)
        put(tally, x, plus_minus(get(tally, x), times(get(line, x), (real, -1 * imaginary)))[0])
