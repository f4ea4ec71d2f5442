"""The quality measure of Alecu, Frezza-Buet & Alexandre (2011)."""

import math

import torch
from torch import Tensor

from torchdnf import stimuli
from torchdnf.core import checks
from torchdnf.core.dtypes import promoted
from torchdnf.core.grid import Boundary, circular_axes
from torchdnf.core.kernels import Gaussian
from torchdnf.core.lattice import Lattice

_BEAM = 256
_MOST_UNITS = 4096


def response_quality(
    x: Tensor,
    u: Tensor,
    sigma: float = 3.0,
    *,
    spacing: tuple[float, float] | None = None,
    normalize: bool = True,
    ndim: int | None = None,
    boundary: Boundary = "circular",
) -> Tensor:
    """Delta: how far a response ``u`` is from the well-formed one that best fits the input ``x``.

    ``sqrt((d(x, u) - d(x, B))² + d(u, B)²)``, where ``d`` is the Euclidean distance and ``B`` holds
    the well-formed responses: Gaussians of unit height, centered on units. 0 is ideal.

    Args:
        x, u: ``(..., *space)``.
        sigma: the width of a well-formed bump, in cells.
        spacing: ``(least, most)`` admits sums of several bumps, no two closer than ``least``, and
            each with a neighbor within ``most``. The nearest is found by a beam search, which may
            miss it in a large field. By default there is one bump.
        normalize: divide by the size of one bump, so that a silent field scores about 1.
        ndim: the number of spatial axes. By default the tensors are ``(B, C, *space)``.

    Examples:
        >>> x = dnf.stimuli.blob([[[7.0]]], (30,), sigma=3.0)
        >>> dnf.metrics.response_quality(x, 0 * x).round(decimals=2)
        tensor([[1.4100]])
    """
    ndim = checks.spatial_axes("response_quality", u, ndim)
    if x.shape != u.shape:
        raise ValueError(f"x and u must have one shape, got {tuple(x.shape)} and {tuple(u.shape)}")
    lead = u.shape[:-ndim]
    space = u.shape[-ndim:]
    sigma = checks.positive("sigma", sigma)
    # The distances are square roots of differences, which would cost float32 half its digits.
    both = torch.stack([x, u]).detach().cpu().double().reshape(-1, 1, *space)
    with torch.no_grad():
        match = Gaussian(1.0, sigma, dtype=both.dtype)(both, boundary).flatten(1)
        squares = Gaussian(1.0, sigma / math.sqrt(2), dtype=both.dtype)
        sizes = squares(both.new_ones(1, 1, *space), boundary).flatten()
    costs = sizes - 2 * match  # what each bump adds to the squared distance
    lattice = Lattice(tuple(space), circular_axes(boundary, ndim), False)
    best = costs.amin(1) if spacing is None else _several(costs, lattice, sigma, spacing, boundary)
    flat = both.flatten(1)
    from_x, from_u = (flat.square().sum(1) + best).clamp(min=0).sqrt().chunk(2)
    delta = torch.hypot(torch.sub(*flat.chunk(2)).norm(dim=1) - from_x, from_u)
    delta = delta / sizes.min().sqrt() if normalize else delta
    return delta.view(lead).to(u.device, promoted(u.dtype))


def _several(
    costs: Tensor, lattice: Lattice, sigma: float, spacing: tuple[float, float], boundary: Boundary
) -> Tensor:
    least, most = spacing
    if not 0 < least <= most or lattice.units > _MOST_UNITS:
        raise ValueError(
            f"spacing needs 0 < least <= most, and a field of at most {_MOST_UNITS} units, "
            f"got {spacing} and {lattice.shape}"
        )
    units = torch.arange(lattice.units)
    gaps = lattice.squared_distances(units, [1.0] * len(lattice.shape), costs).sqrt()
    bumps = stimuli.blob(lattice.indices(units).double(), lattice.shape, sigma, boundary=boundary)
    pair_costs = (2 * bumps.flatten(1) @ bumps.flatten(1).T).masked_fill(gaps < least, math.inf)
    return costs.new_tensor([_search(row, pair_costs, gaps <= most) for row in costs])


def _search(costs: Tensor, pair_costs: Tensor, near: Tensor) -> float:
    """Grow sets of centers one at a time, keeping the cheapest of each size."""
    totals, first = costs.topk(min(_BEAM, len(costs)), largest=False)
    sets = first[:, None]
    best = float(totals[0])
    while len(sets):
        grown = totals[:, None] + costs + pair_costs[sets].sum(1)
        lonely = near[sets[:, :, None], sets[:, None]].sum(2) == 1
        allowed = near[sets].any(1) & (near[sets] | ~lonely[..., None]).all(1)
        best = min(best, float(grown.masked_fill(~allowed, math.inf).min()))
        # Half of the beam goes to admissible sets, which the cheapest ones might all fail to be.
        picks = torch.cat([_cheapest(grown), _cheapest(grown.masked_fill(~allowed, math.inf))])
        sets = torch.cat([sets[picks // len(costs)], picks[:, None] % len(costs)], 1)
        sets, where = sets.sort(1).values.unique(dim=0, return_inverse=True)
        totals = grown.new_zeros(len(sets)).index_put_((where,), grown.flatten()[picks])
    return best


def _cheapest(table: Tensor) -> Tensor:
    values, where = table.flatten().topk(min(2 * _BEAM, table.numel()), largest=False)
    return where[values.isfinite()]
