"""A field between keypoints, beside other ways to correct a detector, on two walking flies.

All is learned from the first 150 frames, and scored on the other 350. What is trained chooses its
settings by learning from frames 0 to 99 with another seed, and scoring frames 100 to 149.
"""

import itertools
import tempfile
from collections.abc import Callable, Sequence
from pathlib import Path
from typing import Any

import numpy as np
import torch
from torch import Tensor

from experiments.report import Report
from experiments.runs import TUNING_SEED, configured, fit, in_processes
from experiments.studies import keypoint_baselines as baselines
from torchdnf.training import KeypointModule
from torchdnf.training.log_filters import quiet_lightning

RECORDINGS = {
    "New recording": "flies_new_recording.npz",
    "Same recording": "flies_same_recording.npz",
}
PIXELS = 4  # to a cell
TUNING, REPORTED = (100, 150), (150, None)  # the frames that are scored; all before them train
SEARCHES: dict[str, list[tuple[Any, ...]]] = {
    "field": [(None, 100)],  # the config as it is
    "filter": list(itertools.product((0.02, 0.05, 0.15), (100, 300))),
    "template": list(itertools.product((0.5, 1.0, 2.0), (0.5, 1.0, 2.0), (False, True), [100])),
    "cnn": list(itertools.product((16, 32), (0.003, 0.01), (300, 1500))),
}
SEARCHES["hindsight"] = SEARCHES["template"]
ROWS = {
    "filter": ("", "Filter alone"),
    "cnn": ("CNN with rotations", "CNN, then filter"),
    "template": ("Rotating template", "Template, then filter"),
    "hindsight": ("Template, tuned on the scored frames", "That template, then filter"),
    "field": ("Field", "Field, then filter"),
}


def read(file: Path, stop: int | None = None) -> tuple[Tensor, Tensor]:
    with np.load(file) as archive:
        maps, labels = (torch.tensor(archive[key][:stop]) for key in ("heat_maps", "positions"))
    return maps.transpose(0, 1) / -8, labels.transpose(0, 1)


def error(found: Tensor, labels: Tensor) -> float:
    return PIXELS * float((found - labels).norm(dim=3).nanmean())


def tuned(
    method: Callable[..., Tensor], seen: Sequence[Tensor], labels: Tensor, grid: Any
) -> float:
    """With the settings that are best on all training frames, since it learns nothing else."""
    cut = REPORTED[0]

    def score(settings: tuple[float, ...], frames: slice) -> float:
        return error(method(*[part[:, frames] for part in seen], *settings), labels[:, frames])

    best = min(itertools.product(*grid), key=lambda settings: score(settings, slice(cut)))
    print(f"  {method.__name__}: {best}", flush=True)
    return score(best, slice(cut, None))


def best_template(maps: Tensor, labels: Tensor, search: list[tuple[Any, ...]]) -> tuple[Any, ...]:
    """Chosen on the very frames that are scored, which is as much as tuning could give it."""
    cut = REPORTED[0]

    def score(settings: tuple[Any, ...]) -> float:
        log_p = baselines.template(maps[:, cut:], labels[:, :cut], *settings[:-1])
        return error(baselines.peaks(log_p), labels[:, cut:])

    return min(search, key=score)


def trial(
    file: Path, kind: str, settings: tuple[Any, ...], seed: int, split: Any, quick: bool
) -> list[float]:
    """The parameters, and the errors before the filter and after it."""
    (cut, stop), (*settings, steps) = split, settings
    (maps, labels), extra = read(file, stop), 0
    torch.manual_seed(seed)
    if kind == "cnn":
        cnn = baselines.trained_cnn(
            maps[:, :cut], labels[:, :cut], *settings, 3 if quick else steps
        )
        with torch.no_grad():
            maps = torch.stack([cnn(animal) for animal in maps])
        settings, steps, extra = [0.05], 100, sum(p.numel() for p in cnn.parameters())
    if kind in ("template", "hindsight"):
        maps = baselines.template(maps, labels[:, :cut], *settings)
        settings = [0.05]
    with tempfile.TemporaryDirectory() as folder:
        x, y = (part[:, :cut].transpose(0, 1).numpy() for part in (maps, labels))
        np.savez(Path(folder) / "training.npz", heat_maps=x, positions=y)
        with quiet_lightning():
            module, data, epochs = configured("keypoints", seed, path=folder, validation=0.0)
    if kind != "field":  # with a kernel that stays at 0, the field passes its input on
        module = KeypointModule(maps.shape[2], radius=0, learning_rate=settings[0])
        module.cell.requires_grad_(False)
    fit(module, data, max_steps=3 if quick else steps, max_epochs=epochs if kind == "field" else -1)
    with torch.no_grad():
        # 100 frames at a time, as validation takes them.
        windows = [module.beliefs(window)[1:] for window in maps[:, cut:].split(100, 1)]
    found = [torch.cat([*map(baselines.peaks, stage)], 1) for stage in zip(*windows, strict=True)]
    count = extra + sum(p.numel() for p in module.parameters() if p.requires_grad)
    return [count, *[error(places, labels[:, cut:]) for places in found]]


def run(report: Report) -> None:
    seeds = range(report.size(3, 1))
    table = report.table("errors", f"Mean error in pixels, {len(seeds)} seeds")
    for column, name in RECORDINGS.items():
        if (file := report.find(name)) is None:
            raise FileNotFoundError(f"give --data a folder that holds {name}")
        maps, labels = read(file)
        cut, few = REPORTED[0], report.size(1, 4)
        grid = np.geomspace(1e-3, 1e3, 13)[::few].tolist(), (0, 1, 2, 3, 5)[::few], (0, 0.6, 0.9)
        moves = np.geomspace(0.1, 25, 13)[::few].tolist(), (0.5, 1, 2)
        plain = {
            "Detector": error(baselines.peaks(maps[:, cut:]), labels[:, cut:]),
            "Kalman smoother": tuned(baselines.kalman, baselines.measurements(maps), labels, grid),
            "Viterbi on 8 peaks": tuned(
                baselines.viterbi, baselines.candidates(maps), labels, moves
            ),
        }
        table.column(column, plain, ".2f")
        for kind, (before, after) in ROWS.items():
            best, *others = search = SEARCHES[kind][: report.size(None, 1)]
            if kind == "hindsight":
                best = best_template(maps, labels, search)
            elif others:
                tries = [(file, kind, each, TUNING_SEED, TUNING, False) for each in search]
                errors = [result[2] for result in in_processes(trial, tries)]
                best = search[int(np.argmin(errors))]
                print(f"  {kind}: {best}, by {np.round(errors, 2)}", flush=True)
            cases = [(file, kind, best, seed, REPORTED, report.quick) for seed in seeds]
            results = torch.tensor(in_processes(trial, cases))
            print(f"  {kind}: {results.tolist()}", flush=True)
            if before:
                table.put(before, column, results[:, 1].mean(), ".2f")
            table.put(after, column, results[:, 2].mean(), ".2f")
