"""Counting and measuring bumps."""

import itertools
import math
from typing import NamedTuple

import numpy as np
import torch
from torch import Tensor

from torchdnf.core import checks
from torchdnf.core.dtypes import promoted
from torchdnf.core.grid import Boundary, circular_axes


class Bumps(NamedTuple):
    """Each field's bumps, highest first. Fields with fewer than the most are padded with NaN.

    Attributes:
        count: ``(...)``.
        position: ``(..., most, ndim)``, the center of mass in cells.
        height: ``(..., most)``, the highest value.
        width: ``(..., most, ndim)``, the cells that it covers along each axis.
    """

    count: Tensor  # type: ignore[assignment]
    position: Tensor
    height: Tensor
    width: Tensor


def find_bumps(
    field: Tensor, threshold: float = 0.5, ndim: int | None = None, boundary: Boundary = "circular"
) -> Bumps:
    """The connected regions above ``threshold``. Corners connect, and so do circular seams.

    Args:
        field: ``(..., *space)``, potentials or rates.
        ndim: the number of spatial axes. By default ``field`` is ``(B, C, *space)``.

    Examples:
        >>> bumps = dnf.metrics.find_bumps(torch.tensor([[[1.0, 0, 0, 0.8, 0, 1]]]))
        >>> bumps.count.item(), bumps.position.flatten().tolist(), bumps.width.flatten().tolist()
        (2, [5.5, 3.0], [2.0, 1.0])
    """
    ndim = checks.spatial_axes("find_bumps", field, ndim)
    lead = field.shape[:-ndim]
    space = field.shape[-ndim:]
    circular = circular_axes(boundary, ndim)
    values = field.detach().cpu().double().reshape(-1, *space).numpy()
    if np.isnan(values).any():
        raise ValueError("find_bumps got a field that contains NaN")
    above = values > threshold
    total, label = _regions(above, circular)
    owner, *cells = np.nonzero(above)
    mass = values[above] - min(threshold, 0)
    # A row for each bump, with its height, its position and its widths.
    table = np.full((total, 1 + 2 * ndim), -np.inf)
    np.maximum.at(table[:, 0], label, values[above])
    for axis, (cell, size) in enumerate(zip(cells, space, strict=True)):
        covered = np.zeros((total, size), bool)
        covered[label, cell] = True
        # Counting from a free cell takes a bump off the seam.
        origin = covered.argmin(1) if circular[axis] else np.zeros(total, int)
        moment = np.bincount(label, mass * ((cell - origin[label]) % size), total)
        table[:, 1 + axis] = (origin + moment / np.bincount(label, mass, total)) % size
        table[:, 1 + ndim + axis] = covered.sum(1)

    fields = np.zeros(total, int)
    fields[label] = owner
    order = np.lexsort((-table[:, 0], fields))
    count = np.bincount(fields, minlength=len(values))
    most = max(1, count.max(initial=0))
    padded = np.full((len(values), most, table.shape[1]), math.nan)
    padded[np.arange(most) < count[:, None]] = table[order]
    out = torch.from_numpy(padded).view(*lead, most, table.shape[1])
    out = out.to(field.device, promoted(field.dtype))
    counts = torch.from_numpy(count).view(lead).to(field.device)
    return Bumps(counts, out[..., 1 : 1 + ndim], out[..., 0], out[..., 1 + ndim :])


def _regions(above: np.ndarray, circular: tuple[bool, ...]) -> tuple[int, np.ndarray]:
    """The number of regions, and the region of each true cell."""
    from scipy.sparse import coo_array
    from scipy.sparse.csgraph import connected_components

    cells = int(above.sum())
    space = tuple(range(1, above.ndim))
    index = np.full(above.shape, -1)
    index[above] = np.arange(cells)
    gaps = [(0, 0 if ring else 1) for ring in circular]  # so that an edge joins nothing
    index = np.pad(index, [(0, 0), *gaps], constant_values=-1)
    pairs = []
    for shift in itertools.product((-1, 0, 1), repeat=len(space)):
        other = np.roll(index, shift, space)
        pairs.append(np.stack([index, other])[:, (index >= 0) & (other >= 0)])
    a, b = np.concatenate(pairs, 1)
    return connected_components(coo_array((np.ones(len(a)), (a, b)), (cells, cells)), False)
