"""The two runs of ``torchdnf demo``, their picture and their figures."""

import json
import shlex
import shutil
import sys
from pathlib import Path
from typing import Any

import lightning as L
import torch
from lightning.pytorch.callbacks import ModelCheckpoint, TQDMProgressBar
from lightning.pytorch.loggers import TensorBoardLogger
from matplotlib.figure import Figure
from torch import Tensor

from torchdnf import metrics, plot, stimuli, storage
from torchdnf.core import checks
from torchdnf.layers.recurrent import Recurrent
from torchdnf.maps import FieldMap, Map
from torchdnf.training.batches import seeded
from torchdnf.training.clips import MovingTargetData
from torchdnf.training.inspector import FieldInspector
from torchdnf.training.maps import MapModule
from torchdnf.training.quiet import quiet_lightning
from torchdnf.training.samples import DigitsData
from torchdnf.training.tracker import TrackerModule

_SHAPE, _SIGMA = (30, 30), 2.12


def run(out: Path, quick: bool, device: str | None = None) -> None:
    where: dict[str, Any] = {"devices": 1}
    if device is not None:
        chosen = checks.device(device)
        where = {"accelerator": chosen.type, "devices": [chosen.index] if chosen.index else 1}
    folder = storage.new_folder(out / "run-1")
    torch.manual_seed(0)
    print("1/2  A neural field organizes a map of handwritten digits.", flush=True)
    som, digits = FieldMap((14, 14), in_features=64), DigitsData()
    figures = _fit(MapModule(som), digits, folder, "map", 1 if quick else 15, where)

    print("2/2  A field learns by gradient descent to follow a target.", flush=True)
    tracker, clips = TrackerModule(), MovingTargetData(clips=32 if quick else 800)
    _fit(tracker, clips, folder, "tracker", 1 if quick else 6, where)
    figures["held with 25 distractors"] = _held(tracker, distractors=25)
    figures["held at noise variance 1"] = _held(tracker, variance=1.0)

    storage.save(som, folder / "map.pt")
    storage.save(tracker.cell, folder / "tracker.pt")
    _draw(som, digits, tracker, folder)
    (folder / "figures.json").write_text(json.dumps(figures, indent=2) + "\n")
    print("\nOn data not seen in training:")
    for name, value in figures.items():
        print(f"  {name:<28}{value:.3f}")
    command = shutil.which("tensorboard", path=Path(sys.executable).parent) or "tensorboard"
    print(f"\nPictures, checkpoints and logs are in {folder}. To look at the training:")
    print(f"  {shlex.join([command, '--logdir', str(folder)])}")


def _fit(
    module: L.LightningModule,
    data: L.LightningDataModule,
    folder: Path,
    name: str,
    epochs: int,
    where: dict[str, Any],
) -> dict[str, float]:
    with quiet_lightning():
        trainer = L.Trainer(
            **where,
            max_epochs=epochs,
            logger=TensorBoardLogger(folder, name, version="", default_hp_metric=False),
            callbacks=[FieldInspector(), ModelCheckpoint(filename="last"), TQDMProgressBar()],
            log_every_n_steps=5,
            enable_model_summary=False,
        )
        trainer.fit(module, datamodule=data)
    scores = {key: float(value) for key, value in trainer.callback_metrics.items() if "val/" in key}
    return {key.replace("val/", f"{name} ").replace("_", " "): v for key, v in scores.items()}


def _clips(count: int, distractors: int = 0, variance: float = 0.0) -> tuple[Tensor, Tensor]:
    """The protocol of Rougier & Vitay: a target on a circle, a path that training never shows."""
    path = stimuli.circular_path(122, _SHAPE, phase=torch.arange(count) * 360 / count)
    frames = stimuli.moving_target(
        path,
        _SHAPE,
        _SIGMA,
        distractors=distractors,
        variance=variance,
        clean=2,
        generator=seeded(7),
    )
    return frames, path


@torch.no_grad()
def _held(tracker: TrackerModule, distractors: int = 0, variance: float = 0.0) -> float:
    frames, path = _clips(64, distractors, variance)
    error = metrics.tracking_error(tracker(frames.transpose(0, 1)).transpose(0, 1), path, _SHAPE)
    return float((error[2:] < 0.1).float().mean())


@torch.no_grad()
def _draw(som: Map, digits: DigitsData, tracker: TrackerModule, folder: Path) -> None:
    x, labels = (torch.cat(part) for part in zip(*digits.train_dataloader(), strict=True))
    figure = Figure((13, 4), layout="constrained")
    fields, distances, classes = figure.subplots(1, 3)
    plot.receptive_fields(som, ax=fields)
    plot.u_matrix(som, ax=distances)
    plot.label_map(som, x.flatten(1), labels, ax=classes)
    figure.savefig(folder / "map.png", dpi=100)

    frames, path = _clips(1, distractors=25)
    rates = Recurrent(tracker.cell, tracker.steps)(frames)[0]
    figure = Figure((12, 4.2), layout="constrained")
    grid = figure.add_gridspec(1, 3)
    left, right = figure.add_subfigure(grid[0]), figure.add_subfigure(grid[1:])
    plot.receptive_fields(som, ax=left.add_subplot()).set_title("Digits, organized by a field")
    right.suptitle("A trained field holds its target (ring) among 25 identical distractors")
    for time, pair in zip((10, 40, 70, 100), right.subplots(2, 4).T, strict=True):
        for ax, shown, label in zip(pair, (frames, rates), ("input", "field"), strict=True):
            ax.imshow(shown[time, 0, 0], cmap="magma", vmin=0, vmax=1)
            ax.plot(*path[time, 0].flip(0), "o", color="cyan", markersize=22, fillstyle="none")
            ax.set(xticks=[], yticks=[], ylabel=label if time == 10 else "")
        pair[1].set_xlabel(f"frame {time}")
    figure.savefig(folder / "demo.png", dpi=100)
