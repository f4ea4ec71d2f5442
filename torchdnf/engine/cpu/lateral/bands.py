"""Lateral sums tap by tap, which suits narrow kernels on any number of axes.

A *stencil* adds up shifted copies of a map that has been given a margin. A separable term is one
stencil for each axis, and dense taps are a single one.
"""

from typing import NamedTuple

from torchdnf.engine.cpu import tallies
from torchdnf.engine.cpu.jit import helper, inline
from torchdnf.engine.cpu.layout import TILE, Model, Work
from torchdnf.engine.cpu.moves import copy, fill, load_four, store_four
from torchdnf.engine.cpu.simd import lanes, load, store
from torchdnf.engine.cpu.structs import Ints, Reals

# The maps of scratch space before the one with a margin.
SCRATCH_MAPS = 3


class Frame(NamedTuple):
    """Where the taps of a stencil reach in a map with a margin."""

    taps: int
    offsets: Ints  # (taps,)
    vectors: int
    places: Ints  # (vectors,): where each vector of the plain map lies
    rows: int
    origins: Ints  # (rows,): where each comes from, or -1 for zeros
    pitch: int
    margin: int  # on either side of a row
    circular: bool  # along a row


class Stencil(NamedTuple):
    frame: Frame
    weights: Reals  # (C, taps)
    tally: int  # of its first tap, among those of all stencils


class Term(NamedTuple):
    source: int
    target: int
    length: int
    stencils: list[Stencil]  # the one along the rows comes last, so padding stays zero till then


class Bands(NamedTuple):
    length: int
    terms: list[Term]


def convolve(bands: Bands, model: Model, work: Work, channel: int) -> None:
    for index in range(bands.length):
        term = bands.terms[index]
        source = work.sources + term.source * model.size
        for axis in range(term.length):
            last = axis == term.length - 1
            to = work.sums + term.target * model.size if last else work.scratch
            _filter(term.stencils[axis], model, work, channel, source, to, last)
            source = to


def convolve_back(bands: Bands, model: Model, work: Work, channel: int) -> None:
    size, used = model.size, model.height * model.stride
    for index in range(bands.length):
        term = bands.terms[index]
        source = work.sources + term.source * size
        for axis in range(term.length - 1):  # what each later stencil was given
            to = work.scratch + (axis + 1) * size
            _filter(term.stencils[axis], model, work, channel, source, to, False)
            fill(to + used, size - used, 0.0)
            source = to
        adjoint = work.sum_adjoint + term.target * size
        for axis in range(term.length - 1, -1, -1):
            source = work.scratch + axis * size if axis else work.sources + term.source * size
            to = work.scratch if axis else work.source_adjoint + term.source * size
            _filter_back(term.stencils[axis], model, work, channel, source, adjoint, to, axis == 0)
            adjoint = to


@helper
def _surround(frame: Frame, model: Model, work: Work, source: Reals) -> Reals:
    """A copy of ``source`` with its margin. Each write may run over into the next."""
    result, margin, width = work.scratch + SCRATCH_MAPS * model.size, frame.margin, model.width
    beyond = model.stride + margin - width
    for y in range(frame.rows):
        to, row = result + y * frame.pitch, source + frame.origins[y]
        if frame.origins[y] < 0:
            fill(to, frame.pitch, 0.0)
        elif margin == 0:
            copy(to, row, width)
        elif frame.circular:
            copy(to, row + (width - margin), margin)
            copy(to + margin, row, width)
            copy(to + (margin + width), row, beyond)
        else:
            fill(to, margin, 0.0)
            copy(to + margin, row, width)
            fill(to + (margin + width), beyond, 0.0)
    return result


@inline
def _four_places(framed: Reals, places: Ints) -> tuple[Reals, Reals, Reals, Reals]:
    return framed + places[0], framed + places[1], framed + places[2], framed + places[3]


@helper
def _filter(
    stencil: Stencil, model: Model, work: Work, channel: int, source: Reals, to: Reals, add: bool
) -> None:
    frame, step = stencil.frame, lanes(to)
    framed, weights = _surround(frame, model, work, source), stencil.weights + channel * frame.taps
    for v in range(0, frame.vectors, TILE):
        p0, p1, p2, p3 = _four_places(framed, frame.places + v)
        p4, p5, p6, p7 = _four_places(framed, frame.places + (v + 4))
        s0, s1, s2, s3 = load_four(to + v * step, add)
        s4, s5, s6, s7 = load_four(to + (v + 4) * step, add)
        for tap in range(frame.taps):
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
    model: Model,
    work: Work,
    channel: int,
    source: Reals,
    adjoint: Reals,
    to: Reals,
    add: bool,
) -> None:
    """Filter ``adjoint`` with the mirrored taps. The same loads correlate it with ``source``."""
    frame, step = stencil.frame, lanes(to)
    framed, weights = _surround(frame, model, work, adjoint), stencil.weights + channel * frame.taps
    tally = work.tally + (tallies.of_taps(model) + stencil.tally) * step
    for v in range(0, frame.vectors, 4):
        p0, p1, p2, p3 = _four_places(framed, frame.places + v)
        f0, f1, f2, f3 = load_four(source + v * step, True)
        s0, s1, s2, s3 = load_four(to + v * step, add)
        for tap in range(frame.taps):
            w, i = weights[tap], -frame.offsets[tap]
            a0, a1, a2, a3 = load(p0, i), load(p1, i), load(p2, i), load(p3, i)
            s0, s1, s2, s3 = s0 + w * a0, s1 + w * a1, s2 + w * a2, s3 + w * a3
            so_far = load(tally, tap * step)
            store(tally, tap * step, so_far + f0 * a0 + f1 * a1 + f2 * a2 + f3 * a3)
        store_four(to + v * step, s0, s1, s2, s3)
