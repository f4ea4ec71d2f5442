"""Dead reckoning with ``PathIntegrator``: generated walks, and a recorded path if one is named."""

import math
import zipfile
from collections.abc import Callable
from pathlib import Path
from typing import Any

import numpy as np
import torch
from torch import Tensor

import torchdnf as dnf
from experiments.report import Report, panels, seeded
from experiments.tables import two_digits

Integrator = Callable[..., dnf.PathIntegrator]


def run(report: Report, integrator: Integrator = dnf.PathIntegrator) -> None:
    figure, axes = panels(2, 4)
    walks(report, integrator)
    landmarks(report, integrator, axes[2])
    alignment(report, integrator, axes[3])
    if (file := recording(report)) is None:
        print("  No trajectory in --data, so a generated walk stands in for a recorded one.")
        velocity = walk(report.size(30_000, 1000), 1, 2, 0)[:, 0].double() * 0.4
        t, position = 0.02 * torch.arange(len(velocity)).double(), 0.02 * velocity.cumsum(0)
    else:
        t, position = read_trajectory(file)
    trajectory(report, integrator, t, position, axes[:2], axes[4:])
    report.save("path_integration", figure)


def recording(report: Report) -> Path | None:
    return report.data if report.data and report.data.is_file() else report.find("sargolini.npz")


def read_trajectory(path: Path) -> tuple[Tensor, Tensor]:
    """Times and positions, without the samples in which tracking was lost."""
    try:
        with np.load(path) as file:
            t, position = (torch.tensor(file[key].astype(float)) for key in ("t", "pos"))
    except (KeyError, TypeError, ValueError, EOFError, zipfile.BadZipFile) as error:
        raise ValueError(f"{path} must be an .npz file with arrays t and pos") from error
    if position.shape != (t.numel(), 2):
        raise ValueError(f"{path}: pos must be ({t.numel()}, 2), got {tuple(position.shape)}")
    known = position.isfinite().all(1) & t.flatten().isfinite()
    t, position = t.flatten()[known], position[known]
    if len(t) < 2 or (t.diff() <= 0).any():
        raise ValueError(f"{path}: t must increase, over at least two samples")
    return t, position


def walk(length: int, batch_size: int, ndim: int, seed: int) -> Tensor:
    """Smooth velocities below 1, of a walker who stays within some tens of samples of home."""
    kicks = 0.05 * torch.randn(length, batch_size, ndim, generator=seeded(seed))
    velocity, position, steps = 0 * kicks[0], 0 * kicks[0], []
    for kick in kicks:
        velocity = 0.97 * velocity - 2e-4 * position + kick
        velocity = velocity / (velocity.norm(dim=1, keepdim=True) / 0.99).clamp(min=1)
        position = position + velocity
        steps.append(velocity)
    return torch.stack(steps)


def relative_error(estimate: Tensor, truth: Tensor) -> Tensor:
    """The mean error over that of an estimate that never moves, for the worst walk."""
    return ((estimate - truth).norm(dim=2).mean(0) / truth.norm(dim=2).mean(0)).max()


def walks(report: Report, integrator: Integrator) -> None:
    length, seeds = report.size(10_000, 1000), range(report.size(4, 2))
    for ndim, top, dt in ((2, 0.002, 1.0), (2, 300.0, 0.005), (1, 12.0, 0.01)):
        velocity = top * torch.cat([walk(length, 1, ndim, seed) for seed in seeds], 1)
        error = relative_error(integrator(ndim, top, dt)(velocity)[0], dt * velocity.cumsum(0))
        row = f"{ndim}-D, speeds up to {top:g}, `dt` of {dt:g}"
        report.table("walks", "Walk").put(row, "Error over that of never moving", error, ".2%")
    speeds, heading = torch.tensor([0.1, 0.01, 0.001]), torch.tensor([0.8, 0.6])
    end = integrator(2, 1.0, 1.0)((speeds[:, None] * heading).expand(length, 3, 2))[0][-1]
    kept = end @ heading / (length * speeds)
    cells = {f"{speed:.1%}": ratio for speed, ratio in zip(speeds.tolist(), kept, strict=True)}
    report.table("slow", "Speed over `max_speed`").row("Share of the motion kept", cells, ".1%")


