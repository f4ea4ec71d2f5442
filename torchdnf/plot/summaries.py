"""The pictures and numbers that go to TensorBoard, by tag."""

from collections.abc import Iterator, Sequence
from typing import Any

import numpy as np
import torch
from matplotlib.backends.backend_agg import FigureCanvasAgg
from matplotlib.figure import Figure
from torch import Tensor

from torchdnf import metrics, plot
from torchdnf.core.kernels import Kernel
from torchdnf.core.modules import tensors
from torchdnf.engine import health
from torchdnf.fields.cell import Cell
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


def _figure(width: float, height: float) -> Figure:
    return Figure((width, height), dpi=100, layout="constrained")


def log(writer: Any, tag: str, item: Figure | float, step: int) -> None:
    if isinstance(item, Figure):
        canvas = FigureCanvasAgg(item)
        canvas.draw()
        writer.add_image(tag, np.asarray(canvas.buffer_rgba())[..., :3], step, dataformats="HWC")
    else:
        writer.add_scalar(tag, item, step)
