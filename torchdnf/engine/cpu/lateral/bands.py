"""Lateral sums tap by tap, which suits narrow kernels on any number of axes.

A *stencil* adds up shifted copies of a map that has been given a margin. A separable term is one
stencil for each axis, and dense taps are a single one.
"""

from typing import NamedTuple

from torchdnf.engine.cpu import tallies
from torchdnf.engine.cpu.jit import helper, inline
from torchdnf.engine.cpu.layout import TILE, Model, Work
from torchdnf.engine.cpu.moves import fill, load_four, store_four
from torchdnf.engine.cpu.simd import lanes, load, splat, store
from torchdnf.engine.cpu.structs import Ints, Reals

ZEROS = -(2**62)


class Frame(NamedTuple):
    """Where the taps of a stencil reach in a map with a margin."""

    taps: int
    offsets: Ints  # (taps,)
    vectors: int
    places: Ints  # (vectors,): where each vector of the plain map lies
    moves: int
    route: Ints  # (moves, 2): where each vector goes, and where it comes from or else ``ZEROS``


class Stencil(NamedTuple):
    frame: Frame
    repeats: int  # with weights of their own, for consecutive sources and sums
    weights: Reals  # (C, repeats, taps)
    ranges: Ints  # (repeats, 2): the first tap that is not zero, and the one after the last
    tally: int  # of its first tap, among those of all stencils


class Term(NamedTuple):
    source: int
    target: int
    length: int
    stencils: list[Stencil]  # the one along the rows comes last, so padding stays zero till then


class Bands(NamedTuple):
    """Its scratch space holds a map, the maps between stencils, and then one with a margin."""

    length: int
    terms: list[Term]
    between: int  # the maps between stencils
    kept: bool  # each repeat has its own, and going back finds them as ``convolve`` left them


# A channel, and a repeat.
Row = tuple[int, int]


def convolve(bands: Bands, model: Model, work: Work, channel: int) -> None:
    for index in range(bands.length):
        term = bands.terms[index]
        for k in range(term.stencils[0].repeats):
            source = work.sources + (term.source + k) * model.size
            for axis in range(term.length):
                last = axis == term.length - 1
                to = work.sums + (term.target + k) * model.size
                to = to if last else _between(bands, term, model, work, k, axis)
                _filter(
                    term.stencils[axis], _room(bands, model, work), (channel, k), source, to, last
                )
                source = to


def convolve_back(bands: Bands, model: Model, work: Work, channel: int) -> None:
    for index in range(bands.length):
        for k in range(bands.terms[index].stencils[0].repeats):
            _term_back(bands, bands.terms[index], model, work, (channel, k))


@inline
def _between(bands: Bands, term: Term, model: Model, work: Work, k: int, axis: int) -> Reals:
    return work.scratch + (1 + bands.kept * k * (term.length - 1) + axis) * model.size


@inline
def _room(bands: Bands, model: Model, work: Work) -> Reals:
    return work.scratch + (1 + bands.between) * model.size


@inline
def _term_back(bands: Bands, term: Term, model: Model, work: Work, row: Row) -> None:
    size, used, room = model.size, model.height * model.stride, _room(bands, model, work)
    start = (term.source + row[1]) * size
    source = work.sources + start
    for axis in range(term.length - 1):  # what each later stencil was given
        to = _between(bands, term, model, work, row[1], axis)
        if not bands.kept:
            _filter(term.stencils[axis], room, row, source, to, False)
        fill(to + used, size - used, 0.0)
        source = to
    adjoint = work.sum_adjoint + (term.target + row[1]) * size
    for axis in range(term.length - 1, -1, -1):
        source = (
            _between(bands, term, model, work, row[1], axis - 1) if axis else work.sources + start
        )
        to = work.scratch if axis else work.source_adjoint + start
        tally = work.tally + tallies.of_taps(model) * lanes(to)
        _filter_back(term.stencils[axis], tally, room, row, source, adjoint, to, axis == 0)
        adjoint = to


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
    frame, step = stencil.frame, lanes(to)
    framed, (weights, start, stop) = _surround(frame, room, source), _taps_of(stencil, row)
    for v in range(0, frame.vectors, TILE):
        p0, p1, p2, p3 = _four_places(framed, frame.places + v)
        p4, p5, p6, p7 = _four_places(framed, frame.places + (v + 4))
        s0, s1, s2, s3 = load_four(to + v * step, add)
        s4, s5, s6, s7 = load_four(to + (v + 4) * step, add)
        for tap in range(start, stop):
            w, i = weights[tap], frame.offsets[tap]
            s0, s1 = s0 + w * load(p0, i), s1 + w * load(p1, i)
            s2, s3 = s2 + w * load(p2, i), s3 + w * load(p3, i)
            s4, s5 = s4 + w * load(p4, i), s5 + w * load(p5, i)
            s6, s7 = s6 + w * load(p6, i), s7 + w * load(p7, i)
        store_four(to + v * step, s0, s1, s2, s3)
        store_four(to + (v + 4) * step, s4, s5, s6, s7)


@helper
def _filter_back(
    stencil: Stencil,
    tally: Reals,
    room: Reals,
    row: Row,
    source: Reals,
    adjoint: Reals,
    to: Reals,
    add: bool,
) -> None:
    """Filter ``adjoint`` with the mirrored taps. The same loads correlate it with ``source``."""
    frame, step = stencil.frame, lanes(to)
    framed, (weights, start, stop) = _surround(frame, room, adjoint), _taps_of(stencil, row)
    tally = tally + (stencil.tally + row[1] * frame.taps) * step
    for v in range(0, frame.vectors, 4):
        p0, p1, p2, p3 = _four_places(framed, frame.places + v)
        f0, f1, f2, f3 = load_four(source + v * step, True)
        s0, s1, s2, s3 = load_four(to + v * step, add)
        for tap in range(start, stop):
            w, i = weights[tap], -frame.offsets[tap]
            a0, a1, a2, a3 = load(p0, i), load(p1, i), load(p2, i), load(p3, i)
            s0, s1, s2, s3 = s0 + w * a0, s1 + w * a1, s2 + w * a2, s3 + w * a3
            so_far = load(tally, tap * step)
            store(tally, tap * step, so_far + f0 * a0 + f1 * a1 + f2 * a2 + f3 * a3)
        store_four(to + v * step, s0, s1, s2, s3)
