"""Measures of a field's activity."""

from collections.abc import Sequence

import torch
from torch import Tensor

from torchdnf.core import checks
from torchdnf.core.grid import Boundary, circular_axes, wrap


def tracking_error(
    position: Tensor, target: Tensor, shape: Sequence[int], boundary: Boundary = "circular"
) -> Tensor:
    """The distance between ``(..., ndim)`` positions, as a fraction of the field's side.

    A random answer scores 0.38 on a torus. A target counts as *held* below 0.1.

    Examples:
        >>> dnf.metrics.tracking_error(torch.tensor([29.0, 0]), torch.tensor([2.0, 0]), (30, 30))
        tensor(0.1000)
    """
    shape = checks.sizes("shape", shape)
    if position.shape[-1:] != (len(shape),) or target.shape[-1:] != (len(shape),):
        raise ValueError(
            f"a field of size {shape} has positions (..., {len(shape)}), "
            f"got {tuple(position.shape)} and {tuple(target.shape)}"
        )
    offsets = []
    for axis, circular in enumerate(circular_axes(boundary, len(shape))):
        offset = (position[..., axis] - target[..., axis]) / shape[axis]
        offsets.append(wrap(offset, 1.0) if circular else offset)
    return torch.linalg.vector_norm(torch.stack(offsets), dim=0)
