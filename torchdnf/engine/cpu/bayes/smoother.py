"""The two-way filter without gradients, for which only one field's past has to be in memory.

A thread filters a field's frames, and keeps their states in its ``segment``. Then it goes back over
them with the *message*, which says how well each unit explains the later frames. If a segment
cannot hold all frames, a first run leaves the state at the start of each on the tape.
"""

import math

from torchdnf.engine.cpu.bayes.stages import BELIEF, FLOOR, buffer, inside, predict, weigh
from torchdnf.engine.cpu.field.forward import (
    ForwardJob,
    Place,
    is_reset,
    is_taken,
    load_drive,
    load_state,
    place_of,
    select_rows,
    store_state,
    take_step,
    tape_entry,
)
from torchdnf.engine.cpu.field.structs import NUMBERS, Model, Work
from torchdnf.engine.cpu.runtime.jit import helper, inline
from torchdnf.engine.cpu.runtime.memory import fill, pad, unpad
from torchdnf.engine.cpu.runtime.simd import (
    FLUSH_DENORMALS,
    exp,
    if_less,
    lanes,
    load,
    log,
    splat,
    store,
    swap_float_mode,
    total,
)
from torchdnf.engine.cpu.runtime.structs import Reals, call, is_raised, null, take_next
from torchdnf.engine.cpu.runtime.threads import ITEM, STOP, THREAD


def smooth(job: ForwardJob) -> None:
    model = job.model
    work = job.works[take_next(job.counters, THREAD)]
    mode = swap_float_mode(FLUSH_DENORMALS)
    span = job.span
    units = model.height * model.width
    message = work.message
    last_start = (job.frames - 1) // span * span
    length = model.layers * units
    while True:
        field = take_next(job.counters, ITEM)
        if field >= job.fields:
            break
        place = place_of(job, field)
        latest = job.frames
        _begin(job, work, place, 0)
        for frame in range(last_start):
            entry = tape_entry(job, field, frame + 1) if (frame + 1) % span == 0 else null(job.tape)
            if not is_raised(job.counters, STOP):
                take_step(job, work, place, frame, 0, frame == 0, entry)
        fill(message, model.layers * model.size, 1.0)
        for start in range(last_start, -1, -span):
            stop = min(job.frames, start + span)
            _begin(job, work, place, start)
            for frame in range(start, stop):
                entry = work.segment + (frame - start) * length
                if not is_raised(job.counters, STOP):
                    take_step(job, work, place, frame, 0, frame == start, entry)
            if start == last_start:
                store_state(model, job.last, work.state, field)
            for frame in range(stop - 1, start - 1, -1):
                if is_raised(job.counters, STOP):
                    break
                # A skipped frame repeats the latest one that was taken, if its episode has any.
                latest = latest if latest <= frame else _latest(job, place, frame)
                if not is_taken(job, place, latest, 0):
                    fill(message, model.layers * model.size, 1.0)
                pad(model, work.state, work.segment + (frame - start) * length, model.layers)
                _join(model, work, message)
                unpad(model, job.outputs[0] + (frame * job.fields + field) * units, work.output, 1)
                if is_reset(job, place, frame, 0):
                    fill(message, model.layers * model.size, 1.0)
                elif frame > 0 and is_taken(job, place, frame, 0):
                    _pass_back(job, work, place, frame, message)
    swap_float_mode(mode)


@helper
def _begin(job: ForwardJob, work: Work, place: Place, frame: int) -> None:
    model = job.model
    if frame == 0:
        load_state(model, work.state, job.state, place.field)
    else:
        pad(model, work.state, tape_entry(job, place.field, frame), model.layers)
    select_rows(job, work, place, frame)
    call(model.gather, (model, work, place.channel))


@inline
def _latest(job: ForwardJob, place: Place, frame: int) -> int:
    """The last frame up to this one that was taken, or else the first of its episode."""
    while frame > 0 and not (is_taken(job, place, frame, 0) or is_reset(job, place, frame, 0)):
        frame -= 1
    return frame


@helper
def _join(model: Model, work: Work, message: Reals) -> None:
    """The output, from the state and the message."""
    u = work.state
    length = model.layers * model.size
    step = lanes(message)
    mass = 0.0
    for start in range(0, model.used, 64 * step):  # one long sum would gather rounding
        part = splat(u, 0)
        for i in range(start, min(model.used, start + 64 * step), step):
            top = load(u, i)
            weight = load(message, i)
            if model.layers > 1:
                for j in range(i + model.size, length, model.size):
                    top = if_less(load(u, j), top, top, load(u, j))
                weight = splat(u, 0)
                for j in range(i, length, model.size):
                    weight += exp(load(u, j) - top) * load(message, j)
            store(work.output, i, top + log(weight))
            part += inside(model, i, exp(top) * weight)
        mass += total(part)
    normalizer = math.log(mass)
    for i in range(0, model.used, step):
        store(work.output, i, load(work.output, i) - normalizer)


@helper
def _pass_back(job: ForwardJob, work: Work, place: Place, frame: int, message: Reals) -> None:
    """Take in this frame's evidence, and carry the message to the frame before."""
    model = job.model
    step = lanes(message)
    select_rows(job, work, place, frame)
    load_drive(job, work, place, frame, 0)
    inverse = 1 / weigh(model, work, message, 0.0)[1]
    floor = work.rows[NUMBERS][FLOOR]
    belief = buffer(model, work, BELIEF)
    for at in range(0, model.layers * model.size, model.size):
        for i in range(at, at + model.used, step):
            store(belief, i, load(belief, i) * inverse)
    carried = predict(model, work, place.channel, True, True)
    for at in range(0, model.layers * model.size, model.size):
        for i in range(at, at + model.used, step):
            store(message, i, load(carried, i) + floor)
