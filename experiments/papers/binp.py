"""Alecu, Frezza-Buet & Alexandre (2011), Can self-organisation emerge through dynamic neural
fields computation?"""

import math
from functools import partial
from typing import Any

import torch
from torch import Tensor

import torchdnf as dnf
from experiments.papers import binp_scenarios
from experiments.papers.targets import Preset
from experiments.report import Measure, Report, in_parallel, panels, seeded, share
from experiments.tables import percent

FIELDS: dict[str, Preset] = {
    "Amari": dnf.presets.amari,
    "Pinto-Ermentrout": dnf.presets.pinto_ermentrout,
    "BINP": dnf.presets.binp,
    "Touchstone": dnf.presets.touchstone,
}
TUNING = dnf.maps.GaussianTuning(math.sqrt(0.1))  # exp(-5 d²)
SHORT, FULL = (1e-3, 1000), (2e-4, 16_000)  # learning rate and samples


def run(report: Report, fields: dict[str, Preset] = FIELDS) -> None:
    figure, axes = panels(3, 5, height=3.2)
    annulus(report, fields, axes[:5], axes[8:10])
    orientations(report, fields, axes[5:8] + axes[10:13])
    k_means(report)
    for ax in axes[13:]:
        ax.remove()
    report.save("binp", figure)
    binp_scenarios.run(report, {name: fields[name] for name in list(fields)[:3]})


def carried_map(cell: dnf.Cell, features: int, tuning: Any, rate: float, **options: Any) -> Any:
    assert cell.shape is not None
    gate = dnf.maps.PotentialGate()
    return dnf.FieldMap(
        cell.shape, features, cell, tuning, gate, False, 100, learning_rate=rate, **options
    )


def learn_ring(preset: Preset | None, protocol: tuple[float, int], seed: int) -> dnf.maps.Map:
    (rate, samples), generator = protocol, seeded(seed)
    if preset is None:
        held = (1 - (1 - rate) ** 100,) * 2  # what 100 steps add up to
        som = dnf.KohonenMap((30,), 2, sigma=(3, 3), learning_rate=held, boundary="circular")
    else:
        som = carried_map(preset(), 2, TUNING, rate)
    som.prototypes.uniform_(-1, 1, generator=generator)
    som.learn_sequence(dnf.stimuli.annulus(samples, generator=generator), generator=generator)
    return som


def is_clean_loop(som: dnf.maps.Map) -> bool:
    """It winds once round the annulus without turning back, and 90% of it lies inside."""
    points = torch.view_as_complex(som.prototypes)
    turns = (points.roll(-1) / points).angle() / (2 * math.pi)
    inside = share((points.abs() >= 0.5) & (points.abs() < 1))
    return bool(turns.sum().abs().round() == 1 and turns.abs().sum() < 1.05 and inside >= 0.9)


def annulus(report: Report, fields: dict[str, Preset], axes: list[Any], deltas: list[Any]) -> None:
    short, full, histograms = range(report.size(100, 12)), range(report.size(20, 0)), {}
    x, table = dnf.stimuli.annulus(1000, generator=seeded(1000)), report.table("annulus", "Annulus")
    for ax, (name, preset) in zip(axes, (fields | {"Kohonen": None}).items(), strict=True):
        for label, protocol, seeds in (("short", SHORT, short), ("full", FULL, full)):
            if seeds:
                maps = in_parallel(partial(learn_ring, preset, protocol), seeds)
                row = f"Clean loops in {len(seeds)} {label} runs"
                table.put(row, name, share([*map(is_clean_loop, maps)]), percent)
        dnf.plot.mesh(maps[0], x, ax=ax).set_title(f"{name}, seed 0")
        if preset is not None:
            histograms[name] = torch.cat(
                [quality(som, x[: report.size(200, 20)]) for som in maps[:3]]
            )
    loops, below = dict(table.values[row]), Measure("See the annulus")
    for name, text, holds in (
        ("Amari", "Amari's field fails to order a ring (Fig. 10a)", loops["Amari"] == 0),
        (
            "Pinto-Ermentrout",
            "Pinto-Ermentrout's stays twisted (Fig. 10b)",
            loops["Pinto-Ermentrout"] <= 0.4,
        ),
        ("BINP", "BINP orders it (Fig. 10c)", loops["BINP"] >= 0.75),
        (
            "ideal",
            "So do the touchstone field and Kohonen's map (Fig. 9)",
            min(loops["Touchstone"], loops["Kohonen"]) >= 0.95,
        ),
    ):
        report.claim(name, text, holds, below, full or short)
    table.row("Delta, median", {name: each.median() for name, each in histograms.items()}, ".2f")
    real = [table["Delta, median", name] for name in list(fields)[:3]]
    text = "Delta does not tell which field organises (Fig. 11)"
    report.claim("delta", text, max(real) < 2 * min(real) and real[2] > min(real), below, range(3))
    variants(report, fields["BINP"])
    for name in list(fields)[:3]:
        deltas[0].hist(histograms[name], 40, (0, 1.6), histtype="step", density=True, label=name)
        deltas[1].plot(histograms[name][1000:1400], label=name)
    deltas[0].set(xlabel="Delta", title="on the annulus")
    deltas[0].legend(fontsize="small")
    deltas[1].set(xlabel="step", ylabel="Delta", title="over four samples")


