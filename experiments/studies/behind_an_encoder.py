"""Each kind of cell behind a small CNN, in a loop of one's own, with nothing but defaults."""

import functools
import itertools
from typing import Any

import torch
from sklearn.datasets import load_digits
from torch import Tensor, nn

import torchdnf as dnf
from experiments.report import Report, seeded
from experiments.runs import in_processes, tried
from experiments.studies.networks import ConvGRU, convolution
from experiments.tables import percent
from torchdnf.core.grid import wrap

SIDE, FRAMES, BATCH = 24, 16, 8
CHUNKS = 3  # of a training stream
STEPS = 180
VELOCITY = "`VelocityFieldCell`, with a noisy command"
CELLS = {
    "`FieldCell`": dnf.FieldCell,
    "`LocalInhibitionCell`": dnf.LocalInhibitionCell,
    VELOCITY: lambda: dnf.VelocityFieldCell(
        (SIDE, SIDE), sublayers=4, shift=3.0, tau=1.0, dt=0.25, integrator="euler"
    ),
}
# The factor and the offset of the evidence.
AS_IT_IS = (1.0, 0.0)
CHANGES = {"× 0.01": (0.01, 0.0), "× 100": (100.0, 0.0), "+ 10": (1.0, 10.0)}
# The ConvGRU's channels, learning rate and steps.
SEARCH = list(itertools.product((8, 16), (0.003, 0.01, 0.03), (STEPS, 3 * STEPS)))


class Memoryless(nn.Module):
    def forward(self, x: Tensor, state: None) -> tuple[Tensor, None]:
        return x, state


class Model(nn.Module):
    def __init__(self, name: str, channels: int, change: tuple[float, float]) -> None:
        super().__init__()
        self.cnn = nn.Sequential(convolution(1, 8, 7), nn.ReLU(), convolution(8, 1))
        self.name, self.change = name, change
        if name in CELLS:
            self.memory: nn.Module = dnf.FieldTracker(CELLS[name](), batch_first=True)
        elif name == "`FieldFilter`":
            self.memory = dnf.FieldFilter(batch_first=True)
        elif name == "A ConvGRU":
            self.memory = dnf.Recurrent(ConvGRU(channels), batch_first=True)
        else:
            self.memory = Memoryless()

    def forward(self, frames: Tensor, command: Tensor, state: Any) -> tuple[Tensor, Any]:
        factor, offset = self.change
        evidence = factor * self.cnn(frames.flatten(0, 1)).view_as(frames) + offset
        options = {"velocity": command} if self.name == VELOCITY else {}
        logits, state = self.memory(evidence, state, **options)
        return logits.flatten(3).log_softmax(3).view_as(logits), state


@functools.cache
def handwriting(held_out: bool) -> tuple[Tensor, Tensor]:
    """scikit-learn's threes, and its other digits."""
    digits, part = load_digits(), slice(1200, None) if held_out else slice(1200)
    images, is_three = torch.tensor(digits.images[part] / 16).float(), digits.target[part] == 3
    return images[is_three], images[~is_three]


def streams(length: int, held_out: bool, jumps: bool, generator: torch.Generator) -> list[Tensor]:
    """Frames, commands and positions. A 3 and another digit wander over a torus, in noise.

    A second 3 either jumps to a new place in each frame, or joins after four frames and wanders.
    A command is the target's move into a frame, with noise of a fifth of its typical speed.
    """
    threes, others = handwriting(held_out)
    frames, paths = torch.zeros(BATCH, length, SIDE**2), []
    for role, pool in (("target", threes), ("other", others), ("rival", threes)):
        path = dnf.stimuli.random_walk(length, BATCH, (SIDE, SIDE), generator=generator).transpose(
            0, 1
        )
        digits = pool[torch.randint(len(pool), (BATCH, 1), generator=generator)].repeat(
            1, length, 1, 1
        )
        if role == "rival" and jumps:
            path = SIDE * torch.rand(path.shape, generator=generator)
        elif role == "rival":
            digits[:, :4] = 0
        rows, columns = ((path.long()[..., None] + torch.arange(8)) % SIDE).unbind(2)
        cells = rows[..., None] * SIDE + columns[..., None, :]
        frames.scatter_reduce_(2, cells.flatten(2), digits.flatten(2), "amax")
        paths.append(path)
    frames = dnf.stimuli.add_noise(frames, 0.02, generator=generator).view(
        BATCH, length, 1, SIDE, SIDE
    )
    moves = wrap(paths[0].diff(dim=1, prepend=paths[0][:, :1]), SIDE)
    commands = dnf.stimuli.add_noise(moves, 0.1**2, generator=generator)
    return [frames, commands, (paths[0].floor()[:, :, None] + 3.5) % SIDE]


