"""Pictures of maps. Rows run down the picture and columns across."""

import math
from collections.abc import Sequence
from typing import Any

import numpy as np
import torch
from matplotlib import colormaps
from matplotlib.axes import Axes
from matplotlib.collections import LineCollection, PolyCollection
from matplotlib.patches import Patch
from torch import Tensor

from torchdnf import metrics
from torchdnf.maps.base import Map, Samples
from torchdnf.plot.canvas import array, axes, color_bar, literal

_SQUARE = np.array([(-1, -1), (1, -1), (1, 1), (-1, 1)]) / 2
_HEXAGON = np.array([(np.sin(a), np.cos(a)) for a in np.arange(6) * np.pi / 3]) / np.sqrt(3)


def receptive_fields(
    som: Map, image_shape: Sequence[int] | None = None, *, ax: Axes | None = None
) -> Axes:
    """Every prototype as a small image, at its place on the map.

    Args:
        image_shape: ``(height, width)`` or ``(1 or 3, height, width)``. By default a square, gray
            or in color, if the features make one, and else a column of values.
    """
    from torchvision.utils import make_grid

    shape = _image_shape(som.in_features) if image_shape is None else tuple(image_shape)
    shape = (1, *shape) if len(shape) == 2 else shape
    if len(shape) != 3 or shape[0] not in (1, 3) or math.prod(shape) != som.in_features:
        raise ValueError(
            f"image_shape must be (height, width) or (1 or 3, height, width) with "
            f"{som.in_features} values, got {image_shape}"
        )
    tiles = som.flat_prototypes.detach().cpu()
    tiles = (tiles - tiles.min()) / (tiles.max() - tiles.min()).clamp(min=1e-30)
    tiles = tiles.masked_fill(~som.alive.cpu().view(-1, 1), 0.25)
    sheet = make_grid(tiles.view(-1, *shape), som.shape[-1], padding=1, pad_value=0.25)
    ax = axes(ax)
    ax.imshow(sheet.permute(1, 2, 0).numpy(), aspect="equal" if shape[2] > 1 else "auto")
    ax.set(xticks=[], yticks=[], title="receptive fields")
    return ax


def mesh(som: Map, x: Samples | None = None, *, ax: Axes | None = None) -> Axes:
    """The lattice drawn through the first two features, over the samples ``x``."""
    if som.in_features < 2:
        raise ValueError("a mesh needs two features; for one use component_plane")
    ax, points, lattice = axes(ax), array(som.flat_prototypes)[:, :2], som.unit_lattice
    a, b = lattice.edges(torch.device("cpu"))
    alive = som.alive.flatten().cpu()
    drawn = (torch.stack(lattice.offsets(a, b)).norm(dim=0) < 1.01) & (a < b) & alive[a] & alive[b]
    if x is not None:
        ax.plot(
            *array(som.in_prototype_units(x[:5000]))[:, :2].T,
            ".",
            color="0.8",
            markersize=2,
            zorder=0,
        )
    segments = points[torch.stack([a, b], 1)[drawn].numpy()]
    ax.add_collection(LineCollection(list(segments), colors="C0", linewidths=0.8))
    ax.plot(*points[alive.numpy()].T, "o", color="C0", markersize=2.5)
    ax.set(aspect="equal", title="prototypes")
    return ax


def u_matrix(som: Map, *, ax: Axes | None = None) -> Axes:
    """Distances between neighboring prototypes: dark ridges separate clusters."""
    return _scale(som, metrics.u_matrix(som), "U-matrix", "bone_r", ax)


def hit_map(som: Map, x: Samples, *, ax: Axes | None = None) -> Axes:
    """How many samples each unit wins."""
    return _scale(som, metrics.hit_map(som, x), "hits", "viridis", ax)


def component_plane(
    som: Map, feature: int, *, title: str | None = None, ax: Axes | None = None
) -> Axes:
    """One feature of every prototype, in the units of the data."""
    title = f"feature {feature}" if title is None else title
    values = som.prototypes[..., feature]
    if som.center is not None and som.scale is not None:
        values = values * som.scale[feature] + som.center[feature]
    return _scale(som, values, literal(title), "viridis", ax)


def label_map(
    som: Map,
    x: Samples,
    labels: Samples,
    *,
    names: Sequence[str] | None = None,
    ax: Axes | None = None,
) -> Axes:
    """Each unit's commonest label. ``names[label]`` stands in the legend."""
    return _categories(som, metrics.label_map(som, x, labels), names, "labels", ax)


def unit_clusters(som: Map, count: int, *, ax: Axes | None = None) -> Axes:
    """The map divided into ``count`` regions of similar prototypes."""
    return _categories(som, metrics.unit_clusters(som, count), None, "clusters", ax)


def outlier_scores(som: Map, x: Samples, *, ax: Axes | None = None) -> Axes:
    """A histogram of the samples' distances to their winners."""
    ax = axes(ax)
    ax.hist(array(metrics.outlier_scores(som, x)), bins=40, log=True)
    ax.set(xlabel="distance to the winner", ylabel="samples", title="outlier scores")
    return ax


def _scale(som: Map, values: Tensor, title: str, colors: str, ax: Axes | None) -> Axes:
    ax = axes(ax)
    shown = np.ma.masked_array(array(values).ravel(), ~som.alive.flatten().cpu().numpy())
    color_bar(ax, _units(som, title, ax, array=shown, cmap=colors))
    return ax


def _categories(
    som: Map, values: Tensor, names: Sequence[str] | None, title: str, ax: Axes | None
) -> Axes:
    ax, labels = axes(ax), values.flatten().tolist()
    present = sorted(set(labels) - {-1})
    palette = colormaps["tab10" if len(present) <= 10 else "tab20"]
    colors = {label: palette(index % palette.N) for index, label in enumerate(present)}
    _units(som, title, ax, facecolors=[colors.get(label, "white") for label in labels])
    if len(present) <= palette.N:
        texts = [literal(label if names is None else names[label])[:24] for label in present]
        patches = [Patch(color=color) for color in colors.values()]
        ax.legend(patches, texts, loc="center left", bbox_to_anchor=(1, 0.5), frameon=False)
    return ax


def _units(som: Map, title: str, ax: Axes, **style: Any) -> PolyCollection:
    lattice = som.unit_lattice
    if not lattice.hexagonal:  # a line is one row, and a volume stacks its planes
        lattice = lattice._replace(shape=(lattice.units // som.shape[-1], som.shape[-1]))
    centers = lattice.positions(torch.arange(lattice.units)).numpy()[:, None, ::-1]
    outline = centers + (_HEXAGON if lattice.hexagonal else _SQUARE)
    tiles = PolyCollection(list(outline), edgecolors="face", linewidths=0.3, **style)
    ax.add_collection(tiles)
    (left, top), (right, bottom) = outline.min((0, 1)), outline.max((0, 1))
    ax.set(xlim=(left, right), ylim=(bottom, top), xticks=[], yticks=[], title=title)
    ax.set_aspect("equal" if lattice.shape[0] > 1 else "auto")
    return tiles


def _image_shape(features: int) -> tuple[int, ...]:
    for colors in (1, 3):
        side = math.isqrt(features // colors)
        if colors * side * side == features:
            return colors, side, side
    return 1, features, 1
