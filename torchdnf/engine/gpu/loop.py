"""A folded field, and its rollout in torch."""

from collections.abc import Callable
from typing import NamedTuple

import torch
from torch import Tensor

from torchdnf.core.backends import Operator, product
from torchdnf.core.grid import Grid
from torchdnf.engine.eager.timing import select

Step = Callable[[Tensor, Tensor], Tensor]


class Folded(NamedTuple):
    """A field whose step is ``v = step(v, drive)``, in a variable that may be scaled.

    Attributes:
        name: of the module here, and in ``kernels``.
        numbers: with 1 or C channels first, the same for all. They start with the ``(C, terms,
            receiver, sender)`` matrices of the rows and of the columns; a ring's are the same.
        settings: a switch and two numbers, which have no gradient.
        stepper: from a course and any such numbers to the step. It takes further leading axes.
        drive: from a clip's input and bias.
        inward, outward, output: from ``u`` to ``v``, back, and from ``v`` to the output.
    """

    name: str
    numbers: tuple[Tensor, ...]
    settings: tuple[int, float, float]
    stepper: Callable[..., Step]
    drive: Callable[[Tensor | None, Tensor], Tensor]
    inward: Callable[[Tensor], Tensor]
    outward: Callable[[Tensor], Tensor]
    output: Callable[[Tensor], Tensor]


class Course(NamedTuple):
    """All of a rollout that has no gradient. ``mask`` and ``reset`` are ``(frames, B)``."""

    name: str
    stepper: Callable[..., Step]
    settings: tuple[int, float, float]
    grid: Grid
    frames: int
    hold: int
    last: bool
    mask: Tensor | None
    reset: Tensor | None


def in_torch(course: Course, v: Tensor, drive: Tensor, fresh: Tensor, *numbers: Tensor) -> Tensor:
    """``v`` after each frame, or after the last alone. ``drive`` has an axis for time, or for 1."""
    step, drives, kept = course.stepper(course, *numbers), drive.unbind(), []
    for frame in range(course.frames):
        new = v = v if course.reset is None else select(course.reset[frame], fresh, v)
        for _ in range(course.hold):
            new = step(new, drives[frame % len(drives)])
        v = new if course.mask is None else select(course.mask[frame], new, v)
        kept += [] if course.last else [v]
    return v[None] if course.last else torch.stack(kept)


def spreading(rows: Tensor, columns: Tensor, grid: Grid) -> Operator:
    """The lateral sum, for tensors with any leading axes that end in the matrices' channels."""
    apply = product([rows, columns][-grid.ndim :], grid)
    return lambda rates: apply(rates.reshape(-1, len(rows), *grid.shape)).reshape(rates.shape)
