"""What a theorist writes, against closed forms."""

import math

import pytest
import torch
from scipy.optimize import brentq

import torchdnf as dnf
from tests.support.reference import F64, close


def test_a_bump_has_amaris_width():
    def integral(width):
        return sum(a * s * math.sqrt(math.pi / 2) * math.erf(width / s / 2**0.5) for a, s in bells)

    bells, x = [(0.02, 100.0), (-0.008, 250.0)], torch.zeros(1, 1, 1600, **F64)
    expected = brentq(lambda width: integral(width) - 0.5, 140, 1000)  # the wider, stable root
    kernel = dnf.KernelSum([dnf.Gaussian(*bell, **F64) for bell in bells])
    cell = dnf.FieldCell(kernel, ndim=1, rate=dnf.Heaviside(), resting=-0.5, dt=0.5)
    x[..., 700:900] = 1
    rate, _ = dnf.Recurrent(cell.requires_grad_(False), 400)(0 * x[None], dnf.FieldState(x - 0.5))
    assert rate.sum().item() == pytest.approx(expected, rel=0.01)


def test_a_front_has_its_speed():
    sigma, threshold, u = 40.0, 0.25, torch.zeros(1, 1, 1500, **F64)
    cell = dnf.FieldCell(
        lambda d: torch.exp(-d.abs() / sigma) / (2 * sigma),
        ndim=1, boundary="zeros", rate=dnf.Heaviside(threshold), resting=0.0, dt=0.004, **F64,
    )  # fmt: skip
    u[..., :300] = 1
    rates, _ = dnf.Recurrent(cell.requires_grad_(False), 1000)(None, dnf.FieldState(u), length=4)
    speed = (rates[3].sum() - rates[0].sum()).item() / 12
    assert speed == pytest.approx(sigma * (1 - 2 * threshold) / (2 * threshold), rel=0.01)


@pytest.mark.parametrize("update", ["sync", "async"])
@pytest.mark.parametrize(
    ("rate", "function"),
    [
        (dnf.AbsSigmoid(3.0, 0.2), lambda u: (1 + 3 * (u - 0.2) / (1 + 3 * (u - 0.2).abs())) / 2),
        (dnf.Heaviside(0.2), lambda u: u > 0.2),
    ],
)
def test_a_rate_in_the_loops_equals_its_formula(rate, function, update):
    # Uncoupled units make the order of asynchronous updates immaterial.
    kernel = dnf.Gaussian(0.3, 1.0 * (update == "sync"), **F64)
    x = torch.rand(2, 1, 5, 6, **F64).mul(2).requires_grad_(update == "sync")
    found = []
    for each in (rate, function):
        cell = dnf.FieldCell(kernel, rate=each, update=update).requires_grad_(False)
        output, (u,) = dnf.Recurrent(cell, 6)(x[None])
        found.append(
            [output, u, *(torch.autograd.grad((u + output).sum(), x) if x.requires_grad else ())]
        )
    close(*found, 1e-6)


def test_a_kernel_times_a_number():
    hat = dnf.Gaussian(1.0, 2.0) - dnf.Uniform(0.1) + dnf.Learned(torch.randn(3))
    close((2.5 * hat - hat * 0.5 + hat / 4).taps((9,)), 2.25 * hat.taps((9,)), 1e-6)
