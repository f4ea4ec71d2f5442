"""The tracking protocol that both attention papers use."""

import math
from collections.abc import Callable, Sequence
from typing import Any, NamedTuple

import torch
from torch import Tensor

import torchdnf as dnf
from experiments.report import seeded

Preset = Callable[..., dnf.Cell]
NOISES = {f"Noise of variance {v:g}": {"variance": v} for v in (0.1, 0.25, 0.5, 0.75, 1.0)}
CROWDS = {f"{n} distractor{'s' * (n > 1)}": {"distractors": n} for n in (1, 2, 3, 5, 10, 25)}
SHAPE = (30, 30)
SIGMA = 3 / math.sqrt(2)  # exp(-d² / 0.1²) in a field of side 1


class Trials(NamedTuple):
    """Each is ``(trials, seeds, channels, 2)``."""

    target: Tensor
    decoded: Tensor
    from_input: Tensor

    @property
    def errors(self) -> Tensor:
        return dnf.metrics.tracking_error(self.decoded, self.target, SHAPE)

    @property
    def error(self) -> float:
        return float(self.errors.mean())

    @property
    def held(self) -> float:
        return float((self.errors < 0.1).double().mean())

    @property
    def input_error(self) -> float:
        return float(dnf.metrics.tracking_error(self.from_input, self.target, SHAPE).mean())


def clips(
    seeds: Sequence[int], length: int, clean: int, degrees: float = 3.0, **clutter: Any
) -> tuple[Tensor, Tensor]:
    """Frames and path, a batch item per seed. The target waits alone for ``clean`` frames."""
    path = dnf.stimuli.circular_path(length, SHAPE, degrees=degrees, phase=torch.zeros(1))
    path = torch.cat([path[:1].expand(clean, 1, 2), path])
    frames = [
        dnf.stimuli.moving_target(path, SHAPE, SIGMA, clean=clean, generator=seeded(s), **clutter)
        for s in seeds
    ]
    return torch.cat(frames, 1), path.expand(-1, len(seeds), 2)


def track(
    cell: dnf.Cell,
    seeds: Sequence[int],
    trials: int,
    channels: int = 1,
    warm_up: int | None = None,
    **protocol: Any,
) -> Trials:
    """Ten steps per trial and no reset, after ``warm_up`` steps on the clean target."""
    clean = 6 if isinstance(cell, dnf.LocalInhibitionCell) else 1
    frames, path = clips(seeds, trials, clean, **protocol)
    inputs, order = frames.expand(-1, -1, channels, -1, -1), seeded(seeds[0])
    first = dnf.Recurrent(cell, steps=warm_up or 10 * clean, check_finite=False)
    state = first(inputs[:1], generator=order)[1]
    layer = dnf.Recurrent(cell, steps=10, record=dnf.decode, check_finite=False)
    decoded = layer(inputs[clean:], state, generator=order)[0]
    return Trials(path[clean:, :, None], decoded, dnf.decode(frames[clean:], 2))


def draw_path(trials: Trials, ax: Any) -> Any:
    """One turn of the first seed's target, and the positions that were decoded."""
    for points, style, label in (
        (trials.from_input, "C7.", "input"),
        (trials.decoded, "C0.-", "field"),
        (trials.target, "k", "target"),
    ):
        ax.plot(*points[:120, 0, 0].flip(1).T, style, linewidth=0.8, label=label)
    ax.set(xlim=(0, 30), ylim=(30, 0), aspect="equal")
    ax.legend(fontsize="x-small", loc="upper right")
    return ax


def blobs(
    seeds: Sequence[int], *centers: tuple[float, float], shape: tuple[int, int] = SHAPE
) -> Tensor:
    """The same still stimuli for each seed, ``(seeds, 1, *shape)``."""
    x = dnf.stimuli.blob(torch.tensor(centers), shape, SIGMA).sum(0)
    return x.expand(len(seeds), 1, *shape)


def hold(cell: dnf.Cell, x: Tensor, steps: int, state: Any = None) -> tuple[Tensor, Any]:
    """The rate after each of some steps with one input, and the last state."""
    return dnf.Recurrent(cell, check_finite=False)(x.expand(steps, *x.shape), state)


def bump_count(rate: Tensor) -> Tensor:
    return dnf.metrics.find_bumps(rate, threshold=0.1).count[:, 0]


def is_near(rate: Tensor, center: tuple[float, float]) -> Tensor:
    """Whether there is one bump, within three cells of ``center``."""
    offset = (dnf.decode(rate)[:, 0] - torch.tensor(center)).norm(dim=1)
    return (bump_count(rate) == 1) & (offset < 3)
