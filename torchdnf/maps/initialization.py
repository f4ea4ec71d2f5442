"""First prototypes, as ``(units, features)`` tensors."""

from collections.abc import Callable

import numpy as np
import torch
import torch.distributed as dist
from torch import Tensor, nn

from torchdnf.core import checks
from torchdnf.core.lattice import Lattice

# A new map starts from uniform numbers below this, and unfolds from there as it learns.
JITTER = 0.01
_MOST_ROWS = 10_000
# A row is wild if it lies this many times as far from the middle as ordinary rows do.
_WILD = 3


def is_new(prototypes: Tensor, seen: Tensor) -> Tensor:
    """Whether a map has neither learned nor been given prototypes."""
    values = prototypes.flatten(seen.ndim)  # there may be a map for each of several streams
    return (seen == 0) & (values.amin(-1) >= 0) & (values.amax(-1) <= 1.01 * JITTER)


def near(
    x: Tensor, state: dict[str, Tensor], reduce: Callable[[Tensor, str], Tensor], always: bool
) -> Tensor:
    """A new map's prototypes, moved to its first batch if that is far from the unit scale.

    Otherwise the way there would count as the extent of the data, or use up a schedule.
    """
    prototypes = state["prototypes"]
    seen = state["samples_seen"]
    if checks.is_eager_cpu(seen) and seen > 0:
        return prototypes

    def mean(rows: Tensor) -> Tensor:
        return reduce(rows.nansum(0), "sum") / reduce((~rows.isnan()).sum(0), "sum").clamp(min=1)

    x = x[:: 1 + len(x) // (10 * _MOST_ROWS)]
    radii = (x - mean(x)).nan_to_num().norm(dim=1, keepdim=True)
    middle = mean(x.masked_fill(radii > _WILD * mean(radii), torch.nan))
    return moved_to(middle, prototypes, seen, always)


def moved_to(middle: Tensor, prototypes: Tensor, seen: Tensor, always: bool) -> Tensor:
    """``near``, given the middle of the data. All three may have a first axis for streams."""
    if checks.is_eager_cpu(seen) and seen.all():
        return prototypes
    middle = middle[..., None, :]
    size = middle.abs().amax(-1, keepdim=True)
    far = (size > 10) | (size < JITTER) | always
    jitter = prototypes * size / 1000  # still a hundred times the rounding of float32
    moves = is_new(prototypes, seen)[..., None, None] & far & (size > 0)
    return torch.where(moves, middle + jitter, prototypes)


def share(som: nn.Module) -> None:
    """Give every process the start of the first."""
    for buffer in som.buffers(recurse=False):
        dist.broadcast(buffer, 0)


def subset(x: Tensor | np.ndarray, generator: torch.Generator | None) -> Tensor | np.ndarray:
    if len(x) <= _MOST_ROWS:
        return x
    rows = _draw(len(x), _MOST_ROWS, generator).sort().values
    return x[rows.to(x.device)] if isinstance(x, Tensor) else x[rows.numpy()]


def _sample(x: Tensor, lattice: Lattice, generator: torch.Generator | None) -> Tensor:
    return _completed(x)[_draw(len(x), lattice.units, generator).to(x.device)]


def _pca(x: Tensor, lattice: Lattice, generator: torch.Generator | None) -> Tensor:
    """One standard deviation either way, with the longest side along the widest direction."""
    data = _without_outliers(_completed(x).cpu().double())
    mean = data.mean(0)
    _, values, directions = torch.linalg.svd(data - mean, full_matrices=False)
    directions = directions * directions.gather(1, directions.abs().argmax(1, True)).sign()
    at = lattice.positions(torch.arange(lattice.units, device="cpu"), torch.float64)
    coordinates = []
    for axis in sorted(range(at.shape[1]), key=lambda axis: -lattice.shape[axis]):
        along = at[:, axis]
        period = lattice.periods[axis]
        if period:  # a circular axis is laid round a circle
            angle = along * (2 * torch.pi / period)
            coordinates += [angle.cos(), angle.sin()]
        else:
            coordinates.append((2 * along - along.max()) / along.max().clamp(min=1))
    used = min(len(coordinates), len(values))
    spans = directions[:used] * values[:used, None] / len(data) ** 0.5
    # Where the data have fewer directions than the map, this keeps units from being twins.
    jitter = (_sample(data, lattice, generator) - mean) / 1000
    return (mean + torch.stack(coordinates[:used], 1) @ spans + jitter).to(x)


def _without_outliers(x: Tensor) -> Tensor:
    """One wild row would decide the widest direction, and lay the map out where no data are."""
    radii = (x - x.median(0).values).norm(dim=1)
    usual = radii[radii > 0].quantile(0.9, interpolation="lower") if radii.any() else 0
    return x[radii <= _WILD * usual]


def _completed(x: Tensor) -> Tensor:
    if checks.is_eager_cpu(x) and checks.is_finite([x]):
        return x
    return torch.where(x.isnan(), x.nanmean(0).nan_to_num(), x)


def _draw(rows: int, count: int, generator: torch.Generator | None) -> Tensor:
    device = "cpu" if generator is None else generator.device
    if count <= rows <= _MOST_ROWS:
        return torch.randperm(rows, generator=generator, device=device)[:count].cpu()
    return torch.randint(rows, (count,), generator=generator, device=device).cpu()


METHODS = {"pca": _pca, "sample": _sample}
