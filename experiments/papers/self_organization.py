"""Rougier & Detorakis (2011), Self-organizing dynamic neural fields."""

from typing import Any

import torch
from torch import Tensor

import torchdnf as dnf
from experiments.papers.targets import Preset
from experiments.report import Measure, Report, in_parallel, panels, seeded, share
from experiments.tables import percent

STEPS = 150  # in place of running until nothing changes by 1e-4
VALUES = torch.tensor([0.0, 0.5, 1.0])
TIMES = ["At first", "After 250 samples", "After 1,000", "After 2,500"]


def run(report: Report, preset: Preset = dnf.presets.input_fitting) -> None:
    figure, axes = panels(2, 3)
    fitting(report, preset, axes[:2])
    staircase(report, preset, axes[2])
    continuous(report, preset, axes[3:5])
    sheet(report, preset, axes[5])
    report.save("self_organization", figure)


def line_map(cell: dnf.Cell, generator: torch.Generator) -> dnf.FieldMap:
    gate = dnf.maps.ExcitationGate(dnf.Gaussian(1.5 * 0.1, sigma=10.0))
    tuning = dnf.maps.LinearTuning()
    som = dnf.FieldMap((100,), 1, cell, tuning, gate, steps=STEPS, learning_rate=0.02 * 0.2)
    som.prototypes.uniform_(generator=generator)
    return som


def fitting(report: Report, preset: Preset, axes: list[Any]) -> None:
    levels = torch.linspace(0.1, 0.9, 9)
    x = levels.view(-1, 1, 1).expand(-1, 1, 100)
    rate = dnf.Settle(preset(), 2000, check_finite=False)(x)
    bumps = dnf.metrics.find_bumps(rate, 0.0, boundary="zeros")
    ratio = bumps.height[:, 0, 0] / levels
    text = "A uniform input gives one bump, about as high as the input (Fig. 1)"
    measure = Measure("Largest gap, for inputs of 0.1 to 0.9", (ratio - 1).abs().max(), ".1%")
    report.claim("fitting", text, (bumps.count == 1).all() and measure.value <= 0.1, measure)
    axes[0].plot(rate[::4, 0].T)
    axes[0].set(xlabel="unit", ylabel="rate", title="inputs of 0.1, 0.5 and 0.9")
    axes[1].plot(levels, bumps.height[:, 0, 0], "o", levels, levels, "k:")
    axes[1].set(xlabel="input", ylabel="height of the bump")


def staircase(report: Report, preset: Preset, ax: Any) -> None:
    def learn(seed: int) -> Tensor:
        som = line_map(preset(), generator := seeded(seed))
        som.learn_sequence(VALUES[torch.randint(3, (2500, 1), generator=generator)])
        return som.prototypes[:, 0]

    seeds = range(report.size(20, 3))
    w = torch.stack(in_parallel(learn, seeds))
    on_step = (w[..., None] - VALUES).abs() < 0.05
    counts = on_step.sum(1)
    left, middle, right = ((on_step * torch.arange(100)[:, None]).sum(1) / counts).T
    ordered = share((counts.amin(1) >= 10) & ((left - middle) * (middle - right) > 0))
    measure = Measure(f"Ordered runs, of {len(seeds)}", ordered, percent)
    text = "Samples of 0, ½ and 1 give a staircase (Fig. 2)"
    report.claim("staircase", text, ordered > 0.5, measure, seeds)
    typical = counts.median(0).values
    measure = Measure("Units on a step", typical.double().mean(), ".0f")
    holds = (typical - 20).abs().max() <= 7
    report.claim("steps", "Each step has about 20 units (Fig. 2)", holds, measure, seeds)
    ax.plot(w[:3].T)
    ax.set(xlabel="unit", ylabel="prototype", title="three values, three seeds")


