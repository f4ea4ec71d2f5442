"""Trained fields against a ConvGRU and a ConvLSTM, on the same clips."""

import itertools
import time
from typing import Any

import lightning as L
import torch

import torchdnf as dnf
from experiments.papers.targets import SIGMA
from experiments.report import Report, panels, seeded
from experiments.runs import configured, fit, in_processes
from experiments.studies.networks import Gain
from experiments.tables import percent, two_digits
from torchdnf.training import FilterModule

FIELDS = {
    "field": "One field",
    "coupled_fields": "Coupled fields",
    "sublayers": "Sublayers",
    "untrained_filter": "Untrained filter",
    "normalized_field": "Filter",
}
MODELS = FIELDS | {"conv_gru": "ConvGRU", "conv_lstm": "ConvLSTM"}
CONDITIONS: dict[str, dict[str, Any]] = {
    "Clean": {},
    "Noise of variance 1": {"variance": 1.0},
    **{f"{count} distractors": {"distractors": count} for count in (5, 10, 25)},
    "Hidden 4 frames in 30, 3 distractors": {"distractors": 3, "hidden": 4},
    "Twice the side, 100 distractors": {"distractors": 100, "side": 60, "count": 16},
    "Ten times the length, 25 distractors": {"distractors": 25, "length": 240},
}


@torch.no_grad()
def held(
    tracker: L.LightningModule,
    side: int = 30,
    length: int = 120,
    hidden: int = 0,
    count: int = 32,
    **clutter: Any,
) -> float:
    """The share of frames within 3 cells of a target on a circle."""
    shape = (side, side)
    path = dnf.stimuli.circular_path(
        length, shape, radius=10, phase=torch.arange(count) * 360 / count
    )
    visible = (torch.arange(length) % 30 < 30 - hidden)[:, None].expand(-1, count)
    frames = dnf.stimuli.moving_target(
        path, shape, SIGMA, clean=2, visible=visible, generator=seeded(0), **clutter
    )
    positions = tracker(frames.transpose(0, 1)).transpose(0, 1)
    return float(
        (side * dnf.metrics.tracking_error(positions, path, shape)[2:] < 3).double().mean()
    )


@torch.no_grad()
def chosen(data: Any) -> FilterModule:
    """One sublayer, with the width and the gain that do best on eight training batches."""
    frames, path = map(torch.cat, zip(*itertools.islice(data.train_dataloader(), 8), strict=True))
    filters = [
        FilterModule(dnf.FieldFilter(sigma=sigma, sublayers=1), Gain(gain))
        for sigma, gain in itertools.product((0.4, 0.6, 0.8, 1.1), (1.0, 2.0, 4.0, 8.0))
    ]
    side = frames.shape[-1]
    errors = [dnf.metrics.tracking_error(each(frames), path, (side, side)) for each in filters]
    return filters[int(torch.stack(errors).mul(side).lt(3).flatten(1).sum(1).argmax())]


def trial(name: str, seed: int, quick: bool) -> list[float]:
    """The parameters, the processor's seconds of training, and the share held in each condition."""
    untrained = name == "untrained_filter"
    tracker, data, epochs = configured(
        f"comparison/{'normalized_field' if untrained else name}", seed
    )
    start = time.process_time()
    if untrained:
        tracker = chosen(data)
    else:
        fit(tracker, data, max_epochs=epochs, max_steps=20 if quick else -1)
    seconds, few = time.process_time() - start, {"count": 4} if quick else {}
    scores = [held(tracker, **condition | few) for condition in CONDITIONS.values()]
    return [2 if untrained else sum(p.numel() for p in tracker.parameters()), seconds, *scores]


def run(report: Report) -> None:
    seeds = range(report.size(3, 1))
    cases = [(name, seed, report.quick) for name in MODELS for seed in seeds]
    means = torch.tensor(in_processes(trial, cases)).unflatten(0, (len(MODELS), -1)).mean(1)
    table = report.table("held", f"Frames held, mean of {len(seeds)} seeds")
    figure, (ax,) = panels(1, 1, height=3.6)
    figure.set_figwidth(10)
    for name, (count, seconds, *scores), marker in zip(
        MODELS.values(), means.tolist(), "...so+x", strict=True
    ):
        table.put("Parameters", name, count, ",.0f")
        table.put("Seconds of training", name, seconds, two_digits)
        table.column(name, dict(zip(CONDITIONS, scores, strict=True)), percent)
        ax.plot(scores, list(CONDITIONS), marker, label=name)
    for condition in CONDITIONS:
        table.embolden(condition, max)
    ax.invert_yaxis()
    ax.grid(color="0.9")
    ax.set(xlabel="share of frames held")
    ax.legend()
    report.save("comparison", figure)
