"""The attention and plateau scenarios of Alecu, Frezza-Buet & Alexandre (2011).

The paper shows its stimuli only as figures, so their numbers are ours.
"""

from collections.abc import Sequence
from typing import Any

import torch
from torch import Tensor

import torchdnf as dnf
from experiments.papers.targets import Preset
from experiments.report import Measure, Report, panels, seeded
from experiments.tables import percent

TIME = torch.arange(400.0)
ANYWHERE = torch.nan
SOLVED = 0.75
# From ``search``.
NIMBLE = {"slope": 0.957, "threshold": 0.189}
RESTLESS = {"slope": 40.0, "threshold": 0.182, "near": 7.84, "far": 2.03}


def nimble(slope: Any, threshold: float, **options: Any) -> dnf.Cell:
    """Pinto and Ermentrout's field, with other values for what the paper leaves out."""
    return dnf.presets.pinto_ermentrout(rate=dnf.Ramp(slope, threshold), **options)


def restless(slope: Any, threshold: float, near: Any, far: Any) -> dnf.Cell:
    """BINP likewise. A sigmoid is never quite silent, so a bump can start from nothing."""
    excitation = dnf.Gaussian(near, 1.826)
    inhibition = dnf.Gaussian(far, 10.0) - dnf.Gaussian(far, 3.536)
    rate = dnf.Sigmoid(slope, threshold)
    return dnf.presets.binp(excitation=excitation, inhibition=inhibition, rate=rate)


def bump(center: float | Tensor, sigma: float = 3.0) -> Tensor:
    return dnf.stimuli.blob((center + 0 * TIME)[:, None], (30,), sigma)


def scenarios() -> dict[str, tuple[Tensor, float | Tensor]]:
    """Each one's input and its target."""
    late, flat = (TIME >= 100)[:, None], torch.ones(400, 30)
    switched = torch.where(TIME < 150, 7.0, 22.0)
    moving, speeding = 7 + 0.05 * TIME, 7 + 0.001 * TIME**2
    creeping, visible = 7 + 0.02 * TIME, ((TIME < 100) | (TIME % 100 >= 40))[:, None]
    return {
        "Select": (bump(7), 7),
        "Compete": (bump(7) + 0.7 * bump(22), 7),
        "Tie": (bump(7) + bump(22), ANYWHERE),
        "Strong distractor": (0.8 * bump(7) + late * bump(22, 1), 7),
        "Weak distractor": (0.8 * bump(7) + 0.4 * late * bump(22, 1), 7),
        "Collaborate": (0.7 * (bump(12, 2) + bump(17, 2)), 14.5),
        "Track": (bump(moving), moving),
        "Occlusion": (visible * bump(creeping), creeping),
        "Brief occlusion": ((visible | (TIME % 100 >= 10)[:, None]) * bump(creeping), creeping),
        "Switch": (bump(switched), switched),
        "Accelerate": (bump(speeding), speeding),
        "High plateau": (0.9 * flat, ANYWHERE),
        "Low plateau": (0.1 * flat, ANYWHERE),
        "Noise alone": (0 * flat, ANYWHERE),
        "No input": (-flat, ANYWHERE),  # which the clipping makes exactly 0
    }


def play(
    cell: dnf.Cell, names: Sequence[str], seeds: Sequence[int], channels: int = 1
) -> tuple[Tensor, Tensor, Tensor]:
    """Inputs and potentials ``(T, scenarios, seeds, C, 30)``, and the ``(scenarios, C)`` scores.

    A score is the share of the last 200 steps with one bump, within 2 units of any target.
    """
    clean, targets = zip(*map(scenarios().get, names), strict=True)
    noise = torch.stack([torch.rand(400, len(names), 30, generator=seeded(s)) for s in seeds], 2)
    x = (torch.stack(clean, 1)[:, :, None] + 0.1 * noise - 0.05).clamp(0, 1)[:, :, :, None]
    state, potentials, order = None, [], seeded(seeds[0])
    for frame in x.flatten(1, 2).expand(-1, -1, channels, -1):
        state = cell(frame, state, generator=order)[1]
        potentials.append(state.u)
    u = torch.stack(potentials).unflatten(1, (len(names), -1))
    goal = torch.stack([target + 0 * TIME for target in targets], 1)[200:, :, None, None, None]
    far = dnf.metrics.tracking_error(dnf.decode(u[200:], 1), goal, (30,)) > 2 / 30
    single = dnf.metrics.find_bumps(u[200:], ndim=1).count == 1
    return x, u, (single & ~far).double().mean((0, 2))


def run(report: Report, fields: dict[str, Preset]) -> None:
    seeds, names = range(report.size(20, 4)), list(scenarios())
    cells = {name: preset() for name, preset in fields.items()}
    cells |= {"Pinto-Ermentrout, retuned": nimble(**NIMBLE), "BINP, retuned": restless(**RESTLESS)}
    scores, deltas = report.table("scenarios", "Steps on target"), report.table("deltas", "Delta")
    pictures = {}
    for name, cell in cells.items():
        x, u, shares = play(cell, names, seeds)
        scores.column(name, dict(zip(names, shares[:, 0], strict=True)), percent)
        pictures |= {"Input": x[:, :, 0, 0], name: u[:, :, 0, 0]}
        if name in fields:
            delta = dnf.metrics.response_quality(x[200:], u[200:], ndim=1).mean((0, 2, 3))
            deltas.column(name, dict(zip(names, delta, strict=True)), ".2f")

    def solvers(*rows: str) -> set[str]:
        return {name for name in cells if all(scores[row, name] >= SOLVED for row in rows)}

    basic, below = names[:7], Measure("See the scenarios")
    text = "All three fields focus and track in most cases (Figs. 14 and 15)"
    report.claim("attention", text, solvers(*basic) >= {*fields}, below, seeds)
    least = min(deltas[row, name] for row in basic for name in fields)
    text = "Delta then approaches zero (Figs. 16 and 17)"
    report.claim("small delta", text, least < 0.1, Measure("The lowest Delta", least, ".2f"), seeds)
    for name, row, text, who in (
        (
            "occlusion",
            "Occlusion",
            "All hold a target while it is hidden (section 5.2.1)",
            [*fields],
        ),
        ("switch", "Switch", "Feedback lets a bump go when its input moves", [*fields][1:]),
        (
            "accelerate",
            "Accelerate",
            "Only Pinto-Ermentrout follows an accelerating target",
            [*fields][1:2],
        ),
        ("high plateau", "High plateau", "All form a bump on a high plateau (Fig. 18a)", [*fields]),
        ("low plateau", "Low plateau", "Only BINP does on a low one (Fig. 18b)", ["BINP"]),
        ("no input", "No input", "BINP forms a bump under any input, so also under none", ["BINP"]),
    ):
        presets, with_retuned = solvers(row) & {*fields}, {n.split(",")[0] for n in solvers(row)}
        report.claim(name, text, presets == {*who}, below, seeds, with_retuned == {*who})

    figure, axes = panels(len(names), len(pictures), height=0.75)
    figure.set_figwidth(13)
    for column, (title, values) in enumerate(pictures.items()):
        for row, ax in enumerate(axes[column :: len(pictures)]):
            ax.imshow(values[:, row].T, "magma", aspect="auto", vmin=0, vmax=1)
            ax.set(xticks=[], yticks=[], title="" if row else title)
            ax.set_ylabel("" if column else names[row], rotation=0, ha="right", va="center")
    report.save("binp_scenarios", figure)
