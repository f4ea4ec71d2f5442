"""The backward loop: each field's rollout in reverse, from the states on its tape.

It visits each state from the last to the first. At each it undoes the step that left that state,
takes in the gradient of the state's own output, and then undoes the clamp that led to it.
"""

from typing import NamedTuple

from torchdnf.engine.cpu.field.forward import (
    SUBLAYER,
    TIME,
    ForwardJob,
    Place,
    add_plain,
    clamp,
    is_reset,
    is_taken,
    load_drive,
    load_state,
    locate,
    place_of,
    select_rows,
    store_state,
    take_step,
    tape_entry,
)
from torchdnf.engine.cpu.field.structs import NUMBERS_ADJOINT, PLANES_ADJOINT, Model, Work
from torchdnf.engine.cpu.runtime.jit import helper, inline
from torchdnf.engine.cpu.runtime.memory import add, copy, fetch, fill, pad, unpad
from torchdnf.engine.cpu.runtime.simd import (
    FLUSH_DENORMALS,
    if_less,
    lanes,
    load,
    store,
    swap_float_mode,
    total,
)
from torchdnf.engine.cpu.runtime.structs import Ints, Reals, call, is_raised, take_next
from torchdnf.engine.cpu.runtime.threads import ITEM, STOP, THREAD


class BackwardJob(NamedTuple):
    """A job, the gradients of its results, and room for those of its arguments. Any may be null."""

    job: ForwardJob
    of_outputs: list[Reals]
    of_output_strides: list[Ints]
    of_last: list[Reals]
    of_state: list[Reals]
    of_fresh: list[Reals]
    of_number_strides: Ints
    of_plane_strides: Ints

    # These differ from call to call, and so does what the lists hold.
    of_x: Reals
    of_x_strides: Ints
    of_numbers: Reals  # in float64, whose strides are given in numbers of the loop's precision
    of_planes: Reals
    of_taps: Reals  # (fields, the sums of all kernels), which start as zeros
    taps: int
    taps_by_frame: bool  # ``of_taps`` starts with an axis for the frames


def roll_back(back: BackwardJob) -> None:
    job = back.job
    model = job.model
    work = job.works[take_next(job.counters, THREAD)]
    mode = swap_float_mode(FLUSH_DENORMALS)
    while True:
        field = take_next(job.counters, ITEM)
        if field >= job.fields:
            break
        place = place_of(job, field)
        frame = job.frames
        part = 0
        load_state(model, work.state_adjoint, back.of_last, field)
        fill(work.drive_adjoint, model.drives * model.size, 0.0)
        while frame >= 0 and not is_raised(job.counters, STOP):
            _visit(back, work, place, frame, part)
            if part == 0:
                frame -= 1
                part = job.hold
            part -= 1
        _finish(back, work, place)
    swap_float_mode(mode)


@inline
def _visit(back: BackwardJob, work: Work, place: Place, frame: int, part: int) -> None:
    """The state before this part of this frame. The last state is before one more frame."""
    job = back.job
    model = job.model
    n = frame * job.hold + part
    is_last = frame == job.frames
    steps = not is_last and is_taken(job, place, frame, part)
    if not is_last and is_reset(job, place, frame, part):
        _undo_reset(back, work, place, frame, steps)
        steps = False
    result = _recall(job, work, place, n)
    _select_rows(back, work, place, min(frame, job.frames - 1))

    # The place of this state among the outputs. It is negative for one that is not kept.
    output = frame - 1 - (job.frames - job.kept) if part == 0 else -1
    shown = output >= 0 and not job.recorded and bool(back.of_outputs[0])
    if shown:
        given = locate(back.of_outputs[0], back.of_output_strides[0], output, place)
        pad(model, work.output_adjoint, given, 1)
        fetch(given + -back.of_output_strides[0][TIME], model.height * model.width)
    if steps:
        _undo_step(job, work, place, frame, part)
    elif shown:
        call(model.output_back, (model, work, place.channel))
    if shown and (job.hold > 1 or output == 0 or job.resets):  # else the next visit replaces it
        fill(work.output_adjoint, model.size, 0.0)
    if output >= 0 and job.recorded:
        _add_recorded(back, work, place, output)

    if part == 0 and not is_last and back.taps_by_frame:
        _collect_taps(back, work, frame * job.fields + place.field)
    if part == 0 and not is_last and (frame == 0 or back.of_x_strides[TIME] != 0):
        _hand_out(back, work, place, frame)
    if model.clamped and n > 0 and _was_taken(job, place, n):
        _undo_clamp(model, work, result)
    elif model.reads_after:
        copy(work.after, work.state, model.layers * model.size)


@inline
def _select_rows(back: BackwardJob, work: Work, place: Place, frame: int) -> None:
    select_rows(back.job, work, place, frame)
    work.rows[NUMBERS_ADJOINT] = locate(back.of_numbers, back.of_number_strides, frame, place)
    work.rows[PLANES_ADJOINT] = locate(back.of_planes, back.of_plane_strides, frame, place)


