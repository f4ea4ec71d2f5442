"""Local and global inhibition, trained at 30 x 30, on larger sheets and with several targets."""

from typing import Any

import torch
from torch import Tensor

import torchdnf as dnf
from experiments.papers.targets import SIGMA
from experiments.report import Report, seeded
from experiments.runs import configured, fit, in_processes
from experiments.studies.blob_tracking import held
from experiments.tables import percent
from torchdnf.training import TrackerModule

MODELS = "Local inhibition", "Global inhibition", "Global inhibition that scales"
ONE_TARGET: dict[str, dict[str, Any]] = {
    "10 distractors": {"distractors": 10},
    "25 distractors": {"distractors": 25},
    "Noise of variance 1": {"variance": 1.0},
    "Hidden 4 frames in 30, 3 distractors": {"distractors": 3, "hidden": 4},
    "60 × 60, 40 distractors": {"distractors": 40, "side": 60},
}
FOUR_TARGETS = {"60 × 60, four targets": 0, "60 × 60, four targets, 40 distractors": 40}
SHAPE = (60, 60)


def distance(a: Tensor, b: Tensor) -> Tensor:
    return SHAPE[0] * dnf.metrics.tracking_error(a, b, SHAPE)


@torch.no_grad()
def four_held(tracker: TrackerModule, distractors: int, count: int) -> float:
    """The share of targets within 3 cells of one of the four highest bumps, in each frame.

    Each target circles in its own quarter. A bump has a potential above 0.
    """
    phase = 360 * torch.rand(count, 4, generator=(generator := seeded(0)))
    quarters = torch.cartesian_prod(*[torch.tensor([0.0, 30.0])] * 2)
    paths = dnf.stimuli.circular_path(120, (30, 30), radius=8, phase=phase) + quarters
    frames = dnf.stimuli.blob(paths, SHAPE, SIGMA).sum(2, keepdim=True)
    frames[2:] = dnf.stimuli.add_distractors(frames[2:], distractors, SIGMA, generator=generator)
    states, _ = dnf.Recurrent(tracker.cell, tracker.steps, record="state")(frames.clamp(max=1))
    active, is_held = states.u[:, :, 0].relu(), torch.zeros(paths.shape[:3], dtype=torch.bool)
    for _ in range(4):
        bump = dnf.decode(active, 2, radius=3)
        is_held |= (distance(bump[:, :, None], paths) < 3) & (active.amax((2, 3)) > 0)[..., None]
        active = active * (dnf.stimuli.blob(bump, SHAPE, 6.0) < 0.6)  # clears 6 cells round it
    return float(is_held[2:].double().mean())


def trial(name: str, seed: int, quick: bool) -> list[float]:
    tracker, data, epochs = configured("local_inhibition" if name == MODELS[0] else "tracker", seed)
    if name == MODELS[2]:
        tracker.cell = dnf.FieldCell(afferent=dnf.Gaussian(1.4, 0.7, normalize=True))
    fit(tracker, data, max_epochs=epochs, max_steps=30 if quick else -1)
    count = 4 if quick else 32
    scores = [held(tracker, count=count, **condition) for condition in ONE_TARGET.values()]
    return scores + [four_held(tracker, each, count // 2) for each in FOUR_TARGETS.values()]


def run(report: Report) -> None:
    seeds = range(report.size(3, 1))
    table = report.table("held", f"Frames held, mean of {len(seeds)} seeds")
    for name in MODELS:
        scores = torch.tensor(in_processes(trial, [(name, seed, report.quick) for seed in seeds]))
        table.column(
            name, dict(zip(ONE_TARGET | FOUR_TARGETS, scores.mean(0), strict=True)), percent
        )
    for condition in table.values:
        table.embolden(condition, max)
