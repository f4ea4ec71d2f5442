"""A map as the codebook of a network."""

import math

import torch
from torch import Tensor

from torchdnf.core import checks
from torchdnf.core.modules import one_node
from torchdnf.maps.base import Map
from torchdnf.maps.layers.learner import MapLayer, some

_CHUNK = 2**24  # distances at a time


class MapQuantizer(MapLayer):
    """Replace each vector by its nearest prototype, and pass gradients straight through.

    In ``train()`` the map learns from each batch, and a new map starts from the first. Units learn
    with their neighbors, so codes stay in use, and codes that are near on the map are alike.

    Args:
        som: any map, with a feature for each channel.
        commitment: the weight of the loss that draws the vectors toward their prototypes.
        samples: how many of a batch's vectors the map learns from, per process. By default one
            for each unit, and at least 128.

    Shape:
        - Input: ``(B, features, *anything)``.
        - Output: the prototypes, like the input; their row-major unit numbers,
          ``(B, *anything)``; and ``commitment`` times their mean squared error, to add to a loss.

    Examples:
        >>> codebook = dnf.MapQuantizer(dnf.DSOM((16, 16), in_features=8))
        >>> quantized, units, loss = codebook(torch.randn(4, 8, 7, 7))
        >>> quantized.shape, units.shape
        (torch.Size([4, 8, 7, 7]), torch.Size([4, 7, 7]))
    """

    def __init__(self, som: Map, commitment: float = 0.25, *, samples: int | None = None) -> None:
        super().__init__(som, samples)
        self.commitment = checks.positive("commitment", commitment, or_zero=True)

    @one_node
    def forward(
        self, z: Tensor, *, generator: torch.Generator | None = None
    ) -> tuple[Tensor, Tensor, Tensor]:
        som = self.som
        if z.ndim < 2 or z.shape[1] != som.in_features:
            last = z.ndim > 2 and z.shape[-1] == som.in_features
            raise ValueError(
                f"MapQuantizer expects (batch, {som.in_features}, ...), got {tuple(z.shape)}"
                + ("; use z.movedim(-1, 1)" if last else "")
            )
        prototypes = self._prototypes(z, generator)
        rows = self._rows(z)
        known = rows.detach()
        parts = known.split(max(1, _CHUNK // len(prototypes))) if checks.is_eager(z) else [known]
        units = torch.cat([som.distances_to(prototypes, part).argmin(1) for part in parts])
        codes = som.in_data_units(prototypes)[units]
        if som.missing:
            rows = torch.where(rows.isnan(), codes, rows)
        error = som.sample_space.canonical(rows - codes).square().sum() / max(1, rows.numel())
        quantized = (codes + (rows - rows.detach())).view(z.movedim(1, -1).shape).movedim(-1, 1)
        dtype = z.dtype if z.is_floating_point() else rows.dtype
        return quantized.to(dtype), units.view(z[:, 0].shape), self.commitment * error

    def extra_repr(self) -> str:
        return f"commitment={self.commitment}"

    def _rows(self, z: Tensor) -> Tensor:
        return self._precise(z).movedim(1, -1).reshape(math.prod(z[:, 0].shape), z.shape[1])

    def _draw(self, x: Tensor, count: int, seed: int) -> Tensor:
        rows = self._rows(x)
        return rows[some(count, rows.new_ones(len(rows)), seed)]
