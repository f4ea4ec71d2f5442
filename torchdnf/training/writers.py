"""Where pictures go. Each kind of Lightning logger gets the methods of a ``SummaryWriter``."""

import re
from pathlib import Path
from typing import Any
from weakref import WeakKeyDictionary

import numpy as np
from PIL import Image

from torchdnf import storage

_folders: WeakKeyDictionary[Any, Path] = WeakKeyDictionary()


class FileWriter:
    """Numbers go to the logger, and pictures to ``pictures/TAG/STEP.png`` in its folder."""

    def __init__(self, logger: Any) -> None:
        self.logger = logger
        # A logger opens its run on first use, and would object to pictures that are there already.
        getattr(logger, "experiment", None)

    def add_scalar(self, tag: str, value: float, step: int) -> None:
        self.logger.log_metrics({tag: value}, step)

    def add_image(self, tag: str, pixels: np.ndarray, step: int, dataformats: str) -> None:
        folder = self._folder() / _safe(tag)
        folder.mkdir(parents=True, exist_ok=True)
        Image.fromarray(pixels).save(folder / f"{step:07d}.png")

    def add_histogram(self, tag: str, values: np.ndarray, step: int, bins: int) -> None:
        """It has no place for one."""

    def add_embedding(self, **embedding: Any) -> None:
        """Only TensorBoard has a projector."""

    def _folder(self) -> Path:
        """A logger with no folder of its own on this machine gets a new one."""
        own = str(self.logger.log_dir or "")
        if own and "://" not in own:
            return Path(own, "pictures")
        if self.logger not in _folders:
            root = str(self.logger.save_dir or "")
            _folders[self.logger] = storage.new_folder(
                Path("" if "://" in root else root, "pictures")
            )
        return _folders[self.logger]


class WandbWriter(FileWriter):
    def add_image(self, tag: str, pixels: np.ndarray, step: int, dataformats: str) -> None:
        self.logger.log_image(tag, [Image.fromarray(pixels)], step)

    def add_histogram(self, tag: str, values: np.ndarray, step: int, bins: int) -> None:
        import wandb

        histogram = wandb.Histogram(np_histogram=np.histogram(values, bins))
        self.logger.log_metrics({tag: histogram}, step)


class MlflowWriter(FileWriter):
    def add_image(self, tag: str, pixels: np.ndarray, step: int, dataformats: str) -> None:
        client = self.logger.experiment
        run = self.logger.run_id
        client.log_image(run, Image.fromarray(pixels), key=_safe(tag), step=step, synchronous=True)


def is_a(logger: Any, name: str) -> bool:
    """By name, since ``lightning`` and ``pytorch_lightning`` each have a class of their own."""
    return any(kind.__name__ == name for kind in type(logger).mro())


def writer_for(logger: Any) -> Any:
    if is_a(logger, "TensorBoardLogger"):
        return logger.experiment
    if is_a(logger, "WandbLogger"):
        return WandbWriter(logger)
    if is_a(logger, "MLFlowLogger"):
        return MlflowWriter(logger)
    return FileWriter(logger)


def loggers_of(trainer: Any) -> list[Any]:
    """Without the one that ``fast_dev_run`` puts in their place."""
    return [logger for logger in trainer.loggers if not is_a(logger, "DummyLogger")]


def writers_of(trainer: Any) -> list[Any]:
    """Only the first process has any."""
    return [writer_for(logger) for logger in loggers_of(trainer) if trainer.is_global_zero]


def _safe(tag: str) -> str:
    """With only the signs that every file system takes."""
    return re.sub(r"[^\w./ -]", "_", tag)