def continuous(report: Report, preset: Preset, axes: list[Any]) -> None:
    probes = torch.linspace(0, 1, 101)[:, None]

    def learn(seed: int) -> tuple[Tensor, Tensor]:
        som, responses = line_map(preset(), generator := seeded(seed)), []
        for count in (0, 250, 750, 1500):
            som.learn_sequence(torch.rand(count, 1, generator=generator))
            responses.append(som(probes)[:, 0, 50])
        return som.prototypes[:, 0], torch.stack(responses)

    seeds = range(report.size(10, 3))
    w, responses = map(torch.stack, zip(*in_parallel(learn, seeds), strict=True))
    order = torch.corrcoef(torch.cat([torch.arange(100.0)[None], w]))[0, 1:].abs()
    measure = Measure(f"Lowest correlation with position, of {len(seeds)} runs", order.min())
    text = "Uniform samples give a nearly linear map (Fig. 3)"
    report.claim("continuous", text, share(order >= 0.9) >= 0.9, measure, seeds)

    weights, values = responses / responses.sum(2, keepdim=True), probes[:, 0]
    spreads = (weights @ values**2 - (weights @ values) ** 2).sqrt()
    peaks = responses.amax(2)
    widths = (responses > peaks[..., None] / 2).double().mean(2)
    table = report.table("unit", f"Unit 50, median of {len(seeds)} runs")
    for row, each in (("Peak", peaks), ("Spread", spreads), ("Width at half height", widths)):
        table.row(row, dict(zip(TIMES, each.nanmedian(0).values, strict=True)), ".2f")
        if row != "Peak":
            narrower = (each[:, -1] < each[:, 0]).sum()
            table.put(row, "Runs in which it narrows", narrower, ".0f")
    text = "Unit 50's response goes from weak and random to sharp and local (Fig. 4)"
    sharper = share((peaks[:, -1] > peaks[:, 0]) & (spreads[:, -1] < spreads[:, 0]))
    measure = Measure(f"Runs in which it rises and narrows, of {len(seeds)}", sharper, percent)
    verdict = "in half the runs" if sharper == 0.5 else "**no**"
    report.claim("receptive field", text, sharper > 0.5, measure, seeds, otherwise=verdict)
    axes[0].plot(w[:3].T)
    axes[0].set(xlabel="unit", ylabel="prototype", title="uniform samples, three seeds")
    axes[1].plot(probes, responses[0].T, label=TIMES)
    axes[1].set(xlabel="sample", ylabel="rate", title="unit 50")
    axes[1].legend(fontsize="small")


def sheet(report: Report, preset: Preset, ax: Any) -> None:
    side = report.size(40, 16)

    def learn(seed: int) -> dnf.FieldMap:
        zoom, generator = side / 40, seeded(seed)
        gate = dnf.maps.ExcitationGate(dnf.Gaussian(0.3 / zoom**2, 4.4 * zoom))
        som = dnf.FieldMap(
            (side, side), 2, preset((side, side)), dnf.maps.LinearTuning(2.0), gate, steps=150,
            learning_rate=3.3e-4, distance="manhattan", generator=generator,
        )  # fmt: skip
        som.learn_sequence(torch.rand(report.size(5900, 3000), 2, generator=generator))
        som.distance = "euclidean"  # to score it
        return som

    seeds, x = range(report.size(4, 1)), torch.rand(4000, 2, generator=seeded(1000))
    maps = in_parallel(learn, seeds)
    table = report.table("sheet", f"{side} × {side} units, {len(seeds)} runs")
    for row, metric, style in (
        ("Quantisation error", dnf.metrics.quantization_error, ".3f"),
        ("Topographic error", dnf.metrics.topographic_error, ".1%"),
    ):
        errors = [metric(som, x) for som in maps]
        table.row(row, {"Mean": sum(errors) / len(errors), "Worst": max(errors)}, style)
    dnf.plot.mesh(maps[0], ax=ax).set(xlim=(0, 1), ylim=(0, 1), title="2-D map")
