"""The runs that test_processes.py starts as programs of their own."""

import os
import signal
import sys
import tempfile
from pathlib import Path
from unittest import mock

import lightning as L
import torch
from lightning.pytorch.callbacks import ModelCheckpoint
from lightning.pytorch.loggers import TensorBoardLogger
from lightning.pytorch.strategies import DDPStrategy
from torch import nn
from torch.utils.data import DataLoader, TensorDataset

import torchdnf as dnf
from torchdnf.training import (
    DigitsData,
    FieldInspector,
    MapModule,
    MovingTargetData,
    SequentialModule,
    SheetModule,
    TrackerModule,
)

QUIET = {
    "accelerator": "cpu",
    "logger": False,
    "enable_progress_bar": False,
    "enable_model_summary": False,
}


def map_layers():
    filters = dnf.MapConv2d(dnf.FieldMap((3, 4), 9), 3)
    codebook = dnf.MapQuantizer(dnf.DSOM((4, 5), 4, standardize=True))
    return [filters, nn.Conv2d(12, 4, 1), codebook, nn.Flatten(), nn.Linear(144, 10)]


def runs(ranks):
    def digits():
        return DigitsData(batch_size=64 // ranks)

    torch.manual_seed(0)
    carried = dnf.FieldMap((30,), 64, dnf.presets.binp(), reset=False, steps=3)
    return {
        # The nearest units of a new map are all but tied, which magnifies float32's rounding.
        "field": (MapModule(dnf.FieldMap((4, 5), 64, dtype=torch.float64)), digits()),
        "dsom": (MapModule(dnf.DSOM((4, 5), 64)), digits()),
        "kohonen": (MapModule(dnf.KohonenMap((4, 5), 64, duration=500)), digits()),
        "tracker": (TrackerModule(), MovingTargetData(12, 4, 2, clips=40, batch_size=4 // ranks)),
        "carried": (MapModule(carried), digits()),
        "online": (MapModule(dnf.DSOM((4, 5), 64, standardize=True), online=True), digits()),
        "sheet": (SheetModule(dnf.HebbianSheet((6, 7), 2, 4)), digits()),
        "layers": (SequentialModule(map_layers()), digits()),
    }


def fit_all(ranks):
    weights = {}
    for name, (module, data) in runs(ranks).items():
        parallel = {"strategy": "ddp", "devices": ranks} if ranks > 1 else {}
        options = {"max_steps": 10, "val_check_interval": 10, "enable_checkpointing": False}
        if name == "layers":  # rank 0 alone draws, and nothing but the layers evens out the ranks
            options |= {"callbacks": [FieldInspector(every_n_steps=5)], "limit_val_batches": 0}
            options["logger"] = TensorBoardLogger(tempfile.mkdtemp())
            parallel |= {"strategy": DDPStrategy(broadcast_buffers=False)} if ranks > 1 else {}
        (trainer := L.Trainer(**QUIET | options | parallel)).fit(module, data)
        maps = [part.prototypes for part in module.modules() if isinstance(part, dnf.maps.Map)]
        if name == "sheet":
            maps = [module.sheet.weights, module.sheet.threshold, module.sheet.samples_seen]
        learned = maps or module.parameters()
        weights[name] = torch.cat([value.detach().flatten() for value in learned])
        if name == "kohonen":  # every process takes part in saving
            trainer.save_checkpoint(
                path := trainer.strategy.broadcast(f"{tempfile.mkdtemp()}/a.ckpt")
            )
            saved = torch.load(path, weights_only=True)
            assert len(saved["streams"]) == ranks and saved["votes"].sum() == 640
    weights["accuracy"] = accuracy_with_few_labels(ranks)
    return trainer.global_rank, weights


def accuracy_with_few_labels(ranks):
    """Only the first of two processes sees a label, in training and in validation."""
    x = torch.tensor([0.0, 0.5, 1.0, 0.5] * 2)[:, None].repeat(1, 3)
    labels = torch.tensor([0, -1, 1, -1] * 2)
    train, held = (
        DataLoader(TensorDataset(x, given), 8 // ranks)
        for given in (labels, labels * (torch.arange(8) != 6))  # which gets one label wrong
    )
    module = MapModule(dnf.KohonenMap((4,), 3, duration=80), initialization="pca")
    parallel = {"strategy": "ddp", "devices": ranks} if ranks > 1 else {}
    trainer = L.Trainer(max_epochs=3, enable_checkpointing=False, **QUIET | parallel)
    with mock.patch("torch.randperm", lambda count, **_: torch.arange(count)):
        trainer.fit(module, train, held)
    return trainer.callback_metrics["val/accuracy"]


def fit_with_checkpoints(folder, resume=None):
    module, data = runs(1)["kohonen"]
    saver = ModelCheckpoint(folder, "last")
    L.Trainer(max_epochs=4, callbacks=[saver], **QUIET).fit(module, data, ckpt_path=resume)
    return module.som.prototypes


def die_in_the_third_save():
    save, calls = torch.save, []

    def fatal(content, file):
        calls.append(save(content, file))
        if len(calls) == 3:
            file.truncate(file.tell() // 2)
            os.kill(os.getpid(), signal.SIGKILL)

    torch.save = fatal


if __name__ == "__main__":
    task, folder = sys.argv[1], Path(sys.argv[2])
    if task == "ddp":
        rank, weights = fit_all(2)
        torch.save(weights, folder / f"{rank}.pt")
        torch.distributed.barrier()
    else:
        die_in_the_third_save()
        fit_with_checkpoints(folder)
