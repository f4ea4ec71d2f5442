"""The shipped configs, cut down to a few batches."""

from pathlib import Path
from unittest import mock

import lightning as L
import numpy as np
import torch
from lightning.pytorch.cli import LightningCLI

from experiments.gpu import simulator
from tests.support.animals import made_up_animals
from tests.support.reference import seeded
from tests.support.videos import backbone, labeled_clips
from torchdnf.training import ArrayData, SequenceData, VisionData
from torchdnf.training.log_filters import quiet_lightning

FOLDER = Path(__file__).parents[2] / "configs"
CONFIGS = {path.relative_to(FOLDER).as_posix()[:-5]: path for path in FOLDER.rglob("*.yaml")}


class Counter(L.Callback):
    def on_train_batch_start(self, *_):
        simulator.card.launches = simulator.card.waits = 0

    def on_train_batch_end(self, *_):
        self.counts = simulator.card.launches, simulator.card.waits


def built(name, folder, **data_settings):
    options = [f"--config={CONFIGS[name]}", f"--trainer.default_root_dir={folder}"]
    options += [f"--data.{key}={value}" for key, value in data_settings.items()]
    if name == "filter":
        rows = torch.rand(400, 9, generator=seeded(0)).numpy()
        np.savez(folder / "rows", inputs=rows, positions=19 * rows[:, :2])
        options += [f"--data.path={folder / 'rows.npz'}", "--data.length=8", "--data.batch_size=4"]
    if name == "keypoints":
        heat_maps, positions = made_up_animals()
        # Off the peaks, since Adam makes whole steps of rounding errors where a gradient is 0.
        positions += 0.4 * torch.rand(positions.shape, generator=seeded(0)).numpy()
        np.savez(folder / "animals", heat_maps=heat_maps, positions=positions)
        options += [f"--data.path={folder / 'animals.npz'}", "--model.keypoints=3"]
    if name == "video":
        clips = folder / "clips" if (folder / "clips").exists() else labeled_clips(folder / "clips")
        options += [f"--data.path={clips}", f"--data.cache={folder}", "--data.puppets=0"]
        options += ["--data.length=3", "--data.batch_size=4"]
    cli = LightningCLI(args=[*options, "--trainer.accelerator=cpu"], run=False)
    model, data = cli.model, cli.datamodule
    if isinstance(data, VisionData):  # which would be downloaded
        data = ArrayData(
            torch.rand(200, model.som.in_features, generator=seeded(0)).double().numpy()
        )
    if name == "video":
        with mock.patch("torchdnf.video.evidence.pretrained", backbone):
            data.prepare_data()
    if isinstance(data, SequenceData):
        model.encoder(torch.zeros(1, 9))  # a lazy layer
    return model, data


def fit(model, data, device, folder, callbacks=(), validation=0, **options):
    where = {"accelerator": device.type, "devices": 1}
    where = {"strategy": simulator.strategy(device)} if device.type == "card" else where
    with quiet_lightning():
        L.Trainer(
            max_steps=2, limit_val_batches=validation, num_sanity_val_steps=0, val_check_interval=2,
            callbacks=[counter := Counter(), *callbacks], default_root_dir=folder,
            enable_checkpointing=False, enable_progress_bar=False, enable_model_summary=False,
            **where, **options,
        ).fit(model, data)  # fmt: skip
    return counter.counts
