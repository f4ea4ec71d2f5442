"""A run's settings as one flat row, so that a logger can set runs side by side."""

from collections.abc import Iterator
from pathlib import PurePath
from typing import Any
from weakref import WeakSet

import lightning as L
from torch import Tensor, nn
from torch.utils.tensorboard.summary import hparams

from torchdnf.core import checks
from torchdnf.core.modules import BOOKKEEPING
from torchdnf.core.resetting import FIRST, Resettable
from torchdnf.training import writers

Setting = bool | int | float | str

_MOST_VALUES = 3  # of a tensor that counts as a setting, such as one width for each axis
_OF_LIGHTNING = {*BOOKKEEPING, *vars(L.LightningModule()), *vars(L.LightningDataModule())}
# MLflow refuses a second value for a setting, and a second fit starts from trained numbers.
_served: WeakSet[Any] = WeakSet()


def log(module: L.LightningModule) -> None:
    """What the user saved with ``save_hyperparameters`` goes into the same row."""
    trainer = module.trainer
    if not (trainer.is_global_zero and getattr(trainer, "enable_autolog_hparams", True)):
        return
    row = {"module": type(module).__name__} | choices_of(module)
    for path, part in module.named_modules():
        if isinstance(part, Resettable):
            row |= {f"{path}.{name}": value for name, value in _numbers(part)}
    data = getattr(trainer, "datamodule", None)
    if data is not None:
        row["data"] = type(data).__name__
        row |= {f"data.{name}": value for name, value in _attributes(data)}
    for owner in (module, data):
        saved = getattr(owner, "hparams_initial", {})
        row |= {name: value for name, value in saved.items() if not name.startswith("_")}
    for logger in writers.loggers_of(trainer):
        if logger in _served:
            continue
        _served.add(logger)
        if writers.is_a(logger, "TensorBoardLogger"):
            _log_to_tensorboard(logger, row)
        else:
            logger.log_hyperparams(row)


def log_score(module: L.LightningModule, score: float) -> None:
    for logger in writers.loggers_of(module.trainer):
        # Unasked, the HPARAMS tab shows only the first scalar in the order of ASCII, or "epoch".
        names = ["hp_metric"]
        if writers.is_a(logger, "TensorBoardLogger"):
            names.append("Score")
        logger.log_metrics(dict.fromkeys(names, score), module.global_step)


def _log_to_tensorboard(logger: Any, row: dict[str, Any]) -> None:
    """The logger's own method would also write a list of columns, and a score of -1.

    TensorBoard takes the first such list for all runs, which hides the settings of any other kind
    of map. Without one it shows the columns of them all.
    """
    plain = {
        name: value if isinstance(value, Setting) else str(value) for name, value in row.items()
    }
    logger.hparams = dict(logger.hparams) | plain
    # TensorBoard would show False as 0.0000.
    words = {name: str(value) for name, value in plain.items() if isinstance(value, bool)}
    _, settings, _ = hparams(plain | words, {})
    # The public attribute is None in a writer that an earlier run has closed.
    logger.experiment._get_file_writer().add_summary(settings)  # noqa: SLF001


def choices_of(model: nn.Module) -> dict[str, Setting]:
    """The settings of a model, its maps and its fields that no training changes.

    Any other module is described in a word.
    """
    row = dict(_attributes(model))
    for path, part in model.named_modules():
        if part is model or isinstance(part, nn.ModuleList):
            continue
        parent = model.get_submodule(path.rpartition(".")[0])
        if isinstance(part, Resettable):
            row[path] = type(part).__name__
            row |= {f"{path}.{name}": value for name, value in _attributes(part)}
        elif path.count(".") <= 1 or isinstance(parent, Resettable):
            details = part.extra_repr()
            row[path] = type(part).__name__ + (f"({details})" if details else "")
    return row


def _attributes(owner: object) -> Iterator[tuple[str, Setting]]:
    for name, value in vars(owner).items():
        if name.startswith("_") or name in _OF_LIGHTNING:
            continue
        if isinstance(value, Setting):
            yield name, value
        elif value is None or isinstance(value, PurePath) or _is_short_list(value):
            yield name, str(value)


def _is_short_list(value: object) -> bool:
    if not isinstance(value, tuple | list) or len(value) > 8:
        return False
    return all(isinstance(item, Setting) for item in value)


def _numbers(part: Resettable) -> Iterator[tuple[str, Setting]]:
    """The few numbers that it was built with, as they are now. Widths are not given as logs."""
    for name in dict.fromkeys([*part._parameters, *vars(part).get(FIRST, ())]):
        tensor = getattr(part, name, None)
        if not isinstance(tensor, Tensor) or not checks.is_eager(tensor):
            continue
        values = tensor.detach().cpu().double().flatten()
        values = values.exp() if name.startswith("log_") else values
        if len(values.unique()) == 1:
            values = values[:1]
        if 1 <= len(values) <= _MOST_VALUES:
            rounded = tuple(float(f"{value:.6g}") for value in values.tolist())
            yield name.removeprefix("log_"), rounded[0] if len(rounded) == 1 else str(rounded)
