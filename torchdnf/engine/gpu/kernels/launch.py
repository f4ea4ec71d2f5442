"""From a course and its tensors to the arguments of a kernel, which are alike for all rules."""

import math
from collections.abc import Sequence
from contextlib import nullcontext
from typing import Any

import torch
import triton
from torch import Tensor

from torchdnf.engine.gpu.kernels import amari, normalized
from torchdnf.engine.gpu.kernels.common import RESETS, RUNS
from torchdnf.engine.gpu.loop import Course
from torchdnf.engine.host import moved

Block = tuple[int, int]

RULES = {"amari": amari, "normalized": normalized}
INTERPRETED = not isinstance(amari.forward, triton.JITFunction)
_ROOM = {"amari": lambda terms: 1, "normalized": lambda terms: 4 * terms}  # in maps, for a field


def options(block: Block) -> dict[str, int]:
    """One stage, since prefetching the matrices would take more shared memory than a T4 has."""
    return {"num_warps": 8 if block[1] >= 64 else 4, "num_stages": 1}


def forward(
    course: Course, block: Block, inputs: Sequence[Tensor], taped: bool
) -> tuple[Tensor, Tensor]:
    """The results, and if ``taped`` the ``(frames, hold, *state)`` state before each step."""
    start, drive, fresh, *numbers = inputs
    results = start.new_empty(1 if course.last else course.frames, *start.shape)
    tape = start.new_empty((course.frames, course.hold, *start.shape) if taped else 1)
    given = [_compact(drive, course), start, fresh]
    _launch(RULES[course.name].forward, course, block, [results, tape], given, numbers, taped)
    return results, tape


def backward(
    course: Course, block: Block, inputs: Sequence[Tensor], tape: Tensor, of_results: Tensor
) -> list[Tensor]:
    """The gradients of the first state, of the fresh one, and of the result of each step."""
    start, drive, _, *numbers = inputs
    found = [start.new_zeros(start.shape), start.new_zeros(start.shape), torch.zeros_like(tape)]
    given = [_compact(drive, course), of_results, tape]
    _launch(RULES[course.name].backward, course, block, found, given, numbers, True)
    return found


def _compact(drive: Tensor, course: Course) -> Tensor:
    """A drive that all sublayers share is passed once."""
    layered = drive.ndim == course.grid.ndim + 4
    return drive[:, :, :, :1] if layered and drive.stride(3) == 0 else drive


def _launch(
    kernel: Any,
    course: Course,
    block: Block,
    outputs: list[Tensor],
    given: list[Tensor],
    numbers: Sequence[Tensor],
    taped: bool,
) -> None:
    drive, (kinds, terms) = given[0], numbers[0].shape[:2]
    (batch, channels), (height, width) = drive.shape[1:3], (1, *course.grid.shape)[-2:]
    timing = drive.new_full((course.frames, batch), RUNS.value, dtype=torch.int32)
    timing = timing if course.mask is None else timing * course.mask
    timing = timing if course.reset is None else timing + RESETS.value * course.reset.int()
    room = drive.new_empty(batch * channels * _ROOM[course.name](terms) * height * width)
    arrays = [*outputs, *map(_aligned, (*given, timing, room, *numbers))]
    drives, timed = math.prod(drive.shape[3:]) // (height * width), len(drive) > 1
    sizes = batch * channels, channels, kinds, terms, height, width, course.frames, course.hold
    switches = map(int, (drives, timed, not course.last, taped, course.settings[0]))
    settings = *sizes, *switches, *map(float, course.settings[1:]), *block
    if INTERPRETED:  # which reads the CPU's memory only
        arrays = moved(arrays, torch.device("cpu"))
    with torch.cuda.device(drive.device) if drive.is_cuda else nullcontext():
        kernel[(batch * channels,)](*arrays, *settings, **options(block))
    for output, written in zip(outputs, arrays, strict=False):
        if written is not output:
            output.copy_(written)


def _aligned(array: Tensor) -> Tensor:
    """Triton would build another binary for an address that is no multiple of 16."""
    array = array.detach().contiguous()
    return array.clone() if array.storage_offset() % 4 else array
