"""From tensors to a job of the loops, and from its results back to tensors."""

import functools
import math
from array import array
from collections.abc import Sequence
from typing import Any, NamedTuple

import numpy as np
import torch
from torch import Tensor

from torchdnf.engine import memo
from torchdnf.engine.cpu import backward, forward, threads
from torchdnf.engine.cpu.packing import Array, Packed
from torchdnf.engine.cpu.plan import Plan, Reversed
from torchdnf.engine.cpu.screen import screen

_ABSENT = None, array("q", [0] * 5)


class Course(NamedTuple):
    """A rollout, but for its tensors."""

    plan: Plan
    frames: int
    hold: int  # the steps of a frame
    last: bool
    potentials: bool
    noise: Tensor | None  # its deviation
    doubts: "array[int] | None" = None  # to screen the fields: set to 1 unless all are healthy
    span: int = 1  # the steps from one entry of the tape to the next
    counts: Tensor | None = None  # (frames, B): how many of a frame's steps each item takes
    resets: Tensor | None = None  # (frames, B)
    drawn: list[int] | None = None  # for how many of each frame's steps numbers are drawn


class Arguments(NamedTuple):
    """The tensors of a rollout that may have a gradient.

    Attributes:
        gains: ``(frames, B, C, variables, units or 1)``, in place of the plan's.
        fresh: the state that resets start from.
    """

    x: Tensor | None
    bias: Tensor
    state: Sequence[Tensor]
    gains: Tensor | None = None
    fresh: Sequence[Tensor] = ()

    def flat(self) -> list[Any]:
        return [self.x, self.bias, self.gains, *self.state, *self.fresh]

    @classmethod
    def of(cls, flat: Sequence[Any], variables: int) -> "Arguments":
        return cls(flat[0], flat[1], flat[3 : 3 + variables], flat[2], flat[3 + variables :])


