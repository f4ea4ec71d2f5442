"""A map as the filters of a convolution."""

import math
from collections.abc import Sequence

import torch
import torch.nn.functional as F
from torch import Tensor

from torchdnf.core import checks
from torchdnf.core.backends import full_precision
from torchdnf.core.modules import internal, one_node
from torchdnf.maps.base import Map
from torchdnf.maps.layers.learner import MapLayer, some

Pair = int | Sequence[int]

_PADDINGS = ("zeros", "circular", "reflect", "replicate")
_FAINT = 0.1  # the squared length up to which a patch is not blown up to full contrast


class MapConv2d(MapLayer):
    """A convolution that learns without labels: each unit of a map is one filter.

    A patch ``p`` has its mean removed, and is divided by ``sqrt(|p|² + 0.1)``. A unit's output is
    ``max(0, mean distance - its distance)`` (Coates et al. 2011). In ``train()`` the map learns
    from patches of each batch, drawn by their contrast, and a new map starts from the first batch.

    Args:
        som: any map, with ``channels * height * width`` features. The distances come from one
            ``conv2d``, unless it has the Manhattan distance, a period, missing values or
            ``standardize``: then all patches are copied out, which takes more memory.
        kernel_size, stride, padding, padding_mode: as for ``nn.Conv2d``, in numbers.
        normalize: remove each patch's mean and contrast. By default so, unless features are angles.
        samples: how many of a batch's patches the map learns from, per process. By default one
            for each unit, and at least 128.

    Shape:
        - Input: ``(B, channels, H, W)``.
        - Output: ``(B, units, H', W')``, with the units in row-major order.

    Examples:
        >>> layer = dnf.MapConv2d(dnf.FieldMap((8, 8), 3 * 7 * 7), 7, stride=2, padding=3)
        >>> layer(torch.rand(4, 3, 32, 32)).shape
        torch.Size([4, 64, 16, 16])
    """

    def __init__(
        self,
        som: Map,
        kernel_size: Pair,
        stride: Pair = 1,
        padding: Pair = 0,
        padding_mode: str = "zeros",
        *,
        normalize: bool | None = None,
        samples: int | None = None,
    ) -> None:
        super().__init__(som, samples)
        self.kernel_size = _pair("kernel_size", kernel_size)
        self.stride = _pair("stride", stride)
        self.padding = _pair("padding", padding, 0)
        self.padding_mode = checks.one_of("padding_mode", padding_mode, _PADDINGS)
        self.normalize = not som.period if normalize is None else bool(normalize)
        self.in_channels, rest = divmod(som.in_features, math.prod(self.kernel_size))
        if rest:
            raise ValueError(
                f"the map needs channels * {self.kernel_size[0]} * {self.kernel_size[1]} features, "
                f"got in_features={som.in_features}"
            )
        if self.normalize and (som.period or som.in_features == 1):
            raise ValueError("angles and single values have no contrast: pass normalize=False")

    @one_node
    def forward(self, x: Tensor, *, generator: torch.Generator | None = None) -> Tensor:
        self._check(x)
        prototypes = self._prototypes(x, generator)
        alive = self.som.alive.view(-1, 1, 1)
        with full_precision(x.device):
            distances = self._distances(self._padded(x), prototypes).masked_fill(~alive, 0)
        mean = distances.sum(1, keepdim=True) / alive.sum()
        output = (mean - distances).relu() * alive
        return output.to(x.dtype) if x.is_floating_point() else output

    @property
    @internal
    def patch_shape(self) -> tuple[int, ...]:
        return self.in_channels, *self.kernel_size

    def extra_repr(self) -> str:
        names = ("kernel_size", "stride", "padding", "padding_mode")
        return ", ".join(f"{name}={getattr(self, name)}" for name in names)

    def _check(self, x: Tensor) -> None:
        least = [max(1, k - 2 * p) for k, p in zip(self.kernel_size, self.padding, strict=True)]
        fits = x.ndim == 4 and x.shape[2] >= least[0] and x.shape[3] >= least[1]
        if not fits or x.shape[1] != self.in_channels:
            raise ValueError(
                f"MapConv2d expects (batch, {self.in_channels}, height, width), of at least "
                f"{least[0]} x {least[1]}, got {tuple(x.shape)}"
            )

    def _distances(self, x: Tensor, prototypes: Tensor) -> Tensor:
        som = self.som
        if som.distance == "manhattan" or som.period or som.missing or som.scale is not None:
            windows = self._windows(x)
            table = som.distances_to(prototypes, self._rows(windows.flatten(0, 2)))
            return table.unflatten(0, windows.shape[:3]).movedim(3, 1)
        filters = prototypes
        mean, spread = self._moments(x)
        if self.normalize:  # a filter with no mean does not see the patch's
            filters = filters - filters.mean(1, keepdim=True)
        dots = F.conv2d(x, filters.view(-1, *self.patch_shape), stride=self.stride)
        if self.normalize:
            dots = dots * (spread + _FAINT).rsqrt()
            squares = spread / (spread + _FAINT)
        else:
            squares = spread + som.in_features * mean.square()
        own = prototypes.square().sum(1).view(-1, 1, 1)
        limits = torch.finfo(x.dtype)
        if som.distance == "cosine":
            flat = limits.eps if self.normalize else limits.tiny
            return 1 - dots * squares.clamp(min=flat).rsqrt() * own.clamp(min=limits.tiny).rsqrt()
        return (squares - 2 * dots + own).clamp(min=limits.tiny).sqrt()

    def _moments(self, x: Tensor) -> tuple[Tensor, Tensor]:
        """Each patch's mean, and its squared length without it, with nothing that cancels."""
        gray = x.mean(1, keepdim=True)
        windows = self._windows(gray)
        mean = windows.mean((3, 4, 5), keepdim=True)
        spread = self.in_channels * (windows - mean).square().sum((3, 4, 5))
        if self.in_channels > 1:
            spread = spread + self._windows((x - gray).square().sum(1, keepdim=True)).sum((3, 4, 5))
        return mean[:, None, :, :, 0, 0, 0], spread[:, None]

    def _draw(self, x: Tensor, count: int, seed: int) -> Tensor:
        x = self._padded(x)
        spread = self._moments(x.nan_to_num())[1][:, 0]
        weights = spread.sqrt() if self.normalize else torch.ones_like(spread)
        at = some(count, weights.flatten(), seed)
        _, rows, columns = spread.shape
        patches = self._windows(x)[at // (rows * columns), at // columns % rows, at % columns]
        return self._rows(patches)

    def _padded(self, x: Tensor) -> Tensor:
        rows, columns = self.padding
        mode = "constant" if self.padding_mode == "zeros" else self.padding_mode
        return F.pad(self._precise(x), (columns, columns, rows, rows), mode)

    def _windows(self, x: Tensor) -> Tensor:
        """``(B, H', W', channels, height, width)``, as a view."""
        for axis, (size, step) in enumerate(zip(self.kernel_size, self.stride, strict=True)):
            x = x.unfold(2 + axis, size, step)
        return x.movedim(1, 3)

    def _rows(self, patches: Tensor) -> Tensor:
        rows = patches.flatten(1)
        if not self.normalize:
            return rows
        absent = rows.isnan()
        rows = (rows - rows.nanmean(1, keepdim=True)).masked_fill(absent, 0)
        rows = rows * (rows.square().sum(1, keepdim=True) + _FAINT).rsqrt()
        return rows.masked_fill(absent, torch.nan)


def _pair(name: str, value: Pair, minimum: int = 1) -> tuple[int, int]:
    pair = tuple(value) if isinstance(value, Sequence) else (value, value)
    if len(pair) != 2:
        raise ValueError(f"{name} must be a number or a pair of numbers, got {value!r}")
    return checks.whole(name, pair[0], minimum), checks.whole(name, pair[1], minimum)
