"""The loss for a model that says where something is."""

import math
import warnings
from collections.abc import Sequence

import torch
from torch import Tensor

from torchdnf.core import checks, guards
from torchdnf.core.dtypes import promoted
from torchdnf.core.grid import Boundary, circular_axes, with_axes, wrap
from torchdnf.core.parameters import MIN_LOG_WIDTH

_LOWEST = -1e30  # in place of minus infinity, which a weight of 0 would turn into NaN


def position_loss(
    log_p: Tensor, positions: Tensor, sigma: float = 1.0, boundary: Boundary = "circular"
) -> Tensor:
    """The cross-entropy between a belief and a narrow blob at the true position.

    Unlike the distance of the decoded position, it has a gradient wherever the bump is, and when
    there is none. The result is the mean over the positions that are known, or 0 if none is.

    Args:
        log_p: log probabilities, ``(..., *space)``, as ``FieldTracker`` and ``FieldFilter`` give.
        positions: ``(..., ndim)``, in cells. One with a NaN has no label, and does not count.
        sigma: the width of the blob, in cells. With 0 it is the nearest cell alone.
        boundary: the field's. On a circular axis the blob continues across the seam, and on any
            other a position outside the field is refused.

    Examples:
        >>> log_p = torch.zeros(20, 4, 1, 10 * 10).log_softmax(-1).view(20, 4, 1, 10, 10)
        >>> dnf.position_loss(log_p, 9 * torch.rand(20, 4, 1, 2)).exp().round()  # as for 100 places
        tensor(100.)
    """
    ndim = _axes_of(log_p, positions)
    width = max(checks.positive("sigma", sigma, or_zero=True), math.exp(MIN_LOG_WIDTH))
    rings = circular_axes(boundary, ndim)
    log_p = log_p.to(promoted(log_p.dtype))
    known = ~positions.isnan().any(-1)
    places = positions.to(log_p.dtype).masked_fill(~known[..., None], 0)
    rest = torch.where(with_axes(known, ndim), log_p, 0).clamp(min=_LOWEST)
    with guards.together():
        require_inside(places.detach(), log_p.shape[-ndim:], rings)
        _warn_of_other_scales(rest.detach())
    # The blob is a product of one bell curve per axis, so the axes are summed out one by one.
    for axis in reversed(range(ndim)):
        size = rest.shape[-1]
        offsets = torch.arange(size, device=log_p.device) - places[..., axis, None]
        offsets = wrap(offsets, size) if rings[axis] else offsets
        weights = (-0.5 * (offsets / width) ** 2).softmax(-1)
        rest = (rest * weights.unflatten(-1, (*[1] * axis, size))).sum(-1)
    return -rest.sum() / known.sum().clamp(min=1)


def _axes_of(log_p: Tensor, positions: Tensor) -> int:
    ndim = positions.shape[-1] if positions.ndim else 0
    if 1 <= ndim <= min(3, log_p.ndim) and positions.shape[:-1] == log_p.shape[:-ndim]:
        return ndim
    lacks_channel = (*positions.shape[:-1], 1) == log_p.shape[:-ndim]
    raise ValueError(
        f"position_loss expects log_p of (..., *space) and positions of (..., axes of space), with "
        f"the same first axes, got {tuple(log_p.shape)} and {tuple(positions.shape)}"
        + ("; for one channel use positions[..., None, :]" if lacks_channel else "")
    )


def require_inside(places: Tensor, sizes: Sequence[int], rings: Sequence[bool]) -> None:
    """A place on a circular axis has only to be finite."""

    def is_outside(axis: int) -> Tensor:
        place = places[..., axis]
        return place.isinf() if rings[axis] else (place < -1) | (place > sizes[axis])

    def refuse() -> None:
        for axis, size in enumerate(sizes):
            if is_outside(axis).any():
                low, high = places[..., axis].aminmax()
                raise ValueError(
                    f"positions are in cells, from 0 to {size - 1} on axis {axis}, but these run "
                    f"from {low:.4g} to {high:.4g}: scale them, as the data's cell_size and origin "
                    f"do, or use a larger field"
                )

    def probe() -> Tensor:
        return guards.flagged(torch.stack([is_outside(axis) for axis in range(len(sizes))]))

    guards.check(refuse, places, probe=probe)


def _warn_of_other_scales(log_p: Tensor) -> None:
    def is_positive() -> Tensor:
        return log_p.amax() > 1e-4

    def warn() -> None:
        if is_positive():
            warnings.warn(
                "position_loss expects log probabilities, but these have values above 0: take the "
                "logarithm of probabilities, or the log_softmax over space of logits",
                RuntimeWarning,
                stacklevel=5,
            )

    if log_p.numel():
        guards.check(warn, log_p, probe=lambda: guards.flagged(is_positive()))
