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

Block = tuple[int, int]

RULES = {"amari": amari, "normalized": normalized}
INTERPRETED = not isinstance(amari.forward, triton.JITFunction)
_ROOM = {"amari": 1, "normalized": 4}  # in states


def options(block: Block) -> dict[str, int]:
    """One stage, since prefetching the matrices would take more shared memory than a T4 has."""
    return {"num_warps": 8 if block[1] >= 64 else 4, "num_stages": 1}


def forward(
    course: Course, block: Block, inputs: Sequence[Tensor], taped: bool
) -> tuple[Tensor, Tensor]:
    """The results, and if ``taped`` the ``(frames, hold, *state)`` state before each step."""
    start, drive, fresh, *numbers = inputs
    results = start.new_empty(1 if course.last else course.frames, *start.shape)
    tape = start.new_empty(course.frames, course.hold, *start.shape) if taped else results
    drive = _compact(drive, course)
    arrays = [start, drive, fresh, results, tape]
    _launch(RULES[course.name].forward, course, block, arrays, start, drive, numbers, taped)
    return results, tape


def backward(
    course: Course, block: Block, inputs: Sequence[Tensor], tape: Tensor, of_results: Tensor
) -> list[Tensor]:
    """The gradients of the first state, of the fresh one, and of the result of each step."""
    start, drive, _, *numbers = inputs
    found = [start.new_zeros(start.shape), start.new_zeros(start.shape), torch.zeros_like(tape)]
    arrays = [*found, of_results, drive := _compact(drive, course), tape]
    _launch(RULES[course.name].backward, course, block, arrays, start, drive, numbers, True)
    return found


def _compact(drive: Tensor, course: Course) -> Tensor:
    """A drive that all sublayers share is passed once."""
    layered = drive.ndim == course.grid.ndim + 4
    return drive[:, :, :, :1] if layered and drive.stride(3) == 0 else drive


def _launch(
    kernel: Any,
    course: Course,
    block: Block,
    arrays: list[Tensor],
    like: Tensor,
    drive: Tensor,
    numbers: Sequence[Tensor],
    taped: bool,
) -> None:
    (batch, channels), (height, width) = like.shape[:2], (1, *course.grid.shape)[-2:]
    timing = like.new_full((course.frames, batch), RUNS.value, dtype=torch.int32)
    timing = timing if course.mask is None else timing * course.mask
    timing = timing if course.reset is None else timing + RESETS.value * course.reset.int()
    room = like.new_empty(_ROOM[course.name] * like.numel())
    given = [_aligned(each) for each in (*arrays, timing, room, *numbers)]
    drives = math.prod(drive.shape[3:]) // (height * width)
    sizes = batch * channels, channels, *numbers[0].shape[:2], height, width
    times = (
        course.frames,
        course.hold,
        drives,
        int(len(drive) > 1),
        int(not course.last),
        int(taped),
    )
    settings = course.settings[0], *map(float, course.settings[1:])
    with torch.cuda.device(like.device) if like.is_cuda else nullcontext():
        kernel[(batch * channels,)](*given, *sizes, *times, *settings, *block, **options(block))


def _aligned(array: Tensor) -> Tensor:
    """Triton would build another binary for an address that is no multiple of 16."""
    array = array.detach().contiguous()
    return array.clone() if array.storage_offset() % 4 else array
