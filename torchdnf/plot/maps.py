"""Pictures of maps. Rows run down the picture and columns across."""

import math
from collections.abc import Sequence
from typing import Any

import numpy as np
import torch
import torch.nn.functional as F
from matplotlib import colormaps
from matplotlib.axes import Axes
from matplotlib.cm import ScalarMappable
from matplotlib.collections import LineCollection, PolyCollection
from matplotlib.colors import Normalize
from matplotlib.patches import Patch
from torch import Tensor

from torchdnf import metrics
from torchdnf.maps.base import Map, Samples
from torchdnf.maps.layers.sheet import HebbianSheet
from torchdnf.metrics.orientation import NO_IMAGE_SHAPE, as_map, shape_of_images
from torchdnf.plot import tiles
from torchdnf.plot.canvas import array, axes, color_bar, literal
from torchdnf.plot.scales import limits

_MOST_LABELS = 64
_MOST_BARS = 1600
_MOST_PIXELS = 1200  # along a side of a sheet of prototypes
_GAP = 0.25  # the gray between images, and of a lesioned unit
_SELECTIVE = 0.6  # from here on an orientation has its full color
_SQUARE = np.array([(-1, -1), (1, -1), (1, 1), (-1, 1)]) / 2
_HEXAGON = np.array([(np.sin(a), np.cos(a)) for a in np.arange(6) * np.pi / 3]) / np.sqrt(3)


