"""Pictures of a model's maps and fields in TensorBoard."""

import warnings
from collections.abc import Iterator
from contextlib import ExitStack
from typing import Any

import lightning as L
import numpy as np
import torch
from lightning.pytorch.loggers import TensorBoardLogger
from matplotlib.backends.backend_agg import FigureCanvasAgg
from matplotlib.figure import Figure
from torch import Tensor, nn

from torchdnf import metrics, plot
from torchdnf.core import checks, observers
from torchdnf.core.kernels import Kernel
from torchdnf.fields import health
from torchdnf.fields.cell import Cell
from torchdnf.fields.state import tensors
from torchdnf.maps import FieldMap, Map
from torchdnf.maps.field import SILENCE

_MOST_SAMPLES = 5000
_MOST_CHANNELS = 4


class FieldInspector(L.Callback):
    """Draws every map and field inside any model, after each validation run.

    A map gets its receptive fields, U-matrix, hit map and errors. A field gets its activity beside
    its input, its kernel's profile and its parameters as curves. They show what the model was
    given during validation, or without validation during the epoch's last batch. A field that has
    diverged by then raises an error.

    Args:
        every: draw after every this many epochs.
        image_shape: how a prototype is drawn, as for :func:`torchdnf.plot.receptive_fields`.
    """

    def __init__(self, every: int = 1, image_shape: tuple[int, ...] | None = None) -> None:
        self.every, self.image_shape = checks.whole("every", every), image_shape
        self._watching = ExitStack()
        self._samples: dict[Map, list[Tensor]] = {}
        self._fields: dict[Cell, tuple[Tensor | None, Any]] = {}

    def on_fit_start(self, trainer: L.Trainer, model: L.LightningModule) -> None:
        if not any(isinstance(logger, TensorBoardLogger) for logger in trainer.loggers):
            warnings.warn("FieldInspector draws nothing without a TensorBoardLogger", stacklevel=2)

    def on_validation_start(self, trainer: L.Trainer, model: L.LightningModule) -> None:
        self._watch(trainer, model)

    def on_validation_end(self, trainer: L.Trainer, model: L.LightningModule) -> None:
        self._draw(trainer, model)

    def on_train_batch_start(
        self, trainer: L.Trainer, model: L.LightningModule, *batch: Any
    ) -> None:
        if trainer.is_last_batch and not (
            trainer.enable_validation and any(trainer.num_val_batches)
        ):
            self._watch(trainer, model)

    def on_train_batch_end(self, trainer: L.Trainer, model: L.LightningModule, *batch: Any) -> None:
        self._draw(trainer, model)

    def on_exception(self, trainer: L.Trainer, model: L.LightningModule, error: Any) -> None:
        self._watching.close()

    def _watch(self, trainer: L.Trainer, model: nn.Module) -> None:
        self._samples, self._fields = {}, {}
        due = trainer.sanity_checking or trainer.state.fn != "fit"
        last = trainer.current_epoch + 1 == trainer.max_epochs
        if trainer.is_global_zero and (
            due or last or (trainer.current_epoch + 1) % self.every == 0
        ):
            self._watching.enter_context(observers.observing(self._see))

    def _see(self, module: nn.Module, x: Tensor | None, state: Any) -> None:
        if isinstance(module, Map) and x is not None:
            kept = self._samples.setdefault(module, [])
            room = _MOST_SAMPLES - sum(map(len, kept))
            kept += [x[:room].detach().clone()] if room > 0 and len(x) else []
        elif isinstance(module, Cell) and len(state.u):
            first = type(state)(*[variable[:1].detach() for variable in state])
            self._fields[module] = (None if x is None else x[:1].detach(), first)

    @torch.no_grad()
    def _draw(self, trainer: L.Trainer, model: nn.Module) -> None:
        self._watching.close()
        if not (self._samples or self._fields):
            return
        writers = [log.experiment for log in trainer.loggers if isinstance(log, TensorBoardLogger)]
        devices = [p.device for p in model.parameters() if p.is_cuda][:1]
        with torch.random.fork_rng(devices):  # looking does not change the run
            for name, module in model.named_modules():
                for tag, item in self._items(module):
                    for writer in writers:
                        _log(writer, f"{name or 'model'}/{tag}", item, trainer.global_step)
        self._samples, self._fields = {}, {}

    def _items(self, module: nn.Module) -> Iterator[tuple[str, Figure | float]]:
        if isinstance(module, Map) and self._samples.get(module):
            yield from self._map_items(module, torch.cat(self._samples[module]))
        elif isinstance(module, Cell) and module in self._fields:
            yield from _field_items(module, *self._fields[module])

    def _map_items(self, som: Map, x: Tensor) -> Iterator[tuple[str, Figure | float]]:
        figure = _figure(7, 7)
        if som.in_features == 1:
            plot.component_plane(som, 0, ax=figure.add_subplot())
        elif som.in_features == 2:
            plot.mesh(som, x, ax=figure.add_subplot())
        else:
            plot.receptive_fields(som, self.image_shape, ax=figure.add_subplot())
        yield "receptive_fields", figure
        plot.u_matrix(som, ax=(figure := _figure(4.6, 4)).add_subplot())
        yield "u_matrix", figure
        plot.hit_map(som, x, ax=(figure := _figure(4.6, 4)).add_subplot())
        yield "hit_map", figure
        yield "quantization_error", metrics.quantization_error(som, x)
        if som.alive.sum() > 1:
            yield "topographic_error", metrics.topographic_error(som, x)
        if isinstance(som, FieldMap):
            with observers.observing(self._see):
                som.forward(x[:1])


def _field_items(cell: Cell, x: Tensor | None, state: Any) -> Iterator[tuple[str, Figure | float]]:
    health.require_finite(cell, state, tensors(x))
    rate = cell._output(state)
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


def _log(writer: Any, tag: str, item: Figure | float, step: int) -> None:
    if isinstance(item, Figure):
        canvas = FigureCanvasAgg(item)
        canvas.draw()
        writer.add_image(tag, np.asarray(canvas.buffer_rgba())[..., :3], step, dataformats="HWC")
    else:
        writer.add_scalar(tag, item, step)
