"""A robot's place and heading from its odometry and from sightings of landmarks.

``--data`` holds ``mrclam6_robotN.npz`` from the UTIAS multi-robot data set (Leung et al. 2011): at
10 Hz the true ``pose`` and the commanded ``odometry``, and the ``sightings`` of the ``landmarks``.
"""

import itertools
import math
import statistics
import time
from collections.abc import Callable
from functools import partial
from pathlib import Path
from typing import Any, NamedTuple

import numpy as np
import torch
from torch import Tensor

import torchdnf as dnf
from experiments.report import Report, seeded

SHAPE, BOUNDARY = (24, 40, 36), ("zeros", "zeros", "circular")
CELL = torch.tensor([0.25, 0.25, 2 * math.pi / 36])
ORIGIN = torch.tensor([-0.625, -4.125, 0.0])
# The robots act on a command this many samples late and at this gain. A sighting has these errors.
DELAY, GAIN, DEVIATIONS = 2, 0.93, torch.tensor([0.05, 0.02])
SAMPLES = 10  # in a frame


class Run(NamedTuple):
    """In frames of one second.

    Attributes:
        poses: ``(T + 1, 3)``, before the first frame and at the end of each.
        moves: ``(T, 3)``, as commanded: forward, to the left, and the turn.
        sightings: for each frame ``(n, 4)``: a landmark's x and y, and its range and its bearing
            from where the robot is at the frame's end.
    """

    poses: Tensor
    moves: Tensor
    sightings: list[Tensor]


def turned(points: Tensor, angle: Tensor) -> Tensor:
    x, y = points[..., 0], points[..., 1]
    return torch.stack([x * angle.cos() - y * angle.sin(), x * angle.sin() + y * angle.cos()], -1)


def wrapped(angle: Tensor) -> Tensor:
    return (angle + math.pi) % (2 * math.pi) - math.pi


def between(poses: Tensor) -> Tensor:
    """The move from each pose to the next."""
    change = poses.diff(dim=0)
    return torch.cat([turned(change, -poses[:-1, 2]), wrapped(change[:, 2:])], 1)


def read(path: Path) -> Run:
    with np.load(path) as file:
        keys = "pose", "odometry", "sightings", "landmarks"
        poses, odometry, sightings, landmarks = (torch.tensor(file[key]).double() for key in keys)
    distance, turn = torch.nn.functional.pad(odometry, (0, 0, DELAY + 1, 0))[: len(poses)].T
    heading = turn.cumsum(0)
    steps = turned(torch.stack([distance, 0 * distance], 1), heading - turn / 2)
    reckoned = torch.cat([steps.cumsum(0), heading[:, None]], 1)

    sample = (SAMPLES * sightings[:, 0]).round().long().clamp(1, len(poses) - 1)
    frame, (_, which, ranges, bearings) = (sample - 1) // SAMPLES, sightings.T
    ranges = ranges * (0.978 + 0.485 * bearings**2) - 0.036  # the camera's calibration
    then, end = reckoned[sample], reckoned[(SAMPLES * (frame + 1)).clamp(max=len(poses) - 1)]
    seen = then[:, :2] + turned(torch.stack([ranges, 0 * ranges], 1), then[:, 2] + bearings)
    seen = turned(seen - end[:, :2], -end[:, 2])
    rows = torch.column_stack(
        [landmarks[which.long()], seen.norm(dim=1), seen[:, 1].atan2(seen[:, 0])]
    )
    moves = between(reckoned[::SAMPLES]).float()
    return Run(
        poses[::SAMPLES].float(), moves, [rows[frame == t].float() for t in range(len(moves))]
    )


def residuals(sighting: Tensor, poses: Tensor) -> tuple[Tensor, Tensor]:
    """Of the range and of the bearing, for ``(..., 3)`` poses."""
    apart = sighting[:2] - poses[..., :2]
    bearing = apart[..., 1].atan2(apart[..., 0]) - poses[..., 2]
    return sighting[2] - apart.norm(dim=-1), wrapped(sighting[3] - bearing)


def evidence(sightings: Tensor, poses: Tensor, variances: Tensor) -> Tensor:
    """Its tails are heavy, since some sightings are of the wrong landmark."""
    total = torch.zeros(poses.shape[:-1])
    for sighting in sightings:
        ranges, bearings = residuals(sighting, poses)
        total -= 4 * ((ranges**2 / variances[0] + bearings**2 / variances[1]) / 6).log1p()
    return total


def logits_of(run: Run) -> Tensor:
    poses = ORIGIN + CELL * torch.cartesian_prod(*map(torch.arange, SHAPE)).view(*SHAPE, 3)
    variances = DEVIATIONS**2 + CELL[1:] ** 2 / 12  # a cell stands for all poses within it
    return torch.stack([evidence(each, poses, variances) for each in run.sightings])[:, None, None]


def velocity_of(moves: Tensor, gains: Tensor) -> Tensor:
    """``(T, 1, 1, 3, 1, 1, headings)``: where forward is depends on the heading."""
    along = turned(gains[0] * moves[:, None], CELL[2] * torch.arange(SHAPE[2]))
    cells = torch.cat([along, gains[1] * moves[:, None, 2:].expand(-1, SHAPE[2], 1)], 2) / CELL
    return cells.mT[:, None, None, :, None, None]


def new_filter() -> dnf.FieldFilter:
    return dnf.FieldFilter(3, (0.1, 0.1, 0.2), 1, boundary=BOUNDARY).requires_grad_(False)


