"""Hands a call's tensors to a loop, and returns what the loop wrote as tensors.

A call takes a ``PackedJob`` that an earlier one has left, and writes only its addresses into it.
"""

import ctypes
import functools
import math
import mmap
from array import array
from collections.abc import Callable, Sequence
from operator import itemgetter
from typing import Any, NamedTuple

import numpy as np
import torch
from torch import Tensor

from torchdnf.engine.cpu.bayes import smoother
from torchdnf.engine.cpu.field import backward, forward
from torchdnf.engine.cpu.field.binding import Kernels, Tables
from torchdnf.engine.cpu.field.jobs import LoopProgram, PackedJob, RolloutSizes
from torchdnf.engine.cpu.field.plan import CpuPlan, LoopStructure
from torchdnf.engine.cpu.field.structs import Workspace
from torchdnf.engine.cpu.lateral.methods import KernelPlan
from torchdnf.engine.cpu.runtime import threads
from torchdnf.engine.cpu.runtime.packing import address_of, aligned
from torchdnf.engine.spec import Filter

Variables = Sequence[Tensor]  # those of a state
_MOST_UNITS_KEPT = 2**13  # a larger field's workspace is not worth keeping between runs
_FEW_NUMBERS = 2**21
_LARGE_PAGE = 2**21
# The members of either job from these on differ from call to call.
_FIRST = forward.ForwardJob._fields.index("x")
_FIRST_BACK = backward.BackwardJob._fields.index("of_x")
_IN_ORDER = itemgetter(*forward.ForwardJob._fields[_FIRST:])
_IN_ORDER_BACK = itemgetter(*backward.BackwardJob._fields[_FIRST_BACK:])
_NO_STRIDES = array("q", [0] * 4)
_NO_DRAWS = None, None
# The work of each loop, as a multiple of the forward one's.
_EFFORTS = {forward.rollout: 1, smoother.smooth: 2, backward.roll_back: 3}


class BoundRollout(NamedTuple):
    """One call with its numbers, which its backward pass needs too.

    It holds neither the input nor a state, so that autograd can free them.
    """

    plan: CpuPlan
    sizes: RolloutSizes
    tables: Tables
    kernels: Kernels
    is_random: bool
    noise: Tensor | None = None  # its deviation
    counts: Tensor | None = None
    resets: Tensor | None = None
    drawn: list[int] | None = None  # for how many of each frame's steps numbers are drawn
    filter: Filter | None = None  # one that changes in time, in place of the plan's
    structure: LoopStructure | None = None  # that filter's


class Sums(NamedTuple):
    """What the backward loop finds: gradients, and then the sums of the tables and the kernels."""

    x: Tensor | None
    states: list[Tensor | None]
    tables: list[Tensor]
    kernels: list[Tensor]


def backward_program(rollout: BoundRollout) -> LoopProgram:
    sizes = rollout.sizes
    if sizes.backward_program is None:
        kinds = rollout.tables.layout.kinds
        drives = sizes.program.model.drives
        sizes.backward_program = rollout.plan.program(kinds, drives, True, rollout.structure)
    return sizes.backward_program


def run_forward(
    rollout: BoundRollout,
    x: Tensor | None,
    state: Variables,
    fresh: Variables,
    generator: torch.Generator | None,
    tape: Tensor | None = None,
) -> list[Tensor]:
    """The outputs, and then the last state's variables."""
    sizes = rollout.sizes
    u = state[0]
    draws = _draw(rollout, u, generator) if rollout.is_random else _NO_DRAWS
    results = [empty(u, sizes.output_shape)]
    for _ in range(1, sizes.recorded):
        results.append(empty(u, sizes.output_shape))
    for _ in state:
        results.append(u.new_empty(*sizes.shape))
    job = _take_job(forward.rollout, rollout, sizes.program)
    held = _point_to(job, rollout, x, state, fresh, tape, draws, results)
    _run(forward.rollout, job, sizes.program, held)
    return results


