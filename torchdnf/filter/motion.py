"""How the mass of a normalized field moves: by its sublayers' kernels, and by a velocity."""

import math
from typing import Any, NamedTuple

import torch
import torch.nn.functional as F
from torch import Tensor

from torchdnf.core import checks
from torchdnf.core.grid import Grid, wrap
from torchdnf.core.weights import outer

# Between these variances a kernel changes from four taps to a Gaussian.
_NARROW = 0.6**2
_WIDE = 0.7**2


class Motion(NamedTuple):
    """Each sublayer's kernel, for ``(C, sublayers)`` of them.

    Attributes:
        profiles: the ``(C, sublayers, taps)`` weights along each axis.
        scale: ``(C, sublayers, *space)``, by which a sender makes up for what would cross an edge.
            ``None`` where all axes are circular.
    """

    profiles: list[Tensor]
    scale: Tensor | None


def motion(variance: Tensor, shift: Tensor, negligible: Tensor, grid: Grid, exact: bool) -> Motion:
    """From ``(C, sublayers, ndim or 1)`` variances and shifts. ``(C,)`` smaller weights become 0.

    A Gaussian that is sampled at the cells loses its mean and its variance when it is narrow. The
    ``exact`` kernels have both at any width. Below a variance of ``f (1 - f)``, where ``f`` is the
    fraction of the shift, no weights can have that mean, so they then have that least variance.
    """
    variance = variance.expand_as(shift)[..., None]
    shift = shift[..., None]
    center = shift
    spread = variance
    if exact:
        center, spread = _compensated(shift, variance.clamp(min=_NARROW))
    cut = negligible.view(-1, 1, 1, 1)
    sharpness = -0.5 / spread
    # Where looking costs no wait, wide kernels are spared this work.
    is_narrow = exact and not (checks.is_eager_cpu(variance) and bool((variance >= _WIDE).all()))
    if is_narrow:
        cells, few = _four_taps(shift, variance.clamp(max=_WIDE))
        wide = _smoothstep(((variance - _NARROW) / (_WIDE - _NARROW)).clamp(0, 1))
    alike = (
        len(set(zip(grid.shape, grid.circular, strict=True))) == 1
    )  # then one pass does all axes
    profiles: list[Tensor] = []
    scales: list[Tensor] = []
    passes = 1 if alike else grid.ndim
    for axis in range(passes):
        size = grid.shape[axis]
        offsets = grid.offsets(axis)
        is_ring = grid.circular[axis]
        own: Any = (slice(None), slice(None), slice(None) if alike else slice(axis, axis + 1))
        distance = wrap(offsets - center[own], size) if is_ring else offsets - center[own]
        taps = (sharpness[own] * distance.square()).softmax(3)
        if is_narrow:
            places = cells[own][..., None]
            if is_ring:
                hits = (offsets - places) % size == 0
            else:
                hits = offsets == places.clamp(1 - size, size - 1)
            taps = torch.lerp((few[own][..., None] * hits).sum(3), taps, wide[own])
        if is_ring:
            profiles += (taps * (taps > cut)).unbind(2)
            scales += [] if alike else [taps.new_ones(1, 1, size)]
        else:
            taps, scale = _within_edges(taps, size, cut)
            profiles += taps.unbind(2)
            scales += scale.unbind(2)
    if all(grid.circular):
        return Motion(profiles, None)
    lead = shift.shape[:2]
    scale = outer(tuple(each.expand(*lead, -1).flatten(0, 1) for each in scales))
    return Motion(profiles, scale.unflatten(0, lead))


def _compensated(mean: Tensor, variance: Tensor) -> tuple[Tensor, Tensor]:
    """The center and the variance of the Gaussian whose samples have this mean and this variance.

    Poisson's summation formula gives what sampling does to the two. From a width of 0.6 on, its
    first term is all that counts, and two rounds leave an error below 1e-4, or 1e-6 from 0.7 on.
    """
    center = mean
    spread = variance
    for _ in range(2):
        ripple = (-2 * math.pi**2 * spread).exp()
        angle = 2 * math.pi * center
        cosine = angle.cos()
        size = 4 * math.pi * spread * ripple / (1 + 2 * ripple * cosine)
        lag = size * angle.sin()
        center = mean + lag
        spread = variance + 2 * math.pi * spread * size * cosine + lag * lag
    return center, spread


