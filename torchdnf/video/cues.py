"""Maps that say which parts of a view look like the target, whatever kind of thing that is.

Each comes twice: as learned from the first frame, which is right but grows old, and as learned
from the latest frames, whose boxes are only roughly right.
"""

import torch
import torch.nn.functional as F
from torch import Tensor

from torchdnf.core import fallback

SIDE = 32
_LEVELS = 16  # of each color
_RENEWAL = 0.1


class Cues:
    """Its methods take an image, the coarse and the fine features, and a box in cells."""

    def __init__(self, image: Tensor, coarse: Tensor, fine: Tensor, box: Tensor) -> None:
        self._models: list[_Regression | _Colors] = [
            _Regression(0.02),
            _Regression(0.005),
            _Colors(),
        ]
        self._learn(image, coarse, fine, box, first=True)

    def __call__(self, image: Tensor, coarse: Tensor, fine: Tensor) -> Tensor:
        """``(8, SIDE, SIDE)``: two maps from each model, and the edges along each axis."""
        small = F.avg_pool2d(image, 2)
        of_coarse, of_fine, of_colors = self._models
        padded = F.pad(small, (1, 1, 1, 1), "replicate")[0]
        down = padded[:, 2:, 1:-1] - padded[:, :-2, 1:-1]
        across = padded[:, 1:-1, 2:] - padded[:, 1:-1, :-2]
        edges = torch.stack([down, across]).abs().sum(1)
        edges = edges / (3 * edges.mean() + 0.03)
        enlarged = F.interpolate(of_coarse(coarse)[None], SIDE, mode="bicubic")[0]
        shrunk = F.avg_pool2d(torch.cat([of_colors(small), edges]), 2)
        return torch.cat([enlarged, of_fine(fine), shrunk])

    def learn(self, image: Tensor, coarse: Tensor, fine: Tensor, box: Tensor) -> None:
        self._learn(image, coarse, fine, box, first=False)

    def _learn(self, image: Tensor, coarse: Tensor, fine: Tensor, box: Tensor, first: bool) -> None:
        # Later boxes say nothing of the band round their edge, which is what is in question.
        inner = 1.0 if first else 0.7
        outer = 1.0 if first else 1.35
        for model, x in zip(self._models, (coarse, fine, F.avg_pool2d(image, 2)), strict=True):
            cells = x.shape[2]
            inside = coverage(box, inner, cells)
            outside = (1 - coverage(box, outer, cells)) * (0.2 + coverage(box, 2.2, cells))
            shares = torch.stack([inside, outside]).flatten(1)
            model.learn(x, shares / shares.sum(1, keepdim=True).clamp(min=1e-6), first)


def coverage(box: Tensor, zoom: float = 1.0, cells: int = SIDE) -> Tensor:
    """The share of each of ``cells`` squared that ``(..., 4)`` boxes, times ``zoom``, cover.

    A box is its center's row and column, its height and its width, on the grid of ``SIDE``.
    """
    middle = (box[..., :2, None] + 0.5) * cells / SIDE
    half = box[..., 2:, None] * zoom / 2
    half = half * cells / SIDE
    starts = torch.arange(cells, device=box.device)
    along = ((middle + half).minimum(starts + 1) - (middle - half).maximum(starts)).relu()
    return along[..., 0, :, None] * along[..., 1, None, :]


class _Regression:
    """Ridge regression from a place's features to +1 on the target and -1 round it."""

    def __init__(self, ridge: float) -> None:
        self._ridge = ridge

    def __call__(self, features: Tensor) -> Tensor:
        return (self._rows(features) @ self._weights).T.unflatten(1, features.shape[1:3])

    def learn(self, features: Tensor, shares: Tensor, first: bool) -> None:
        rows = self._rows(features)
        squares = (rows.T * shares.sum(0)) @ rows
        sums = (shares[0] - shares[1]) @ rows
        if not first:
            squares = self._squares.lerp(squares, _RENEWAL)
            sums = self._sums.lerp(sums, _RENEWAL)
        self._squares: Tensor = squares
        self._sums: Tensor = sums
        penalized = squares + self._ridge * torch.eye(len(sums), device=sums.device)
        new = fallback.cholesky_solve(penalized, sums[:, None])
        self._weights: Tensor = torch.cat([new if first else self._weights[:, :1], new], 1)

    def _rows(self, features: Tensor) -> Tensor:
        return F.pad(features.flatten(0, 2).float(), (0, 1), value=1.0)


class _Colors:
    """From -1 to 1, by how much more common a pixel's color is on the target than round it."""

    def __call__(self, image: Tensor) -> Tensor:
        return self._table[:, self._bins(image)]

    def learn(self, image: Tensor, shares: Tensor, first: bool) -> None:
        counts = shares.new_zeros(2, _LEVELS**3).index_add_(1, self._bins(image).flatten(), shares)
        cube = counts.view(2, *[_LEVELS] * 3)
        for axis in (1, 2, 3):  # so that a slight change of light keeps a color's standing
            ends = cube.movedim(axis, -1)
            padded = F.pad(ends, (1, 1))
            cube = (0.7 * ends + 0.15 * (padded[..., 2:] + padded[..., :-2])).movedim(-1, axis)
        counts = cube.flatten(1)
        self._counts: Tensor = counts if first else self._counts.lerp(counts, _RENEWAL)
        inside, outside = self._counts
        new = (inside - outside) / (inside + outside + 1e-4)
        self._table: Tensor = torch.stack([new if first else self._table[0], new])

    def _bins(self, image: Tensor) -> Tensor:
        red, green, blue = (image[0] * _LEVELS).long().clamp(0, _LEVELS - 1)
        return (red * _LEVELS + green) * _LEVELS + blue
