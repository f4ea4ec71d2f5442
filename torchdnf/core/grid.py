"""Boundaries, and the offsets and directions between the units of a field."""

import math
from collections.abc import Sequence
from typing import NamedTuple

import torch
from torch import Tensor

from torchdnf.core.checks import one_of

Boundary = str | Sequence[str]


def boundaries(boundary: Boundary, ndim: int) -> tuple[str, ...]:
    """One checked boundary name per axis."""
    names = tuple(boundary) if isinstance(boundary, list | tuple) else (boundary,) * ndim
    if len(names) != ndim:
        raise ValueError(f"boundary needs one value or one per axis ({ndim}), got {boundary!r}")
    return tuple(one_of("boundary", name, ("circular", "zeros")) for name in names)


def circular_axes(boundary: Boundary, ndim: int) -> tuple[bool, ...]:
    return tuple(name == "circular" for name in boundaries(boundary, ndim))


def wrap(difference: Tensor, period: float) -> Tensor:
    """The same difference, taken the short way round a circle."""
    return difference - period * torch.round(difference / period)


def center(length: int) -> int:
    """Where offset 0 lies among ``length`` taps. An even count has one more positive offset."""
    return (length - 1) // 2


def with_axes(x: Tensor, count: int) -> Tensor:
    """With so many further axes of size 1 at its end, along which it then broadcasts."""
    return x[(..., *[None] * count)]


class Grid(NamedTuple):
    """The units that a kernel is laid over, and the tensors that it should make for them."""

    shape: tuple[int, ...]
    circular: tuple[bool, ...]
    dtype: torch.dtype
    device: torch.device

    @classmethod
    def under(cls, u: Tensor, boundary: Sequence[str]) -> "Grid":
        """That of the last axes of ``u``, given a checked boundary for each."""
        circular = tuple([name == "circular" for name in boundary])
        return cls(tuple(u.shape[-len(boundary) :]), circular, u.dtype, u.device)

    @property
    def ndim(self) -> int:
        return len(self.shape)

    @property
    def reach(self) -> tuple[int, ...]:
        """How many distinct offsets each axis has."""
        return tuple(
            n if ring else 2 * n - 1 for n, ring in zip(self.shape, self.circular, strict=True)
        )

    def offsets(self, axis: int, radius: int | None = None) -> Tensor:
        """Receiver minus sender along one axis, in ascending order, up to ``radius`` cells."""
        length = self.reach[axis] if radius is None else min(self.reach[axis], 2 * radius + 1)
        first = -center(length)
        return torch.arange(first, first + length, dtype=self.dtype, device=self.device)


def directions(ndim: int, count: int) -> Tensor:
    """``(count, ndim)``, evenly spread. On a line they are 1, -1, 2, -2 and so on."""
    index = torch.arange(count, dtype=torch.float64, device="cpu")
    signs = 1 - 2 * (index % 2)
    if ndim == 1:
        return ((index // 2 + 1) * signs)[:, None]
    if ndim == 2:
        angle = index * (2 * math.pi / max(count, 1))
        return torch.stack([angle.cos(), angle.sin()], 1)
    if count <= 6:
        axes = torch.eye(3, dtype=index.dtype, device="cpu")[index.long() // 2]
        return axes * signs[:, None]
    # Fibonacci's spiral, which covers a sphere about evenly with any number of points.
    height = 1 - (2 * index + 1) / count
    angle = index * math.pi * (3 - math.sqrt(5))
    radius = (1 - height**2).sqrt()
    return torch.stack([height, radius * angle.cos(), radius * angle.sin()], 1)
