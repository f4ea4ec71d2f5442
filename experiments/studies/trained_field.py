"""The default tracker, trained on random walks and scored on the attention papers' circle."""

from typing import Any

import torch

import torchdnf as dnf
from experiments.papers.targets import SHAPE, clips
from experiments.report import Report
from experiments.runs import fit
from experiments.tables import percent
from torchdnf.training import MovingTargetData, TrackerModule


@torch.no_grad()
def held(tracker: TrackerModule, **clutter: Any) -> float:
    frames, path = clips(range(64), 120, 2, **clutter)
    positions = tracker(frames.transpose(0, 1)).transpose(0, 1)
    return float((dnf.metrics.tracking_error(positions, path, SHAPE)[2:] < 0.1).double().mean())


def run(report: Report) -> None:
    seeds, trackers = range(report.size(3, 1)), []
    for seed in seeds:
        torch.manual_seed(seed)
        fit(tracker := TrackerModule(), MovingTargetData(seed=seed), max_epochs=report.size(6, 1))
        trackers.append(tracker)
    table = report.table("held", f"Frames held, {len(seeds)} seeds")
    conditions = {"25 distractors": {"distractors": 25}, "Noise of variance 1": {"variance": 1.0}}
    for name, clutter in conditions.items():
        scores = torch.tensor([held(tracker, **clutter) for tracker in trackers])
        before = held(TrackerModule(), **clutter)
        cells = {"Untrained": before, "Trained": scores.mean(), "Trained, worst seed": scores.min()}
        table.row(name, cells, percent)
