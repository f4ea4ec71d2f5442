"""Fitting architectures to response times by their gradients: made-up ones, and infants'."""

import statistics

import torch
from torch import Tensor

import torchdnf as dnf
from examples import iowa
from experiments.report import Report, seeded
from torchdnf.architecture import Node, Stimulus

TRUE = {"tau": 20.0, "resting": -3.0, "inhibition": -4.0}
START = {"tau": 12.0, "resting": -2.0, "inhibition": -2.0}


def decision(strengths: Tensor, tau: float, resting: float, inhibition: float) -> dnf.Architecture:
    """A node for a target, which a node for a distractor holds back."""
    model = dnf.Architecture()
    for name, own in zip(("target", "distractor"), strengths.T, strict=True):
        model.add(f"{name} cue", Stimulus(1.0, own[:, None]))
    model.add("distractor", Node(tau=10.0, resting=-2.0, rate=dnf.Sigmoid(1.0)), "distractor cue")
    model.add("target", Node(tau=tau, resting=resting, rate=dnf.Sigmoid(1.0)), "target cue")
    return model.connect("distractor", "target", inhibition).requires_grad_(False)


def recovery_errors(seed: int, trials: int = 400) -> dict[str, float]:
    """As shares of the true values, from times with 10% noise."""
    generator = seeded(seed)
    distractor = 6 * torch.rand(trials, generator=generator) - 2
    target = 4 + 4 * (distractor - 2).sigmoid() + 8 * torch.rand(trials, generator=generator) ** 2
    strengths = torch.stack([target, distractor], 1)
    times = decision(strengths, **TRUE).run_until("target", limit=200, interpolate=True).time
    times = times * (0.1 * torch.randn(trials, generator=generator)).exp()

    model = decision(strengths, **START)
    node, link = model["target"], model["distractor -> target"]
    fitted = [each.requires_grad_() for each in (node.log_tau, node.resting, link.amplitude)]
    optimizer = torch.optim.LBFGS(fitted, max_eval=40, max_iter=40, line_search_fn="strong_wolfe")

    def loss() -> Tensor:
        optimizer.zero_grad()
        found = model.run_until("target", limit=200, interpolate=True).time.nan_to_num(200)
        value = (found / times).log().square().mean()
        value.backward()
        return value

    optimizer.step(loss)
    found = {"tau": node.tau, "resting": node.resting, "inhibition": link.amplitude}
    return {name: value.item() / TRUE[name] - 1 for name, value in found.items()}


# The strength of the fixation point's own node, of the tone, and of the scene.
FITTED = ("fixated", "tone", "scene")


def scaled(gains: Tensor, each: int) -> dnf.Architecture:
    model = iowa.build(each)
    for name, gain in zip(FITTED, gains, strict=True):
        model[name].amplitude = gain * model[name].amplitude
    return model


def fitted_gains(cues: list[int], rounds: int, each: int) -> Tensor:
    """Adam on the logarithms of three gains, with fresh noise in every round.

    The model's end of a saccade gives the error, and its start gives the gradient.
    """
    log_gains = torch.zeros(len(FITTED), requires_grad=True)
    optimizer = torch.optim.Adam([log_gains], 0.04, betas=(0.5, 0.9))
    schedule = torch.optim.lr_scheduler.CosineAnnealingLR(optimizer, rounds)
    for _ in range(rounds):
        gains = log_gains.detach().exp()
        errors = (iowa.latencies(4 * each, scaled(gains, 4 * each)).nanmean(2) - iowa.INFANTS)[
            :, cues
        ]
        model = scaled(gains, each)
        amplitudes = [model[name].amplitude.requires_grad_() for name in FITTED]
        times = model.run_until("r", 0.95, limit=1500, interpolate=True, checkpoint=True).time
        # The median is not swayed by the rare trial that hesitates, whose gradient is huge.
        typical = times.view(2, 5, each)[:, cues].nanmedian(2).values
        slopes = torch.autograd.grad((errors.nan_to_num() * typical).nansum(), amplitudes)
        log_gains.grad = torch.stack(
            [(s * a).sum() for s, a in zip(slopes, amplitudes, strict=True)]
        ).detach()
        optimizer.step()
        schedule.step()
    return log_gains.detach().exp()


def infants(report: Report) -> None:
    """Each cue is predicted, in both tasks, by a fit that has not seen it."""
    each, rounds = report.size((100, 14), (4, 1))
    torch.manual_seed(0)
    before = iowa.latencies(each).nanmean(2)
    after = torch.zeros_like(before)
    for left_out in ([0, 2], [1, 3, 4]):
        gains = fitted_gains([cue for cue in range(5) if cue not in left_out], rounds, 3)
        after[:, left_out] = iowa.latencies(each, scaled(gains, each)).nanmean(2)[:, left_out]
        row = "Without " + ", ".join(iowa.CUES[cue] for cue in left_out)
        report.table("gains", "Fitted gain").row(row, dict(zip(FITTED, gains, strict=True)), ".2f")
    table = report.table("infants", "Error on cues left out of the fit, ms")
    for row, means in (("As published", before), ("Fitted", after)):
        plain, competition = errors = means - iowa.INFANTS
        cells = {"Plain, mean": plain.mean(), "Competition, mean": competition.mean()}
        table.row(row, cells | {"Root mean square": errors.square().mean().sqrt()}, ".0f")


def run(report: Report) -> None:
    torch.set_num_threads(1)
    errors = [recovery_errors(seed) for seed in range(1, report.size(6, 2))]
    for name in TRUE:
        sizes = [100 * abs(each[name]) for each in errors]
        cells = {"Mean": statistics.mean(sizes), "Worst": max(sizes)}
        report.table("recovery", "Error over 5 seeds, %").row(name, cells, ".1f")
    infants(report)