@inline
def _was_taken(job: ForwardJob, place: Place, n: int) -> bool:
    """Whether the step that led to state ``n`` was."""
    return not job.counts or is_taken(job, place, (n - 1) // job.hold, (n - 1) % job.hold)


@helper
def _undo_step(job: ForwardJob, work: Work, place: Place, frame: int, part: int) -> None:
    model = job.model
    may_differ = job.span > 1 or bool(job.noise) or bool(job.counts)
    if model.reads_drive and (may_differ or part == job.hold - 1):
        load_drive(job, work, place, frame, part)
    call(model.step_back, (model, work, place.channel))


@helper
def _undo_reset(back: BackwardJob, work: Work, place: Place, frame: int, steps: bool) -> None:
    """The frame started from the fresh state, so that takes the whole adjoint."""
    job = back.job
    model = job.model
    if steps:
        load_state(model, work.state, job.fresh, place.field)
        _select_rows(back, work, place, frame)
        _undo_step(job, work, place, frame, 0)
    add(work.fresh_adjoint, work.state_adjoint, model.layers * model.size)
    fill(work.state_adjoint, model.layers * model.size, 0.0)


@helper
def _recall(job: ForwardJob, work: Work, place: Place, n: int) -> Reals:
    """Load the state after ``n`` steps, and return it as it was before its clamp.

    On entering a stretch that the tape left out, run that again.
    """
    model = job.model
    steps = job.frames * job.hold
    length = model.layers * model.height * model.width
    left_out = n % job.span if job.span > 1 and n < steps else 0
    if not left_out:
        result = tape_entry(job, place.field, n)
        _load_result(job, work, place, n, result)
        fetch(result + -length, length)
        return result
    if left_out == job.span - 1 or n == steps - 1:
        start = n - left_out
        _load_result(job, work, place, start, tape_entry(job, place.field, start))
        select_rows(job, work, place, start // job.hold)
        call(model.gather, (model, work, place.channel))
        for k in range(left_out):
            frame = (start + k) // job.hold
            part = (start + k) % job.hold
            take_step(job, work, place, frame, part, k == 0, work.segment + k * length)
    result = work.segment + (left_out - 1) * length
    _load_result(job, work, place, n, result)
    return result


@helper
def _load_result(job: ForwardJob, work: Work, place: Place, n: int, result: Reals) -> None:
    if n == 0:
        load_state(job.model, work.state, job.state, place.field)
        return
    pad(job.model, work.state, result, job.model.layers)
    if job.model.clamped and _was_taken(job, place, n):
        clamp(job.model, work.state)


@inline
def _undo_clamp(model: Model, work: Work, result: Reals) -> None:
    """As in torch, half the gradient passes where a result lies exactly on a bound."""
    pad(model, work.after, result, model.layers)
    for layer in range(model.layers):
        at = layer * model.size
        low = model.bounds[2 * layer]
        high = model.bounds[2 * layer + 1]
        for i in range(at, at + model.used, lanes(result)):
            value = load(work.after, i)
            passed = load(work.state_adjoint, i)
            on_bound = if_less(value, low, 0, if_less(high, value, 0, 0.5 * passed))
            passed = if_less(low, value, if_less(value, high, passed, on_bound), on_bound)
            store(work.state_adjoint, i, passed)


@helper
def _add_recorded(back: BackwardJob, work: Work, place: Place, output: int) -> None:
    """Take in the gradient of outputs that are the state's own variables."""
    model = back.job.model
    for variable in range(back.job.recorded):
        given = back.of_outputs[variable]
        strides = back.of_output_strides[variable]
        if not given:
            continue
        first = locate(given, strides, output, place)
        for layer in range(model.sublayers):
            to = work.state_adjoint + (variable * model.sublayers + layer) * model.size
            add_plain(model, work, to, first + layer * strides[SUBLAYER])


@helper
def _hand_out(back: BackwardJob, work: Work, place: Place, frame: int) -> None:
    """Give the drive's adjoint to the input of this frame, or to an input that all frames share."""
    job = back.job
    model = job.model
    adjoint = work.drive_adjoint
    if job.x and model.afferent:
        pad(model, work.input, locate(job.x, job.x_strides, frame, place), 1)
        call(model.afferent_back, (model, work, place.channel))
        adjoint = work.input_adjoint
    if back.of_x:
        to = locate(back.of_x, back.of_x_strides, frame, place)
        unpad(model, to, adjoint, model.drives)
        fetch(to + -back.of_x_strides[TIME], model.height * model.width)
    fill(work.drive_adjoint, model.drives * model.size, 0.0)


@inline
def _finish(back: BackwardJob, work: Work, place: Place) -> None:
    model = back.job.model
    field = place.field
    store_state(model, back.of_state, work.state_adjoint, field)
    if back.job.resets:
        store_state(model, back.of_fresh, work.fresh_adjoint, field)
        fill(work.fresh_adjoint, model.layers * model.size, 0.0)
    _collect_taps(back, work, field)


@helper
def _collect_taps(back: BackwardJob, work: Work, row: int) -> None:
    to = back.of_taps + row * back.taps
    for index in range(back.job.model.kernels):
        kernel = work.convolutions[index]
        step = lanes(to)
        places = kernel.places
        numbers = kernel.accumulators + kernel.vectors * step
        for k in range(kernel.vectors):
            to[places[k] if places else k] += total(load(kernel.accumulators, k * step))
        for k in range(kernel.vectors, kernel.vectors + kernel.numbers):
            to[places[k] if places else k] += numbers[k - kernel.vectors]
        fill(kernel.accumulators, kernel.vectors * step + kernel.numbers, 0.0)
        to = to + kernel.sums
