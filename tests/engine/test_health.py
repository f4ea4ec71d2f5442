"""The checks at the end of a rollout."""

import math
import warnings
from unittest import mock

import pytest
import torch
from hypothesis import given
from hypothesis import strategies as st
from torch import nn

import torchdnf as dnf
from tests.support.reference import F64, seeded, tries
from torchdnf.engine import health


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
def test_the_loops_come_to_the_verdict_of_torchs_steps(
    excitation, inhibition, dt, resting, rectified, steps, gradient
):
    def build(backend):
        kernel = dnf.Gaussian(excitation, 1.5, True, **F64) + dnf.Uniform(-inhibition, **F64)
        rate = nn.ReLU() if rectified else None
        cell = dnf.FieldCell(kernel, rate=rate, resting=resting, dt=dt, backend=backend)
        return cell.requires_grad_(gradient)

    x = torch.rand(1, 1, 9, 12, generator=seeded(0), **F64)
    quick = verdict(build("auto"), x, steps)
    # A chaotic field amplifies rounding, so that two backends end in different states.
    ends = [
        dnf.Recurrent(build(backend), steps, check_finite=False)(x[None])[1].u
        for backend in ("auto", "fft")
    ]
    if torch.allclose(*ends, equal_nan=True):
        assert quick == verdict(build("fft"), x, steps)


@pytest.mark.parametrize(("is_training", "every"), [(True, 64), (False, 256)])
def test_overshoots_are_looked_for_in_the_first_rollout_and_then_at_intervals(is_training, every):
    layer = dnf.Settle(dnf.FieldCell(), 32).requires_grad_(is_training)
    with mock.patch.object(health, "warn_if_stiff") as search:
        for _ in range(2 * every + 1):
            layer(torch.rand(1, 1, 8, 9))
    assert search.call_count == 3


def test_outside_training_a_new_step_is_probed_at_once():
    cell = dnf.FieldCell().requires_grad_(False)
    x = torch.rand(1, 1, 9, 12)
    assert verdict(cell, x, 40) == "healthy"
    cell.dt = 2.2
    assert verdict(cell, x, 40) == "stiff"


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
