"""A field between keypoints, beside a model of the pose, on a mouse before a fixed camera.

All is learned from 50 frames, and scored on 40 others. A baseline chooses its settings by
cross-validation on the 50. The field has the module's defaults.
"""

import itertools
import tempfile
from collections.abc import Callable
from pathlib import Path
from typing import Any

import numpy as np
import torch
from torch import Tensor

from experiments.report import Report
from experiments.runs import fit, in_processes
from experiments.studies import keypoint_baselines as baselines
from torchdnf.training import KeypointData, KeypointModule
from torchdnf.training.log_filters import quiet_lightning

PIXELS = 10  # to a cell, roughly
POWERS = (0.5, 1.0, 2.0)
SEARCHES = {
    "Each map times the density of its labels": (
        baselines.own_density,
        [(1, 2, 3, 5, 8, 12), POWERS],
    ),
    "Gaussian pose": (
        baselines.gaussian_pose,
        [(0.02, 0.05, 0.1, 0.2, 0.4), (1, 3, 10, 30), POWERS],
    ),
}


def read(file: Path) -> tuple[Tensor, Tensor]:
    """As one animal."""
    with np.load(file) as archive:
        return torch.tensor(archive["heat_maps"])[None] / -8, torch.tensor(archive["positions"])[
            None
        ]


def error(log_p: Tensor, labels: Tensor) -> float:
    return float((PIXELS * (baselines.peaks(log_p) - labels)).norm(dim=3).nanmean())


def cross_validated(
    method: Callable[..., Tensor], maps: Tensor, labels: Tensor, settings: Any
) -> float:
    folds = [torch.arange(maps.shape[1]) % 5 == fold for fold in range(5)]
    errors = [
        error(method(maps[:, held], labels[:, ~held], *settings), labels[:, held]) for held in folds
    ]
    return sum(errors) / len(errors)


def trial(training: Path, scored: Path, radial: bool, steps: int, seed: int) -> float:
    maps, labels = read(training)
    torch.manual_seed(seed)
    module = KeypointModule(maps.shape[2], video=False, radial=radial)
    with tempfile.TemporaryDirectory() as folder, quiet_lightning():
        np.savez(Path(folder) / "training.npz", heat_maps=maps[0], positions=labels[0])
        data = KeypointData(folder, length=1, validation=0.0, seed=seed)
    fit(module, data, max_steps=steps, max_epochs=-1)
    maps, labels = read(scored)
    with torch.no_grad():
        return error(module.beliefs(maps)[-1], labels)


def run(report: Report) -> None:
    training, scored = report.find("mouse_train.npz"), report.find("mouse_scored.npz")
    if training is None or scored is None:
        raise FileNotFoundError(
            "give --data a folder that holds mouse_train.npz and mouse_scored.npz"
        )
    seeds, column = range(report.size(3, 1)), "Mean error in pixels"
    table = report.table("errors", f"A mouse, {len(seeds)} seeds")
    (maps, labels), (new_maps, new_labels) = read(training), read(scored)
    table.put("Detector", column, error(new_maps, new_labels), ".2f")
    for name, (method, grid) in SEARCHES.items():
        search = list(itertools.product(*grid))[: report.size(None, 2)]
        scores = {settings: cross_validated(method, maps, labels, settings) for settings in search}
        best = min(scores, key=lambda settings: scores[settings])
        print(f"  {name}: {best}", flush=True)
        table.put(name, column, error(method(new_maps, labels, *best), new_labels), ".2f")
    for name, radial in (("Field, radial", True), ("Field, `radial=False`", False)):
        errors = in_processes(
            trial, [(training, scored, radial, report.size(100, 2), seed) for seed in seeds]
        )
        print(f"  {name}: {errors}", flush=True)
        table.put(name, column, sum(errors) / len(errors), ".2f")
