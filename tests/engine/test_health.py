"""The quick look in the compiled loop must not hide what the full checks would find."""

import math
import warnings
from array import array
from unittest import mock

import pytest
import torch
from hypothesis import given
from hypothesis import strategies as st
from torch import nn

import torchdnf as dnf
from tests.reference import F64, seeded, tries
from torchdnf.engine import health
from torchdnf.engine.cpu.field import runner


def verdict(cell, x, steps):
    with warnings.catch_warnings():
        warnings.simplefilter("error")
        try:
            dnf.Settle(cell, steps)(x)
        except RuntimeWarning:
            return "stiff"
        except RuntimeError:
            return "diverged"
    return "healthy"


@tries(150)
@given(
    excitation=st.sampled_from([0.0, 0.5, 2.0]),
    inhibition=st.sampled_from([0.0, 0.01, 0.05, 0.2, 1.0, 5.0]),
    dt=st.sampled_from([0.05, 0.25, 0.5, 1.0, 1.9, 2.5]),
    resting=st.sampled_from([-2.0, -0.5, 0.0, 1.0]),
    rectified=st.booleans(),
    steps=st.sampled_from([32, 61, 100]),
    gradient=st.booleans(),
)
def test_the_verdict_is_that_of_the_full_checks(
    excitation, inhibition, dt, resting, rectified, steps, gradient
):
    def build(backend):
        kernel = dnf.Gaussian(excitation, 1.5, True, **F64) + dnf.Uniform(-inhibition, **F64)
        rate = nn.ReLU() if rectified else None
        cell = dnf.FieldCell(kernel, rate=rate, resting=resting, dt=dt, backend=backend)
        return cell.requires_grad_(gradient)

    x = torch.rand(1, 1, 9, 12, generator=seeded(0), **F64)
    quick = verdict(build("auto"), x, steps)
    with mock.patch.object(runner, "array", lambda *_: array("d", [1, 1])):  # always in doubt
        assert quick == verdict(build("auto"), x, steps)
    # A chaotic field amplifies rounding, so that two backends end in different states.
    ends = [
        dnf.Recurrent(build(backend), steps, check_finite=False)(x[None])[1].u
        for backend in ("auto", "fft")
    ]
    if torch.allclose(*ends, equal_nan=True):
        assert quick == verdict(build("fft"), x, steps)


@pytest.mark.parametrize("height", [0.0, 0.3, 1.0])
def test_a_healthy_field_costs_no_further_run(height):
    with mock.patch.object(health, "warn_if_stiff") as search:
        dnf.Settle(dnf.FieldCell(), 100)(height * torch.rand(2, 1, 30, 30))
    search.assert_not_called()


@pytest.mark.parametrize("value", [math.nan, math.inf])
@pytest.mark.parametrize(
    "build",
    [
        dnf.FieldCell,
        lambda: dnf.FieldCell(rate=nn.ReLU()),
        lambda: dnf.presets.attention(12),
        lambda: dnf.presets.binp(),
    ],
    ids=["sigmoid", "rectified", "attention", "binp"],
)
def test_one_bad_number_in_one_field_is_found(build, value):
    cell = build()
    if value == math.inf and (cell.clamp is not None or isinstance(cell, dnf.BINPCell)):
        pytest.skip("a clamp makes it finite")
    x = torch.rand(3, 1, *(cell.shape or (12, 12)))
    x[1].view(-1)[-1] = value
    with pytest.raises(ValueError, match="NaN or infinity"):
        dnf.Settle(cell, 40)(x)
