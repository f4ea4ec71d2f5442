"""The run of configs/skin.yaml: a cortex maps the skin, loses a part of it, and recovers."""

import math
from typing import Any

import lightning as L
import torch
from torch import Tensor

import torchdnf as dnf
from experiments.report import Report, seeded
from experiments.runs import configured, fit, in_processes

MEASURES = {
    "Topographic error": ".1%",
    "Units whose prototype is centred on the middle quarter": ".1%",
    "Units whose measured field is": ".1%",
    "Share of the skin in a measured field": ".1%",
}
MOMENTS = "Before the lesion", "Just after", "At the end"


def in_the_middle(centers: Tensor) -> float:
    return float(((centers - 0.5).abs().amax(-1) < 0.25).float().mean())


def measures(som: dnf.maps.Map, data: Any, epoch: int) -> list[float]:
    fields = dnf.metrics.measured_fields(som, som, data.probes(epoch))
    turns = som.prototypes.cfloat() @ torch.exp(2j * math.pi * data.receptors)
    touches = data.felt(torch.rand(2000, 2, generator=seeded(1000)), epoch)
    area = (fields.responses > fields.responses.amax(-1, keepdim=True) / 2).float().mean()
    return [
        dnf.metrics.topographic_error(som, touches),
        in_the_middle(turns.angle() / (2 * math.pi) % 1),
        in_the_middle(fields.centers),
        float(area),
    ]


def trial(seed: int, quick: bool) -> list[list[float]]:
    module, data, epochs = configured("skin", seed, **{"touches": 200} if quick else {})
    found = []

    def at_the_lesion(trainer: L.Trainer, _: Any) -> None:
        if (epoch := trainer.current_epoch) == data.lesion_epoch:
            found.extend(measures(module.som, data, each) for each in (epoch - 1, epoch))

    watch = L.pytorch.callbacks.LambdaCallback(on_train_epoch_start=at_the_lesion)
    fit(module, data, max_epochs=epochs, callbacks=[watch])
    return [*found, measures(module.som, data, epochs)]


def run(report: Report) -> None:
    seeds = range(report.size(3, 1))
    means = torch.tensor(in_processes(trial, [(seed, report.quick) for seed in seeds])).mean(0)
    table = report.table("lesion", f"Mean of {len(seeds)} seeds")
    for (measure, style), values in zip(MEASURES.items(), means.T, strict=True):
        table.row(measure, dict(zip(MOMENTS, values, strict=True)), style)