def variants(report: Report, binp: Preset) -> None:
    seeds = range(report.size(100, 12))
    row, table = f"Clean loops in {len(seeds)} short runs", report.table("variants", "BINP")
    for name, preset in {
        "`printed=True`": partial(binp, printed=True),
        "`back_inhibition=0`": partial(binp, back_inhibition=0.0),
        "Retuned": partial(binp_scenarios.restless, **binp_scenarios.RESTLESS),
    }.items():
        maps = in_parallel(partial(learn_ring, preset, SHORT), seeds)
        table.put(row, name, share([*map(is_clean_loop, maps)]), percent)
    if not report.quick:
        loops = loops_in_one_batch(binp(update="blocks"), len(seeds))
        table.put(row, '`update="blocks"`', share(loops), percent)


def loops_in_one_batch(cell: dnf.Cell, count: int) -> list[bool]:
    """The short protocol as the paper writes it, with the seeds as a batch, for any cell."""
    generators = [seeded(seed) for seed in range(count)]
    w = torch.stack([torch.empty(30, 2).uniform_(-1, 1, generator=g) for g in generators])
    samples, state = (
        torch.stack([dnf.stimuli.annulus(SHORT[1], generator=g) for g in generators], 1),
        None,
    )
    for sample in samples[:, :, None]:
        for _ in range(100):
            state = cell(TUNING((sample - w).norm(dim=2))[:, None], state)[1]
            w += SHORT[0] * state.u[:, 0, :, None] * (sample - w)
    som = dnf.KohonenMap((30,), 2)
    return [is_clean_loop(som) for som.prototypes in w]


def quality(som: Any, samples: Tensor) -> Tensor:
    """Delta at every step, while a trained map's field is shown these samples."""
    x = TUNING(som.distances(samples)).repeat_interleave(100, 0)[:, None, None]
    state, potentials = som.cell.state_type(*som.activity[:, None, None]), []
    for frame in x:
        state = som.cell(frame, state)[1]
        potentials.append(state.u[0])
    return dnf.metrics.response_quality(x[:, 0], torch.stack(potentials))[:, 0]


def k_means(report: Report) -> None:
    """A field that answers with a single pulse, beside online k-means as a plain loop."""
    seeds, gaps, rate = range(report.size(10, 2)), [], 0.05
    for seed in seeds:
        x = dnf.stimuli.annulus(2000, generator=seeded(seed)).double()
        pulse, gate = dnf.presets.touchstone(sigma=0.0), dnf.maps.PotentialGate()
        som = dnf.FieldMap((30,), 2, pulse, TUNING, gate, False, 1, learning_rate=rate).double()
        centers = som.prototypes.copy_(x[:30]).clone()
        som.learn_sequence(x)
        for sample in x:
            nearest = (centers - sample).norm(dim=1).argmin()
            centers[nearest] += rate * (sample - centers[nearest])
        gaps.append(float((som.prototypes - centers).abs().max()))
    text = "With a single pulse for a bump, the map is online k-means (section 2.3.1)"
    measure = Measure("Largest gap to a plain loop", max(gaps), ".0e")
    report.claim("k-means", text, max(gaps) < 1e-6, measure, seeds)


def orientations(report: Report, fields: dict[str, Preset], axes: list[Any]) -> None:
    def learn(preset: Preset, tuning: Any, seed: int) -> Tensor:
        generator, (rate, samples) = seeded(seed), report.size((2e-4, 8000), (2e-3, 300))
        som = carried_map(preset((16, 16)), 1, tuning, rate, period=math.pi)
        som.prototypes.uniform_(-math.pi / 2, math.pi / 2, generator=generator)
        angles = math.pi * (torch.rand(samples, 1, generator=generator) - 0.5)
        som.learn_sequence(angles, generator=generator)
        return som.prototypes[..., 0].rad2deg()

    seeds, free = range(report.size(4, 1)), iter(axes)
    table = report.table("orientations", "Degrees between neighbours")
    tunings = {"broad": dnf.maps.CosineTuning(), "sharp": dnf.maps.ExponentialTuning()}
    for label, tuning in tunings.items():
        rough = {}
        for name in list(fields)[:3]:
            w = torch.stack(in_parallel(partial(learn, fields[name], tuning), seeds))
            steps = torch.stack([w - w.roll(1, 1), w - w.roll(1, 2)])
            rough[name] = float(((steps + 90) % 180 - 90).abs().mean())
            (ax := next(free)).imshow(w[0], cmap="hsv", vmin=-90, vmax=90)
            ax.set(xticks=[], yticks=[], title=f"{name}, {label}")
        table.row(f"{label.capitalize()} tuning", rough, ".1f")
        organized = [name for name, degrees in rough.items() if degrees < 22.5]
        who, text = {
            "broad": (list(rough), "With broad tuning all three order orientations (Fig. 12)"),
            "sharp": (["BINP"], "With sharp tuning only BINP does (Fig. 13)"),
        }[label]
        report.claim(label, text, organized == who, Measure("See the orientations"), seeds)
