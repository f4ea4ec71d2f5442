"""Cells as a user would write them, which the library has no code for."""

from typing import Any, NamedTuple

import torch
from torch import Tensor, nn

import torchdnf as dnf


class Pair(NamedTuple):
    u: Tensor
    v: Tensor


class Depression(dnf.Cell):
    """Synapses that run out of transmitter."""

    state_type = Pair

    def derivative(self, state: Pair, drive: Tensor, lateral: Any) -> Pair:
        u, used = state
        released = (1 - used) * self.rate(u)
        return Pair((-u + drive + lateral(released)) / self.tau, 0.05 * released - used / 50)


class Shunting(dnf.Cell):
    def derivative(self, state: dnf.FieldState, drive: Tensor, lateral: Any) -> dnf.FieldState:
        (u,) = state
        return dnf.FieldState((-u + (1 - u) * (drive + lateral(self.rate(u)))) / self.tau)


class WilsonCowan(dnf.Cell):
    """An excitatory and an inhibitory population, with a kernel from each to each."""

    state_type = Pair

    def __init__(self, kernels: list[dnf.Kernel], **options: Any) -> None:
        super().__init__(kernels[0], rate=nn.Identity(), **options)
        self.i_to_e, self.e_to_i, self.i_to_i = kernels[1:]

    def derivative(self, state: Pair, drive: Tensor, lateral: Any) -> Pair:
        e, i = state
        to_e = torch.sigmoid(lateral(e) - lateral(i, "i_to_e") + drive)
        to_i = torch.sigmoid(lateral(e, "e_to_i") - lateral(i, "i_to_i"))
        return Pair((-e + (1 - e) * to_e) / self.tau, (-i + (1 - i) * to_i) / (2 * self.tau))


class Divisive(dnf.Cell):
    """Squared rates, each divided by the sum of all."""

    def derivative(self, state: dnf.FieldState, drive: Tensor, lateral: Any) -> dnf.FieldState:
        (u,) = state
        square = u.relu() ** 2
        rate = square / (1 + 0.05 * square.sum(tuple(range(2, u.ndim)), keepdim=True))
        return dnf.FieldState((-u + drive + lateral(rate)) / self.tau)
