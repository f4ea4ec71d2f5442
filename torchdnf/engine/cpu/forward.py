"""The forward loop: whole rollouts of a batch of fields, each from its first step to its last."""

from typing import NamedTuple

from torchdnf.engine.cpu.jit import helper, inline
from torchdnf.engine.cpu.lateral.sums import lateral_sums
from torchdnf.engine.cpu.layout import Model, Work
from torchdnf.engine.cpu.moves import add, clamp, expect, expect_state, fill, pad, unpad
from torchdnf.engine.cpu.simd import FLUSH_DENORMALS, swap_float_mode
from torchdnf.engine.cpu.structs import Code, Ints, Reals, call, is_raised, null, take_next
from torchdnf.engine.cpu.threads import ITEM, SEAT, STOP

# The strides of a tensor that broadcasts against (time, batch, channels, sublayers, units).
TIME, BATCH, CHANNEL, SUBLAYER, UNIT = range(5)
# A field's number, its item of the batch, its channel, and the channel of its parameters.
Place = tuple[int, int, int, int]


class Job(NamedTuple):
    """Time is counted in the smallest steps that the model takes."""

    crew: Ints
    model: Model
    works: list[Work]
    fields: int
    channels: int
    frames: int
    hold: int  # the steps of a frame
    u: Reals  # (fields, sublayers, units)
    v: Reals
    x: Reals
    x_strides: Ints
    bias: Reals
    bias_strides: Ints
    noise: Reals  # (steps, fields, sublayers, units)
    seeds: Ints  # (steps, fields), for asynchronous steps
    counts: Ints  # (frames, batch): how many of a frame's steps are taken, if not all
    resets: Ints  # (frames, batch)
    fresh_u: Reals  # the state that a reset starts from
    fresh_v: Reals
    gains: Reals  # (frames, fields, variables, units or 1), for a model that is ``paced``
    span: int  # the steps from one entry of the tape to the next
    tape: Reals  # (fields, entries, layers, units): results before their clamp, the last included
    kept: int
    potentials: bool  # are the outputs, and not rates
    screen: Code = None  # looks at each field in the end, and sets ``doubts`` unless it is healthy
    doubts: Ints = None
    outputs: Reals = None  # (kept, fields, ...), for the last frames
    last_u: Reals = None
    last_v: Reals = None


def rollout(job: Job) -> None:
    model, work = job.model, job.works[take_next(job.crew, SEAT)]
    mode, units = swap_float_mode(FLUSH_DENORMALS), model.height * model.width
    steps, recorded = job.frames * job.hold, model.sublayers if job.potentials else 1
    while True:
        field = take_next(job.crew, ITEM)
        if field >= job.fields:
            break
        place = place_of(job, field)
        first_state(job, work, field)
        call(model.gather, (model, work, place[3], work.state))
        for n in range(steps):
            if is_raised(job.crew, STOP):
                break
            entry = null(job.tape)
            if job.tape and ((n + 1) % job.span == 0 or n + 1 == steps):
                entry = tape_entry(job, field, n + 1)
                expect_state(model, entry)
            take_step(job, work, place, n, n == 0, entry)
            frame = n // job.hold - (job.frames - job.kept)
            if frame >= 0 and (n + 1) % job.hold == 0:
                to = job.outputs + (frame * job.fields + field) * recorded * units
                unpad(model, to, work.state if job.potentials else work.sources, recorded)
                expect(model, to + job.fields * recorded * units)
        store_state(model, job.last_u, job.last_v, work.state, field)
        if job.screen:
            call(job.screen, (job, work, field))
    swap_float_mode(mode)


@helper
def take_step(job: Job, work: Work, place: Place, n: int, fresh: bool, entry: Reals) -> None:
    """Step ``n``, from current sources to current sources. Its result also goes to ``entry``."""
    model, channel = job.model, place[3]
    if is_reset(job, place, n):
        load_state(model, work.state, job.fresh_u, job.fresh_v, place[0])
        call(model.gather, (model, work, channel, work.state))
    if model.paced and (fresh or n % job.hold == 0):
        load_gains(job, work, place, n)
    changes = job.bias_strides[TIME] != 0 or job.x_strides[TIME] != 0
    if fresh or job.noise or (changes and n % job.hold == 0):
        load_drive(job, work, place, n)
    seed, taken = job.seeds[n * job.fields + place[0]] if job.seeds else 0, is_taken(job, place, n)
    if taken:
        call(model.step, (model, work, channel, seed, job.crew))
    if entry:
        unpad(model, entry, work.state, model.layers)
    if taken:
        clamp(model, work.state)
        call(model.gather, (model, work, channel, work.state))


