"""Checkpoints that survive a crash, rebuild their module, and let a run go on as if unbroken."""

import contextlib
import inspect
import io
import warnings
from collections.abc import Collection
from pathlib import Path
from typing import Any, ClassVar, Self

import fsspec
import torch
import torch.distributed as dist
from lightning.pytorch.plugins.io import TorchCheckpointIO
from torch import nn

from torchdnf import storage
from torchdnf.core.modules import internal
from torchdnf.training import hyperparameters, rng
from torchdnf.training.predictions import Predicting

# Arguments that change only how a module trains, and not what it computes.
_OF_TRAINING = {
    "learning_rate",
    "weight_decay",
    "target_sigma",
    "online",
    "initialization",
    "warm_up",
}


class AtomicCheckpointIO(TorchCheckpointIO):
    """Writes beside the target and renames, so a killed run never leaves half a checkpoint.

    The modules of this package install it themselves, unless the trainer was given another.
    """

    def save_checkpoint(self, checkpoint: Any, path: Any, storage_options: Any = None) -> None:
        if "://" in str(path):
            super().save_checkpoint(checkpoint, path, storage_options)
        else:
            storage.write(checkpoint, path)

    def load_checkpoint(self, path: Any, *args: Any, **options: Any) -> dict[str, Any]:
        return _read(path, options)


class Resumable(Predicting):
    """Adds the format version, its own arguments and each process's random state to a checkpoint.

    It also logs its settings, and its score as ``hp_metric``.
    A subclass keeps each argument of its ``__init__`` as an attribute of the same name.
    """

    _TRAINED: ClassVar[str]  # the argument that ``torchdnf.load`` takes out
    _OPTIONAL: ClassVar[tuple[str, ...]] = ()  # arguments that older checkpoints lack
    # The first of these that has been logged is the run's ``hp_metric``.
    _SCORES: ClassVar[tuple[str, ...]] = ("val/error", "train/loss")
    _scored_at: int | None = None

    @classmethod
    def load_from_checkpoint(cls, checkpoint_path: Any, *args: Any, **given: Any) -> Self:
        """The module as it was saved. Only a part with code of your own must be passed again."""
        with storage.allowing_numpy():
            if cls._has_our_arguments():
                given = cls._saved_arguments(_read(checkpoint_path, given), given) | given
            return super().load_from_checkpoint(checkpoint_path, *args, **given)

    @internal
    def as_saved_in(self, path: Any, overridden: Collection[str]) -> Self:
        """A module with a checkpoint's arguments, but for these and those that it lacks."""
        with storage.allowing_numpy():
            saved = _read(path, {}).get("arguments", {})
        names = inspect.signature(type(self)).parameters
        if not self._has_our_arguments() or not saved or not saved.keys() <= names.keys():
            return self
        arguments = {name: getattr(self, name) for name in names}
        arguments |= {name: _rebuilt(saved[name]) for name in saved.keys() - overridden}
        other = type(self)(**arguments)
        if changes := _differences(other, self):
            warnings.warn(
                f"the checkpoint's settings hold: {changes}. To override one, give it on the "
                f"command line, as --model.NAME",
                stacklevel=2,
            )
        return other

    def setup(self, stage: str) -> None:
        strategy = self.trainer.strategy
        if type(strategy.checkpoint_io) is TorchCheckpointIO:
            strategy.checkpoint_io = AtomicCheckpointIO()
        if stage == "fit":  # before a checkpoint replaces the numbers that the run began with
            hyperparameters.log(self)

    def validation_step(self, batch: Any, batch_idx: int, dataloader_idx: int = 0) -> None:
        self._log_scores("val", batch, is_first=batch_idx == 0 and dataloader_idx == 0)

    def test_step(self, batch: Any, batch_idx: int, dataloader_idx: int = 0) -> None:
        self._log_scores("test", batch, is_first=False)

    def _log_scores(self, stage: str, batch: Any, is_first: bool) -> None:
        """``is_first`` marks the first batch of a validation run, which some modules draw."""
        raise NotImplementedError

    def on_validation_end(self) -> None:
        if self.trainer.state.fn == "fit" and not self.trainer.sanity_checking:
            self._log_hp_metric()

    def on_train_end(self) -> None:
        self._log_hp_metric()
        self._scored_at = None

    def on_save_checkpoint(self, checkpoint: dict[str, Any]) -> None:
        checkpoint.update(storage.stamped({"seed": torch.initial_seed()}))
        checkpoint["streams"] = self._of_all_ranks(rng.current(self.device))
        with contextlib.suppress(TypeError):  # a user's own parts are in the state_dict alone
            checkpoint["module"] = storage.describe(getattr(self, self._TRAINED))
        if self._has_our_arguments():
            checkpoint["arguments"] = self._described_arguments()

    def _described_arguments(self) -> dict[str, Any]:
        """Without those that have code of the user's own."""
        arguments = {}
        for name in inspect.signature(type(self)).parameters:
            value = getattr(self, name)
            with contextlib.suppress(TypeError):
                is_module = isinstance(value, nn.Module)
                arguments[name] = {"module": storage.describe(value)} if is_module else value
        return arguments

    def on_load_checkpoint(self, checkpoint: dict[str, Any]) -> None:
        storage.check_version(checkpoint, "the checkpoint")
        states = checkpoint.get("streams", ())
        trainer = self._trainer
        if trainer is not None and trainer.state.fn == "fit" and trainer.global_rank < len(states):
            rng.restore(states[trainer.global_rank], trainer.strategy.root_device)
        if trainer is not None and trainer.state.fn != "fit":
            self._warn_of_other_settings(checkpoint.get("arguments", {}))

    def _warn_of_other_settings(self, saved: dict[str, Any]) -> None:
        trained = nn.Module()
        for name, value in saved.items():
            setattr(trained, name, _rebuilt(value))
        if changes := _differences(self, trained):
            warnings.warn(
                f"this {type(self).__name__} does not run as its checkpoint was trained: "
                f"it has {changes}",
                stacklevel=2,
            )

    def _log_hp_metric(self) -> None:
        logged = self.trainer.callback_metrics
        if "hp_metric" in logged or self._scored_at == self.global_step:
            return
        for score in self._SCORES:
            for name in (score, f"{score}/dataloader_idx_0"):
                if name in logged:
                    self._scored_at = self.global_step
                    hyperparameters.log_score(self, float(logged[name]))
                    return

    def _of_all_ranks(self, value: Any) -> list[Any]:
        values = [value] * (1 if self._trainer is None else self._trainer.world_size)
        if len(values) > 1 and dist.is_initialized():
            dist.all_gather_object(values, value)
        return values

    @classmethod
    def _has_our_arguments(cls) -> bool:
        return cls.__init__.__module__.startswith("torchdnf.")

    @classmethod
    def _saved_arguments(cls, checkpoint: dict[str, Any], given: dict[str, Any]) -> dict[str, Any]:
        storage.check_version(checkpoint, "the checkpoint")
        names = [name for name in inspect.signature(cls).parameters if name not in cls._OPTIONAL]
        saved = checkpoint.get("arguments")
        if saved is None:
            saved = {cls._TRAINED: checkpoint} if "module" in checkpoint else {}
            weighted = {key.partition(".")[0] for key in checkpoint["state_dict"]}
            names = [name for name in names if name in weighted | {cls._TRAINED}]
            cls._warn_of_defaults(given)
        if lacking := [name for name in names if name not in saved and name not in given]:
            raise TypeError(
                f"this checkpoint holds only the weights of its {' and '.join(lacking)}, and no "
                f"code: pass {', '.join(f'{name}=...' for name in lacking)} as it was built"
            )
        return {name: _rebuilt(value) for name, value in saved.items() if name not in given}

    @classmethod
    def _warn_of_defaults(cls, given: dict[str, Any]) -> None:
        """For a checkpoint with no ``arguments``, of any that changes what the module computes."""


