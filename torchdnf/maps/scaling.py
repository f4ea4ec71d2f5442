"""How a map that standardizes its features measures them."""

from collections.abc import Iterable

import torch
from torch import Tensor

_QUARTILES = 1.349  # how many deviations lie between those of a normal distribution


def measured(kind: str, chunks: Iterable[Tensor], some: Tensor) -> dict[str, Tensor]:
    """The map's buffers. Means come from all ``chunks``, and quantiles from ``some`` rows."""
    if kind == "log":
        knee = _quantile(some.abs().masked_fill(some == 0, torch.nan), 0.1)
        return _moments(bent(chunk, knee) for chunk in chunks) | {"knee": knee}
    moments = _moments(chunks)
    if kind == "standard":
        return moments
    spread = (_quantile(some, 0.75) - _quantile(some, 0.25)) / _QUARTILES
    return {"center": _quantile(some, 0.5), "scale": spread.where(spread > 0, moments["scale"])}


def bent(x: Tensor, knee: Tensor | None) -> Tensor:
    """Linear below the knee and logarithmic above, for either sign. A knee of 0 changes nothing."""
    return x if knee is None else (x / knee.masked_fill(knee == 0, 1)).asinh().where(knee > 0, x)


def straightened(x: Tensor, knee: Tensor | None) -> Tensor:
    return x if knee is None else ((x * (knee > 0)).sinh() * knee).where(knee > 0, x)


def _quantile(rows: Tensor, share: float) -> Tensor:
    parts = rows.cpu().double().split(1000, 1)  # torch takes only so many numbers at once
    return torch.cat([part.nanquantile(share, 0) for part in parts]).nan_to_num().to(rows)


def _moments(chunks: Iterable[Tensor]) -> dict[str, Tensor]:
    """Each feature's mean and deviation. A constant feature gets a scale of 1."""
    origin = None
    sums = torch.zeros((), dtype=torch.float64)
    for chunk in chunks:
        origin = chunk.nanmean(0).nan_to_num().cpu().double() if origin is None else origin
        offsets = chunk.cpu().double() - origin
        sums = sums + torch.stack(
            [(~offsets.isnan()).sum(0), offsets.nansum(0), offsets.square().nansum(0)]
        )
    mean, square = sums[1:] / sums[0].clamp(min=1)
    scale = (square - mean**2).clamp(min=0).sqrt()
    constant = scale <= 4 * torch.finfo(chunk.dtype).eps * (mean + origin).abs()
    return {"center": (mean + origin).to(chunk), "scale": scale.masked_fill(constant, 1).to(chunk)}
