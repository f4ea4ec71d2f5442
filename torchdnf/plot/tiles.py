"""Many small pictures as one image, which costs the same to draw however many there are."""

import math
from collections.abc import Sequence

import numpy as np
import torch
import torch.nn.functional as F
from matplotlib import colormaps
from matplotlib.axes import Axes
from matplotlib.colors import Normalize
from torch import Tensor

from torchdnf.plot.canvas import array, color_bar, literal

_MOST_PIXELS = 1024  # along a side
_GAPS = "0.55"


def wrapped(images: Tensor) -> Tensor:
    """``(count, ...)`` as ``(rows, columns, ...)``, about square, with NaN after the last."""
    count = len(images)
    columns = count if count <= 3 else math.ceil(math.sqrt(count))
    blank = images.new_full((-count % columns, *images.shape[1:]), math.nan)
    return torch.cat([images, blank]).unflatten(0, (-1, columns))


def draw(
    ax: Axes,
    grid: Tensor,
    norm: Normalize,
    *,
    colors: str | None = None,
    labels: Sequence[str] = (),
    bar: bool = True,
) -> None:
    """Draw ``(rows, columns, height, width)``, or with a last axis of 3 in color.

    Tile ``(row, column)`` has its middle at ``y = row`` and ``x = column``.
    """
    rows, columns = grid.shape[:2]
    grid = grid.detach().cpu().double()
    grid = _shrunk(grid if grid.ndim == 5 else grid[..., None])
    height, width = grid.shape[2:4]
    # Small tiles are magnified, so that the gap between two stays thin.
    zoom = max(
        1, min(24 // max(height, width), _MOST_PIXELS // max(rows * height, columns * width))
    )
    grid = grid.repeat_interleave(zoom, 2).repeat_interleave(zoom, 3)
    gap = 0 if rows * columns == 1 else max(1, max(grid.shape[2:4]) // 40)
    grid = F.pad(grid, (0, 0, gap, gap, gap, gap), value=math.nan)
    sheet = array(grid.transpose(1, 2).flatten(0, 1).flatten(1, 2))
    shape = grid.shape[2] / grid.shape[3]
    style = {
        "extent": (-0.5, columns - 0.5, rows - 0.5, -0.5),
        "aspect": shape if 0.2 < shape * rows / columns < 5 or rows * columns > 1 else "auto",
    }
    if sheet.shape[2] == 3:
        shades = np.ma.filled(norm(np.ma.masked_invalid(sheet).ravel()), 1.0).reshape(sheet.shape)
        ax.imshow(shades.clip(0, 1), **style)  # type: ignore[arg-type]
    else:
        palette = colormaps[colors or ("RdBu_r" if (norm.vmin or 0) < 0 else "magma")]
        image = ax.imshow(sheet[..., 0], palette.with_extremes(bad=_GAPS), norm, **style)  # type: ignore[arg-type]
        if bar:
            color_bar(ax, image)
    ax.set(xticks=[], yticks=[])
    for index, label in enumerate(labels):
        box = {"facecolor": "white", "alpha": 0.8, "linewidth": 0, "pad": 1}
        at = (index % columns - 0.42, index // columns - 0.42)
        ax.text(*at, literal(label)[:18], size=8, va="top", bbox=box)


def strongest(planes: Tensor) -> Tensor:
    """``(count, ..., height, width)`` as colors, if it has 3 planes, or as the strongest plane."""
    if planes.shape[1:-2] == (3,):
        return planes.movedim(1, -1)
    planes = planes.reshape(len(planes), -1, *planes.shape[-2:])
    return planes[torch.arange(len(planes)), planes.square().sum((2, 3)).argmax(1)]


def thumbnails(images: Tensor, side: int) -> Tensor:
    """``(count, channels, height, width)`` as floats, shrunk to at most this many pixels a side."""
    zoom = side / max(images.shape[2:])
    if zoom >= 1:
        return images.float()
    size = [max(1, round(zoom * length)) for length in images.shape[2:]]
    return F.interpolate(images.float(), size, mode="bilinear", antialias=True)


def _shrunk(grid: Tensor) -> Tensor:
    rows, columns, height, width, _ = grid.shape
    size = [
        min(n, max(1, _MOST_PIXELS // count)) for n, count in ((height, rows), (width, columns))
    ]
    if size == [height, width]:
        return grid
    small = F.adaptive_avg_pool2d(grid.flatten(0, 1).movedim(3, 1), (size[0], size[1]))
    return small.movedim(1, 3).unflatten(0, (rows, columns))
