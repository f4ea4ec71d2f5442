"""Hands a call's tensors to a loop, and returns what the loop wrote as tensors.

A ``Launch`` is a job that is packed once, for all calls of the same sizes. Each call copies it, and
writes the addresses of its own tensors into the copy.
"""

import ctypes
import functools
import math
import mmap
from array import array
from collections.abc import Sequence
from typing import Any, NamedTuple

import numpy as np
import torch
from torch import Tensor

from torchdnf.engine.cpu.bayes import smoother
from torchdnf.engine.cpu.field import backward, forward, stability
from torchdnf.engine.cpu.field.backward import BackwardJob
from torchdnf.engine.cpu.field.binding import Kernels, TableLayout, Tables
from torchdnf.engine.cpu.field.forward import Job
from torchdnf.engine.cpu.field.plan import Plan, Program
from torchdnf.engine.cpu.field.structs import Workspace
from torchdnf.engine.cpu.lateral.methods import KernelPlan
from torchdnf.engine.cpu.runtime import jit, threads
from torchdnf.engine.cpu.runtime.packing import address_of, aligned

State = Sequence[Tensor]
_MOST_UNITS_KEPT = 2**13  # a larger field's workspace is not worth keeping between runs
_FEW_NUMBERS = 2**21
_LARGE_PAGE = 2**21
_NO_STRIDES = array("q", [0] * 4)
_ADDRESS = Tensor.data_ptr
# The members of a job that each call writes. They come first.
_WRITTEN = Job._fields.index("model")


