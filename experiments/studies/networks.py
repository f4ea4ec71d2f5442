"""The cells and encoders that configs/comparison/ names.

Each cell has a field's call, and a state with ``.u``.
"""

from typing import NamedTuple

import torch
from torch import Tensor, nn

import torchdnf as dnf


class Hidden(NamedTuple):
    u: Tensor
    hidden: Tensor


def convolution(inputs: int, outputs: int, size: int = 5) -> nn.Module:
    return nn.Conv2d(inputs, outputs, size, padding=size // 2, padding_mode="circular")


class ConvGRU(nn.Module):
    def __init__(self, channels: int = 8) -> None:
        super().__init__()
        self.gates = convolution(1 + channels, 2 * channels)
        self.candidate = convolution(1 + channels, channels)
        self.read = nn.Conv2d(channels, 1, 1)

    def forward(self, x: Tensor, state: Hidden | None = None) -> tuple[Tensor, Hidden]:
        h = (
            x.new_zeros(len(x), self.read.in_channels, *x.shape[2:])
            if state is None
            else state.hidden
        )
        update, reset = self.gates(torch.cat([x, h], 1)).sigmoid().chunk(2, 1)
        h = torch.lerp(h, self.candidate(torch.cat([x, reset * h], 1)).tanh(), update)
        return (u := self.read(h)), Hidden(u, h)


class ConvLSTM(nn.Module):
    def __init__(self, channels: int = 8) -> None:
        super().__init__()
        self.gates = convolution(1 + channels, 4 * channels)
        self.read = nn.Conv2d(channels, 1, 1)

    def forward(self, x: Tensor, state: Hidden | None = None) -> tuple[Tensor, Hidden]:
        blank = x.new_zeros(len(x), 2 * self.read.in_channels, *x.shape[2:])
        h, c = (blank if state is None else state.hidden).chunk(2, 1)
        enter, keep, leave, new = self.gates(torch.cat([x, h], 1)).chunk(4, 1)
        c = (keep + 1).sigmoid() * c + enter.sigmoid() * new.tanh()
        h = leave.sigmoid() * c.tanh()
        return (u := self.read(h)), Hidden(u, torch.cat([h, c], 1))


class CoupledField(dnf.Cell):
    """Fields with their own widths and speeds, which excite and inhibit each other pointwise.

    With ``shifted``, all but the first have a kernel that is moved one way, as velocity sublayers
    have, so a bump on a moving target runs ahead by itself.
    """

    def __init__(self, channels: int = 3, shifted: bool = False) -> None:
        widths = torch.linspace(2.0, 1.0, channels)
        kernel = dnf.Gaussian(2.0, widths, normalize=True) + dnf.Uniform(-0.03)
        if shifted:
            angles = torch.arange(channels - 1) * (2 * torch.pi / (channels - 1))
            offsets = torch.tensor([-1.0, 0, 1])
            taps = (
                angles.cos()[:, None, None] * offsets[:, None]
                + angles.sin()[:, None, None] * offsets
            )
            kernel = kernel + dnf.Learned(0.05 * torch.cat([torch.zeros(1, 3, 3), taps]))
        super().__init__(
            kernel, channels=channels, afferent=dnf.Gaussian(1.3, 0.8, normalize=True),
            rate=dnf.Sigmoid(8.0), resting=-0.5, tau=torch.linspace(0.8, 1.5, channels), dt=0.25,
        )  # fmt: skip
        self.coupling = nn.Parameter(torch.zeros(channels, channels))

    def derivative(
        self, state: dnf.FieldState, drive: Tensor, lateral: nn.Module
    ) -> dnf.FieldState:
        (u,) = state
        own = lateral(self.rate(u))
        others = torch.einsum("ij,bjyx->biyx", self.coupling / 4, own)
        return dnf.FieldState((drive - u + own + others) / self.tau)


class Evidence(nn.Module):
    """The frame plus a small correction of it, for each of a field's channels."""

    def __init__(self, channels: int = 1, hidden: int = 6) -> None:
        super().__init__()
        self.layers = nn.Sequential(
            convolution(1, hidden, 3), nn.ReLU(), nn.Conv2d(hidden, channels, 1)
        )
        nn.init.zeros_(self.layers[2].weight)
        nn.init.zeros_(self.layers[2].bias)

    def forward(self, x: Tensor) -> Tensor:
        return x + self.layers(3 * (x - 0.8))


class DigitEncoder(nn.Sequential):
    def __init__(self, width: int = 8) -> None:
        layers = [convolution(1, width), nn.ReLU(), convolution(width, width), nn.ReLU()]
        super().__init__(*layers, convolution(width, 1, 3), nn.Sigmoid())


class Likelihood(nn.Module):
    """The input of each sublayer: the frame plus a small correction.

    The still sublayer starts with no input, so that it can hold a target that is hidden.
    """

    def __init__(self, directions: int = 4, hidden: int = 8) -> None:
        super().__init__()
        self.gain = nn.Parameter(torch.tensor([0.0] + [1.0] * directions)[:, None, None])
        self.look = nn.Conv2d(1, hidden, 3, padding=2, dilation=2, padding_mode="circular")
        self.correct = nn.Conv2d(hidden, directions + 1, 1)
        for parameter in self.correct.parameters():
            nn.init.zeros_(parameter)

    def forward(self, x: Tensor) -> Tensor:
        return 5 * self.gain * (x - 0.6) + self.correct(self.look(3 * (x - 0.8)).relu())


class Gain(nn.Module):
    def __init__(self, gain: float) -> None:
        super().__init__()
        self.gain = gain

    def forward(self, x: Tensor) -> Tensor:
        return self.gain * x
