"""Whole rollouts of a batch of fields."""

from torchdnf._compiled.jit import entry, inline
from torchdnf._compiled.lateral import fill, gather
from torchdnf._compiled.layout import Array, Model, Work
from torchdnf._compiled.simd import lanes, load, peek, poke, store
from torchdnf._compiled.steps import step


@inline
def copy_rows(
    to: Array, to_stride: int, source: Array, source_stride: int, rows: int, width: int
) -> None:
    count = lanes(to)
    for y in range(rows):
        a, b = y * to_stride, y * source_stride
        if width < count:
            for x in range(width):
                poke(to, a + x, peek(source, b + x))
        else:
            for x in range(0, width - count, count):
                store(to, a + x, load(source, b + x))
            store(to, a + width - count, load(source, b + width - count))


@inline
def pad(model: Model, to: Array, source: Array) -> None:
    """Copy whole fields into the padded layout."""
    copy_rows(to, model.stride, source, model.width, source.size // model.width, model.width)


@inline
def unpad(model: Model, to: Array, source: Array) -> None:
    copy_rows(to, model.width, source, model.stride, to.size // model.width, model.width)


@entry
def rollout(
    model: Model,
    work: Work,
    states: Array,
    drives: Array,
    seeds: Array,
    outputs: Array,
    frames: int,
    steps: int,
    start: int,
    stop: int,
) -> None:
    """Run the fields ``start`` to ``stop`` of a batch, updating ``states`` in place.

    Args:
        states: ``(fields, sublayers or variables, units)``.
        drives: ``(frames or 1, fields, sublayers or 1, units or 1)``.
        seeds: ``(frames * steps, fields)``, read by asynchronous steps only.
        outputs: ``(kept, fields, units)``, for the last ``kept`` frames.
    """
    for field in range(start, stop):
        channel = field % len(model.gains)
        fill(work.state, 0)
        pad(model, work.state, states[field])
        gather(model, work, channel, work.state)
        for frame in range(frames):
            if frame < len(drives):
                for layer in range(len(work.drive)):
                    drive = drives[frame, field, layer % drives.shape[2]]
                    if len(drive) == 1:
                        fill(work.drive[layer], drive[0])
                    else:
                        pad(model, work.drive[layer], drive)
            for index in range(frame * steps, (frame + 1) * steps):
                step(model, work, channel, seeds[index, field] if model.asynchronous else 0)
            if frame >= frames - len(outputs):
                unpad(model, outputs[frame - frames + len(outputs), field], work.sources[0])
        unpad(model, states[field], work.state)