class Launch:
    """The sizes of a rollout, and the job that follows from them. Most are as in ``forward.Job``.

    It holds no tensor of any call.

    Args:
        last: only the last frame has an output, with no axis for time.
        structure: that of a filter which changes in time, in place of its plan's.
    """

    def __init__(
        self,
        plan: Plan,
        tables: TableLayout,
        *,
        drives: int,
        frames: int,
        hold: int,
        last: bool,
        recorded: int,
        span: int = 1,
        structure: Any = None,
    ) -> None:
        # The loops check no bounds, so what they rely on is checked here.
        if tables.frames not in (1, frames):
            raise ValueError(f"a parameter is for {tables.frames} frames, not for {frames}")
        geometry = plan.geometry
        batch, channels = plan.shape[:2]
        self.geometry = geometry
        self.shape = plan.shape
        self.in_turn = plan.in_turn
        self.drives = drives
        self.frames = frames
        self.hold = hold
        self.last = last
        self.recorded = recorded
        self.span = span
        self.structure = structure
        self.fields = batch * channels
        self.program = plan.program(tables.kinds, drives, False, structure)
        self.backward_program: Program | None = None

        sublayers = [drives] if len(plan.shape) > 2 + len(geometry.shape) else []
        self.drive_shape = (frames, batch, channels, *sublayers, *geometry.shape)
        shown = plan.shape if recorded else (batch, channels, *geometry.shape)
        self.kept_shape = (1 if last else frames, *shown)
        self.output_shape = self.kept_shape[1:] if last else self.kept_shape
        entries = -(-frames * hold // span)
        self.tape_size = (
            entries * self.program.model.layers * self.fields * math.prod(geometry.shape)
        )

        in_doubles = 8 // geometry.precision.itemsize
        self.strides = array("q")
        self.strides += _table_strides(tables.number_shape)
        self.strides += _table_strides(tables.map_shape)
        self.strides += _table_strides(tables.of_number_shape, in_doubles)
        self.strides += _table_strides(tables.of_map_shape)
        self.check = 0
        self.job = _words_of(
            Job,
            model=self.program.packed.address,
            fields=self.fields,
            channels=channels,
            frames=frames,
            hold=hold,
            number_strides=self.table_strides(0),
            map_strides=self.table_strides(1),
            span=span,
            kept=self.kept_shape[0],
            recorded=recorded,
        )[_WRITTEN:]

    def table_strides(self, index: int) -> int:
        """The address of those of the numbers, of the maps, or of the sums of either."""
        return self.strides.buffer_info()[0] + 3 * 8 * index


class Rollout(NamedTuple):
    """One call with its numbers, which its backward pass needs too.

    It holds neither the input nor a state, so that autograd can free them.
    """

    plan: Plan
    launch: Launch
    tables: Tables
    kernels: Kernels
    noise: Tensor | None = None  # its deviation
    counts: Tensor | None = None
    resets: Tensor | None = None
    drawn: list[int] | None = None  # for how many of each frame's steps numbers are drawn
    filter: Any = None  # one that changes in time, in place of the plan's

    def plans_for(self, program: Program) -> list[KernelPlan]:
        return [self.kernels.plans[place] for place in program.kernels]


class Sums(NamedTuple):
    """What the backward loop finds: gradients, and then the sums of the tables and the kernels."""

    x: Tensor | None
    states: list[Tensor | None]
    tables: list[Tensor]
    kernels: list[Tensor]


def backward_program(rollout: Rollout) -> Program:
    launch = rollout.launch
    if launch.backward_program is None:
        kinds = rollout.tables.layout.kinds
        launch.backward_program = rollout.plan.program(kinds, launch.drives, True, launch.structure)
    return launch.backward_program


def run_forward(
    rollout: Rollout,
    x: Tensor | None,
    state: State,
    fresh: State,
    generator: torch.Generator | None,
    tape: Tensor | None = None,
    suspect: "array[float] | None" = None,
) -> list[Tensor]:
    """The outputs, and then the last state's variables.

    ``suspect`` asks for ``stability.check``, and gets its answer.
    """
    launch = rollout.launch
    u = state[0]
    results = [empty(u, launch.output_shape) for _ in range(launch.recorded or 1)]
    results += [u.new_empty(launch.shape) for _ in state]
    draws = _draw(rollout, u, generator) if launch.in_turn or rollout.noise is not None else ()
    if suspect is not None and not launch.check:
        launch.check = jit.compiled(stability.check, launch.geometry.precision)
    work = _work_of(rollout)
    count = threads.count_for(launch.fields, work)
    spaces = take_workspaces(launch.program, rollout.plans_for(launch.program), count)
    job = _job(rollout, launch.program, spaces, x, state, fresh, tape, draws, results, suspect)
    threads.launch(forward.rollout, job, launch.geometry.precision, count, work)
    if launch.geometry.size <= _MOST_UNITS_KEPT:
        launch.program.idle.extend(spaces)
    return results


def smoothing_span(plan: Plan, frames: int) -> int:
    """The states that the threads hold take twice the outputs' room, unless that is little."""
    fields = plan.shape[0] * plan.shape[1]
    workers = min(torch.get_num_threads(), fields)
    twice = 2 * frames * fields // (workers * plan.shape[2])
    return min(frames, max(twice, _FEW_NUMBERS // math.prod(plan.shape[2:]), 1))


def run_smoother(rollout: Rollout, x: Tensor | None, state: State, fresh: State) -> list[Tensor]:
    """A filter's outputs in the light of all frames, and its last state."""
    launch = rollout.launch
    u = state[0]
    results = [empty(u, launch.output_shape), u.new_empty(launch.shape)]
    work = 2 * _work_of(rollout)
    count = threads.count_for(launch.fields, work)
    spaces = take_workspaces(launch.program, rollout.plans_for(launch.program), count, launch.span)
    tape = empty(u, (launch.tape_size,))
    job = _job(rollout, launch.program, spaces, x, state, fresh, tape, (), results)
    threads.launch(smoother.smooth, job, launch.geometry.precision, count, work)
    return results


def run_backward(
    rollout: Rollout,
    x: Tensor | None,
    state: State,
    fresh: State,
    generator: torch.Generator | None,
    tape: Tensor,
    of_results: Sequence[Tensor | None],
    wanted: Sequence[bool],
) -> Sums:
    """``wanted`` says for ``x``, and each variable of ``state`` and ``fresh``, if it needs one."""
    launch = rollout.launch
    tables = rollout.tables
    geometry = launch.geometry
    program = backward_program(rollout)
    u = state[0]
    variables = len(state)
    is_random = launch.in_turn or rollout.noise is not None
    reads_drive = program.model.reads_drive or launch.span > 1
    draws = _draw(rollout, u, generator) if is_random and reads_drive else ()
    work = 3 * _work_of(rollout)
    count = threads.count_for(launch.fields, work)
    spaces = take_workspaces(program, rollout.plans_for(program), count, launch.span - 1)
    job = _job(rollout, program, spaces, x, state, fresh, tape.contiguous(), draws, ())

    of_x = None
    if x is not None and (wanted[0] or program.model.afferent):
        full = launch.drive_shape
        of_x = empty(u, (x.shape[0], *full[1:]) if x.ndim == len(full) else full[1:])
    of_states = [u.new_empty(launch.shape) if want else None for want in wanted[1:]]
    of_numbers = u.new_zeros(tables.layout.of_number_shape, dtype=torch.float64)
    of_maps = None
    if tables.layout.of_map_shape is not None:
        of_maps = aligned(geometry.precision, *tables.layout.of_map_shape)
    of_taps = u.new_zeros(rollout.kernels.sum_shapes[0][0])

    of_outputs = [_strided(each, launch.kept_shape, launch, u) for each in of_results[:-variables]]
    of_last = [each if each is None else _plain(each, launch) for each in of_results[-variables:]]
    _, of_x_strides = _strided(of_x, launch.drive_shape, launch, u)
    listed = [*[each for each, _ in of_outputs], *of_last, *of_states]
    lists = array("q", [0 if each is None else _ADDRESS(each) for each in listed])
    lists.extend([strides.buffer_info()[0] for _, strides in of_outputs])
    start = lists.buffer_info()[0]
    states_start = start + 8 * (len(of_outputs) + variables)
    back = _words_of(
        BackwardJob,
        counters=job.counters.buffer_info()[0],
        job=job.address,
        of_outputs=start,
        of_output_strides=start + 8 * len(listed),
        of_last=start + 8 * len(of_outputs),
        of_state=states_start,
        of_fresh=states_start + 8 * variables,
        of_x=0 if of_x is None else _ADDRESS(of_x),
        of_x_strides=of_x_strides.buffer_info()[0],
        of_numbers=_ADDRESS(of_numbers),
        of_number_strides=launch.table_strides(2),
        of_maps=0 if of_maps is None else address_of(of_maps),
        of_map_strides=launch.table_strides(3),
        of_taps=_ADDRESS(of_taps),
        taps=rollout.kernels.sums,
        taps_by_frame=rollout.filter is not None and rollout.filter.lead[:2] != (1, 1),
    )
    words = array("q", back)
    owner = job, words, lists, of_outputs, listed, of_x, of_x_strides, of_numbers, of_maps, of_taps
    packed = threads.Prepacked(job.counters, words.buffer_info()[0], owner)
    threads.launch(backward.roll_back, packed, geometry.precision, count, work)
    if geometry.size <= _MOST_UNITS_KEPT and launch.span == 1:
        program.idle.extend(spaces)

    if of_x is not None and x is not None and of_x.shape != x.shape:
        of_x = of_x.view(x.shape) if of_x.numel() == x.numel() else of_x.sum_to_size(x.shape)
    of_tables = [of_numbers]
    if of_maps is not None:
        of_tables.append(torch.from_numpy(np.ascontiguousarray(tables.units(of_maps))))
    return Sums(of_x if wanted[0] else None, of_states, of_tables, [of_taps])


def take_workspaces(
    program: Program, plans: list[KernelPlan], count: int, segment: int = 0
) -> list[Workspace]:
    """One for each thread, with these kernels in it. The tape leaves out ``segment`` states."""
    is_backward = program.model.step_back is not None
    spaces = []
    for _ in range(count):
        try:
            space = None if segment else program.idle.pop()
        except IndexError:  # the first call, or other threads' calls are under way
            space = None
        if space is None or space.plans != plans:
            loadings = [plan.loading(is_backward) for plan in plans]
            needs = tuple([loading.needs for loading in loadings])
            if space is None or space.needs != needs:
                space = Workspace(program.geometry, program.model, program.room, needs, segment)
            for shared, loading in zip(space.shared, loadings, strict=True):
                shared[:] = loading.words
            space.plans = plans
        spaces.append(space)
    return spaces


def empty(like: Tensor, shape: Sequence[int]) -> Tensor:
    """Memory that a loop is about to fill. For much of it, Linux is asked for large pages.

    Otherwise the first touch of each small page can take as long as the steps themselves.
    """
    tensor = like.new_empty(shape)
    if tensor.nbytes >= 2 * _LARGE_PAGE and hasattr(mmap, "MADV_HUGEPAGE"):
        start = ctypes.c_void_p(tensor.data_ptr() // mmap.PAGESIZE * mmap.PAGESIZE)
        _libc().madvise(start, ctypes.c_size_t(tensor.nbytes), mmap.MADV_HUGEPAGE)
    return tensor


def draw_seeds(steps: int, fields: int, generator: torch.Generator | None) -> Tensor:
    """One seed for the order of each asynchronous step, so that chunks draw what a whole does."""
    return torch.randint(2**62, (steps, fields), generator=generator, device="cpu")


def _words_of(struct: Any, **members: int) -> list[int]:
    """A struct as it lies in memory, from addresses and numbers. What is not given is null."""
    return [members.get(name, 0) for name in struct._fields]


@functools.cache
def _libc() -> Any:
    return ctypes.CDLL(None)


def _work_of(rollout: Rollout) -> float:
    launch = rollout.launch
    step = launch.program.own_cost + launch.program.sums_per_step * rollout.kernels.cost
    return launch.fields * launch.frames * launch.hold * step


def _draw(
    rollout: Rollout, u: Tensor, generator: torch.Generator | None
) -> tuple[Tensor | None, Tensor | None]:
    """The noise and the seeds. Noise is drawn step by step, which gives torch's own numbers."""
    launch = rollout.launch
    frames = launch.frames
    hold = launch.hold
    if rollout.noise is None and not rollout.drawn:
        return None, draw_seeds(frames * hold, launch.fields, generator)
    noise = seeds = None
    if rollout.noise is not None:
        noise = u.new_empty(frames, hold, *u.shape)
    if launch.in_turn:
        seeds = torch.zeros(frames, hold, launch.fields, dtype=torch.int64, device="cpu")
    for frame, count in enumerate(rollout.drawn or [hold] * frames):
        for step in range(count):
            if noise is not None:
                noise[frame, step].normal_(generator=generator)
            if seeds is not None:
                seeds[frame, step] = draw_seeds(1, launch.fields, generator)
    if noise is not None and rollout.noise is not None:
        noise.transpose(0, 1).mul_(rollout.noise)
    return noise, seeds


def _job(
    rollout: Rollout,
    program: Program,
    spaces: list[Workspace],
    x: Tensor | None,
    state: State,
    fresh: State,
    tape: Tensor | None,
    draws: Sequence[Tensor | None],
    results: Sequence[Tensor],
    suspect: "array[float] | None" = None,
) -> threads.Prepacked:
    """The launch's job with this call's addresses. ``results`` end with the last state."""
    launch = rollout.launch
    variables = len(state)
    x, x_strides = _strided(x, launch.drive_shape, launch, state[0])
    listed = [_plain(variable, launch) for variable in (*state, *fresh)]
    listed += results
    # The counters come first, and then the lists of addresses that the job points to.
    lists = array("q", [0, 0, 0, *map(_ADDRESS, listed), *[space.address for space in spaces]])
    counters = lists.buffer_info()[0]
    start = counters + 24
    end = start + 8 * len(listed)
    optional = [0, 0, 0, 0]
    if draws or rollout.counts is not None or rollout.resets is not None:
        given = *(draws or (None, None)), rollout.counts, rollout.resets
        optional = [0 if tensor is None else _ADDRESS(tensor) for tensor in given]
    words = array(
        "q",
        [
            counters,
            end,  # the workspaces
            start,  # the state
            start + 8 * variables,  # the fresh state
            end - 8 * len(results),  # the outputs
            end - 8 * variables,  # the last state
            0 if x is None else _ADDRESS(x),
            x_strides.buffer_info()[0],
            0 if tape is None else _ADDRESS(tape),
            *rollout.tables.addresses,
            *optional,
            0 if suspect is None else launch.check,
            0 if suspect is None else suspect.buffer_info()[0],
            *launch.job,
        ],
    )
    words[_WRITTEN] = program.packed.address
    owner = words, rollout, program, spaces, x, x_strides, listed, tape, draws, suspect
    return threads.Prepacked(lists, words.buffer_info()[0], owner)


def _plain(tensor: Tensor, launch: Launch) -> Tensor:
    """Like the state, with its values in order in memory. ``z.conj().imag`` has their negatives."""
    dtype = launch.geometry.dtype
    if tensor.dtype is not dtype or tensor.shape != launch.shape:
        tensor = tensor.to(dtype).expand(launch.shape)
    return (tensor.resolve_neg() if tensor.is_neg() else tensor).contiguous()


def _table_strides(shape: tuple[int, ...] | None, scale: int = 1) -> "array[int]":
    """Those of its first three axes, with 0 for one that all share."""
    if shape is None:
        return _NO_STRIDES[:3]
    return array("q", [scale * math.prod(shape[k + 1 :]) * (shape[k] > 1) for k in range(3)])


def _strided(
    tensor: Tensor | None, full: tuple[int, ...], launch: Launch, u: Tensor
) -> tuple[Tensor | None, "array[int]"]:
    """A tensor that broadcasts to ``full``, and its strides. It is copied only if it must be."""
    if tensor is None:
        return None, _NO_STRIDES
    ndim = len(launch.geometry.shape)
    strides = _strides(tensor.shape, tensor.stride(), full, ndim)
    if strides is None or tensor.dtype is not u.dtype or tensor.is_neg():
        tensor = tensor[tuple(slice(None if step else 1) for step in tensor.stride())].to(u.dtype)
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
    own = [step * (size > 1) for size, step in zip(shape, steps, strict=True)]
    own = [0] * (len(full) - len(own)) + own
    space = full[-ndim:]
    in_order = [math.prod(space[axis + 1 :]) * (space[axis] > 1) for axis in range(ndim)]
    return array("q", [*own[:-ndim], 0][:4]) if own[-ndim:] == in_order else None
