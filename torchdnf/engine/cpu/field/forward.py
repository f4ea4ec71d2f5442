"""The forward loop: whole rollouts of a batch of fields, each from its first step to its last.

A thread takes one field at a time, so the field's planes stay in its cache throughout. With
gradients it also writes a *tape*, from which the backward loop reads the states again.
"""

from typing import NamedTuple

from torchdnf.engine.cpu.field.structs import NUMBERS, PLANES, Model, Work
from torchdnf.engine.cpu.runtime.jit import helper, inline
from torchdnf.engine.cpu.runtime.memory import add, fetch, fill, pad, unpad
from torchdnf.engine.cpu.runtime.simd import (
    FLUSH_DENORMALS,
    clip,
    lanes,
    load,
    store,
    swap_float_mode,
)
from torchdnf.engine.cpu.runtime.structs import (
    Ints,
    Reals,
    call,
    is_raised,
    null,
    take_next,
)
from torchdnf.engine.cpu.runtime.threads import ITEM, STOP, THREAD

# The strides of a tensor that broadcasts against (time, batch, channels, sublayers, units).
TIME, BATCH, CHANNEL, SUBLAYER = range(4)


class Place(NamedTuple):
    """Which of the batch's fields a thread is at."""

    field: int
    item: int
    channel: int


class ForwardJob(NamedTuple):
    """One launch of the loop. A state is a list of ``(fields, sublayers, units)`` variables.

    The members from ``x`` on differ from call to call, and so does what the lists hold.
    """

    counters: Ints
    works: list[Work]
    state: list[Reals]
    fresh: list[Reals]  # the state that a reset starts from
    outputs: list[Reals]  # each (kept, fields, ...)
    last: list[Reals]
    model: Model
    fields: int
    channels: int
    frames: int
    hold: int  # the steps of a frame
    number_strides: Ints
    plane_strides: Ints
    span: int  # the steps from one entry of the tape to the next
    kept: int  # the last frames, which have an output
    recorded: int  # how many of the state's variables are the outputs. With 0, the rate is.

    x: Reals
    x_strides: Ints
    tape: Reals  # (fields, entries, layers, units): results before their clamp, the last included
    numbers: Reals  # the tables of operands
    planes: Reals
    noise: Reals  # (steps, fields, sublayers, units)
    seeds: Ints  # (steps, fields), for asynchronous steps
    counts: Ints  # (frames, batch): how many of a frame's steps are taken, if not all
    resets: Ints  # (frames, batch)


def rollout(job: ForwardJob) -> None:
    model = job.model
    work = job.works[take_next(job.counters, THREAD)]
    mode = swap_float_mode(FLUSH_DENORMALS)
    steps = job.frames * job.hold
    while True:
        field = take_next(job.counters, ITEM)
        if field >= job.fields:
            break
        place = place_of(job, field)
        until_entry = job.span
        load_state(model, work.state, job.state, field)
        select_rows(job, work, place, 0)
        call(model.gather, (model, work, place.channel))
        for frame in range(job.frames):
            for part in range(job.hold):
                if is_raised(job.counters, STOP):
                    break
                n = frame * job.hold + part
                entry = null(job.tape)
                until_entry = until_entry - 1
                if job.tape and (until_entry == 0 or n + 1 == steps):
                    entry = tape_entry(job, field, n + 1)
                    until_entry = job.span
                    fetch(entry, model.layers * model.height * model.width)
                take_step(job, work, place, frame, part, n == 0, entry)
            if frame >= job.frames - job.kept:
                _write_outputs(job, work, (frame - (job.frames - job.kept)) * job.fields + field)
        store_state(model, job.last, work.state, field)
    swap_float_mode(mode)


@helper
def take_step(
    job: ForwardJob, work: Work, place: Place, frame: int, part: int, is_first: bool, entry: Reals
) -> None:
    """One step, from a gathered state to another. Its result also goes to ``entry``."""
    model = job.model
    channel = place.channel
    if part == 0 or is_first:
        select_rows(job, work, place, frame)
    if is_reset(job, place, frame, part):
        load_state(model, work.state, job.fresh, place.field)
        call(model.gather, (model, work, channel))
    if is_first or job.noise or (part == 0 and job.x_strides[TIME] != 0):
        load_drive(job, work, place, frame, part)
    if job.seeds:
        work.order[0] = job.seeds[(frame * job.hold + part) * job.fields + place.field]
    taken = is_taken(job, place, frame, part)
    if taken:
        call(model.step, (model, work, channel))
    if entry:
        unpad(model, entry, work.state, model.layers)
    if taken:
        clamp(model, work.state)
        call(model.gather, (model, work, channel))