def smoothing_span(plan: CpuPlan, frames: int) -> int:
    """The states that the threads hold take twice the outputs' room, unless that is little."""
    fields = plan.shape[0] * plan.shape[1]
    workers = min(torch.get_num_threads(), fields)
    twice = 2 * frames * fields // (workers * plan.shape[2])
    return min(frames, max(twice, _FEW_NUMBERS // math.prod(plan.shape[2:]), 1))


def run_smoother(
    rollout: BoundRollout, x: Tensor | None, state: Variables, fresh: Variables
) -> list[Tensor]:
    """A filter's outputs in the light of all frames, and its last state."""
    sizes = rollout.sizes
    u = state[0]
    results = [empty(u, sizes.output_shape), u.new_empty(*sizes.shape)]
    tape = empty(u, (sizes.tape_size,))
    job = _take_job(smoother.smooth, rollout, sizes.program, sizes.span)
    held = _point_to(job, rollout, x, state, fresh, tape, _NO_DRAWS, results)
    _run(smoother.smooth, job, sizes.program, held)
    return results


def run_backward(
    rollout: BoundRollout,
    x: Tensor | None,
    state: Variables,
    fresh: Variables,
    generator: torch.Generator | None,
    tape: Tensor,
    of_results: Sequence[Tensor | None],
    wanted: Sequence[bool],
) -> Sums:
    """``wanted`` says for ``x``, and each variable of ``state`` and ``fresh``, if it needs one."""
    sizes = rollout.sizes
    tables = rollout.tables
    program = backward_program(rollout)
    u = state[0]
    variables = len(state)
    draws: Sequence[Tensor | None] = _NO_DRAWS
    if rollout.is_random and (program.model.reads_drive or sizes.span > 1):
        draws = _draw(rollout, u, generator)

    of_x = None
    if x is not None and (wanted[0] or program.model.afferent):
        full = sizes.drive_shape
        of_x = empty(u, (x.shape[0], *full[1:]) if x.ndim == len(full) else full[1:])
    _, of_x_strides = _strided(of_x, sizes.drive_shape, sizes)
    of_states = [u.new_empty(*sizes.shape) if want else None for want in wanted[1:]]
    of_numbers = u.new_zeros(*tables.layout.of_number_shape, dtype=torch.float64)
    of_planes = None
    if tables.layout.of_plane_shape is not None:
        of_planes = aligned(sizes.geometry.precision, *tables.layout.of_plane_shape)
    of_taps = u.new_zeros(*rollout.kernels.sum_shapes[0][0])

    listed: list[Tensor | None] = []
    kept_strides = []
    for gradient in of_results[:-variables]:
        gradient, strides = _strided(gradient, sizes.kept_shape, sizes)
        listed.append(gradient)
        kept_strides.append(strides)
    for gradient in of_results[-variables:]:
        listed.append(None if gradient is None else _plain(gradient, sizes))
    listed += of_states
    job = _take_job(backward.roll_back, rollout, program, sizes.span - 1)
    _write_back(
        job,
        [*[strides.buffer_info()[0] for strides in kept_strides], *map(_address, listed)],
        of_x=_address(of_x),
        of_x_strides=of_x_strides.buffer_info()[0],
        of_numbers=of_numbers.data_ptr(),
        of_planes=0 if of_planes is None else address_of(of_planes),
        of_taps=of_taps.data_ptr(),
        taps=rollout.kernels.sums,
        taps_by_frame=rollout.filter is not None and rollout.filter.lead[:2] != (1, 1),
    )
    held = _point_to(job, rollout, x, state, fresh, tape.contiguous(), draws, ())
    results = of_x, of_x_strides, of_numbers, of_planes, of_taps
    _run(backward.roll_back, job, program, (held, listed, kept_strides, results))

    if of_x is not None and x is not None and of_x.shape != x.shape:
        of_x = of_x.view(x.shape) if of_x.numel() == x.numel() else of_x.sum_to_size(x.shape)
    of_tables = [of_numbers]
    if of_planes is not None:
        of_tables.append(torch.from_numpy(np.ascontiguousarray(tables.units(of_planes))))
    return Sums(of_x if wanted[0] else None, of_states, of_tables, [of_taps])


def workspaces(
    program: LoopProgram,
    plans: list[KernelPlan],
    count: int,
    segment: int = 0,
    used: Sequence[Workspace] = (),
) -> list[Workspace]:
    """One for each thread, with these kernels in it. The tape leaves out ``segment`` states.

    Those that were ``used`` before serve again, if they have the right room.
    """
    is_backward = program.model.step_back is not None
    loadings = [plan.loading(is_backward) for plan in plans]
    needs = tuple([loading.needs for loading in loadings])
    spaces = [space for space in used[:count] if space.needs == needs]
    while len(spaces) < count:
        spaces.append(Workspace(program.geometry, program.model, program.room, needs, segment))
    for space in spaces:
        for shared, loading in zip(space.shared, loadings, strict=True):
            shared[:] = loading.words
        space.plans = plans
    return spaces


def empty(like: Tensor, shape: Sequence[int]) -> Tensor:
    """Memory that a loop is about to fill. For much of it, Linux is asked for large pages.

    Otherwise the first touch of each small page can take as long as the steps themselves.
    """
    tensor = like.new_empty(*shape)
    if tensor.nbytes >= 2 * _LARGE_PAGE and hasattr(mmap, "MADV_HUGEPAGE"):
        start = ctypes.c_void_p(tensor.data_ptr() // mmap.PAGESIZE * mmap.PAGESIZE)
        _libc().madvise(start, ctypes.c_size_t(tensor.nbytes), mmap.MADV_HUGEPAGE)
    return tensor


def draw_seeds(steps: int, fields: int, generator: torch.Generator | None) -> Tensor:
    """One seed for the order of each asynchronous step, so that chunks draw what a whole does."""
    return torch.randint(2**62, (steps, fields), generator=generator, device="cpu")


@functools.cache
def _libc() -> ctypes.CDLL:
    return ctypes.CDLL(None)


def _take_job(
    loop: Callable[[Any], None], rollout: BoundRollout, program: LoopProgram, segment: int = 0
) -> PackedJob:
    """One that is ready but for the call's addresses. The tape leaves out ``segment`` states."""
    sizes = rollout.sizes
    kernels = rollout.kernels
    try:
        job: PackedJob | None = None if segment else program.idle.pop()
    except IndexError:  # the first call, or other threads' calls are under way
        job = None
    key = sizes.serial, kernels.plans, torch.get_num_threads()
    if job is not None and job.key == key:
        return job

    step = program.own_cost + program.sums_per_step * kernels.cost
    work = _EFFORTS[loop] * sizes.fields * sizes.frames * sizes.hold * step
    count = threads.count_for(sizes.fields, work)
    plans = [kernels.plans[place] for place in program.kernels]
    spaces = workspaces(program, plans, count, segment, () if job is None else job.spaces)
    if job is None or job.serial is not sizes.serial or len(job.works) != count:
        job = PackedJob(sizes, program, count)
    for index, space in enumerate(spaces):
        job.works[index] = space.address
    job.spaces = spaces
    job.work = work
    job.key = None if segment or sizes.geometry.size > _MOST_UNITS_KEPT else key
    return job


def _run(loop: Callable[[Any], None], job: PackedJob, program: LoopProgram, held: object) -> None:
    """``held`` is all that the job points to. After an interrupt, nobody uses the job again."""
    packed = threads.Prepacked(job.counters, job.address, (job, held))
    threads.launch(loop, packed, program.geometry.precision, len(job.spaces), job.work)
    if job.key is not None:
        program.idle.append(job)


def _draw(
    rollout: BoundRollout, u: Tensor, generator: torch.Generator | None
) -> tuple[Tensor | None, Tensor | None]:
    """The noise and the seeds. Noise is drawn step by step, which gives torch's own numbers."""
    sizes = rollout.sizes
    frames = sizes.frames
    hold = sizes.hold
    if rollout.noise is None and not rollout.drawn:
        return None, draw_seeds(frames * hold, sizes.fields, generator)
    noise = None
    seeds = None
    if rollout.noise is not None:
        noise = u.new_empty(frames, hold, *u.shape)
    if rollout.plan.in_turn:
        seeds = torch.zeros(frames, hold, sizes.fields, dtype=torch.int64, device="cpu")
    for frame, count in enumerate(rollout.drawn or [hold] * frames):
        for step in range(count):
            if noise is not None:
                noise[frame, step].normal_(generator=generator)
            if seeds is not None:
                seeds[frame, step] = draw_seeds(1, sizes.fields, generator)
    if noise is not None and rollout.noise is not None:
        noise.transpose(0, 1).mul_(rollout.noise)
    return noise, seeds


def _point_to(
    job: PackedJob,
    rollout: BoundRollout,
    x: Tensor | None,
    state: Variables,
    fresh: Variables,
    tape: Tensor | None,
    draws: Sequence[Tensor | None],
    results: Sequence[Tensor],
) -> object:
    """Write the call's addresses, and return what holds their memory.

    ``results`` are the outputs and then the last state, or nothing for a backward pass.
    """
    sizes = rollout.sizes
    x, x_strides = _strided(x, sizes.drive_shape, sizes)
    noise, seeds = draws
    first = [_plain(variable, sizes) for variable in state]
    after_reset = [_plain(variable, sizes) for variable in fresh] if fresh else first
    listed = [*first, *after_reset, *results]
    numbers, planes = rollout.tables.addresses
    _write(
        job,
        [*map(Tensor.data_ptr, listed)],
        x=_address(x),
        x_strides=x_strides.buffer_info()[0],
        tape=_address(tape),
        numbers=numbers,
        planes=planes,
        noise=_address(noise),
        seeds=_address(seeds),
        counts=_address(rollout.counts),
        resets=_address(rollout.resets),
    )
    return rollout, x, x_strides, listed, tape, draws


def _write(job: PackedJob, lists: Sequence[int], **members: int) -> None:
    """Fill in the ``ForwardJob`` of a call, and set its counters to 0.

    ``lists`` holds the addresses of the state, the fresh state, the outputs and the last state.
    """
    words = array("q", [*_IN_ORDER(members), 0, 0, 0, *lists])
    job.words[_FIRST : _FIRST + len(words)] = words


def _write_back(job: PackedJob, lists: Sequence[int], **members: int) -> None:
    """The same for the ``BackwardJob``. ``lists`` is in the order that ``PackedJob`` gives."""
    words = array("q", [*_IN_ORDER_BACK(members), *lists])
    job.words_back[_FIRST_BACK : _FIRST_BACK + len(words)] = words


def _address(tensor: Tensor | None) -> int:
    return 0 if tensor is None else tensor.data_ptr()


def _plain(tensor: Tensor, sizes: RolloutSizes) -> Tensor:
    """Like the state, with its values in order in memory. ``z.conj().imag`` has their negatives."""
    dtype = sizes.geometry.dtype
    if tensor.dtype is not dtype or tensor.shape != sizes.shape:
        tensor = tensor.to(dtype).expand(sizes.shape)
    return (tensor.resolve_neg() if tensor.is_neg() else tensor).contiguous()


def _strided(
    tensor: Tensor | None, full: tuple[int, ...], sizes: RolloutSizes
) -> tuple[Tensor | None, "array[int]"]:
    """A tensor that broadcasts to ``full``, and its strides. It is copied only if it must be."""
    if tensor is None:
        return None, _NO_STRIDES
    dtype = sizes.geometry.dtype
    ndim = len(sizes.geometry.shape)
    strides = _strides(tensor.shape, tensor.stride(), full, ndim)
    if strides is None or tensor.dtype is not dtype or tensor.is_neg():
        tensor = tensor[tuple(slice(None if step else 1) for step in tensor.stride())].to(dtype)
        tensor = tensor.expand(*tensor.shape[:-ndim], *full[-ndim:]).resolve_neg().contiguous()
        strides = _strides(tensor.shape, tensor.stride(), full, ndim)
    assert strides is not None
    return tensor, strides


@functools.lru_cache(256)
def _strides(
    shape: tuple[int, ...], steps: tuple[int, ...], full: tuple[int, ...], ndim: int
) -> "array[int] | None":
    """``None`` unless each field's units lie in order in memory."""
    if torch.broadcast_shapes(shape, full) != full:
        raise ValueError(f"a tensor of {tuple(shape)} does not fit a rollout of {full}")
    own = [step if size > 1 else 0 for size, step in zip(shape, steps, strict=True)]
    own = [0] * (len(full) - len(own)) + own
    space = full[-ndim:]
    in_order = [math.prod(space[axis + 1 :]) if space[axis] > 1 else 0 for axis in range(ndim)]
    if own[-ndim:] != in_order:
        return None
    leading = own[:-ndim]
    return array("q", leading + [0] * (4 - len(leading)))  # it may have no axis for sublayers
