"""A synchronous step of one field, and its undoing. A step starts from current sources."""

import functools
from collections.abc import Callable
from types import ModuleType

from torchdnf.engine.cpu import tallies
from torchdnf.engine.cpu.jit import helper, inline
from torchdnf.engine.cpu.lateral.sums import lateral_sums, lateral_sums_back
from torchdnf.engine.cpu.layout import CONSTANTS, Model, Work
from torchdnf.engine.cpu.moves import add, fill
from torchdnf.engine.cpu.simd import lanes, load, splat, store
from torchdnf.engine.cpu.structs import Ints, Reals, call

# For each of Runge-Kutta's slopes: its share in the step, and in the point where the next is taken.
_SHARES, _LEADS = (1 / 6, 1 / 3, 1 / 3, 1 / 6), (0.5, 0.5, 1.0, 0.0)
# The states of ``Work.stages``: zeros, a slope, the slopes' sum, and the points.
_ZEROS, _SLOPE, _CHANGE, _POINTS = range(4)
RK4_STATES, RK4_STATES_BACK = _POINTS + 1, _POINTS + 4


@inline
def constants_of(model: Model, channel: int) -> tuple[float, float, float, float]:
    row = model.constants + channel * CONSTANTS
    return row[0], row[1], row[2], row[3]


@inline
def gains_of(model: Model, work: Work, channel: int) -> tuple[Reals, Reals, int]:
    """Those of ``u`` and of ``v``, and how far they move on from one unit to the next."""
    second = (model.layers - model.sublayers) * model.gain_size
    first = work.gains if model.paced else model.gains + channel * (model.gain_size + second)
    return first, first + second, int(model.gain_size == model.size)


@functools.cache
def advance_for(rule: ModuleType) -> Callable[..., None]:
    def advance(model: Model, work: Work, channel: int, at: Reals, base: Reals, to: Reals) -> None:
        """``to = base + gain * derivative(at)``, given the lateral sums."""
        constants, size = constants_of(model, channel), model.size
        gain_u, gain_v, varies = gains_of(model, work, channel)
        second, other = (model.layers - model.sublayers) * size, (model.sums - 1) * size
        for layer in range(0, model.sublayers * size, size):
            for i in range(0, model.height * model.stride, lanes(at)):
                j, k = layer + i, second + i
                du, dv = rule.derivative(
                    constants, load(at, j), load(at, k), load(work.drive, j),
                    load(work.sums, i), load(work.sums, other + i),
                )  # fmt: skip
                store(to, j, load(base, j) + du * load(gain_u, i * varies))
                if second:
                    store(to, k, load(base, k) + dv * load(gain_v, i * varies))

    return advance


@functools.cache
def advance_back_for(rule: ModuleType) -> Callable[..., None]:
    def advance_back(
        model: Model, work: Work, channel: int, at: Reals, adjoint: Reals, to: Reals
    ) -> None:
        """From the adjoint of ``gain * derivative(at)`` to that of the lateral sum.

        Those of the drive and of ``at`` are added to, the second in ``to``.
        """
        constants, size = constants_of(model, channel), model.size
        gain_u, gain_v, varies = gains_of(model, work, channel)
        second, of_constant = (model.layers - model.sublayers) * size, splat(at, 0)
        for layer in range(0, model.sublayers * size, size):
            for i in range(0, model.height * model.stride, lanes(at)):
                j, k = layer + i, second + i
                du = load(adjoint, j) * load(gain_u, i * varies)
                dv = load(adjoint, k) * load(gain_v, i * varies)
                u, v, fed, constant = rule.adjoint(constants, load(at, j), load(at, k), du, dv)
                store(to, j, load(to, j) + u)
                store(work.drive_adjoint, j, load(work.drive_adjoint, j) + fed)
                store(work.sum_adjoint, i, load(work.sum_adjoint, i) + fed if layer else fed)
                of_constant += constant
                if second:
                    store(to, k, load(to, k) + v)
        tallies.add_to(work, tallies.of_constant(model), of_constant)

    return advance_back


def euler(model: Model, work: Work, channel: int, seed: int, crew: Ints) -> None:
    lateral_sums(model, work, channel)
    call(model.advance, (model, work, channel, work.state, work.state, work.state))


def euler_back(model: Model, work: Work, channel: int) -> None:
    """From the adjoint of the step's result to those of the state and of its sources."""
    _tally_gain(model, work, work.state_adjoint, work.after)
    _undo_slope(model, work, channel, work.state, work.state_adjoint, work.state_adjoint)


def rk4(model: Model, work: Work, channel: int, seed: int, crew: Ints) -> None:
    _slopes(model, work, channel, 4, 0)
    add(work.state, stage_of(model, work, _CHANGE), model.layers * model.size)


def rk4_back(model: Model, work: Work, channel: int) -> None:
    length, adjoint = model.layers * model.size, work.state_adjoint
    call(model.gather, (model, work, channel, work.state))
    _slopes(model, work, channel, 3, length)
    _tally_gain(model, work, adjoint, work.after)
    of_slope, of_points = stage_of(model, work, _SLOPE), stage_of(model, work, _CHANGE)
    of_point = stage_of(model, work, _POINTS + 3)
    fill(of_point, length, 0.0)
    fill(of_points, length, 0.0)
    for stage in range(3, -1, -1):
        share, lead = _SHARES[stage], _LEADS[stage]
        for i in range(0, length, lanes(adjoint)):
            store(of_slope, i, share * load(adjoint, i) + lead * load(of_point, i))
        if stage > 0:
            point = stage_of(model, work, _POINTS + stage - 1)
            fill(of_point, length, 0.0)
            _undo_slope(model, work, channel, point, of_slope, of_point)
            call(model.gather_back, (model, work, channel, point, of_point))
            _tally_gain(model, work, of_point, point)
            add(of_points, of_point, length)
    add(adjoint, of_points, length)
    _undo_slope(model, work, channel, work.state, of_slope, adjoint)


@inline
def stage_of(model: Model, work: Work, index: int) -> Reals:
    return work.stages + index * model.layers * model.size


@helper
def _slopes(model: Model, work: Work, channel: int, count: int, apart: int) -> None:
    """Take Runge-Kutta's first ``count`` slopes. The points lie ``apart``, or on each other."""
    slope, change = stage_of(model, work, _SLOPE), stage_of(model, work, _CHANGE)
    zeros, at = stage_of(model, work, _ZEROS), work.state
    for stage in range(count):
        if stage > 0:
            call(model.gather, (model, work, channel, at))
        lateral_sums(model, work, channel)
        call(model.advance, (model, work, channel, at, zeros, slope))
        at, so_far = stage_of(model, work, _POINTS) + stage * apart, change if stage else zeros
        share, lead = _SHARES[stage], _LEADS[stage]
        for i in range(0, model.layers * model.size, lanes(at)):
            store(change, i, load(so_far, i) + share * load(slope, i))
            store(at, i, load(work.state, i) + lead * load(slope, i))


@helper
def _undo_slope(
    model: Model, work: Work, channel: int, at: Reals, adjoint: Reals, to: Reals
) -> None:
    call(model.gather, (model, work, channel, at))
    call(model.advance_back, (model, work, channel, at, adjoint, to))
    lateral_sums_back(model, work, channel)


@inline
def _tally_gain(model: Model, work: Work, adjoint: Reals, point: Reals) -> None:
    """A move from the state is the gain times a slope, so no slope has to be computed again."""
    for i in range(0, model.layers * model.size, lanes(point)):
        move = load(point, i) - load(work.state, i)
        store(work.gain_adjoint, i, load(work.gain_adjoint, i) + load(adjoint, i) * move)
