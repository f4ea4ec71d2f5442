"""The backward loop: each field's rollout in reverse, from the states on its tape."""

from typing import NamedTuple

from torchdnf.engine.cpu.forward import (
    TIME,
    UNIT,
    Job,
    Place,
    add_plain,
    first_state,
    gather_input,
    is_reset,
    is_taken,
    load_drive,
    load_gains,
    load_state,
    locate,
    place_of,
    store_state,
    take_step,
    tape_entry,
)
from torchdnf.engine.cpu.jit import helper, inline
from torchdnf.engine.cpu.lateral.sums import lateral_sums_back
from torchdnf.engine.cpu.layout import Model, Work
from torchdnf.engine.cpu.moves import (
    add,
    clamp,
    copy,
    expect,
    expect_state,
    fill,
    pad,
    summed,
    unpad,
)
from torchdnf.engine.cpu.simd import (
    FLUSH_DENORMALS,
    if_less,
    lanes,
    load,
    store,
    swap_float_mode,
    total,
)
from torchdnf.engine.cpu.structs import Ints, Reals, call, is_raised, take_next
from torchdnf.engine.cpu.threads import ITEM, SEAT, STOP


class Reversal(NamedTuple):
    """A job, the gradients of its results, and room for those of its arguments. Any may be null."""

    crew: Ints
    job: Job
    of_outputs: Reals
    of_outputs_strides: Ints
    of_last_u: Reals
    of_last_v: Reals
    of_u: Reals
    of_v: Reals
    of_fresh_u: Reals
    of_fresh_v: Reals
    of_x: Reals
    of_x_strides: Ints
    of_bias: Reals
    of_bias_strides: Ints
    of_gains: Reals  # (frames or 1, fields, layers, units or 1), times the gains
    tallies: Reals  # (fields, all tallies of the model and then of its afferent)
    tally_size: int


