"""Looks for parameters with which a paper's equations do what its preset does not.

A batch of candidates runs as the channels of one field. The seeds are not those that the papers'
pages report. Each paper's module holds the values that this found, and measures them anew.
"""

from collections.abc import Callable, Collection
from typing import Any, NamedTuple

import torch
from torch import Tensor

import torchdnf as dnf
from experiments.papers import attention, binp_scenarios, velocity
from experiments.papers.targets import track
from experiments.report import Report, seeded

BATCH, SEEDS = 16, range(1000, 1004)


class Problem(NamedTuple):
    """``score`` takes ``(BATCH,)`` values by name, or one number for a name that is ``shared``.

    A range that is above zero is searched in its logarithm.
    """

    score: Callable[..., Tensor]
    ranges: dict[str, tuple[float, float]]
    rounds: int
    batches: int
    shared: Collection[str] = ()


def search(problem: Problem) -> tuple[dict[str, float], float]:
    """The cross-entropy method: each round draws near the best eighth so far."""
    generator, (low, high) = seeded(0), torch.tensor([*problem.ranges.values()]).T
    tried, scores = torch.empty(0, len(low)), torch.empty(0)

    def values(points: Tensor) -> dict[str, Tensor]:
        exact = torch.where(low > 0, low * (high / low) ** points, low + (high - low) * points)
        rounded = exact.double().apply_(lambda value: float(f"{value:.3g}"))
        return dict(zip(problem.ranges, rounded.T, strict=True))

    for _ in range(problem.rounds):
        best = tried[scores.argsort(descending=True)[: BATCH * problem.batches // 8]]
        for _ in range(problem.batches):
            points = torch.rand(BATCH, len(low), generator=generator)
            if len(best):
                parents = best[torch.randint(len(best), (BATCH,), generator=generator)]
                steps = torch.randn(points.shape, generator=generator) * (best.std(0) / 2 + 0.01)
                points = (parents + steps).clamp(0, 1)
            shared = torch.tensor([name in problem.shared for name in problem.ranges])
            points = torch.where(shared, points[:1], points)
            given = {
                name: float(each[0]) if name in problem.shared else each.float()
                for name, each in values(points).items()
            }
            tried = torch.cat([tried, points])
            scores = torch.cat([scores, problem.score(**given).float().nan_to_num(-torch.inf)])
    found = values(tried[scores.argmax(), None])
    return {name: float(value) for name, value in found.items()}, float(scores.max())


def crowd(**parameters: Any) -> Tensor:
    """The share of trials held, among 25 distractors and in noise, whichever is lower."""
    cell = attention.retuned(**parameters)
    runs = [
        track(cell, range(1000, 1008), 300, BATCH, distractors=25),
        track(cell, SEEDS[:1], 120, BATCH, variance=1.0),
    ]
    return torch.stack([(run.errors < 0.1).double().mean((0, 1)) for run in runs]).amin(0)


def accelerating(**parameters: Any) -> Tensor:
    """Mostly the score in the worst scenario, so that nothing that worked is given up."""
    names = list(binp_scenarios.scenarios())[:-3]
    shares = binp_scenarios.play(binp_scenarios.nimble(**parameters), names, SEEDS, BATCH)[2]
    return 0.8 * shares.amin(0) + 0.2 * shares.mean(0)


def no_input(**parameters: Any) -> Tensor:
    """The score with no input, times the mean in the scenarios that such a field tends to fail."""
    names = ["No input", "Compete", "Tie", "Strong distractor", "Switch"]
    shares = binp_scenarios.play(binp_scenarios.restless(**parameters), names, SEEDS, BATCH)[2]
    return (shares[0] + 0.05) * (shares[1:].mean(0) + 0.05) / 1.05**2


def top_speed(amplitude: Tensor, sigma: Tensor) -> Tensor:
    """How near to 1 the speed is under a very large command."""
    cell = dnf.presets.velocity_torus(printed=True, dt=velocity.DT, channels=BATCH)
    # Without calibrating, which refuses the whole batch if one field holds no bump.
    cell.kernel.amplitude.copy_(amplitude)
    cell.kernel.log_sigma.copy_(sigma.log())
    return 1 - (velocity.speed_of(cell, [15.0])[0] - 1).abs()


PROBLEMS = {
    "attention among 25 distractors": Problem(
        crowd,
        {
            "near": (0.08, 0.25),
            "near_sigma": (1.4, 3.0),
            "far": (0.03, 0.12),
            "far_sigma": (12.0, 60.0),
            "gain": (0.02, 0.2),
            "sigma": (0.3, 1.2),
            "resting": (-0.1, 0.05),
            "tau": (1.0, 6.0),
        },
        rounds=8,
        batches=3,
    ),
    "an accelerating target": Problem(
        accelerating,
        {"slope": (0.5, 20.0), "threshold": (0.0, 0.7)},
        rounds=5,
        batches=4,
        shared=["threshold"],
    ),
    "a bump with no input": Problem(
        no_input,
        {"slope": (4.0, 40.0), "threshold": (0.15, 0.45), "near": (0.5, 8.0), "far": (0.3, 5.0)},
        rounds=6,
        batches=10,
        shared=["threshold"],
    ),
    "the top speed of the torus": Problem(
        top_speed, {"amplitude": (0.008, 0.03), "sigma": (2.0, 6.0)}, rounds=5, batches=1
    ),
}


def run(report: Report) -> None:
    for number, (name, problem) in enumerate(PROBLEMS.items(), 1):
        problem = report.size(problem, problem._replace(rounds=1, batches=1))
        (found, score), count = search(problem), problem.rounds * problem.batches * BATCH
        table = report.table(f"search-{number}", name.capitalize())
        table.column("Best", {"Candidates": count, "Score": score} | found, ".4g")