@inline
def _write_outputs(job: ForwardJob, work: Work, row: int) -> None:
    model = job.model
    if job.recorded:
        planes = work.state
        layers = model.sublayers
    else:
        planes = work.output
        layers = 1
    length = layers * model.height * model.width
    for variable in range(max(1, job.recorded)):
        to = job.outputs[variable] + row * length
        unpad(model, to, planes + variable * layers * model.size, layers)
        fetch(to + job.fields * length, length)


@inline
def is_taken(job: ForwardJob, place: Place, frame: int, part: int) -> bool:
    return not job.counts or part < job.counts[frame * (job.fields // job.channels) + place.item]


@inline
def is_reset(job: ForwardJob, place: Place, frame: int, part: int) -> bool:
    if part > 0 or not job.resets:
        return False
    return job.resets[frame * (job.fields // job.channels) + place.item] != 0


@inline
def select_rows(job: ForwardJob, work: Work, place: Place, frame: int) -> None:
    work.rows[NUMBERS] = locate(job.numbers, job.number_strides, frame, place)
    work.rows[PLANES] = locate(job.planes, job.plane_strides, frame, place)


@helper
def load_drive(job: ForwardJob, work: Work, place: Place, frame: int, part: int) -> None:
    """The input after the afferent kernel, plus noise."""
    model = job.model
    units = job.model.height * job.model.width
    if not job.x:
        fill(work.drive, model.drives * model.size, 0.0)
    else:
        x = locate(job.x, job.x_strides, frame, place)
        to = work.input if model.afferent else work.drive
        for layer in range(model.drives):
            pad(model, to + layer * model.size, x + layer * job.x_strides[SUBLAYER], 1)
        ahead = -1 if model.step_back else 1  # the frame that is needed next
        fetch(x + ahead * job.x_strides[TIME], units)
        if model.afferent:
            call(model.afferent, (model, work, place.channel))
    if job.noise:
        first = ((frame * job.hold + part) * job.fields + place.field) * model.sublayers
        for layer in range(model.drives):
            noise = job.noise + (first + layer) * units
            add_plain(model, work, work.drive + layer * model.size, noise)


@inline
def place_of(job: ForwardJob, field: int) -> Place:
    return Place(field, field // job.channels, field % job.channels)


@inline
def locate(data: Reals, strides: Ints, frame: int, place: Place) -> Reals:
    return data + (
        frame * strides[TIME] + place.item * strides[BATCH] + place.channel * strides[CHANNEL]
    )


@inline
def add_plain(model: Model, work: Work, to: Reals, source: Reals) -> None:
    """Add a field that has no padding to a plane."""
    pad(model, work.spare, source, 1)
    add(to, work.spare, model.size)


@helper
def load_state(model: Model, to: Reals, variables: list[Reals], field: int) -> None:
    """A variable that is null is all zeros."""
    count = model.sublayers
    length = model.sublayers * model.height * model.width
    fill(to, model.layers * model.size, 0.0)
    for index in range(model.layers // count):
        if variables[index]:
            pad(model, to + index * count * model.size, variables[index] + field * length, count)


@helper
def store_state(model: Model, variables: list[Reals], state: Reals, field: int) -> None:
    count = model.sublayers
    length = model.sublayers * model.height * model.width
    for index in range(model.layers // count):
        if variables[index]:
            planes = state + index * count * model.size
            unpad(model, variables[index] + field * length, planes, count)


@inline
def clamp(model: Model, state: Reals) -> None:
    if not model.clamped:
        return
    for layer in range(model.layers):
        at = layer * model.size
        low = model.bounds[2 * layer]
        high = model.bounds[2 * layer + 1]
        for i in range(at, at + model.used, lanes(state)):
            store(state, i, clip(load(state, i), low, high))


@inline
def tape_entry(job: ForwardJob, field: int, steps: int) -> Reals:
    """The result of so many steps, if the tape has it."""
    model = job.model
    entries = (job.frames * job.hold - 1) // job.span + 1
    entry = field * entries + (steps - 1) // job.span
    return job.tape + entry * model.layers * model.height * model.width
