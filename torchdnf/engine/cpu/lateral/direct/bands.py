"""Lateral sums tap by tap, which suits narrow kernels on any number of axes.

A *stencil* adds up shifted copies of a plane that has been given a margin. A separable term is one
stencil for each axis, and dense taps are a single one.
"""

from typing import NamedTuple

from torchdnf.engine.cpu.lateral.method import Convolution
from torchdnf.engine.cpu.runtime.jit import helper, inline
from torchdnf.engine.cpu.runtime.layout import TILE
from torchdnf.engine.cpu.runtime.memory import fill, load_four, store_four
from torchdnf.engine.cpu.runtime.simd import lanes, load, splat, store
from torchdnf.engine.cpu.runtime.structs import Ints, Reals

ZEROS = -(2**62)


class Frame(NamedTuple):
    """Where the taps of a stencil reach in a plane with a margin."""

    taps: int
    offsets: Ints  # (taps,)
    vectors: int
    places: Ints  # (vectors,): where each vector of the plain plane lies
    moves: int
    route: Ints  # (moves, 2): where each vector goes, and where it comes from or else ``ZEROS``


class Stencil(NamedTuple):
    frame: Frame
    repeats: int  # with weights of their own, for consecutive sources and sums
    weights: Reals  # (C, repeats, taps)
    ranges: Ints  # (repeats, 2): the first tap that is not zero, and the one after the last
    first: int  # its first tap's accumulator, among those of all stencils


class Term(NamedTuple):
    length: int
    stencils: list[Stencil]  # the one along the rows comes last, so padding stays zero till then


class Bands(NamedTuple):
    """Its scratch space holds a plane, the planes between stencils, and then one with a margin."""

    length: int
    terms: list[Term]
    between: int  # the planes between stencils
    kept: bool  # each repeat has its own, and going back finds them as ``convolve`` left them


# A channel, and a repeat.
Row = tuple[int, int]


def convolve(bands: Bands, conv: Convolution, channel: int, source: Reals, to: Reals) -> None:
    for index in range(bands.length):
        term = bands.terms[index]
        for k in range(term.stencils[0].repeats):
            given = source + k * conv.size
            row = (channel % conv.channels, k)
            for axis in range(term.length):
                is_last = axis == term.length - 1
                result = to + k * conv.size if is_last else _between(bands, term, conv, k, axis)
                add = is_last and index > 0
                _filter(term.stencils[axis], _room(bands, conv), row, given, result, add)
                given = result


def convolve_back(
    bands: Bands, conv: Convolution, channel: int, adjoint: Reals, source: Reals, to: Reals
) -> None:
    for index in range(bands.length):
        term = bands.terms[index]
        for k in range(term.stencils[0].repeats):
            at = k * conv.size
            row = (channel % conv.channels, k)
            _term_back(bands, term, conv, row, adjoint + at, source + at, to + at, index > 0)


@inline
def _between(bands: Bands, term: Term, conv: Convolution, k: int, axis: int) -> Reals:
    earlier = k * (term.length - 1) if bands.kept else 0
    return conv.scratch + (1 + earlier + axis) * conv.size


@inline
def _room(bands: Bands, conv: Convolution) -> Reals:
    return conv.scratch + (1 + bands.between) * conv.size


@inline
def _term_back(
    bands: Bands,
    term: Term,
    conv: Convolution,
    row: Row,
    adjoint: Reals,
    source: Reals,
    to: Reals,
    add: bool,
) -> None:
    used = conv.height * conv.stride
    room = _room(bands, conv)
    given = source
    fill(source + used, conv.size - used, 0.0)  # the last tile reads this far
    for axis in range(term.length - 1):  # what each later stencil was given
        result = _between(bands, term, conv, row[1], axis)
        if not bands.kept:
            _filter(term.stencils[axis], room, row, given, result, False)
        fill(result + used, conv.size - used, 0.0)
        given = result
    for axis in range(term.length - 1, -1, -1):
        given = _between(bands, term, conv, row[1], axis - 1) if axis else source
        result = conv.scratch if axis else to
        stencil = term.stencils[axis]
        _filter_back(
            stencil, conv.accumulators, room, row, given, adjoint, result, add and not axis
        )
        adjoint = result


@inline
def _taps_of(stencil: Stencil, row: Row) -> tuple[Reals, int, int]:
    weights = stencil.weights + (row[0] * stencil.repeats + row[1]) * stencil.frame.taps
    return weights, stencil.ranges[2 * row[1]], stencil.ranges[2 * row[1] + 1]


@helper
def _surround(frame: Frame, result: Reals, source: Reals) -> Reals:
    """A copy of ``source`` with its margin. Each write may run over into the next."""
    route = frame.route
    for i in range(0, 2 * frame.moves, 2):
        origin = route[i + 1]
        store(result, route[i], splat(result, 0) if origin == ZEROS else load(source, origin))
    return result


@inline
def _four_places(framed: Reals, places: Ints) -> tuple[Reals, Reals, Reals, Reals]:
    return framed + places[0], framed + places[1], framed + places[2], framed + places[3]


@helper
def _filter(stencil: Stencil, room: Reals, row: Row, source: Reals, to: Reals, add: bool) -> None:
    frame = stencil.frame
    step = lanes(to)
    framed = _surround(frame, room, source)
    weights, start, stop = _taps_of(stencil, row)
    for v in range(0, frame.vectors, TILE):
        p0, p1, p2, p3 = _four_places(framed, frame.places + v)
        p4, p5, p6, p7 = _four_places(framed, frame.places + (v + 4))
        s0, s1, s2, s3 = load_four(to + v * step, add)
        s4, s5, s6, s7 = load_four(to + (v + 4) * step, add)
        for tap in range(start, stop):
            w = weights[tap]
            i = frame.offsets[tap]
            s0 = s0 + w * load(p0, i)
            s1 = s1 + w * load(p1, i)
            s2 = s2 + w * load(p2, i)
            s3 = s3 + w * load(p3, i)
            s4 = s4 + w * load(p4, i)
            s5 = s5 + w * load(p5, i)
            s6 = s6 + w * load(p6, i)
            s7 = s7 + w * load(p7, i)
        store_four(to + v * step, s0, s1, s2, s3, step)
        store_four(to + (v + 4) * step, s4, s5, s6, s7, step)


@helper
def _filter_back(
    stencil: Stencil,
    accumulators: Reals,
    room: Reals,
    row: Row,
    source: Reals,
    adjoint: Reals,
    to: Reals,
    add: bool,
) -> None:
    """Filter ``adjoint`` with the mirrored taps. The same loads correlate it with ``source``."""
    frame = stencil.frame
    step = lanes(to)
    framed = _surround(frame, room, adjoint)
    weights, start, stop = _taps_of(stencil, row)
    accumulators = accumulators + (stencil.first + row[1] * frame.taps) * step
    for v in range(0, frame.vectors, 4):
        p0, p1, p2, p3 = _four_places(framed, frame.places + v)
        f0, f1, f2, f3 = load_four(source + v * step, True)
        s0, s1, s2, s3 = load_four(to + v * step, add)
        for tap in range(start, stop):
            w = weights[tap]
            i = -frame.offsets[tap]
            a0, a1, a2, a3 = load(p0, i), load(p1, i), load(p2, i), load(p3, i)
            s0, s1, s2, s3 = s0 + w * a0, s1 + w * a1, s2 + w * a2, s3 + w * a3
            so_far = load(accumulators, tap * step)
            store(accumulators, tap * step, so_far + f0 * a0 + f1 * a1 + f2 * a2 + f3 * a3)
        store_four(to + v * step, s0, s1, s2, s3, step)
