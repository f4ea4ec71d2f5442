"""Pictures of a model's maps and fields for the loggers: when to watch, and when to draw."""

import gc
import math
import warnings
from collections.abc import Callable, Iterator, Mapping
from contextlib import ExitStack, contextmanager
from typing import Any

import lightning as L
import torch
from torch import Tensor, nn

from torchdnf.architecture import Hebbian
from torchdnf.core import checks
from torchdnf.core.backends import full_precision
from torchdnf.core.kernels import Kernel
from torchdnf.core.modules import tensors
from torchdnf.fields.cell import Cell
from torchdnf.filter.cell import NormalizedFieldCell
from torchdnf.filter.tuning_curves import TuningCurves
from torchdnf.maps import Map
from torchdnf.metrics.measured import Probes
from torchdnf.plot import summaries
from torchdnf.plot.inspection import Inspection
from torchdnf.plot.recorder import Recorder
from torchdnf.plot.scales import Limits
from torchdnf.training.data.batches import parts
from torchdnf.training.writers import is_a, loggers_of, writer_for, writers_of

_BATCHES_FOR_A_MAP = 16


class FieldInspector(L.Callback):
    """Draws every map, field and kernel inside any model.

    It shows what the model was given during validation, or without validation in the last training
    batch. A compiled model runs uncompiled for the batches that are watched. A field that has
    diverged by then raises an error, and a run that ends with nothing drawn says why.

    The pictures go to TensorBoard, Weights & Biases and MLflow through Lightning's loggers, and for
    any other logger to PNG files in its folder.

    Args:
        every: draw after every this many epochs, and after the last.
        image_shape: how a prototype is drawn, as for ``torchdnf.plot.receptive_fields``.
        every_n_steps: draw after every this many training steps, and not by epochs.
        probes: gives the ``metrics.Probes`` that measure receptive fields. By default that is the
            data module's method ``probes``, if it has one.
        snapshots: also draw the receptive fields and the trained kernels, but nothing else, this
            many times in a ``Trainer``'s run. They are quick, and most of them come early.

    Examples:
        >>> from torch.utils.tensorboard import SummaryWriter
        >>> model, inspector = dnf.Settle(dnf.FieldCell()), dnf.training.FieldInspector()
        >>> with SummaryWriter(tmp_path) as writer, inspector.watch(model, writer, step=0):
        ...     rate = model(torch.rand(2, 1, 16, 16))
    """

    _seen: Recorder | None
    _batches: int
    _stride: int

    def __init__(
        self,
        every: int = 1,
        image_shape: tuple[int, ...] | None = None,
        *,
        every_n_steps: int | None = None,
        probes: Callable[[], Probes] | None = None,
        snapshots: int = 0,
    ) -> None:
        self.every = checks.whole("every", every)
        self.image_shape = image_shape
        if every_n_steps is not None:
            checks.whole("every_n_steps", every_n_steps)
            if every > 1:
                raise ValueError("give either every, in epochs, or every_n_steps")
        self.every_n_steps = every_n_steps
        self.probes = probes
        self.snapshots = checks.whole("snapshots", snapshots, 0)
        self._scales: dict[str, Limits] = {}
        self._drawings = 0
        self._forget()

    @contextmanager
    def watch(self, model: nn.Module, writer: Any, step: int, batch: Any = None) -> Iterator[None]:
        """For a loop of your own: draw what ``model`` does in the block.

        With ``every_n_steps`` it does nothing unless ``step`` is a multiple of that.

        Args:
            writer: a ``SummaryWriter``, or a logger of Lightning.
            batch: such as ``(images, labels)``, for the pictures of a map that gets a sample for
                each of them.
        """
        if step % (self.every_n_steps or 1):
            yield
            return
        seen = Recorder(model)
        with seen.watching(_parts(batch)):
            yield
        inspection = Inspection(seen, self._scales, self.image_shape, probes=self.probes)
        writer = writer_for(writer) if is_a(writer, "Logger") else writer
        if not self._draw(inspection, [writer], step):
            warnings.warn(_why_nothing(model), stacklevel=3)

    def state_dict(self) -> dict[str, Any]:
        return {"scales": dict(self._scales), "drawings": self._drawings}

    def load_state_dict(self, state_dict: dict[str, Any]) -> None:
        self._scales = dict(state_dict["scales"])
        self._drawings = state_dict["drawings"]

    def setup(self, trainer: L.Trainer, pl_module: L.LightningModule, stage: str) -> None:
        self._forget()
        if stage != "predict" and not loggers_of(trainer):
            warnings.warn(
                "FieldInspector draws nothing without a TensorBoardLogger or another logger",
                stacklevel=2,
            )

    def teardown(self, trainer: L.Trainer, pl_module: L.LightningModule, stage: str) -> None:
        if stage != "predict" and _draws(trainer) and self._drawn_at is None:
            warnings.warn(_why_nothing(pl_module), stacklevel=2)
        self._forget()

    def on_exception(
        self, trainer: L.Trainer, pl_module: L.LightningModule, exception: BaseException
    ) -> None:
        self._watching.close()
        self._forget()

    def on_train_batch_start(
        self, trainer: L.Trainer, pl_module: L.LightningModule, batch: Any, batch_idx: int
    ) -> None:
        self._step_before = self._step(trainer, pl_module)
        left = self._batches_left(trainer, batch_idx)
        self._due = left <= 0 or not self._has_tried
        if self._due or left < _BATCHES_FOR_A_MAP:
            self._watch(trainer, pl_module, batch, self._due)

    def on_train_batch_end(self, trainer: L.Trainer, pl_module: L.LightningModule, *_: Any) -> None:
        self._watching.close()
        self._batches += 1
        stride = max(0, self._step(trainer, pl_module) - self._step_before)
        self._stride = stride or self._stride
        if self._due and stride:  # and not while gradients accumulate
            self._finish(trainer, pl_module)
        elif self._last is not None and self._snapshot_is_due(trainer, pl_module):
            inspection = Inspection(self._last, self._scales, self.image_shape)
            step = self._step(trainer, pl_module)
            _log(inspection, inspection.snapshots(), writers_of(trainer), step)

    def on_train_end(self, trainer: L.Trainer, pl_module: L.LightningModule) -> None:
        """A run may stop at any step. Its last weights are drawn with the last input seen."""
        if self._seen is not None or self._drawn_at != self._step(trainer, pl_module):
            self._finish(trainer, pl_module, self._seen or self._last)
        if self._last is not None:
            inspection = Inspection(self._last, self._scales, self.image_shape)
            self._project(inspection, writers_of(trainer), self._step(trainer, pl_module))

    def on_validation_start(self, trainer: L.Trainer, pl_module: L.LightningModule) -> None:
        fitting = trainer.state.fn == "fit" and not trainer.sanity_checking
        self._validates = not fitting or (not self.every_n_steps and self._epoch_is_due(trainer))
        if self._validates:
            self._seen = None

    def on_validation_batch_start(
        self,
        trainer: L.Trainer,
        pl_module: L.LightningModule,
        batch: Any,
        batch_idx: int,
        dataloader_idx: int = 0,
    ) -> None:
        if self._validates:
            self._watch(trainer, pl_module, batch, self._seen is None)

    def on_validation_batch_end(self, *_: Any, **__: Any) -> None:
        self._watching.close()

    def on_validation_end(self, trainer: L.Trainer, pl_module: L.LightningModule) -> None:
        if self._validates:
            self._finish(trainer, pl_module)

    on_test_start = on_validation_start
    on_test_batch_start = on_validation_batch_start
    on_test_end = on_validation_end
    on_test_batch_end = on_validation_batch_end

    def __getstate__(self) -> dict[str, Any]:
        return vars(self) | {"_seen": None, "_last": None, "_watching": ExitStack()}

    def __setstate__(self, state: dict[str, Any]) -> None:
        vars(self).update(vars(FieldInspector()) | state)

    def _forget(self) -> None:
        self._watching = ExitStack()
        self._seen = None
        self._last: Recorder | None = None
        self._input: Tensor | None = None
        self._drawn_at: int | None = None
        self._projected_at: int | None = None
        self._batches = 0
        self._step_before = 0
        self._stride = 1
        self._due = False
        self._validates = False
        self._has_tried: bool = False

    def _step(self, trainer: L.Trainer, pl_module: L.LightningModule) -> int:
        """A module that learns with no optimizer has no global step."""
        return trainer.global_step or (0 if pl_module.automatic_optimization else self._batches)

    def _epoch_is_due(self, trainer: L.Trainer) -> bool:
        epoch = trainer.current_epoch + 1
        return epoch % self.every == 0 or epoch == trainer.max_epochs

    def _snapshot_is_due(self, trainer: L.Trainer, pl_module: L.LightningModule) -> bool:
        """Whether this batch has passed one of the marks, which lie ever further apart."""
        if not self.snapshots:
            return False
        total = trainer.estimated_stepping_batches * self._stride
        numbers = range(1, self.snapshots + 1)
        if 0 < total < math.inf:
            marks = [math.ceil(total * (number / (self.snapshots + 1)) ** 2) for number in numbers]
        else:
            marks = [4**number for number in numbers]
        step = self._step(trainer, pl_module)
        is_last = 0 < total <= step  # which is drawn in full
        return not is_last and any(self._step_before < mark <= step for mark in marks)

    def _batches_left(self, trainer: L.Trainer, index: int) -> float:
        """After this one, until a drawing is due that validation will not make."""
        after = self._step_before + self._stride
        left = float("inf") if trainer.max_steps < 0 else trainer.max_steps - after
        if every := self.every_n_steps:
            left = min(left, (self._step_before // every + 1) * every - after)
        validates = trainer.enable_validation and any(trainer.num_val_batches)
        validates &= (trainer.current_epoch + 1) % (trainer.check_val_every_n_epoch or 1) == 0
        if not every and not validates and self._epoch_is_due(trainer):
            in_epoch = 0 if trainer.is_last_batch else trainer.num_training_batches - 1 - index
            left = min(left, in_epoch)
        return left

    def _watch(self, trainer: L.Trainer, model: nn.Module, batch: Any, needed: bool) -> None:
        if not _draws(trainer):
            return
        seen = self._seen or Recorder(model)
        if needed:
            seen.calls.clear()
            self._input = next((t for t in tensors(batch) if t.is_floating_point()), None)
        if needed or seen.wants_samples():
            self._seen = seen
            self._watching.enter_context(seen.watching(_parts(batch)))

    def _finish(
        self, trainer: L.Trainer, pl_module: L.LightningModule, seen: Recorder | None = None
    ) -> None:
        seen = seen or self._seen
        whole = self._input
        self._seen = None
        self._input = None
        self._has_tried = True
        if seen is None:
            return
        sharded = trainer.world_size > 1 and "DDP" not in type(trainer.strategy).__name__
        probes = self.probes or getattr(getattr(trainer, "datamodule", None), "probes", None)
        probes = probes if callable(probes) else None
        inspection = Inspection(seen, self._scales, self.image_shape, whole, not sharded, probes)
        step = self._step(trainer, pl_module)
        if self._draw(inspection, writers_of(trainer), step):
            self._drawn_at = step
            self._last = seen
        seen.calls.clear()  # which hold whole batches

    def _draw(self, inspection: Inspection, writers: list[Any], step: int) -> bool:
        drawn = _log(inspection, inspection.items(), writers, step)
        if drawn:
            self._drawings += 1
            # The projector's files are large, so they are written only at each power of two.
            if self._drawings.bit_count() == 1:
                self._project(inspection, writers, step)
        return drawn

    def _project(self, inspection: Inspection, writers: list[Any], step: int) -> None:
        if self._projected_at != step:
            _log(inspection, inspection.embeddings(), writers, step)
            self._projected_at = step


def _log(inspection: Inspection, items: summaries.Items, writers: list[Any], step: int) -> bool:
    model = inspection.seen.model
    drawn = False
    device = next((t.device for t in (*model.parameters(), *model.buffers())), torch.device("cpu"))
    # Looking does not change the run.
    random = torch.random.fork_rng([device] if device.type == "cuda" else [])
    with random, torch.no_grad(), full_precision(device), _collecting_once():
        for tag, item in items:
            summaries.log(writers, tag, item, step)
            drawn = True
            del item
    return drawn


@contextmanager
def _collecting_once() -> Iterator[None]:
    """The block's garbage is collected at its end, while it is young.

    A figure is thousands of objects in cycles. If they grew old, they would keep their pixels until
    Python looks through all objects, which they also bring about, and which takes half a second.
    """
    was_on = gc.isenabled()
    gc.disable()
    try:
        yield
    finally:
        gc.collect(0)
        if was_on:
            gc.enable()


def _parts(batch: Any) -> list[Any]:
    return parts(batch) if isinstance(batch, Mapping | Tensor | tuple | list) else []


def _draws(trainer: L.Trainer) -> bool:
    return trainer.is_global_zero and bool(loggers_of(trainer))


def _why_nothing(model: nn.Module) -> str:
    kinds = Map | Cell | NormalizedFieldCell | Kernel | TuningCurves | Hebbian
    names = [name or "the model" for name, part in model.named_modules() if isinstance(part, kinds)]
    if not names:
        return f"FieldInspector drew nothing: {type(model).__name__} holds no map, field or kernel"
    return (
        f"FieldInspector drew nothing: {names[0]} got no input while it was watched. Either no "
        f"batch ran, or the step does not call it, or calls it in another thread or in a trace"
    )
