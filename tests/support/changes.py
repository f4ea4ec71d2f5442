"""A field, and the ways in which it can change between two calls."""

import torch
from torch import nn
from torch.nn.utils import parametrize

import torchdnf as dnf
from tests.support.reference import F64
from tests.support.rollouts import KERNELS


def field():
    kernel = dnf.Gaussian(0.8, 1.2, **F64) + dnf.Learned(0.1 * torch.randn(2, 3, **F64))
    return dnf.FieldCell(kernel, rate=dnf.Sigmoid(2.0, 0.1), clamp=(-0.6, 0.4))


def part(cell, kind):
    return next(module for module in cell.modules() if isinstance(module, kind))


def through_data(cell):
    for tensor in (*cell.parameters(), *cell.buffers()):
        tensor.data.mul_(1.05)


def through_numpy(cell):
    next(part(cell, dnf.Learned).parameters()).detach().numpy().flat[1] += 0.3


def own_derivative(cell):
    cell.derivative = lambda state, drive, lateral: dnf.FieldState(drive - 2 * state.u)


CHANGES = [
    through_data,
    through_numpy,
    own_derivative,
    lambda cell: cell.resting.add_(0.1),
    lambda cell: cell.dt.mul_(0.7),
    lambda cell: cell.load_state_dict({k: 0.9 * v for k, v in cell.state_dict().items()}),
    lambda cell: setattr(cell, "resting", nn.Parameter(torch.rand(1, 5, 6, **F64))),
    lambda cell: setattr(cell, "clamp", None),
    lambda cell: setattr(cell, "boundary", ("zeros", "circular")),
    lambda cell: setattr(cell, "integrator", "rk4"),
    lambda cell: setattr(cell, "rate", nn.Hardtanh(-0.2, 0.1)),
    lambda cell: setattr(cell.rate, "max_val", 0.05),
    lambda cell: setattr(cell, "afferent", dnf.Gaussian(0.2, 1.0, **F64)),
    lambda cell: setattr(part(cell, dnf.Gaussian), "normalize", True),
    lambda cell: cell.rate.register_forward_hook(lambda _, __, rate: rate / 2),
    lambda cell: parametrize.register_parametrization(cell, "log_tau", nn.Softplus()),
]


class Own(dnf.Cell):
    """Amari's equation, with a term of the test's in it."""

    def __init__(self, term, **options):
        super().__init__(KERNELS["bell"](2), **options)
        self.terms = [term]

    def derivative(self, state, drive, lateral):
        (u,) = state
        total = drive + lateral(self.rate(u)) + self.terms[0](self, u)
        return dnf.FieldState((total - u) / self.tau)
