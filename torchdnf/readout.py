"""From activity to a position."""

import math

import torch
from torch import Tensor

from torchdnf.core import checks
from torchdnf.core.dtypes import promoted
from torchdnf.core.grid import Boundary, circular_axes, wrap


def decode(
    rate: Tensor,
    ndim: int | None = None,
    boundary: Boundary = "circular",
    *,
    radius: int | None = None,
) -> Tensor:
    """The center of mass of the activity, in cells: the population vector on a circular axis.

    A field with no activity, or with no preferred direction on a circular axis, decodes to the
    middle of that axis, with a gradient of zero.

    Args:
        rate: non-negative activity, ``(..., *space)``.
        ndim: the number of spatial axes. By default ``rate`` is ``(B, C, *space)``.
        boundary: the field's boundary.
        radius: count only the units within this many cells of the highest one, along each axis.
            Of two peaks it then gives the higher, and not a place between them.

    Returns:
        ``(..., ndim)``, in axis order, from 0 up to but not including the size.

    Examples:
        >>> rate = torch.zeros(1, 1, 10)
        >>> rate[..., [9, 0]] = 1  # a bump across the seam
        >>> dnf.decode(rate, ndim=1)
        tensor([[[9.5000]]])
    """
    ndim = checks.spatial_axes("decode", rate, ndim)
    rate = rate.to(promoted(rate.dtype))
    if radius is not None:
        rate = _near_the_peak(
            rate, circular_axes(boundary, ndim), checks.whole("radius", radius, 0)
        )
    precision = torch.finfo(rate.dtype)
    positions = []
    for axis, circular in zip(range(-ndim, 0), circular_axes(boundary, ndim), strict=True):
        others = [other for other in range(-ndim, 0) if other != axis]
        mass, size = rate.sum(others) if others else rate, rate.shape[axis]
        total = mass.sum(-1, keepdim=True)
        blank = total.abs() < math.sqrt(precision.tiny)
        share, blank = mass / total.masked_fill(blank, 1), blank[..., 0]
        cells = torch.arange(size, dtype=rate.dtype, device=rate.device)
        if circular:
            angle = cells * (2 * math.pi / size)
            x, y = (share * angle.cos()).sum(-1), (share * angle.sin()).sum(-1)
            blank = blank | (x * x + y * y < (8 * precision.eps) ** 2)
            position = torch.atan2(y, x.masked_fill(blank, 1)) * (size / (2 * math.pi))
            # Rounding can put a bump at 0 a hair below it, which must not come out as `size`.
            position = torch.where(position < -8 * precision.eps * size, position + size, position)
            position = position - position.detach().clamp(max=0)
        else:
            position = (share * cells).sum(-1)
        positions.append(position.masked_fill(blank, (size - 1) / 2))
    return torch.stack(positions, -1)


def _near_the_peak(rate: Tensor, circular: tuple[bool, ...], radius: int) -> Tensor:
    """The rate, with zeros at all other units. A field with no peak stays as it is."""
    ndim = len(circular)
    lowest, (highest, index) = rate.flatten(-ndim).amin(-1), rate.flatten(-ndim).max(-1)
    has_peak, index = (value[(..., *[None] * ndim)] for value in (highest > lowest, index))
    for axis in range(-1, -ndim - 1, -1):
        size = rate.shape[axis]
        cells = torch.arange(size, device=rate.device).view(-1, *[1] * (-1 - axis))
        offset, index = cells - index % size, index // size
        offset = wrap(offset, size) if circular[axis] else offset
        rate = rate.masked_fill(has_peak & (offset.abs() > radius), 0)
    return rate