def landmarks(report: Report, integrator: Integrator, ax: Any) -> None:
    length, seeds = report.size(10_000, 2000), range(report.size(8, 2))
    velocity = 0.7 * torch.cat([walk(length, 1, 2, seed) for seed in seeds], 1)
    sensed = velocity + 0.01 + 0.03 * torch.randn(velocity.shape, generator=seeded(100))
    truth, seen = (
        0.02 * velocity.cumsum(0),
        torch.rand(length, len(seeds), generator=seeded(101)) < 0.005,
    )
    estimate = integrator(2, 1.0, 0.02)(sensed, landmark=truth, landmark_mask=seen)[0]
    curves = {"Field with landmarks": estimate, "Plain sum": 0.02 * sensed.cumsum(0)}
    errors = {name: (path - truth).norm(dim=2).mean(1) for name, path in curves.items()}
    table = report.table("landmarks", "Mean error, m")
    for name, error in errors.items():
        quarters = [part.mean() for part in error.chunk(4)]
        table.column(name, {"Second quarter": quarters[1], "Last quarter": quarters[3]}, ".2f")
        ax.plot(0.02 * torch.arange(length), error, label=name)
    ax.set(xlabel="seconds", ylabel="error", title="a biased sensor")
    ax.legend()


def alignment(report: Report, integrator: Integrator, ax: Any) -> None:
    """Learn how the velocity sensor is scaled and turned, from positions alone."""
    field, seeds, misses = integrator(2, 1.0, 1.0), range(report.size(5, 1)), []
    for seed in seeds:
        truth = torch.tensor([0.7, 0.3]) + 0.7 * torch.rand(2, generator=seeded(seed))
        velocity = 0.3 * walk(60, 4, 2, seed)[-16:]
        velocity[-3:] = 0  # so that the bump, which trails, has arrived
        history = _descend(field, velocity, _aligned(velocity, truth).cumsum(0))
        misses.append((history[-1] / truth - 1).abs())
        ax.plot(history / truth, color=f"C{seed}")
    worst = dict(zip(("Gain", "Rotation"), torch.stack(misses).amax(0), strict=True))
    report.table("alignment", "Learned").row(f"Relative error, worst of {len(seeds)}", worst, ".2%")
    ax.set(xlabel="evaluation", ylabel="estimate / truth", title="learning gain and rotation")


def _aligned(velocity: Tensor, setting: Tensor) -> Tensor:
    return torch.view_as_real(torch.view_as_complex(velocity) * torch.polar(*setting))


def _descend(field: dnf.PathIntegrator, velocity: Tensor, positions: Tensor) -> Tensor:
    setting, history = torch.tensor([1.0, 0.0], requires_grad=True), []
    optimizer = torch.optim.LBFGS([setting], max_iter=10, line_search_fn="strong_wolfe")

    def loss() -> Tensor:
        optimizer.zero_grad()
        history.append(setting.detach().clone())
        value = (field(_aligned(velocity, setting))[0] - positions)[-1].square().mean()
        value.backward()
        return value

    optimizer.step(loss)
    return torch.stack([*history, setting.detach()])


def trajectory(
    report: Report,
    integrator: Integrator,
    t: Tensor,
    position: Tensor,
    axes: list[Any],
    units: list[Any],
) -> None:
    dt, truth = t.diff(), (position[1:] - position[0]).float()
    velocity = (position.diff(dim=0) / dt[:, None]).float()[:, None]
    fastest = float(velocity.norm(dim=2).max())
    field = integrator(
        2, 0.9 if 0.3 < fastest <= 0.9 else math.ceil(fastest * 100) / 100, float(dt.median())
    )
    estimate = field(velocity, dt=dt)[0][:, 0]
    error = (estimate - truth).norm(dim=1)
    kind = "generated" if recording(report) is None else "recorded"
    table = report.table(kind, f"Error over {t[-1] - t[0]:.0f} s, mm")
    for name, metres in (("`PathIntegrator`", error), ("Never moving", truth.norm(dim=1))):
        table.column(
            name, {"Mean": 1e3 * metres.mean(), "At the end": 1e3 * metres[-1]}, two_digits
        )
    axes[0].plot(*truth[:6000].T, "k", linewidth=2, label="true")
    axes[0].plot(*estimate[:6000].T, "C1", linewidth=0.8, label="integrated")
    axes[0].set(aspect="equal", title="the first 6,000 samples", xlabel="m")
    axes[0].legend(loc="upper right", fontsize="small")
    axes[1].plot(t[1:] - t[0], 100 * error, linewidth=0.3)
    axes[1].set(xlabel="seconds", ylabel="error (cm)")

    state, rates = None, []
    for some, lengths in zip(velocity.split(10), dt.split(10), strict=True):
        state = field(some, state, dt=lengths)[1]
        rates.append(field.cell.rate(state.u).sum(2).flatten())
    places = torch.stack([part[-1] for part in truth.split(10)])
    for ax, unit in zip(units, (0, 4, 72, 136), strict=True):
        ax.hexbin(*places.T, C=torch.stack(rates)[:, unit], gridsize=32, cmap="magma")
        ax.set(aspect="equal", xticks=[], yticks=[], title=f"firing map of unit {unit}")
