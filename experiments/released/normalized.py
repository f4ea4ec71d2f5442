"""``experiments.normalized``, as stored configs name it. New work uses ``dnf.FieldFilter``."""

import math
from typing import NamedTuple

import torch
from torch import Tensor, nn

import torchdnf as dnf
from torchdnf.core.grid import Grid
from torchdnf.core.weights import Separable, Weights

# The rate that reaches every unit, which is what lets a lost target raise a new bump.
_FLOOR = 1e-8


class Layers(NamedTuple):
    u: Tensor
    sublayers: Tensor


class Drifting(dnf.Kernel):
    """Gaussians of unit sum, each off center by its ``shift``, ``(channels, 2)``."""

    def __init__(self, sigma: float, shift: Tensor) -> None:
        super().__init__()
        self.log_sigma = nn.Parameter(torch.full((len(shift), 1), math.log(sigma)))
        self.shift = nn.Parameter(shift)

    def weights_on(self, grid: Grid) -> Weights:
        sigma = self.log_sigma.exp()
        scaled = [(grid.offsets(axis) - self.shift[:, axis, None]) / sigma for axis in (0, 1)]
        # The tails are held up: their products would be denormal, which is very slow.
        profiles = tuple((-0.5 * d**2).clamp(min=-25).softmax(1) for d in scaled)
        return Weights(separable=(Separable(sigma.new_ones(len(sigma)), profiles),))


class NormalizedField(dnf.Cell):
    """``tau dv/dt = -v + x + log(coupling @ kernel * rate)``, with ``rate = exp(v) / sum exp(v)``.

    As in Rao (2004), a potential is a log probability, and a step is a step of a Bayes filter.
    Inhibition divides, so a bump without input spreads but does not die. There is one sublayer for
    each of the ``directions`` that a target may move in, and a last one for a hidden target. Every
    channel of ``u`` pools them all.
    """

    state_type = Layers

    def __init__(self, directions: int = 4) -> None:
        angles = torch.arange(directions) * (2 * math.pi / directions)
        shift = torch.cat([0.5 * torch.stack([angles.cos(), angles.sin()], 1), torch.zeros(1, 2)])
        # An FFT's rounding would drown the tails whose logarithm is taken.
        super().__init__(Drifting(0.75, shift), rate=nn.Identity(), dt=1.0, backend="separable")
        self.log_tau.requires_grad_(False)
        self.resting.requires_grad_(False)
        self.pooling = Drifting(0.8, torch.zeros(1, 2))
        self.coupling = nn.Parameter(3 * torch.eye(directions + 1))

    def derivative(self, state: Layers, drive: Tensor, lateral: nn.Module) -> Layers:
        spread = lateral(_normalized(state.sublayers))
        expected = (self.coupling.softmax(0) @ spread.flatten(2)).view_as(spread)
        goal = drive + (expected + _FLOOR).log()
        pooled = lateral(_normalized(goal).sum(1, keepdim=True), "pooling")
        # TrackerModule starts by multiplying u with e.
        output = pooled.log() / math.e
        return Layers((output - state.u) / self.tau, (goal - state.sublayers) / self.tau)


class Likelihood(nn.Module):
    """The input of each sublayer: the frame, except for the last, plus a small correction."""

    def __init__(self, directions: int = 4, hidden: int = 8) -> None:
        super().__init__()
        self.gain = nn.Parameter(torch.tensor([1.0] * directions + [0.0])[:, None, None])
        self.look = nn.Conv2d(1, hidden, 3, padding=2, dilation=2, padding_mode="circular")
        self.correct = nn.Conv2d(hidden, directions + 1, 1)
        for parameter in self.correct.parameters():
            nn.init.zeros_(parameter)

    def forward(self, x: Tensor) -> Tensor:
        return 5 * self.gain * (x - 0.6) + self.correct(self.look(3 * (x - 0.8)).relu())


def _normalized(potential: Tensor) -> Tensor:
    return potential.flatten(1).softmax(1).view_as(potential) + 1e-20
