"""The map that configs/cortex.yaml grows, what it needs for that, and what noise would give."""

import math
from typing import Any, NamedTuple

import torch

import torchdnf as dnf
from experiments.report import Report, panels, seeded
from torchdnf.training import SceneData

STYLES = {
    "Selective units": ".0%",
    "Median angle to a neighbour": ".1f",
    "Mean angle": ".1f",
    "Pinwheels": ".0f",
    "Density": ".2f",
}


class Run(NamedTuple):
    images: str = "bars"
    units: int = 48
    pixels: int = 36
    options: dict[str, Any] = {}


def _without_lateral_weights() -> dnf.FieldCell:
    return dnf.FieldCell(dnf.Uniform(0.0), rate=torch.nn.ReLU(), resting=0.0, dt=1.0)


RUNS = {
    "Bars": Run(),
    "Bars, without the field": Run(options={"cell": _without_lateral_weights()}),
    "Bars, with fixed thresholds": Run(options={"target_rate": None}),
    "Bars, 96 × 96 units on 60 × 60 pixels": Run(units=96, pixels=60),
    "Bars, on 48 × 48 pixels": Run(pixels=48),
    "Bars, on 60 × 60 pixels": Run(pixels=60),
    "Photographs": Run("photographs"),
    "Photographs, with their own rates": Run(
        "photographs", options={"learning_rate": 0.3, "target_rate": 0.012}
    ),
}


@torch.no_grad()
def trained(run: Run, count: int, seed: int) -> dnf.HebbianSheet:
    front = dnf.OnOff()
    sheet = dnf.HebbianSheet((run.units, run.units), 2, 13, generator=seeded(seed), **run.options)
    for images in SceneData(run.images, run.pixels, count, seed=seed).train_dataloader():
        sheet(front(images))
    return sheet


def filtered_noise(spacing: float, seed: int) -> dnf.maps.Map:
    """A map of angles that nothing has learned: noise, with only waves about ``spacing`` long."""
    noise = torch.randn(192, 192, dtype=torch.complex64, generator=seeded(seed))
    frequencies = torch.fft.fftfreq(192)
    ratio = torch.hypot(frequencies[:, None], frequencies) * spacing
    field = torch.fft.ifft2(noise * torch.exp(-0.5 * ((ratio - 1) / 0.15) ** 2))
    som = dnf.DSOM((48, 48), 1, period=math.pi)
    som.prototypes.copy_(field[:48, :48, None].angle() / 2)
    return som


def measures(found: dnf.metrics.OrientationMap) -> list[float]:
    steps = torch.cat([found.angle.diff(dim=axis).flatten() for axis in (0, 1)]).abs()
    degrees = torch.minimum(steps, math.pi - steps).rad2deg()
    selective = (found.selectivity > 0.5).double().mean()
    return [
        *map(float, (selective, degrees.median(), degrees.mean())),
        len(found.pinwheels),
        found.density,
    ]


def run(report: Report) -> None:
    seeds = range(report.size(3, 1))
    table = report.table("measures", f"Mean of {len(seeds)} seeds")
    first = {}

    def add_row(name: str, models: list[Any]) -> None:
        values = torch.tensor([measures(dnf.metrics.orientation_map(model)) for model in models])
        for (column, style), mean in zip(STYLES.items(), values.mean(0), strict=True):
            table.put(name, column, mean, style)
        first[name] = models[0]

    for name, settings in RUNS.items():
        add_row(name, [trained(settings, report.size(10_000, 32), seed) for seed in seeds])
    spacing = dnf.metrics.orientation_map(first["Bars"]).spacing
    add_row("Filtered noise", [filtered_noise(spacing, seed) for seed in seeds])
    table.put("Filtered noise", "Selective units", None)

    figure, axes = panels(2, 2, height=3.6)
    shown = "Bars", "Bars, without the field", "Photographs, with their own rates", "Filtered noise"
    for ax, name in zip(axes, shown, strict=True):
        dnf.plot.orientation_map(first[name], ax=ax).set_title(name)
    report.save("cortex_maps", figure)
