"""Maps that keep learning: after the data change, and after a fifth of their units die."""

import copy
from collections.abc import Callable
from functools import partial
from typing import Any, NamedTuple

import torch
from sklearn.datasets import load_digits
from torch import Tensor

import torchdnf as dnf
from experiments.report import Report, in_parallel, panels, seeded

SHAPE, SAMPLES, CHECKS = (10, 10), 20_000, 10
MAPS: dict[str, Callable[..., dnf.maps.Map]] = {
    "DSOM": dnf.DSOM,
    "FieldMap": dnf.FieldMap,
    "Kohonen": partial(
        dnf.KohonenMap, sigma=(2.5, 0.75), learning_rate=(0.5, 0.001), duration=SAMPLES
    ),
}
Stream = Callable[[int, torch.Generator], Tensor]


class Run(NamedTuple):
    curve: list[float]
    afresh: float
    intact: float
    som: dnf.maps.Map


def square(count: int, generator: torch.Generator) -> Tensor:
    return torch.rand(count, 2, generator=generator)


def ring(count: int, generator: torch.Generator) -> Tensor:
    return dnf.stimuli.annulus(count, generator=generator) / 2 + 1


def digits(classes: range) -> Stream:
    data = load_digits()
    x = torch.tensor(data.data / 16).float()[[label in classes for label in data.target]]
    return lambda count, generator: x[torch.randint(len(x), (count,), generator=generator)]


def live(kind: Any, before: Stream, after: Stream, lesion: str | None, seed: int) -> Run:
    """Learn one stream, then the other, beside new maps that see only the second."""
    generator, dead = seeded(seed), torch.zeros(SHAPE, dtype=torch.bool)
    if lesion == "block":
        dead[3:7, 3:8] = True
    elif lesion == "scattered":
        dead.view(-1)[torch.randperm(100, generator=generator)[:20]] = True
    first, second, probe = (
        before(SAMPLES, generator),
        after(SAMPLES, generator),
        after(2000, generator),
    )
    som = kind(SHAPE, first.shape[1], generator=generator)
    new = copy.deepcopy(som)
    for learner, x in ((som, first), (new, second)):
        learner.initialize(x, generator=generator)
    som.learn_sequence(first)
    intact = copy.deepcopy(new)
    for learner in (som, new):
        learner.lesion(dead)
    for learner in (new, intact):
        learner.learn_sequence(second)
    curve = [dnf.metrics.quantization_error(som, probe)]
    for part in second.chunk(CHECKS):
        som.learn_sequence(part)
        curve.append(dnf.metrics.quantization_error(som, probe))
    return Run(curve, *(dnf.metrics.quantization_error(m, probe) for m in (new, intact)), som)


def run(report: Report, maps: dict[str, Any] = MAPS) -> None:
    every = digits(range(10))
    events = {
        "A square becomes a ring": (square, ring, None),
        "Digits 0-4 become 5-9": (digits(range(5)), digits(range(5, 10)), None),
        "Square, 20 scattered units die": (square, square, "scattered"),
        "Square, a block of 20 dies": (square, square, "block"),
        "Digits, a block of 20 dies": (every, every, "block"),
    }
    seeds, (figure, axes) = range(report.size(5, 1)), panels(len(events), 4)
    recovery = report.table("recovery", "Error over a new map's")
    cost = report.table("lesions", "Error at the end, over an intact map's")
    for row, (event, (before, after, lesion)) in enumerate(events.items()):
        curves, *pictures = axes[4 * row : 4 * row + 4]
        for ax, (name, kind) in zip(pictures, maps.items(), strict=False):
            runs = in_parallel(partial(live, kind, before, after, lesion), seeds)
            ratios = torch.tensor(
                [[error / run.afresh for error in run.curve] for run in runs]
            ).mean(0)
            recovery.row(
                event, {f"{name}, at once": ratios[0], f"{name}, later": ratios[-1]}, ".2f"
            )
            if lesion:
                ratio = sum(run.curve[-1] / run.intact for run in runs) / len(runs)
                cost.put(event, name, ratio, ".2f")
            curves.plot(torch.linspace(0, SAMPLES, CHECKS + 1), ratios, label=name)
            if runs[0].som.in_features == 2:
                dnf.plot.mesh(runs[0].som, after(2000, seeded(0)), ax=ax).set_title(name)
            else:
                dnf.plot.receptive_fields(runs[0].som, ax=ax).set_title(name)
        curves.axhline(1, color="k", linestyle=":")
        curves.set(title=event, xlabel="samples since", ylabel="error over a new map's")
    axes[0].legend()
    report.save("lifelong", figure)