@inline
def is_taken(job: Job, place: Place, n: int) -> bool:
    return n % job.hold < job.counts[_item(job, place, n)] if job.counts else True


@inline
def is_reset(job: Job, place: Place, n: int) -> bool:
    return n % job.hold == 0 and job.resets[_item(job, place, n)] != 0 if job.resets else False


@inline
def _item(job: Job, place: Place, n: int) -> int:
    return n // job.hold * (job.fields // job.channels) + place[1]


@helper
def load_gains(job: Job, work: Work, place: Place, n: int) -> None:
    model = job.model
    variables = model.layers - model.sublayers + 1
    first = (n // job.hold * job.fields + place[0]) * variables
    if model.gain_size == model.size:
        pad(model, work.gains, job.gains + first * model.height * model.width, variables, 0.0)
    else:
        for index in range(variables):
            fill(work.gains + index * model.gain_size, model.gain_size, job.gains[first + index])


@helper
def load_drive(job: Job, work: Work, place: Place, n: int) -> None:
    """The input after the afferent kernel, plus the bias, plus noise."""
    model, frame, size = job.model, n // job.hold, job.model.size
    for layer in range(model.drives):
        to = work.drive + layer * size
        bias = locate(job.bias, job.bias_strides, frame, place, layer)
        level = 0.0 if job.bias_strides[UNIT] else bias[0]
        if job.x and not model.afferent:
            read(model, to, job.x, job.x_strides, frame, place, layer, level)
        else:
            fill(to, size, level)
        if job.x and model.afferent:
            gather_input(job, work, place, frame)
            lateral_sums(model.afferent, work.afferent, place[3])
            add(to, work.afferent.sums, size)  # type: ignore[union-attr]
        if job.bias_strides[UNIT]:
            add_plain(model, work, to, bias)
        if job.noise:
            at = (
                ((n * job.fields + place[0]) * model.sublayers + layer) * model.height * model.width
            )
            add_plain(model, work, to, job.noise + at)


@inline
def gather_input(job: Job, work: Work, place: Place, frame: int) -> None:
    """Make a frame of the input the source of the afferent kernel."""
    afferent, inner = job.model.afferent, work.afferent
    read(job.model, inner.state, job.x, job.x_strides, frame, place, 0, 0.0)  # type: ignore
    call(afferent.gather, (afferent, inner, place[3], inner.state))  # type: ignore[union-attr]


@inline
def place_of(job: Job, field: int) -> Place:
    return field, field // job.channels, field % job.channels, field % job.model.channels


@inline
def locate(data: Reals, strides: Ints, frame: int, place: Place, layer: int) -> Reals:
    within = place[1] * strides[BATCH] + place[2] * strides[CHANNEL] + layer * strides[SUBLAYER]
    return data + (frame * strides[TIME] + within)


@inline
def read(
    model: Model,
    to: Reals,
    data: Reals,
    strides: Ints,
    frame: int,
    place: Place,
    layer: int,
    plus: float,
) -> None:
    source = locate(data, strides, frame, place, layer)
    if strides[UNIT]:
        pad(model, to, source, 1, plus)
        expect(model, source + strides[TIME])
    else:
        fill(to, model.size, source[0] + plus)


@inline
def add_plain(model: Model, work: Work, to: Reals, source: Reals) -> None:
    """Add a field that has no padding."""
    pad(model, work.spare, source, 1, 0.0)
    add(to, work.spare, model.size)


@helper
def load_state(model: Model, to: Reals, u: Reals, v: Reals, field: int) -> None:
    units = model.height * model.width
    fill(to, model.layers * model.size, 0.0)
    if u:
        pad(model, to, u + field * model.sublayers * units, model.sublayers, 0.0)
    if v:
        pad(model, to + model.size, v + field * units, 1, 0.0)


@helper
def store_state(model: Model, u: Reals, v: Reals, state: Reals, field: int) -> None:
    units = model.height * model.width
    if u:
        unpad(model, u + field * model.sublayers * units, state, model.sublayers)
    if v:
        unpad(model, v + field * units, state + model.size, 1)


@inline
def first_state(job: Job, work: Work, field: int) -> None:
    load_state(job.model, work.state, job.u, job.v, field)


@inline
def tape_entry(job: Job, field: int, steps: int) -> Reals:
    """The result of so many steps, if the tape has it."""
    model, entries = job.model, (job.frames * job.hold - 1) // job.span + 1
    entry = field * entries + (steps - 1) // job.span
    return job.tape + entry * model.layers * model.height * model.width
