"""How the sublayers of a normalized field move: their first velocities, and their kernels."""

import math
from typing import NamedTuple

import torch
import torch.nn.functional as F
from torch import Tensor

from torchdnf.core.grid import Grid, wrap
from torchdnf.core.weights import outer


class Motion(NamedTuple):
    """Each sublayer's Gaussian, for ``(C, sublayers)`` of them.

    Attributes:
        profiles: the ``(C, sublayers, taps)`` weights along each axis.
        scale: ``(C, sublayers, *space)``, by which a sender makes up for what would cross an edge.
            ``None`` where all axes are circular.
    """

    profiles: list[Tensor]
    scale: Tensor | None


def directions(ndim: int, count: int) -> Tensor:
    """``(count, ndim)``, evenly spread. On a line they are 1, -1, 2, -2 and so on."""
    index = torch.arange(count, dtype=torch.float64, device="cpu")
    if ndim == 1:
        return ((index // 2 + 1) * (1 - 2 * (index % 2)))[:, None]
    if ndim == 2:
        angle = index * (2 * math.pi / max(count, 1))
        return torch.stack([angle.cos(), angle.sin()], 1)
    if count <= 6:
        return (
            torch.eye(3, dtype=index.dtype, device="cpu")[index.long() // 2]
            * (1 - 2 * (index % 2))[:, None]
        )
    # Fibonacci's spiral, which covers a sphere about evenly with any number of points.
    height, angle = 1 - (2 * index + 1) / count, index * math.pi * (3 - math.sqrt(5))
    radius = (1 - height**2).sqrt()
    return torch.stack([height, radius * angle.cos(), radius * angle.sin()], 1)


def motion(log_sigma: Tensor, shift: Tensor, negligible: Tensor, grid: Grid) -> Motion:
    """From ``(C, sublayers, ndim or 1)`` widths and shifts. ``(C,)`` smaller weights become 0."""
    sharpness, cut = -0.5 * (-2 * log_sigma).exp(), negligible.view(-1, 1, 1, 1)
    alike = len(set(zip(*grid[:2], strict=True))) == 1  # then one pass does all axes
    profiles: list[Tensor] = []
    scales: list[Tensor] = []
    for axis in range(1 if alike else grid.ndim):
        size, by, sharp = grid.shape[axis], shift[..., None], sharpness[..., None]
        if not alike:
            by, sharp = by[:, :, axis, None], sharp.expand_as(by)[:, :, axis, None]
        distance = grid.offsets(axis) - by
        if grid.circular[axis]:
            taps = (sharp * wrap(distance, size).square()).softmax(3)
            profiles += (taps * (taps > cut)).unbind(2)
            scales += [] if alike else [taps.new_ones(1, 1, size)]
        else:
            taps, scale = _within_edges((sharp * distance.square()).softmax(3), size, cut)
            profiles += taps.unbind(2)
            scales += scale.unbind(2)
    if all(grid.circular):
        return Motion(profiles, None)
    lead = shift.shape[:2]
    scale = outer(tuple(each.expand(*lead, -1).flatten(0, 1) for each in scales))
    return Motion(profiles, scale.unflatten(0, lead))


def _within_edges(taps: Tensor, size: int, cut: Tensor) -> tuple[Tensor, Tensor]:
    """The taps that matter, and for each sender one over the sum of those that reach a unit."""
    back, still, on = taps.split([size - 1, 1, size - 1], 3)
    # A fast, narrow sublayer leaves next to nothing at the edge that it heads for. With this floor
    # the mass stays there, and the scale stays finite.
    still = still.clamp(min=torch.finfo(taps.dtype).tiny ** (1 / 3.5))
    taps = torch.cat([back, still, on], 3)
    kept = F.pad(back.flip(3).cumsum(3), (1, 0)) + still + F.pad(on.cumsum(3).flip(3), (0, 1))
    return taps * (taps > cut * still), kept.reciprocal()
