"""``presets.binp_map`` from a random start: at many sizes, without its parts, with a warm-up."""

import itertools
from typing import Any

import torch
from sklearn.datasets import load_digits
from torch import Tensor

import torchdnf as dnf
from experiments.report import Report, seeded
from experiments.runs import TUNING_SEED, in_processes
from experiments.studies import maps_on_mnist
from torchdnf.maps import warm_up

SHAPES = (8, 8), (12, 12), (16, 16), (24, 24), (32, 32), (10, 30)
BOUNDARIES = "zeros", "circular"
RATES = 0.002, 0.006, 0.02, 0.06, 0.2
# The settings that each model may choose from, on digits at 16 x 16 with another seed.
MODELS: dict[str, list[tuple[Any, ...]]] = {
    "BINP": [()],
    "DSOM": [()],
    "BINP without back inhibition": list(itertools.product(RATES, (8, 32, 100))),
    # A learning rate, gains for BINP's two kernels, and the slope and threshold of the rate.
    "A weak Amari field": list(
        itertools.product(RATES[1:4], (0.2, 0.4, 0.6, 1.0), (0.2, 0.6, 1.8), ((5, 0.4), (1, 0)))
    ),
}


def samples(name: str) -> Tensor:
    if name == "square":
        return torch.rand(10_000, 2, generator=seeded(0))
    if name == "digits":
        return torch.tensor(load_digits().data / 16).float()
    train, _, held, _ = maps_on_mnist.split(0)
    return torch.cat([train, held])


def built(model: str, setting: Any, shape: Any, features: int, **layout: str) -> dnf.maps.Map:
    if model in ("DSOM", "FieldMap"):
        return getattr(dnf, model)(shape, features, **layout)
    som = dnf.presets.binp_map(shape, features, **layout)
    if model == "BINP without back inhibition":
        som.cell.back_inhibition = 0.0
        som.learning_rate, som.steps = setting
    elif model == "A weak Amari field":  # BINP's kernels, too weak to keep a bump without input
        rate, excitation, inhibition, ramp = setting
        kernel = excitation * som.cell.kernel - inhibition * som.cell.inhibition
        same = {"rate": dnf.Ramp(*ramp), "tau": 10.0, "dt": 2.0, "boundary": som.boundary}
        cell = dnf.FieldCell(kernel, resting=0.0, clamp=(0.0, 1.0), **same)
        som = dnf.presets.binp_map(shape, features, cell=cell, learning_rate=rate, **layout)
    return som


def trial(
    model: str, setting: Any, data: str, shape: Any, layout: Any, seed: int, warm: float = 0.0
) -> list[float]:
    """The topographic and the quantisation error, after 20 samples a unit and at least 6,000."""
    torch.manual_seed(seed)
    x = samples(data)
    som = built(model, setting, shape, x.shape[1], **layout)
    som.initialize(x, "sample")
    count = max(6000, 20 * som.alive.numel())
    warm_up.learn_sequence(som, x[torch.randint(len(x), (count,))], int(warm * count), None)
    return [dnf.metrics.topographic_error(som, x), dnf.metrics.quantization_error(som, x)]


def chosen(model: str) -> Any:
    """By the sum of both errors, since a map that has collapsed has no topographic error."""
    case = "digits", (16, 16), {}, TUNING_SEED
    usual = trial("DSOM", (), *case)[1]
    errors = [trial(model, setting, *case) for setting in MODELS[model]]
    totals = [twists + distance / usual for twists, distance in errors]
    best = MODELS[model][totals.index(min(totals))]
    print(f"  {model}: {best}, with errors of {errors[totals.index(min(totals))]}", flush=True)
    return best


def means(cases: list[tuple[Any, ...]], seeds: range, *rest: Any) -> Tensor:
    """``(cases, 2)``."""
    results = in_processes(trial, [(*case, seed, *rest) for case in cases for seed in seeds])
    return torch.tensor(results).view(len(cases), -1, 2).mean(1)


def run(report: Report) -> None:
    seeds, shapes = range(report.size(3, 1)), SHAPES[: report.size(None, 1)]
    sheets = [(shape, {"boundary": boundary}) for shape in shapes for boundary in BOUNDARIES]
    settings = {model: chosen(model) for model in MODELS}
    for data in ("digits", "mnist")[: report.size(2, 1)]:
        table = report.table(data, {"digits": "Digits", "mnist": "MNIST"}[data])
        errors = {
            model: means([(model, setting, data, *sheet) for sheet in sheets], seeds)
            for model, setting in settings.items()
        }
        for model, found in errors.items():
            ratios = found[:, 1] / errors["DSOM"][:, 1]
            table.put(model, "Topographic error, mean", found[:, 0].mean(), ".1%")
            table.put(model, "The same, worst sheet", found[:, 0].max(), ".1%")
            table.put(model, "Quantisation error ÷ DSOM's, mean", ratios.mean(), ".2f")
            table.put(model, "The ratio, worst sheet", ratios.max(), ".2f")

    others = {
        "Hexagonal, 16 × 16": ((16, 16), {"lattice": "hexagonal"}),
        "Cube, 6 × 6 × 6": ((6, 6, 6), {}),
        "Line of 50": ((50,), {}),
        "4 × 4": ((4, 4), {}),
    }
    table = report.table("lattices", "Digits")
    ours, dsom = (
        means([(m, (), "digits", *o) for o in others.values()], seeds) for m in ("BINP", "DSOM")
    )
    table.column("Topographic error", dict(zip(others, ours[:, 0], strict=True)), ".1%")
    table.column("DSOM's", dict(zip(others, dsom[:, 0], strict=True)), ".1%")
    ratios = dict(zip(others, ours[:, 1] / dsom[:, 1], strict=True))
    table.column("Quantisation error ÷ DSOM's", ratios, ".2f")

    table, models = report.table("warm_up", "Topographic error"), ("BINP", "DSOM", "FieldMap")
    cases = [(model, (), "square", (32, 32), {}) for model in models]
    for column, warm in (("No warm-up", 0.0), ("With it", 0.3)):
        found = means(cases, range(report.size(10, 1)), warm)[:, 0]
        table.column(column, dict(zip(models, found, strict=True)), ".1%")
