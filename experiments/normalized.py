"""The encoders that turn a frame of blobs into the logits of a filter."""

import torch
from torch import Tensor, nn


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
