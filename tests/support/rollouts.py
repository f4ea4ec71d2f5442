"""Runs a layer forward and backward, and compares that with the steps by conv."""

import copy

import torch
from torch import nn

import torchdnf as dnf
from tests.support.reference import F64, seeded
from tests.support.spies import launches


class Cone(dnf.Kernel):
    def __init__(self):
        super().__init__()
        self.height = nn.Parameter(torch.tensor(0.1, **F64))

    def profile(self, *offsets):
        return self.height * (1 - sum((d - 0.3).abs() for d in offsets) / 3).relu()


def free(ndim, scale=0.1):
    return dnf.Learned(scale * torch.randn((4, 3, 2)[:ndim], generator=seeded(3), **F64))


KERNELS = {
    "bell": lambda ndim: (
        dnf.Gaussian(1.5, (1.1, 0.6, 1.4)[:ndim], True, **F64) + dnf.Uniform(-0.02, **F64)
    ),
    "hat": lambda ndim: dnf.VonMises(0.2, 1.2, **F64) - dnf.Gaussian(0.03, 5.0, radius=6, **F64),
    "free": lambda ndim: free(ndim) + dnf.Gaussian(0.1, 0.0, **F64),
    "zero": lambda ndim: free(ndim, 0.0) + dnf.Gaussian(0.0, 2.0, **F64),
    "global": lambda ndim: dnf.Uniform(-0.02, **F64) - dnf.Uniform(0.01, **F64),
    "own": lambda ndim: Cone(),
}


def gradients(cell, run, *inputs):
    """The results, and the gradients of a random sum of them for the inputs and all parameters."""
    outputs, state = run(cell, *inputs)
    results, generator = [outputs, *state], seeded(7)
    loss = sum((r * torch.randn(r.shape, generator=generator, **F64)).sum() for r in results)
    leaves = [*inputs, *cell.parameters()]
    return *results, *torch.autograd.grad(loss, leaves, materialize_grads=True)


def agree(cell, run, *inputs, tolerance=1e-8, expected=None):
    """Returns the reference's results, which a further call may be given as ``expected``."""
    inputs = [value.requires_grad_() for value in inputs]
    reference = copy.deepcopy(cell)
    reference.backend = "conv"
    with launches() as loops:
        fused = gradients(cell, run, *inputs)
    assert "roll_back" in loops
    expected = expected or gradients(reference, run, *inputs)
    for ours, theirs in zip(fused, expected, strict=True):
        scale = 1 if tolerance < 1e-6 else max(1, float(theirs.detach().abs().max()))
        torch.testing.assert_close(ours, theirs, atol=tolerance * scale, rtol=1e-12)
    return expected


def varied(cell):
    for parameter in cell.parameters():
        parameter.data *= 1 + 0.1 * torch.rand(parameter.shape, generator=seeded(4), **F64)
    return cell


def from_state(**options):
    def run(cell, xs, *state):
        return dnf.Recurrent(cell, **options)(xs, cell.state_type(*state), generator=seeded(1))

    return run


def inputs_for(cell, shape, frames=3, dtype=torch.float64):
    count = len(cell.state_type._fields)
    values = torch.rand(frames + count, 3, 2, *shape, generator=seeded(5), dtype=dtype) - 0.3
    return values[:frames], *values[frames:]