def new_tape(course: Course, u: Tensor) -> Tensor:
    model, entries = course.plan.model, -(-course.frames * course.hold // course.span)
    return u.new_empty(*u.shape[:2], entries, model.layers, model.height * model.width)


def run_forward(
    course: Course,
    given: Arguments,
    generator: torch.Generator | None,
    tape: Tensor | None = None,
) -> tuple[Tensor, ...]:
    """The outputs, and then the last state's variables."""
    plan, u = course.plan, given.state[0]
    last = [torch.empty_like(u, memory_format=torch.contiguous_format) for _ in given.state]
    shape = _output_shape(course, u)
    outputs = u.new_empty(shape[1:] if course.last else shape)
    work = shape[1] * shape[2] * course.frames * course.hold * plan.cost
    count = threads.count_for(shape[1] * shape[2], work)
    works = plan.idle.pop(count, None)
    works = works or Packed([plan.work() for _ in range(count)], plan.geometry.precision)
    draws = _draw(course, u, generator)
    job = _job(
        course,
        given,
        plan.packed,
        works,
        draws,
        tape,
        course.doubts and screen,
        course.doubts,
        outputs,
        *last,
    )
    threads.launch(forward.rollout, job, plan.geometry.precision, count, work)
    if tape is None or plan.geometry.size <= memo.MOST_UNITS:  # a graph would hold on to them
        plan.idle[count] = works
    return outputs, *last


class Repeat:
    """A small step that is packed once, for any tensors that are laid out like the given ones."""

    _PLACES = tuple(map(forward.Job._fields.index, ("x", "outputs", "u", "v", "last_u", "last_v")))

    def __init__(self, course: Course, given: Arguments) -> None:
        plan, (u, *_) = course.plan, given.state
        self._shape, self._idle = _output_shape(course, u)[1:], list[Any]()
        self._plan, self._loop = plan, threads.loop_of(forward.rollout, plan.geometry.precision)
        given = given._replace(bias=given.bias.detach().clone())
        self._job = _job(course, given, plan.packed, None, (None, None), None)
        self._job = self._job._replace(x=None, u=None, v=None)

    def __call__(self, x: Tensor | None, state: Any) -> tuple[Tensor, Any]:
        try:
            crew, job = self._idle.pop()
        except IndexError:  # the first call, or another thread's is under way
            crew, works = threads.new_crew(), list[Any]([self._plan.work()])
            job = Packed(self._job._replace(crew=crew, works=works), self._plan.geometry.precision)
        last = [torch.empty_like(variable) for variable in state]
        outputs, words = state[0].new_empty(self._shape), job.words
        at_x, at_outputs, at_u, at_v, at_last_u, at_last_v = self._PLACES
        words[at_x], words[at_outputs] = 0 if x is None else x.data_ptr(), outputs.data_ptr()
        words[at_u], words[at_last_u] = state[0].data_ptr(), last[0].data_ptr()
        if len(state) > 1:
            words[at_v], words[at_last_v] = state[1].data_ptr(), last[1].data_ptr()
        crew[threads.SEAT] = crew[threads.ITEM] = 0
        self._loop(job.address)
        self._idle.append((crew, job))
        return outputs, type(state)(*last)


def run_backward(
    course: Course,
    given: Arguments,
    generator: torch.Generator | None,
    tape: Tensor,
    of_results: Sequence[Tensor | None],
    wanted: Any,
) -> tuple[Arguments, Any]:
    """The gradients of the arguments that are ``wanted``, and those of the plan."""
    plan, u = course.plan, given.state[0]
    ndim, fields, model = len(plan.geometry.shape), u.shape[0] * u.shape[1], plan.model
    work = 3 * fields * course.frames * course.hold * plan.cost
    count = threads.count_for(fields, work)
    back, works = plan.idle.pop(key := (count, course.span), None) or _reversed(plan, *key)
    replays = plan.rk4 or course.span > 1
    draws = _draw(course, u, generator) if replays else (None, None)
    job = _job(course, given, back.packed, works, draws, tape.contiguous())

    of_outputs, *of_last = of_results
    full = _drive_shape(course, u)
    rooms = [_room_for(given.x, full, ndim, u), _room_for(given.bias, full, ndim, u)]
    rooms[1] = rooms[1] if wanted.bias else None
    of_state, of_fresh = (
        [u.new_empty(u.shape) if want else None for want in each]
        for each in (wanted.state, wanted.fresh)
    )
    space = plan.geometry.shape if model.gain_size == model.size else [1] * ndim
    entries = fields * (1 if given.gains is None else course.frames)
    of_gains = np.empty((entries, model.layers, *space), plan.geometry.precision)
    tallies = np.empty((fields, back.tally_size), plan.geometry.precision)
    of_x, of_x_strides = _strided(rooms[0], full, ndim, u.dtype)
    members: list[Any] = [
        job.crew,
        job,
        *_strided(of_outputs, _output_shape(course, u), ndim, u.dtype, per_unit=True),
        *_pair([g if g is None else _plain(g, u) for g in of_last]),
        *_pair(of_state),
        *_pair(of_fresh),
        of_x if wanted.x else None,
        of_x_strides,
        *_strided(rooms[1], full, ndim, u.dtype),
        of_gains,
        tallies,
        back.tally_size,
    ]
    reversal = backward.Reversal(*members)
    threads.launch(backward.roll_back, reversal, plan.geometry.precision, count, work)
    if course.span == 1:  # otherwise memory is short
        plan.idle[key] = back, works
    of_x, of_bias = [
        _summed_to(room, like) if want else None
        for room, like, want in zip(rooms, given[:2], wanted, strict=False)
    ]
    of_given: Any = [of_x, of_bias, of_state, None, of_fresh]
    if wanted.gains and given.gains is not None:
        of_given[3] = _of_gains(torch.from_numpy(of_gains), given.gains, model.sublayers)
    of_own = _by_channel(of_gains, model.channels) if given.gains is None else None
    return Arguments(*of_given), back.gradients(_by_channel(tallies, model.channels), of_own)


def _of_gains(tallies: Tensor, gains: Tensor, sublayers: int) -> Tensor:
    layers = tallies.view(*gains.shape[:3], -1, gains.shape[4])
    first = layers[:, :, :, :sublayers].sum(3, keepdim=True)
    return torch.cat([first, layers[:, :, :, sublayers:]], 3) / (gains + (gains == 0))


def _reversed(plan: Plan, count: int, span: int) -> tuple[Reversed, Packed]:
    back = Reversed(plan)
    return back, Packed([back.work(span) for _ in range(count)], plan.geometry.precision)


def draw_seeds(steps: int, fields: int, generator: torch.Generator | None) -> Tensor:
    """One seed for the order of each asynchronous step, so that chunks draw what a whole does."""
    return torch.randint(2**62, (steps, fields), generator=generator, device="cpu")


def _draw(
    course: Course, u: Tensor, generator: torch.Generator | None
) -> tuple[Tensor | None, Tensor | None]:
    """The noise and the seeds. Noise is drawn step by step, which gives torch's own numbers."""
    asynchronous, steps = course.plan.asynchronous, course.frames * course.hold
    fields = math.prod(u.shape[:2])
    if course.noise is None and not (asynchronous and course.drawn):
        return None, draw_seeds(steps, fields, generator) if asynchronous else None
    noise = None if course.noise is None else u.new_empty(course.frames, course.hold, *u.shape)
    seeds = torch.zeros(steps, fields, dtype=torch.int64, device="cpu") if asynchronous else None
    for frame, count in enumerate(course.drawn or [course.hold] * course.frames):
        for step in range(count):
            if noise is not None:
                noise[frame, step].normal_(generator=generator)
            if seeds is not None:
                seeds[frame * course.hold + step] = draw_seeds(1, fields, generator)
    if noise is not None and course.noise is not None:
        noise.transpose(0, 1).mul_(course.noise)
    return noise, seeds


def _job(
    course: Course,
    given: Arguments,
    model: Any,
    works: Any,
    draws: tuple[Tensor | None, Tensor | None],
    tape: Tensor | None,
    *results: Any,
) -> forward.Job:
    u, geometry = given.state[0], course.plan.geometry
    shape, dtype, ndim = u.shape, u.dtype, len(geometry.shape)
    assert (shape[-ndim:], dtype.itemsize) == (geometry.shape, geometry.precision.itemsize)
    full, gains = _drive_shape(course, u), given.gains
    members: list[Any] = [
        threads.new_crew(), model if gains is None else model.changed(paced=True), works,
        shape[0] * shape[1], shape[1], course.frames, course.hold, *_variables(given.state, u),
        *_strided(given.x, full, ndim, dtype), *_strided(given.bias, full, ndim, dtype), *draws,
        course.counts, course.resets, *_variables(given.fresh, u),
        gains if gains is None else _plain(gains, u),
        course.span, tape, 1 if course.last else course.frames, course.potentials, *results,
    ]  # fmt: skip
    return forward.Job(*members)


def _variables(state: Sequence[Tensor], u: Tensor) -> list[Tensor | None]:
    return _pair([_plain(v if v.shape == u.shape else v.expand(u.shape), u) for v in state])


def _drive_shape(course: Course, u: Tensor) -> tuple[int, ...]:
    if course.plan.model.drives == course.plan.model.sublayers:
        return course.frames, *u.shape
    return course.frames, *u.shape[:2], 1, *u.shape[3:]


def _output_shape(course: Course, u: Tensor) -> tuple[int, ...]:
    shape = u.shape if course.potentials else (*u.shape[:2], *course.plan.geometry.shape)
    return 1 if course.last else course.frames, *shape


def _plain(tensor: Tensor, u: Tensor) -> Tensor:
    """Its memory holds its values in order. That of ``z.conj().imag`` holds their negatives."""
    return (tensor if tensor.dtype is u.dtype else tensor.to(u.dtype)).resolve_neg().contiguous()


def _pair(variables: Sequence[Tensor | None]) -> list[Tensor | None]:
    return [*variables, None, None][:2]


def _strided(
    tensor: Tensor | None,
    full: tuple[int, ...],
    ndim: int,
    dtype: torch.dtype,
    per_unit: bool = False,
) -> tuple[Tensor | None, "array[int]"]:
    """A tensor that broadcasts to ``full`` and its five strides, copied only if it must be."""
    if tensor is None:
        return _ABSENT
    tensor = tensor.resolve_neg()
    strides = _strides(tensor.shape, tensor.stride(), full, ndim)
    if strides is not None and tensor.dtype is dtype and (strides[forward.UNIT] or not per_unit):
        return tensor, strides
    tensor = tensor[tuple(slice(None if step else 1) for step in tensor.stride())].to(dtype)
    if per_unit or math.prod(tensor.shape[-ndim:]) > 1:
        tensor = tensor.expand(*tensor.shape[:-ndim], *full[-ndim:]).contiguous()
    strides = _strides(tensor.shape, tensor.stride(), full, ndim)
    assert strides is not None
    return tensor, strides


@functools.lru_cache(256)
def _strides(
    shape: tuple[int, ...], steps: tuple[int, ...], full: tuple[int, ...], ndim: int
) -> "array[int] | None":
    """``None`` unless the units are contiguous or all the same."""
    if torch.broadcast_shapes(shape, full) != full:
        raise ValueError(f"a tensor of {tuple(shape)} does not fit a rollout of {full}")
    own = [step * (size > 1) for size, step in zip(shape, steps, strict=True)]
    own = [0] * (len(full) - len(own)) + own
    leading, units, space = own[:-ndim], own[-ndim:], full[-ndim:]
    packed = [math.prod(space[axis + 1 :]) * (space[axis] > 1) for axis in range(ndim)]
    if any(units) and units != packed:
        return None
    return array("q", [*[*leading, 0][:4], units == packed])


def _room_for(tensor: Tensor | None, full: tuple[int, ...], ndim: int, u: Tensor) -> Tensor | None:
    """For the gradient of a tensor by field and sublayer, and by frame and unit if it has those."""
    if tensor is None:
        return None
    frames = len(tensor) if tensor.ndim == len(full) else 1
    space = full[-ndim:] if math.prod(tensor.shape[-ndim:]) > 1 else [1] * ndim
    return u.new_empty(frames, *full[1:-ndim], *space)


def _summed_to(gradient: Any, like: Any) -> Tensor:
    if gradient.shape == like.shape:
        return gradient
    whole = gradient.numel() == like.numel()
    return gradient.view(like.shape) if whole else gradient.sum_to_size(like.shape)


def _by_channel(per_field: Array, channels: int) -> Array:
    """Added up in one order, whichever thread ran each field."""
    if len(per_field) == channels:
        return per_field
    return per_field.reshape(-1, channels, *per_field.shape[1:]).sum(0, "float64")