def roll_back(back: Reversal) -> None:
    job, model = back.job, back.job.model
    work, mode = job.works[take_next(job.crew, SEAT)], swap_float_mode(FLUSH_DENORMALS)
    steps = job.frames * job.hold
    while True:
        field = take_next(job.crew, ITEM)
        if field >= job.fields:
            break
        place = place_of(job, field)
        _begin(back, work, field)
        for n in range(steps, -1, -1):  # the state after n steps, and the step that left it
            if is_raised(job.crew, STOP):
                break
            resets = n < steps and is_reset(job, place, n)
            if resets:
                _undo_reset(job, work, place, n)
            result = _recall(job, work, place, n)
            _undo_step(job, work, place, n, n < steps and not resets)
            if n % job.hold == 0:
                _between_frames(back, work, place, n // job.hold)
            call(model.gather_back, (model, work, place[3], work.state, work.state_adjoint))
            if n > 0 and is_taken(job, place, n - 1):
                _undo_clamp(model, work, result)
        _finish(back, work, place)
    swap_float_mode(mode)


@helper
def _undo_step(job: Job, work: Work, place: Place, n: int, from_here: bool) -> None:
    """Step ``n``, if it was taken from the current state. It leaves that state's sources."""
    model = job.model
    if from_here and is_taken(job, place, n):
        if model.replays:
            load_drive(job, work, place, n)
        if model.paced:
            load_gains(job, work, place, n)
        call(model.step_back, (model, work, place[3]))
    else:
        call(model.gather, (model, work, place[3], work.state))
        fill(work.source_adjoint, model.sources * model.size, 0.0)


@helper
def _undo_reset(job: Job, work: Work, place: Place, n: int) -> None:
    """Step ``n`` started from the fresh state, so that takes the whole adjoint."""
    model = job.model
    load_state(model, work.state, job.fresh_u, job.fresh_v, place[0])
    _undo_step(job, work, place, n, True)
    call(model.gather_back, (model, work, place[3], work.state, work.state_adjoint))
    add(work.fresh_adjoint, work.state_adjoint, model.layers * model.size)
    fill(work.state_adjoint, model.layers * model.size, 0.0)


@helper
def _recall(job: Job, work: Work, place: Place, n: int) -> Reals:
    """Load the state after ``n`` steps, and return it as it was before its clamp.

    On entering a stretch that the tape left out, run that again.
    """
    model, steps, field = job.model, job.frames * job.hold, place[0]
    length, left_out = model.layers * model.height * model.width, n % job.span if n < steps else 0
    if left_out and (left_out == job.span - 1 or n == steps - 1):
        _load_taped(job, work, place, n - left_out)
        call(model.gather, (model, work, place[3], work.state))
        for k in range(left_out):
            take_step(job, work, place, n - left_out + k, k == 0, work.segment + k * length)
    if not left_out:
        _load_taped(job, work, place, n)
        return tape_entry(job, field, n)
    result = work.segment + (left_out - 1) * length
    _load_result(job, work, place, n, result)
    return result


@helper
def _load_taped(job: Job, work: Work, place: Place, n: int) -> None:
    if n == 0:
        first_state(job, work, place[0])
    else:
        _load_result(job, work, place, n, tape_entry(job, place[0], n))
        expect_state(job.model, tape_entry(job, place[0], n - 1))


@inline
def _load_result(job: Job, work: Work, place: Place, n: int, result: Reals) -> None:
    pad(job.model, work.state, result, job.model.layers, 0.0)
    if is_taken(job, place, n - 1):
        clamp(job.model, work.state)


@inline
def _undo_clamp(model: Model, work: Work, result: Reals) -> None:
    """As in torch, half the gradient passes where a result lies exactly on a bound."""
    if not model.clamped:
        copy(work.after, work.state, model.layers * model.size)
        return
    pad(model, work.after, result, model.layers, 0.0)
    for layer in range(model.layers):
        at, low, high = layer * model.size, model.bounds[2 * layer], model.bounds[2 * layer + 1]
        for i in range(at, at + model.height * model.stride, lanes(result)):
            value, passed = load(work.after, i), load(work.state_adjoint, i)
            on_bound = if_less(value, low, 0, if_less(high, value, 0, 0.5 * passed))
            passed = if_less(low, value, if_less(value, high, passed, on_bound), on_bound)
            store(work.state_adjoint, i, passed)


@helper
def _between_frames(back: Reversal, work: Work, place: Place, frame: int) -> None:
    """Hand out the gradient of this frame's drive, and take in that of the last one's output."""
    job, model = back.job, back.job.model
    if frame < job.frames:
        _hand_out(back, work, place, frame, work.drive_adjoint, True)
        add(work.held_adjoint, work.drive_adjoint, model.drives * model.size)
        fill(work.drive_adjoint, model.drives * model.size, 0.0)
        if model.paced or frame == 0:
            _empty_gains(back, work, frame * job.fields + place[0])
    output = frame - 1 - (job.frames - job.kept)
    if back.of_outputs and output >= 0:
        to = work.state_adjoint if job.potentials else work.source_adjoint
        for layer in range(model.sublayers if job.potentials else 1):
            given = locate(back.of_outputs, back.of_outputs_strides, output, place, layer)
            add_plain(model, work, to + layer * model.size, given)
            expect(model, given + -back.of_outputs_strides[TIME])


@helper
def _hand_out(
    back: Reversal, work: Work, place: Place, frame: int, adjoint: Reals, changing: bool
) -> None:
    """To the input and the bias, if they change from frame to frame or else if they do not."""
    job, model = back.job, back.job.model
    if back.of_bias and (back.of_bias_strides[TIME] != 0) == changing:
        _write(model, back.of_bias, back.of_bias_strides, frame, place, adjoint)
    if job.x and (back.of_x_strides[TIME] != 0) == changing:
        if model.afferent:
            inner = work.afferent
            gather_input(job, work, place, frame)
            copy(inner.sum_adjoint, adjoint, model.size)  # type: ignore[union-attr]
            lateral_sums_back(model.afferent, inner, place[3])
            adjoint = inner.source_adjoint  # type: ignore[union-attr]
        if back.of_x:
            _write(model, back.of_x, back.of_x_strides, frame, place, adjoint)


@inline
def _write(model: Model, to: Reals, strides: Ints, frame: int, place: Place, maps: Reals) -> None:
    for layer in range(model.drives):
        target = locate(to, strides, frame, place, layer)
        _write_map(model, target, maps + layer * model.size, strides[UNIT] != 0)
        if strides[TIME]:
            expect(model, target + -strides[TIME])


@helper
def _write_map(model: Model, to: Reals, adjoint: Reals, per_unit: bool) -> None:
    if per_unit:
        unpad(model, to, adjoint, 1)
    else:
        to[0] = summed(adjoint, model.height * model.stride)


@inline
def _begin(back: Reversal, work: Work, field: int) -> None:
    model = back.job.model
    load_state(model, work.state_adjoint, back.of_last_u, back.of_last_v, field)
    fill(work.state, model.layers * model.size, 0.0)
    fill(work.held_adjoint, model.drives * model.size, 0.0)


@inline
def _finish(back: Reversal, work: Work, place: Place) -> None:
    model, field = back.job.model, place[0]
    _hand_out(back, work, place, 0, work.held_adjoint, False)
    store_state(model, back.of_u, back.of_v, work.state_adjoint, field)
    if back.job.resets:
        store_state(model, back.of_fresh_u, back.of_fresh_v, work.fresh_adjoint, field)
        fill(work.fresh_adjoint, model.layers * model.size, 0.0)
    rest = _empty_tallies(model, work, back.tallies + field * back.tally_size)
    if model.afferent:
        _empty_tallies(model.afferent, work.afferent, rest)


@helper
def _empty_gains(back: Reversal, work: Work, entry: int) -> None:
    model = back.job.model
    per_unit = model.gain_size == model.size
    length = model.height * model.width if per_unit else 1
    for layer in range(model.layers):
        to = back.of_gains + (entry * model.layers + layer) * length
        _write_map(model, to, work.gain_adjoint + layer * model.size, per_unit)
    fill(work.gain_adjoint, model.layers * model.size, 0.0)


@helper
def _empty_tallies(model: Model, work: Work, to: Reals) -> Reals:
    step = lanes(to)
    for index in range(model.tallies):
        to[index] = total(load(work.tally, index * step))
    copy(to + model.tallies, work.tally + model.tallies * step, model.plain_tallies)
    fill(work.tally, model.tallies * step + model.plain_tallies, 0.0)
    return to + (model.tallies + model.plain_tallies)