def receptive_fields(
    som: Map | HebbianSheet,
    image_shape: Sequence[int] | None = None,
    *,
    norm: Normalize | None = None,
    ax: Axes | None = None,
) -> Axes:
    """Every prototype as a small image, at its place on the map.

    Of a ``HebbianSheet`` it draws the ON weights minus the OFF weights, and of a very large one
    only every few units.

    Args:
        image_shape: ``(height, width)`` or ``(channels, height, width)``. By default a square, gray
            or in color, if the features make one, and else a column of values. Three channels are
            colors; of any other number a unit shows its strongest.
        norm: the values that are black and white, for pictures that are to be compared.
    """
    if isinstance(som, HebbianSheet):
        if image_shape is not None:
            raise ValueError(NO_IMAGE_SHAPE)
        return draw_sheet(som, _MOST_PIXELS // (som.kernel_size + 1), norm, axes(ax))
    rows = som.flat_prototypes
    shape = shape_of_images(som, image_shape)
    shrink = som.shape[-1] * shape[2] // _MOST_PIXELS
    if shrink > 1 and min(shape[1:]) >= shrink:
        rows = F.avg_pool2d(rows.view(-1, *shape), shrink)
        shape = tuple(rows.shape[1:])
    images = as_images(rows, shape, norm)
    images = images.masked_fill(~som.alive.cpu().view(-1, 1, 1, 1), _GAP)
    return _mosaic(images, som.shape[-1], "receptive fields", axes(ax))


def draw_sheet(sheet: HebbianSheet, most: int, norm: Normalize | None, ax: Axes) -> Axes:
    """The fields of at most this many units along each axis, with zero as the middle gray."""
    stride = math.ceil(max(sheet.shape) / most)
    fields = sheet.signed_fields(stride)
    if norm is None:
        top = float(fields.abs().flatten(2).amax(2).median()) or 1.0
        norm = Normalize(-top, top)
    images = as_images(fields.flatten(0, 1), fields.shape[2:], norm)
    _mosaic(images, fields.shape[1], "receptive fields", ax)
    ax.set_xlabel(f"one unit in {stride} along each axis" if stride > 1 else "")
    return ax


def nearest_samples(som: Map, x: Samples, images: Tensor, *, ax: Axes | None = None) -> Axes:
    """For a map of embeddings: each unit shows the image of the sample that is nearest to it.

    Args:
        x: the embeddings, ``(N, in_features)``.
        images: what they stand for, ``(N, channels, height, width)``.
    """
    images = torch.as_tensor(images)
    if images.ndim != 4 or len(images) != len(x) or not len(x):
        raise ValueError(
            f"expected an image for each of the {len(x)} samples, as (samples, channels, height, "
            f"width), got {tuple(images.shape)}"
        )
    count = max(1, 2**22 // som.alive.numel())
    with torch.no_grad():
        parts = [
            som.distances(x[at : at + count]).flatten(1).min(0) for at in range(0, len(x), count)
        ]
    best_part = torch.stack([part.values for part in parts]).argmin(0, keepdim=True)
    in_part = torch.stack([part.indices for part in parts]).gather(0, best_part)
    chosen = images[(best_part * count + in_part)[0].to(images.device)]
    shown = tiles.thumbnails(chosen, max(1, _MOST_PIXELS // max(som.shape)))
    shown = as_images(shown, shown.shape[1:], None)
    shown = shown.masked_fill(~som.alive.cpu().view(-1, 1, 1, 1), _GAP)
    return _mosaic(shown, som.shape[-1], "each unit's nearest sample", axes(ax))


def _mosaic(images: Tensor, columns: int, title: str, ax: Axes) -> Axes:
    """``(count, 1 or 3, height, width)`` images in rows, with a line of one pixel round each."""
    framed = F.pad(images, (1, 0, 1, 0), value=_GAP).unflatten(0, (-1, columns))
    whole = F.pad(framed.permute(2, 0, 3, 1, 4).flatten(3).flatten(1, 2), (0, 1, 0, 1), value=_GAP)
    aspect: Any = "equal" if images.shape[3] > 1 else "auto"
    ax.imshow(whole.expand(3, -1, -1).permute(1, 2, 0).numpy(), aspect=aspect)
    ax.set(xticks=[], yticks=[], title=title)
    return ax


def as_images(rows: Tensor, shape: Sequence[int], norm: Normalize | None) -> Tensor:
    """``(count, 1 or 3, height, width)`` in [0, 1]."""
    images = rows.detach().cpu().double().nan_to_num().view(-1, *shape)
    images = images if shape[0] in (1, 3) else tiles.strongest(images)[:, None]
    shades = (norm or Normalize(*limits(images)))(images.numpy().ravel())
    return torch.from_numpy(np.ma.getdata(shades)).view(images.shape).clamp(0, 1)


def orientation_map(
    som: Map | HebbianSheet, image_shape: Sequence[int] | None = None, *, ax: Axes | None = None
) -> Axes:
    """``torchdnf.metrics.orientation_map``: the angle as hue and as a bar, paler if unselective.

    Pinwheels are white or black dots, by their sense.
    """
    som, image_shape = as_map(som, image_shape)
    return draw_orientations(som, metrics.orientation_map(som, image_shape), axes(ax))


def draw_orientations(som: Map, found: metrics.OrientationMap, ax: Axes) -> Axes:
    angle = array(found.angle).ravel()
    strength = array(found.selectivity).ravel()[:, None]
    hues = ScalarMappable(Normalize(0, 180), "hsv")
    shade = np.minimum(strength / _SELECTIVE, 1)
    _units(som, "orientation", ax, facecolors=1 - shade * (1 - hues.to_rgba(np.degrees(angle))))
    centers = _centers(som)
    half = 0.45 * strength * np.stack([np.cos(angle), -np.sin(angle)], 1)
    bars = np.stack([centers - half, centers + half], 1)
    if len(bars) <= _MOST_BARS:
        ax.add_collection(LineCollection(list(bars), colors="0.15", linewidths=0.8))
    if len(found.pinwheels):
        rows, columns = array(found.pinwheels).T
        if som.lattice == "hexagonal":
            rows = rows * np.sqrt(3) / 2
            columns = columns + 0.25
        fills = ["white" if sign > 0 else "black" for sign in found.signs]
        dot = min(36, (200 / max(som.shape)) ** 2)
        ax.scatter(columns, rows, dot, fills, edgecolors="black", linewidths=dot / 36, zorder=3)
        count = len(fills)
        ax.set_xlabel(f"{count} pinwheels, at a density of {found.density:.1f}")
    ax.figure.colorbar(hues, ax=ax, fraction=0.046, pad=0.02, ticks=range(0, 181, 45), format="%d°")
    return ax


def mesh(som: Map, x: Samples | None = None, *, ax: Axes | None = None) -> Axes:
    """The lattice drawn through the first two features, over the samples ``x``."""
    if som.in_features < 2:
        raise ValueError("a mesh needs two features; for one use component_plane")
    ax = axes(ax)
    points = array(som.flat_prototypes)[:, :2]
    lattice = som.unit_lattice
    a, b = lattice.edges(torch.device("cpu"))
    alive = som.alive.flatten().cpu()
    drawn = (torch.stack(lattice.offsets(a, b)).norm(dim=0) < 1.01) & (a < b) & alive[a] & alive[b]
    if x is not None:
        samples = array(som.in_prototype_units(x[:5000]))[:, :2]
        ax.plot(*samples.T, ".", color="0.8", markersize=2, zorder=0)
    segments = points[torch.stack([a, b], 1)[drawn].numpy()]
    ax.add_collection(LineCollection(list(segments), colors="C0", linewidths=0.8))
    ax.plot(*points[alive.numpy()].T, "o", color="C0", markersize=2.5)
    ax.set(aspect="equal", title="prototypes")
    return ax


def u_matrix(som: Map, *, norm: Normalize | None = None, ax: Axes | None = None) -> Axes:
    """Distances between neighboring prototypes: dark ridges separate clusters."""
    return unit_values(som, metrics.u_matrix(som), "U-matrix", "bone_r", norm, ax)


def hit_map(som: Map, x: Samples, *, norm: Normalize | None = None, ax: Axes | None = None) -> Axes:
    """How many samples each unit wins."""
    return unit_values(som, metrics.hit_map(som, x), "hits", "viridis", norm, ax)


def component_plane(
    som: Map, feature: int, *, title: str | None = None, ax: Axes | None = None
) -> Axes:
    """One feature of every prototype, in the units of the data."""
    title = f"feature {feature}" if title is None else title
    values = som.in_data_units(som.flat_prototypes)[:, feature]
    if som.period:
        turn = Normalize(-som.period / 2, som.period / 2)
        return unit_values(som, som.sample_space.canonical(values), literal(title), "hsv", turn, ax)
    return unit_values(som, values, literal(title), "viridis", None, ax)


def component_planes(
    som: Map,
    names: Sequence[str] | None = None,
    *,
    ranges: Sequence[tuple[float, float]] | None = None,
    ax: Axes | None = None,
) -> Axes:
    """Every feature across the map, each as a tile that runs from its low to its high values.

    Args:
        names: of the features.
        ranges: each feature's low and high value, for pictures that are to be compared.
    """
    ax = axes(ax)
    planes = som.in_data_units(som.flat_prototypes).detach().cpu().double().T
    for name, given in (("names", names), ("ranges", ranges)):
        if given is not None and len(given) != len(planes):
            raise ValueError(f"expected {len(planes)} {name}, one per feature, got {len(given)}")
    low, high = torch.tensor([*map(limits, planes)] if ranges is None else ranges).T[..., None]
    planes = (planes - low) / (high - low).clamp(min=1e-30)
    planes = planes.masked_fill(~som.alive.flatten().cpu(), math.nan)
    grid = tiles.wrapped(planes.view(len(planes), -1, som.shape[-1]))
    labels = [*map(str, range(len(planes)) if names is None else names)]
    colors = "hsv" if som.period else "viridis"
    if len(labels) > _MOST_LABELS:
        labels = []
    tiles.draw(ax, grid, Normalize(0, 1), colors=colors, labels=labels)
    ax.set_title("component planes")
    return ax


def label_map(
    som: Map,
    x: Samples,
    labels: Any,
    *,
    names: Sequence[str] | None = None,
    ax: Axes | None = None,
) -> Axes:
    """Each unit's commonest label. For numbers, ``names[label]`` stands in the legend."""
    found = metrics.label_map(som, x, labels)
    if not isinstance(found, Tensor):
        texts = sorted(set(found.flat) - {None})
        names = [*map(str, texts)]
        numbers = {text: at for at, text in enumerate(texts)}
        found = torch.tensor([numbers.get(text, -1) for text in found.flat])
    return categories(som, found, names, "labels", ax)


def unit_clusters(som: Map, count: int, *, ax: Axes | None = None) -> Axes:
    """The map divided into ``count`` regions of similar prototypes."""
    return categories(som, metrics.unit_clusters(som, count), None, "clusters", ax)


def outlier_scores(som: Map, x: Samples, *, ax: Axes | None = None) -> Axes:
    """A histogram of the samples' distances to their winners."""
    ax = axes(ax)
    ax.hist(array(metrics.outlier_scores(som, x)), bins=40, log=True)
    ax.set(xlabel="distance to the winner", ylabel="samples", title="outlier scores")
    return ax


def unit_values(
    som: Map, values: Tensor, title: str, colors: str, norm: Normalize | None, ax: Axes | None
) -> Axes:
    ax = axes(ax)
    alive = som.alive.flatten()
    shown = np.ma.masked_array(array(values).ravel(), ~alive.cpu().numpy())
    norm = norm or Normalize(*limits(values.flatten()[alive]))
    color_bar(ax, _units(som, title, ax, array=shown, cmap=colors, norm=norm))
    return ax


def categories(
    som: Map, values: Tensor, names: Sequence[str] | None, title: str, ax: Axes | None
) -> Axes:
    ax = axes(ax)
    labels = values.flatten().tolist()
    present = sorted(set(labels) - {-1})
    # Small labels are their own colors' numbers, so that pictures with other labels compare.
    numbers = present if max(present, default=0) < 20 else range(len(present))
    palette = colormaps["tab10" if max(numbers, default=0) < 10 else "tab20"]
    colors = {label: palette(n % palette.N) for n, label in zip(numbers, present, strict=True)}
    _units(som, title, ax, facecolors=[colors.get(label, "white") for label in labels])
    if len(present) <= palette.N:
        texts = [literal(label if names is None else names[label])[:24] for label in present]
        patches = [Patch(color=color) for color in colors.values()]
        ax.legend(patches, texts, loc="center left", bbox_to_anchor=(1, 0.5), frameon=False)
    return ax


def _centers(som: Map) -> np.ndarray:
    lattice = som.unit_lattice
    if not lattice.hexagonal:  # a line is one row, and a volume stacks its planes
        lattice = lattice._replace(shape=(lattice.units // som.shape[-1], som.shape[-1]))
    return lattice.positions(torch.arange(lattice.units)).numpy()[:, ::-1]


def _units(som: Map, title: str, ax: Axes, **style: Any) -> PolyCollection:
    outline = _centers(som)[:, None] + (_HEXAGON if som.lattice == "hexagonal" else _SQUARE)
    units = PolyCollection(outline, edgecolors="face", linewidths=0.3, **style)
    ax.add_collection(units)
    left, top = outline.min((0, 1))
    right, bottom = outline.max((0, 1))
    ax.set(xlim=(left, right), ylim=(bottom, top), xticks=[], yticks=[], title=title)
    ax.set_aspect("equal" if len(outline) > som.shape[-1] else "auto")
    return units