def _four_taps(mean: Tensor, variance: Tensor) -> tuple[Tensor, Tensor]:
    """The offsets round the mean and their weights, along the last axis.

    The mass is split between the two nearest cells. What that leaves of the variance spreads from
    either of them, and more so from the nearer.
    """
    below = mean.detach().floor()
    fraction = mean - below
    rest = (variance - fraction * (1 - fraction)).relu()
    upper = rest * _smoothstep(fraction)
    lower = rest - upper
    weights = lower / 2, 1 - fraction - lower + upper / 2, fraction - upper + lower / 2, upper / 2
    return below + torch.arange(-1, 3, device=mean.device), torch.cat(weights, -1)


def _smoothstep(x: Tensor) -> Tensor:
    return x * x * (3 - 2 * x)


def _within_edges(taps: Tensor, size: int, cut: Tensor) -> tuple[Tensor, Tensor]:
    """The taps that matter, and for each sender one over the sum of those that reach a unit."""
    back, still, on = taps.split([size - 1, 1, size - 1], 3)
    # A fast, narrow sublayer leaves next to nothing at the edge that it heads for. With this floor
    # the mass stays there, and the scale stays finite.
    still = still.clamp(min=torch.finfo(taps.dtype).tiny ** (1 / 3.5))
    taps = torch.cat([back, still, on], 3)
    kept = F.pad(back.flip(3).cumsum(3), (1, 0)) + still + F.pad(on.cumsum(3).flip(3), (0, 1))
    return taps * (taps > cut * still), kept.reciprocal()


def lasting(coupling: Tensor, jump: Tensor, dt: Tensor) -> tuple[Tensor, Tensor]:
    """The ``(C, K, K)`` coupling and the ``(C,)`` jump for frames that last ``(..., C)`` steps.

    A sublayer holds on to its mass with some chance, and otherwise draws the next sublayer anew,
    which may be itself. The chances of holding on, and of no jump, are raised to the power ``dt``.
    For a coupling that treats all sublayers alike, that is the exact power of the matrix.
    """
    count = coupling.shape[1]
    same = torch.eye(coupling.shape[1], dtype=dt.dtype, device=dt.device)
    jump = -torch.expm1(dt * torch.log1p(-jump.clamp(max=1 - 1e-6)))
    if count == 1:
        return coupling.expand(*dt.shape, 1, 1), jump
    leaving = (coupling * (1 - same)).sum(1, keepdim=True)
    drawing = (leaving * count / (count - 1)).clamp(1e-12, 1 - 1e-6)
    longer = -torch.expm1(dt[..., None, None] * torch.log1p(-drawing))
    switches = coupling * (1 - same) * (longer / drawing)
    return switches + same * (1 - switches.sum(-2, keepdim=True)).relu(), jump


def destinations(travel: Tensor, axis: int, grid: Grid) -> tuple[Tensor, Tensor, Tensor]:
    """For units that move ``(..., *space)`` cells along an axis: the two places along it between
    which each lands, and the share that goes to the second. An open edge stops them."""
    size = grid.shape[axis]
    whole = travel.detach().floor()
    places = torch.arange(size, device=travel.device).view(-1, *[1] * (grid.ndim - 1 - axis))
    lower = places + whole.nan_to_num().clamp(-1e9, 1e9).long()
    if grid.circular[axis]:
        return lower % size, (lower + 1) % size, travel - whole
    return lower.clamp(0, size - 1), (lower + 1).clamp(0, size - 1), travel - whole


def moved(p: Tensor, travel: Tensor, grid: Grid, transposed: bool) -> Tensor:
    """``(B, C, sublayers, *space)`` mass, after ``(B, C, ndim, *space)`` cells along each axis."""
    axes = reversed(range(grid.ndim)) if transposed else range(grid.ndim)
    for axis in axes:
        lower, upper, share = destinations(travel[:, :, axis, None], axis, grid)
        lower = lower.expand_as(p)
        upper = upper.expand_as(p)
        dim = 3 + axis
        if transposed:
            p = (1 - share) * p.gather(dim, lower) + share * p.gather(dim, upper)
        else:
            landed = torch.zeros_like(p).scatter_add(dim, lower, (1 - share) * p)
            p = landed.scatter_add(dim, upper, share * p)
    return p
