"""Measured receptive fields, drawn on the input space."""

import numpy as np
import torch
from matplotlib import colormaps
from matplotlib.axes import Axes
from matplotlib.collections import EllipseCollection
from matplotlib.colors import hsv_to_rgb

from torchdnf.metrics.measured import MeasuredFields
from torchdnf.plot.canvas import array, axes

_MOST_CENTERS = 2500
_MOST_OUTLINES = 40


def measured_fields(fields: MeasuredFields, *, ax: Axes | None = None) -> Axes:
    """``torchdnf.metrics.measured_fields``: a dot at each unit's center, and some units' outlines.

    The first axis of the places runs down, and the second across. Hue is a unit's column in its
    layer and brightness its row, so an ordered map shows smooth colors. With one axis, each unit
    is a line over its field. Of several channels, it draws the one in which most units respond.
    """
    places = fields.probes.places
    shape = fields.radii.shape
    if places.shape[1] > 2:
        raise ValueError(f"only places with one or two axes can be drawn, got {places.shape[1]}")
    ax = axes(ax)
    radii = fields.radii
    centers = fields.centers
    name = "measured fields"
    if len(shape) > 1 and shape[0] > 1:
        channel = int((radii >= 0).flatten(1).sum(1).argmax())
        radii = radii[channel]
        centers = centers[channel]
        name = f"channel {channel}"
    return _draw(fields, array(centers).reshape(radii.numel(), -1), array(radii).ravel(), name, ax)


def _draw(
    fields: MeasuredFields, centers: np.ndarray, radii: np.ndarray, name: str, ax: Axes
) -> Axes:
    places = array(fields.probes.places)
    period = fields.probes.period
    units = np.flatnonzero(radii >= 0)
    ax.set_title(f"{name}: {len(units):,} of {len(radii):,} units respond")
    # A shuffle with its own seed shows the same units at each step, and makes no stripes.
    order = torch.randperm(len(radii), generator=torch.Generator().manual_seed(0)).numpy()
    units = order[np.isin(order, units)][:_MOST_CENTERS]
    if places.shape[1] == 1:
        colors = colormaps["viridis"](units / len(radii))
        starts = centers[units, 0] - radii[units]
        ends = centers[units, 0] + radii[units]
        ax.hlines(units, starts, ends, colors.tolist())
        ax.scatter(centers[units, 0], units, 6, colors)
        ax.set(xlabel="place in the input", ylabel="unit")
        return ax
    rows, columns = (1, *fields.radii.shape)[-2:]
    hue = units % columns / columns
    row = units // columns % rows / rows
    colors = hsv_to_rgb(np.stack([hue, np.full(len(units), 0.9), 0.95 - 0.6 * row], 1))
    ax.scatter(centers[units, 1], centers[units, 0], 14, colors, linewidths=0)
    # More outlines than cover the space once could not be told apart.
    covered = np.cumsum(np.pi * radii[units] ** 2) / max(np.ptp(places, axis=0).prod(), 1e-30)
    outlined = units[: min(_MOST_OUTLINES, 1 + np.searchsorted(covered, 1))]
    some = centers[outlined, ::-1]
    widths = 2 * radii[outlined]
    style = {"facecolors": "none", "edgecolors": colors[: len(outlined)], "linewidths": 1.2}
    at = {"units": "xy", "offsets": some, "offset_transform": ax.transData}
    ax.add_collection(EllipseCollection(widths, widths, 0 * widths, **at, **style))  # type: ignore[arg-type]
    margin = 0.04 * np.ptp(places, axis=0)
    low = places.min(0) - margin
    high = places.max(0) + margin
    if period is not None:
        low = np.zeros(2)
        high = np.full(2, period)
    ax.set(
        xlim=(low[1], high[1]), ylim=(high[0], low[0]), aspect="equal", xlabel="place in the input"
    )
    return ax
