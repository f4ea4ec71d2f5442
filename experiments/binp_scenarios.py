"""The attention and plateau scenarios of Alecu, Frezza-Buet & Alexandre (2011).

The paper shows its stimuli only as figures, so their numbers are ours.
"""

import torch
from torch import Tensor

import torchdnf as dnf
from experiments.attention import Preset
from experiments.report import Report, panels, seeded

TIME = torch.arange(400.0)
ANYWHERE = torch.nan
ALL = ("Amari", "Pinto-Ermentrout", "BINP")


def bump(center: float | Tensor, sigma: float = 3.0) -> Tensor:
    return dnf.stimuli.blob((center + 0 * TIME)[:, None], (30,), sigma)


def scenarios() -> dict[str, tuple[Tensor, float | Tensor, tuple[str, ...]]]:
    """Each one's input, its target, and the fields that should solve it."""
    late, flat = (TIME >= 100)[:, None], torch.ones(400, 30)
    switched = torch.where(TIME < 150, 7.0, 22.0)
    moving, speeding = 7 + 0.05 * TIME, 7 + 0.001 * TIME**2
    return {
        "select": (bump(7), 7, ALL),
        "compete": (bump(7) + 0.7 * bump(22), 7, ALL),
        "tie": (bump(7) + bump(22), ANYWHERE, ALL),
        "strong distractor": (0.8 * bump(7) + late * bump(22, 1), 7, ALL),
        "weak distractor": (0.8 * bump(7) + 0.4 * late * bump(22, 1), 7, ALL),
        "collaborate": (0.7 * (bump(12, 2) + bump(17, 2)), 14.5, ALL),
        "switch": (bump(switched), switched, ALL[1:]),
        "track": (bump(moving), moving, ALL),
        "accelerate": (bump(speeding), speeding, ALL[1:2]),
        "high plateau": (0.9 * flat, ANYWHERE, ALL),
        "low plateau": (0.1 * flat, ANYWHERE, ALL[2:]),
        "zero plateau": (0 * flat, ANYWHERE, ALL[2:]),
    }


def run(report: Report, fields: dict[str, Preset]) -> None:
    seeds, cases = range(report.size(20, 4)), scenarios()
    noise = torch.stack([torch.rand(400, len(cases), 30, generator=seeded(s)) for s in seeds], 1)
    inputs = torch.stack([x for x, _, _ in cases.values()], 1)[:, None]
    x = (inputs + 0.1 * noise - 0.05).clamp(0, 1)  # a scenario per channel
    figure, axes = panels(len(cases), 4, height=0.9)
    potentials = {name: _potentials(preset(), x) for name, preset in fields.items()}
    for index, (scenario, (_, target, solvers)) in enumerate(cases.items()):
        scores, deltas = {}, []
        for name, u in potentials.items():
            late, goal = u[200:, :, index], (target + 0 * TIME)[200:, None, None]
            far = dnf.metrics.tracking_error(dnf.decode(late, 1), goal, (30,)) > 2 / 30
            single = dnf.metrics.find_bumps(late, ndim=1).count == 1
            scores[name] = float((single & ~far).double().mean())
            deltas.append(dnf.metrics.response_quality(x[200:, :, index], late, ndim=1).mean())
        who = "all" if solvers == ALL else " and ".join(solvers)
        text = f"{scenario.capitalize()}: solved by {who}"
        measured = {"on target": list(scores.values()), "Delta": deltas}
        solved = tuple(name for name, score in scores.items() if score >= 0.75)
        report.claim(scenario, text, measured, solved == solvers, seeds)
        for column, (title, values) in enumerate({"input": x, **potentials}.items()):
            (ax := axes[4 * index + column]).imshow(
                values[:, 0, index].T, "magma", aspect="auto", vmin=0, vmax=1
            )
            ax.set(xticks=[], yticks=[], title="" if index else title)
        axes[4 * index].set_ylabel(scenario.replace(" ", "\n"))
    report.save("binp_scenarios", figure)


def _potentials(cell: dnf.Cell, frames: Tensor) -> Tensor:
    state, potentials = None, []
    for x in frames:
        state = cell(x, state)[1]
        potentials.append(state.u)
    return torch.stack(potentials)
