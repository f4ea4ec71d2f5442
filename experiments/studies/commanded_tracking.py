"""A velocity field that follows a fast target with a noisy command, beside plain fields."""

import itertools
from collections.abc import Sequence
from typing import Any

import torch
from torch import Tensor, nn

import torchdnf as dnf
from experiments.report import Report
from experiments.runs import configured, fit, in_processes, tried
from experiments.tables import percent
from torchdnf.training import TrackerModule

SPEEDS = 2.0, 4.0
# The steps in a frame, and the learning rate. The velocity field has its config's.
PLAIN_SEARCH = list(itertools.product((4, 8, 16), (0.03, 0.1)))
MODELS: dict[str, list[Any]] = {
    "Velocity field": [None],
    "Velocity field, zero command": [None],
    "Plain field": PLAIN_SEARCH,
    "Plain field, shifted by the command": PLAIN_SEARCH,
    "Sum of the commands": [None],
}


class Shifted(nn.Module):
    """A frame of a plain field, whose state is first moved by the command."""

    def __init__(self, cell: nn.Module, steps: int) -> None:
        super().__init__()
        self.layer = dnf.Recurrent(cell, steps, record="last", check_finite=False)

    def forward(self, x: Tensor, state: Any, velocity: Tensor) -> tuple[Tensor, Any]:
        if state is not None:
            rows = torch.fft.fftfreq(x.shape[2], device=x.device)[:, None]
            columns = torch.fft.rfftfreq(x.shape[3], device=x.device)
            down, right = velocity.T[..., None, None, None]
            phase = torch.exp(-2j * torch.pi * (down * rows + right * columns))
            state = dnf.FieldState(torch.fft.irfft2(torch.fft.rfft2(state.u) * phase, x.shape[2:]))
        return self.layer(x[None], state)


class WithoutCommand(TrackerModule):
    def training_step(self, batch: Sequence[Tensor], batch_idx: int) -> Tensor:
        return super().training_step(batch[:2], batch_idx)

    def forward(self, frames: Tensor, velocity: Tensor | None = None) -> Tensor:
        return super().forward(frames)


def trial(name: str, speed: float, quick: bool, setting: Any, seed: int) -> list[float]:
    """The share of frames held, in 32 new clips of 80 frames with 20 distractors in each."""
    tracker, data, epochs = configured("velocity", seed, speed=speed)
    if name == "Velocity field, zero command":
        tracker = WithoutCommand(tracker.cell, tracker.steps)
    elif name.startswith("Plain"):
        (steps, rate), epochs = setting, 2 * epochs
        tracker = WithoutCommand(None, steps, learning_rate=rate)
        if "shifted" in name:
            tracker = TrackerModule(Shifted(tracker.cell, steps), 1, learning_rate=rate)

    generator, shape = torch.Generator().manual_seed(1000 + seed), (30, 30)
    path = dnf.stimuli.random_walk(80, 4 if quick else 32, shape, speed=speed, generator=generator)
    frames = dnf.stimuli.moving_target(
        path, shape, 2.12, distractors=20, clean=2, generator=generator
    )
    moves = (path.diff(dim=0, prepend=path[:1]) + 15) % 30 - 15
    command = moves + 0.2 * speed * torch.randn(moves.shape, generator=generator)
    if name == "Sum of the commands":
        found = path[0] + (command.cumsum(0) - command[0])
    else:
        fit(tracker, data, max_epochs=epochs, max_steps=3 if quick else -1)
        with torch.no_grad():
            found = tracker(frames.transpose(0, 1), command.transpose(0, 1)).transpose(0, 1)
    return [float((dnf.metrics.tracking_error(found, path, shape)[2:] < 0.1).double().mean())]


def run(report: Report) -> None:
    seeds = range(report.size(3, 1))
    table = report.table("held", f"Frames held, mean of {len(seeds)} seeds")
    for (name, settings), speed in itertools.product(MODELS.items(), SPEEDS):
        case = name, speed, report.quick
        best = settings[0]
        if len(settings) > 1 and not report.quick:
            tuning = tried(trial, case, settings)
            best = max(tuning, key=tuning.__getitem__)
        scores = torch.tensor(in_processes(trial, [(*case, best, seed) for seed in seeds]))
        table.put(name, f"{speed:.0f} cells a frame", scores.mean(), percent)