def field(run: Run, power: float = 1.0, radius: int | None = 2, commanded: bool = True) -> Tensor:
    layer = new_filter() if commanded else dnf.FieldFilter(3, (0.4, 0.4, 1.0), 1, boundary=BOUNDARY)
    start = dnf.stimuli.blob((run.poses[:1, None] - ORIGIN) / CELL, SHAPE, 0.5, boundary=BOUNDARY)
    state = dnf.FieldState((start / start.sum()).log().view(1, 1, 1, *SHAPE))
    velocity = velocity_of(run.moves, torch.full((2,), GAIN)) if commanded else None
    with torch.no_grad():
        log_p, _ = layer(power * logits_of(run), state, velocity=velocity)
    return ORIGIN + CELL * dnf.decode(log_p[:, 0, 0].exp(), 3, BOUNDARY, radius=radius)


def kalman(run: Run, slip: float, veer: float, doubt: float) -> Tensor:
    """An extended Kalman filter that weighs outliers down, and so never loses itself for good."""
    pose, covariance, path = run.poses[0].clone(), 0.01 * torch.eye(3), []
    for move, sightings in zip(GAIN * run.moves, run.sightings, strict=True):
        step, slope = turned(move, pose[2]), torch.eye(3)
        slope[:2, 2] = torch.stack([-step[1], step[0]])
        pose = pose + torch.cat([step, move[2:]])
        covariance = slope @ covariance @ slope.T + torch.tensor([slip, slip, veer]).square().diag()
        for sighting in sightings:
            (x, y), surprise = (
                (sighting[:2] - pose[:2]).tolist(),
                torch.stack(residuals(sighting, pose)),
            )
            far = math.hypot(x, y)
            slope = torch.tensor([[-x / far, -y / far, 0], [y / far**2, -x / far**2, -1]])
            expected = slope @ covariance @ slope.T + (doubt * DEVIATIONS).square().diag()
            expected *= max(1, surprise @ expected.inverse() @ surprise / 6)
            gain = covariance @ slope.T @ expected.inverse()
            pose, covariance = pose + gain @ surprise, covariance - gain @ slope @ covariance
        path.append(pose)
    return torch.stack(path)


def particles(run: Run, slip: float, veer: float, doubt: float, count: int = 2000) -> Tensor:
    generator, path = seeded(0), []
    poses = run.poses[0] + 0.1 * torch.randn(count, 3, generator=generator)
    for move, sightings in zip(GAIN * run.moves, run.sightings, strict=True):
        poses = poses + torch.column_stack([turned(move, poses[:, 2]), move[2].expand(count)])
        poses += torch.tensor([slip, slip, veer]) * torch.randn(count, 3, generator=generator)
        weights = evidence(sightings, poses, (doubt * DEVIATIONS) ** 2).softmax(0)
        path.append(weights @ poses)
        marks = (torch.arange(count) + torch.rand((), generator=generator)) / count
        poses = poses[torch.searchsorted(weights.cumsum(0), marks).clamp(max=count - 1)]
    return torch.stack(path)


def error(run: Run, path: Tensor) -> float:
    return float((path - run.poses[1:])[:, :2].norm(dim=1).mean())


def tuned(method: Callable[..., Tensor], run: Run, *choices: Any) -> Callable[[Run], Tensor]:
    best = min(itertools.product(*choices), key=lambda each: error(run, method(run, *each)))
    return lambda run: method(run, *best)


def learned_gains(run: Run, rounds: int) -> Tensor:
    """For the distance and for the turn, with no true pose and from a start that is far off."""
    gains, layer, logits = (
        torch.tensor([0.7, 1.3], requires_grad=True),
        new_filter(),
        logits_of(run),
    )
    optimizer = torch.optim.LBFGS([gains], max_eval=rounds, line_search_fn="strong_wolfe")

    def loss() -> Tensor:
        optimizer.zero_grad()
        value = -layer.log_likelihood(logits, velocity=velocity_of(run.moves, gains)).mean()
        value.backward()
        return value

    optimizer.step(loss)
    return gains.detach()


def run(report: Report) -> None:
    files = sorted(report.data.rglob("mrclam6_robot*.npz")) if report.data else []
    if len(files) < 2:
        raise FileNotFoundError("give --data a folder that holds mrclam6_robotN.npz")
    torch.set_num_threads(1)
    first, *others = map(read, report.size(files, files[:2]))
    noises = report.size(
        [(0.005, 0.015, 0.04), (0.015, 0.04, 0.1), (1, 2, 4)], [[0.015], [0.04], [2]]
    )
    readings = report.size([(1, 0.5, 0.25, 0.12, 0.06), (2, None)], [[0.25], [2]])
    methods = {
        "Filter, no velocity": tuned(partial(field, commanded=False), first, *readings),
        "Filter, not tuned": field,
        "Filter": tuned(field, first, *readings),
        "Extended Kalman filter": tuned(kalman, first, *noises),
        "2,000 particles": tuned(particles, first, *noises),
    }
    errors, gains = report.table("errors", "Mean error, m"), report.table("gains", "Gain")
    for name, method in methods.items():
        began, found = time.process_time(), [error(each, method(each)) for each in others]
        errors.row(name, {f"Robot {k}": value for k, value in enumerate(found, 2)}, ".2f")
        errors.put(name, "Mean", statistics.mean(found), ".2f")
        frames = sum(len(each.moves) for each in others)
        errors.put(name, "ms a frame", 1e3 * (time.process_time() - began) / frames, ".1f")
    for number, each in enumerate([first, *others], 1):
        commanded, true = each.moves[:, ::2], between(each.poses)[:, ::2]
        fitted, learned = (
            (commanded * true).sum(0) / commanded.square().sum(0),
            learned_gains(each, report.size(12, 2)),
        )
        for what, ours, right in zip(("Distance", "Turn"), learned, fitted, strict=True):
            gains.row(f"Robot {number}", {f"{what}, learned": ours, f"{what}, true": right}, ".2f")
