"""From activity to a position, and from a belief to how sure it is."""

import math
import warnings

import torch
from torch import Tensor

from torchdnf.core import checks, guards
from torchdnf.core.dtypes import promoted
from torchdnf.core.grid import Boundary, circular_axes, with_axes, wrap

_ROUNDING = 1e-4  # what a silent field may sum to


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
        rate: non-negative activity, ``(..., *space)``. It warns of a potential.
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
    _warn_of_negatives("decode", rate, ndim)
    if radius is not None:
        rate = _near_the_peak(
            rate, circular_axes(boundary, ndim), checks.whole("radius", radius, 0)
        )
    precision = torch.finfo(rate.dtype)
    positions = []
    for axis, circular in zip(range(-ndim, 0), circular_axes(boundary, ndim), strict=True):
        others = [other for other in range(-ndim, 0) if other != axis]
        mass = rate.sum(others) if others else rate
        size = rate.shape[axis]
        total = mass.sum(-1, keepdim=True)
        blank = total.abs() < math.sqrt(precision.tiny)
        share = mass / total.masked_fill(blank, 1)
        blank = blank[..., 0]
        cells = torch.arange(size, dtype=rate.dtype, device=rate.device)
        if circular:
            angle = cells * (2 * math.pi / size)
            x = (share * angle.cos()).sum(-1)
            y = (share * angle.sin()).sum(-1)
            blank = blank | (x * x + y * y < (8 * precision.eps) ** 2)
            position = torch.atan2(y, x.masked_fill(blank, 1)) * (size / (2 * math.pi))
            # Rounding can put a bump at 0 a hair below it, which must not come out as `size`.
            position = torch.where(position < -8 * precision.eps * size, position + size, position)
            position = position - position.detach().clamp(max=0)
        else:
            position = (share * cells).sum(-1)
        positions.append(position.masked_fill(blank, (size - 1) / 2))
    return torch.stack(positions, -1)


def spread(belief: Tensor, ndim: int | None = None, boundary: Boundary = "circular") -> Tensor:
    """The standard deviation along each axis, in cells, about the position that ``decode`` gives.

    Args:
        belief: probabilities, or any non-negative activity, ``(..., *space)``.
        ndim, boundary: as for ``decode``. On a circular axis a distance is the shorter way round.

    Returns:
        ``(..., ndim)``. A field with no activity counts as a uniform one.

    Examples:
        >>> belief = torch.zeros(1, 1, 10)
        >>> belief[..., [9, 1]] = 0.5
        >>> dnf.spread(belief).round(decimals=3)
        tensor([[[1.]]])
    """
    ndim = checks.spatial_axes("spread", belief, ndim)
    position = decode(belief, ndim, boundary)
    deviations = []
    belief = belief.to(position.dtype)
    tiny = torch.finfo(position.dtype).tiny
    for axis, circular in zip(range(-ndim, 0), circular_axes(boundary, ndim), strict=True):
        others = [other for other in range(-ndim, 0) if other != axis]
        size = belief.shape[axis]
        mass = (belief.sum(others) if others else belief) + math.sqrt(tiny)
        apart = torch.arange(size, device=belief.device) - position[..., axis, None]
        apart = wrap(apart, size) if circular else apart
        deviations.append(((mass * apart.square()).sum(-1) / mass.sum(-1) + tiny).sqrt())
    return torch.stack(deviations, -1)


def credible_region(belief: Tensor, level: float = 0.9, ndim: int | None = None) -> Tensor:
    """The fewest cells that together hold this share of the belief. They need not be connected.

    Args:
        belief: probabilities, or any non-negative activity, ``(..., *space)``.
        level: the share, above 0 and up to 1.
        ndim: as for ``decode``.

    Returns:
        Booleans like ``belief``.

    Examples:
        >>> dnf.credible_region(torch.tensor([0.05, 0.6, 0.1, 0.25]), 0.8, ndim=1)
        tensor([False,  True, False,  True])
    """
    ndim = checks.spatial_axes("credible_region", belief, ndim)
    if not 0 < level <= 1:
        raise ValueError(f"level must be above 0 and at most 1, such as 0.9, got {level!r}")
    belief = belief.detach().to(promoted(belief.dtype))
    _warn_of_negatives("credible_region", belief, ndim)
    ordered, order = belief.flatten(-ndim).sort(stable=True, dim=-1)
    rest = ordered.cumsum(-1)  # from the faintest cell up, which loses least in rounding
    is_needed = rest > (1 - level) * rest[..., -1:]
    return torch.zeros_like(is_needed).scatter(-1, order, is_needed).view(belief.shape)


def _warn_of_negatives(name: str, rate: Tensor, ndim: int) -> None:
    """A little noise round a bump is harmless, so only a field that is largely negative counts."""
    if not (checks.is_eager(rate) and rate.numel()) or math.prod(rate.shape[-ndim:]) == 1:
        return
    fields = rate.detach().flatten(-ndim)

    def is_negative() -> Tensor:
        has_peak = fields.amax(-1) > fields.amin(-1)
        return has_peak & (3 * fields.sum(-1) + _ROUNDING < fields.abs().sum(-1))

    def warn() -> None:
        if fields.amin() >= 0 or not is_negative().any():
            return
        text = (
            "negative values, as a potential has, for which its result means nothing: pass the "
            "rate, or a softmax of the potential"
        )
        if fields.logsumexp(-1).abs().amax() < 0.05:
            text = "log probabilities, for which its result means nothing: pass log_p.exp()"
        warnings.warn(f"{name} was given {text}", RuntimeWarning, stacklevel=5)

    guards.check(warn, rate, probe=lambda: guards.flagged(is_negative()))


def _near_the_peak(rate: Tensor, circular: tuple[bool, ...], radius: int) -> Tensor:
    """The rate, with zeros at all other units. A field with no peak stays as it is."""
    ndim = len(circular)
    lowest = rate.flatten(-ndim).amin(-1)
    highest, index = rate.flatten(-ndim).max(-1)
    has_peak = with_axes(highest > lowest, ndim)
    index = with_axes(index, ndim)
    for axis in range(-1, -ndim - 1, -1):
        size = rate.shape[axis]
        cells = torch.arange(size, device=rate.device).view(-1, *[1] * (-1 - axis))
        offset = cells - index % size
        index = index // size
        offset = wrap(offset, size) if circular[axis] else offset
        rate = rate.masked_fill(has_peak & (offset.abs() > radius), 0)
    return rate