@torch.no_grad()
def held(model: Model, jumps: bool, generator: torch.Generator) -> float:
    """The share of frames within 3 cells, in 32 streams of 150 frames of unseen handwriting."""
    errors = []
    for _ in range(32 // BATCH):
        frames, commands, positions = streams(150, True, jumps, generator)
        found = dnf.decode(model(frames, commands, None)[0].exp(), 2, radius=3)
        errors.append(wrap(found - positions, SIDE).norm(dim=3))
    return float((torch.cat(errors) < 3).double().mean())


def trial(
    name: str,
    jumps: bool,
    change: tuple[float, float],
    settings: tuple[int, float, int],
    seed: int,
) -> list[float]:
    """The parameters after the CNN, and the share of frames held."""
    channels, rate, steps = settings
    torch.manual_seed(seed)
    model, generator = Model(name, channels, change), seeded(seed)
    optimizer = torch.optim.AdamW(dnf.parameter_groups(model, rate))
    for _ in range(steps // CHUNKS):
        state = None
        chunks = (
            part.split(FRAMES, 1) for part in streams(CHUNKS * FRAMES, False, jumps, generator)
        )
        for frames, commands, positions in zip(*chunks, strict=True):
            log_p, state = model(frames, commands, dnf.detach(state))
            optimizer.zero_grad()
            dnf.position_loss(log_p, positions).backward()
            nn.utils.clip_grad_norm_(model.parameters(), 1.0)
            optimizer.step()
    return [
        sum(p.numel() for p in model.memory.parameters()),
        held(model, jumps, seeded(1000 + seed)),
    ]


def run(report: Report) -> None:
    seeds = range(report.size(10, 1))
    few = seeds[:3]
    defaults = (0, 0.01, report.size(STEPS, CHUNKS))
    best = (2, *defaults[1:])
    if not report.quick:
        scores = tried(trial, ("A ConvGRU", True, AS_IT_IS), SEARCH)
        best = max(scores, key=lambda settings: scores[settings])
    table = report.table("held", "Frames held by a CNN, and then")
    changed = report.table("changed", f"Mean of {len(few)} seeds, with the evidence")

    def results(name: str, jumps: bool, change: tuple[float, float], seeds: range) -> Tensor:
        settings = best if name == "A ConvGRU" else defaults
        found = in_processes(trial, [(name, jumps, change, settings, seed) for seed in seeds])
        print(f"  {name}, {jumps=}, {change=}, {settings=}: {found}", flush=True)
        return torch.tensor(found).T

    for name in ("Nothing", "A ConvGRU", "`FieldFilter`", *CELLS):
        counts, shares = results(name, True, AS_IT_IS, seeds)
        steps = best[2] if name == "A ConvGRU" else defaults[2]
        table.row(name, {"Parameters": counts[0], "Training steps": steps}, ",.0f")
        table.row(
            name, {f"Mean of {len(seeds)} seeds": shares.mean(), "Worst": shares.min()}, percent
        )
        table.put(
            name, "If the rival wanders", results(name, False, AS_IT_IS, few)[1].mean(), percent
        )
        if name in CELLS:
            changed.put(name, "As it is", shares[: len(few)].mean(), percent)
            for label, change in CHANGES.items():
                changed.put(name, label, results(name, True, change, few)[1].mean(), percent)