def _rebuilt(argument: Any) -> Any:
    return storage.rebuild(argument, "the checkpoint") if isinstance(argument, dict) else argument


def _differences(model: nn.Module, other: nn.Module) -> str:
    """The settings with which ``model`` computes something else than ``other``, in words."""
    ours = hyperparameters.choices_of(model)
    theirs = hyperparameters.choices_of(other)
    names = [name for name in ours if name.rpartition(".")[2] not in _OF_TRAINING]
    # A lazy layer takes another name once it knows its size.
    names = [name for name in names if "Lazy" not in f"{ours[name]}{theirs.get(name)}"]
    changed = [name for name in names if theirs.get(name, ours[name]) != ours[name]]
    return ", ".join(f"{name}={ours[name]} (not {theirs[name]})" for name in changed[:8])


def _read(source: Any, options: dict[str, Any]) -> dict[str, Any]:
    """From an open file, a path or a URL."""
    trusted = options.get("weights_only") is False
    if hasattr(source, "read"):
        return storage.read_from(source, "the checkpoint", ours=False, trusted=trusted)
    if "://" in str(source):
        with fsspec.open(source) as remote:
            return storage.read_from(io.BytesIO(remote.read()), source, ours=False, trusted=trusted)
    with Path(source).expanduser().open("rb") as file:
        return storage.read_from(file, source, ours=False, trusted=trusted)
