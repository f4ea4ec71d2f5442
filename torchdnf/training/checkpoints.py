"""Checkpoints that survive a crash, and from which a run goes on as if it had not stopped."""

import contextlib
from typing import Any

import lightning as L
import torch
from lightning.pytorch.plugins.io import TorchCheckpointIO
from torch import nn

from torchdnf import storage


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
        if "://" in str(path) or options.get("weights_only") is False:
            return super().load_checkpoint(path, *args, **options)
        return storage.read(path, ours=False)


class Resumable(L.LightningModule):
    """Adds the format version, the trained module's structure and the random state."""

    def __init__(self) -> None:
        super().__init__()
        self._seed = 0

    def _trained(self) -> nn.Module:
        raise NotImplementedError

    def setup(self, stage: str) -> None:
        strategy = self.trainer.strategy
        if type(strategy.checkpoint_io) is TorchCheckpointIO:
            strategy.checkpoint_io = AtomicCheckpointIO()
        if stage == "fit":
            self._seed = strategy.broadcast(int(torch.randint(2**40, ())))

    def on_train_batch_start(self, batch: Any, batch_idx: int) -> None:
        # Each step's random stream follows from the run's seed, so that one number is all the
        # random state that a checkpoint needs, for any number of processes.
        mixed = (self._seed + self.global_step) * 1_000_003 + self.global_rank
        torch.manual_seed(mixed % 2**63)

    def on_save_checkpoint(self, checkpoint: dict[str, Any]) -> None:
        checkpoint.update(storage.stamped({"seed": self._seed}))
        with contextlib.suppress(TypeError):  # a user's own parts are in the state_dict alone
            checkpoint["module"] = storage.describe(self._trained())

    def on_load_checkpoint(self, checkpoint: dict[str, Any]) -> None:
        storage.check_version(checkpoint, "the checkpoint")
        self._seed = checkpoint.get("seed", self._seed)
