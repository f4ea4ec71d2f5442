"""The default tracker, trained on random walks and scored on the attention papers' circle."""

from typing import Any

import lightning as L
import torch

import torchdnf as dnf
from experiments.report import Report
from experiments.targets import SHAPE, clips
from torchdnf.training import MovingTargetData, TrackerModule


def fit(module: L.LightningModule, data: L.LightningDataModule, **options: Any) -> None:
    quiet = {"logger": False, "enable_checkpointing": False, "enable_progress_bar": False}
    L.Trainer(devices=1, limit_val_batches=0, enable_model_summary=False, **quiet, **options).fit(
        module, data
    )


@torch.no_grad()
def held(tracker: TrackerModule, **clutter: Any) -> float:
    frames, path = clips(range(64), 120, 2, **clutter)
    positions = tracker(frames.transpose(0, 1)).transpose(0, 1)
    return float((dnf.metrics.tracking_error(positions, path, SHAPE)[2:] < 0.1).double().mean())


def run(report: Report) -> None:
    seeds, scores = range(report.size(3, 1)), []
    for seed in seeds:
        torch.manual_seed(seed)
        fit(tracker := TrackerModule(), MovingTargetData(seed=seed), max_epochs=report.size(6, 1))
        scores.append([held(tracker, distractors=25), held(tracker, variance=1.0)])
    crowd, noise = torch.tensor(scores).T
    report.claim(
        "distractors", "At least 85% held with 25 distractors", crowd, crowd.min() >= 0.85, seeds
    )
    report.claim(
        "noise", "At least 97% held at noise variance 1", noise, noise.min() >= 0.97, seeds
    )
    start = [held(TrackerModule(), distractors=25), held(TrackerModule(), variance=1.0)]
    report.claim("untrained", "The same two before training", start, None)
