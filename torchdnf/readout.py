"""From activity to a position."""

import math

import torch
from torch import Tensor

from torchdnf.core import checks
from torchdnf.core.dtypes import promoted
from torchdnf.core.grid import Boundary, circular_axes


def decode(rate: Tensor, ndim: int | None = None, boundary: Boundary = "circular") -> Tensor:
    """The center of mass of the activity, in cells: the population vector on a circular axis.

    A field with no activity, or with no preferred direction on a circular axis, decodes to the
    middle of that axis, with a gradient of zero.

    Args:
        rate: non-negative activity, ``(..., *space)``.
        ndim: the number of spatial axes. By default ``rate`` is ``(B, C, *space)``.
        boundary: the field's boundary.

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
