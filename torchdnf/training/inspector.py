"""Pictures of a model's maps and fields in TensorBoard."""

import warnings
from collections.abc import Iterator
from contextlib import ExitStack
from typing import Any

import lightning as L
import torch
from lightning.pytorch.loggers import TensorBoardLogger
from matplotlib.figure import Figure
from torch import Tensor, nn

from torchdnf.core import checks, observers
from torchdnf.fields.cell import Cell
from torchdnf.fields.normalized import NormalizedFieldCell
from torchdnf.maps import FieldMap, Map
from torchdnf.plot import summaries

_MOST_SAMPLES = 5000


class FieldInspector(L.Callback):
    """Draws every map and field inside any model, after each validation run.

    A map gets its receptive fields, U-matrix, hit map and errors. A field gets its activity beside
    its input, its kernel's profile and its parameters as curves. They show what the model was
    given during validation, or without validation during the epoch's last batch. A field that has
    diverged by then raises an error.

    Args:
        every: draw after every this many epochs.
        image_shape: how a prototype is drawn, as for ``torchdnf.plot.receptive_fields``.
    """

    def __init__(self, every: int = 1, image_shape: tuple[int, ...] | None = None) -> None:
        self.every, self.image_shape = checks.whole("every", every), image_shape
        self._watching = ExitStack()
        self._samples: dict[Map, list[Tensor]] = {}
        self._fields: dict[nn.Module, tuple[Tensor | None, Any]] = {}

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
        elif isinstance(module, Cell | NormalizedFieldCell) and len(state.u):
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
                        summaries.log(writer, f"{name or 'model'}/{tag}", item, trainer.global_step)
        self._samples, self._fields = {}, {}

    def _items(self, module: nn.Module) -> Iterator[tuple[str, Figure | float]]:
        if isinstance(module, Map) and self._samples.get(module):
            yield from summaries.of_map(
                module, x := torch.cat(self._samples[module]), self.image_shape
            )
            if isinstance(module, FieldMap):  # learning does not show the field, so run it once
                with observers.observing(self._see):
                    module.forward(x[:1])
        elif isinstance(module, Cell) and module in self._fields:
            yield from summaries.of_field(module, *self._fields[module])
        elif isinstance(module, NormalizedFieldCell) and module in self._fields:
            yield from summaries.of_filter(module, *self._fields[module])
