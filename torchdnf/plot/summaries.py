"""The pictures and numbers that go to TensorBoard, by tag."""

from collections.abc import Iterator, Sequence
from typing import Any

import numpy as np
import torch
from matplotlib.backends.backend_agg import FigureCanvasAgg
from matplotlib.colors import PowerNorm
from matplotlib.figure import Figure
from torch import Tensor

from torchdnf import metrics, plot
from torchdnf.core.kernels import Kernel
from torchdnf.core.modules import tensors
from torchdnf.engine import health
from torchdnf.fields.cell import Cell
from torchdnf.fields.normalized import NormalizedFieldCell
from torchdnf.maps import Map
from torchdnf.maps.field import SILENCE

_MOST_CHANNELS = 4


def of_map(
    som: Map, x: Tensor, image_shape: Sequence[int] | None
) -> Iterator[tuple[str, Figure | float]]:
    figure = _figure(7, 7)
    if som.in_features == 1:
        plot.component_plane(som, 0, ax=figure.add_subplot())
    elif som.in_features == 2:
        plot.mesh(som, x, ax=figure.add_subplot())
    else:
        plot.receptive_fields(som, image_shape, ax=figure.add_subplot())
    yield "receptive_fields", figure
    plot.u_matrix(som, ax=(figure := _figure(4.6, 4)).add_subplot())
    yield "u_matrix", figure
    plot.hit_map(som, x, ax=(figure := _figure(4.6, 4)).add_subplot())
    yield "hit_map", figure
    yield "quantization_error", metrics.quantization_error(som, x)
    if som.alive.sum() > 1:
        yield "topographic_error", metrics.topographic_error(som, x)


def of_field(cell: Cell, x: Tensor | None, state: Any) -> Iterator[tuple[str, Figure | float]]:
    health.require_finite(cell, state, tensors(x))
    rate = cell.output_of(state)
    columns = {"input": x, "potential": state.u, "rate": rate}
    shown = {title: value[0] for title, value in columns.items() if value is not None}
    channels = min(_MOST_CHANNELS, rate.shape[1])
    figure = _figure(3 * len(shown), 2.6 * channels)
    grid = figure.subplots(channels, len(shown), squeeze=False)
    for channel, row in enumerate(grid):
        for ax, (title, value) in zip(row, shown.items(), strict=True):
            field = value[channel] if value.ndim == cell.ndim + 1 else value[channel].mean(0)
            # A map silences its gaps and lesions with an input that would swamp the scale.
            plot.activity(field.masked_fill(field < SILENCE / 2, torch.nan), title=title, ax=ax)
    yield "activity", figure
    for name, kernel in cell.named_children():
        if isinstance(kernel, Kernel):
            ax = (figure := _figure(4.6, 3)).add_subplot()
            plot.kernel(kernel, rate.shape[2:], cell.boundary, ax=ax).set_title(name)
            yield name, figure
    for name, parameter in cell.named_parameters():
        if parameter.requires_grad:
            value = parameter.exp() if "log_" in name else parameter
            yield f"parameters/{name.replace('log_', '')}", float(value.mean())


def of_filter(
    cell: NormalizedFieldCell, x: Tensor | None, state: Any
) -> Iterator[tuple[str, Figure | float]]:
    health.require_finite(cell, state, x)
    shown = {"belief": state.u[0, 0].exp().sum(0)}
    if x is not None:
        logits = x[0, 0] if x.ndim < state.u.ndim else x[0, 0].logsumexp(0)
        shown = {"input": logits.masked_fill(logits.isinf(), torch.nan), **shown}
    figure = _figure(3 * len(shown), 2.6)
    axes = figure.subplots(1, len(shown), squeeze=False).flat
    for ax, (title, field) in zip(axes, shown.items(), strict=True):
        plot.activity(field, title=title, ax=ax)
    yield "activity", figure
    yield "parameters/sigma", float(cell.sigma.mean())
    yield "parameters/speed", float(cell.shift.norm(dim=2).mean())
    yield "parameters/persistence", float(cell.coupling.diagonal(dim1=1, dim2=2).mean())
    yield "parameters/jump", float(cell.jump.mean())


def of_belief(belief: Tensor, path: Tensor, boundary: Sequence[str]) -> Figure:
    """A ``(T, *space)`` belief along each axis over time, and the ``(T, ndim)`` true path."""
    figure = _figure(9, 0.8 + 2.2 * len(boundary))
    axes = figure.subplots(len(boundary), sharex=True, squeeze=False)[:, 0]
    for axis, (ax, edge) in enumerate(zip(axes, boundary, strict=True)):
        along = belief.movedim(1 + axis, 0)[..., None].flatten(2).sum(2).float().cpu()
        # One scale at every step, on which a broad belief still shows.
        image = ax.imshow(along, "magma", PowerNorm(0.5, 0, 1), aspect="auto", origin="lower")
        true = path[:, axis].float().cpu()
        true = (true + 0.5) % len(along) - 0.5 if edge == "circular" else true
        ax.plot(true.numpy(), ".", color="cyan", markersize=3, label="true position")
        ax.set(ylabel=f"axis {axis}, in cells")
    axes[0].legend(loc="upper right")
    axes[-1].set(xlabel="frame")
    figure.colorbar(image, ax=axes, label="belief")
    return figure


def _figure(width: float, height: float) -> Figure:
    return Figure((width, height), dpi=100, layout="constrained")


def log(writer: Any, tag: str, item: Figure | float, step: int) -> None:
    if isinstance(item, Figure):
        canvas = FigureCanvasAgg(item)
        canvas.draw()
        writer.add_image(tag, np.asarray(canvas.buffer_rgba())[..., :3], step, dataformats="HWC")
    else:
        writer.add_scalar(tag, item, step)
