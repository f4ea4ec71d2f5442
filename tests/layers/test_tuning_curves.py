"""Tuning curves, and the readouts of a belief."""

import math
import warnings
from unittest import mock

import numpy as np
import pytest
import torch
from scipy.ndimage import gaussian_filter
from scipy.stats import poisson

import torchdnf as dnf
from tests.support.reference import F64, close, seeded
from torchdnf.training import FieldInspector


def recording(shape=(9, 12)):
    belief = (3 * torch.randn(50, math.prod(shape), generator=seeded(0), **F64)).softmax(1)
    return torch.poisson(torch.full((50, 4), 2.0, **F64), seeded(1)), belief.view(50, *shape)


def test_the_rates_are_smoothed_means_and_the_logits_are_poissons():
    counts, belief = recording()
    curves = dnf.TuningCurves(4, (9, 12), 0.7, **F64).fit(counts, belief)
    spikes = gaussian_filter(
        torch.tensordot(counts.T, belief, 1), (0, 0.7, 0.7), mode="wrap", radius=4
    )
    visits = gaussian_filter(belief.sum(0), 0.7, mode="wrap", radius=4)
    rates = (spikes + counts.mean(0).view(4, 1, 1).numpy()) / (visits + 1)
    np.testing.assert_allclose(curves.rates.detach(), rates, atol=1e-6)
    chances = poisson.logpmf(counts[..., None, None], rates).sum(1)
    expected = torch.from_numpy(chances) + (counts + 1).lgamma().sum(1).view(-1, 1, 1)
    close(curves(counts.long()[None])[0, :, 0].detach(), expected, 1e-5)


def test_a_silent_neuron_and_frames_with_no_belief_do_no_harm():
    counts, belief = recording((7,))
    counts[:, 0], belief[30:] = 0, 0
    curves = dnf.TuningCurves(4, (7,), boundary="zeros").fit(counts, belief)
    close(
        curves.rates,
        dnf.TuningCurves(4, (7,), boundary="zeros").fit(counts[:30], belief[:30]).rates,
        1e-6,
    )
    assert curves(counts + 1).isfinite().all()


@pytest.mark.parametrize(
    ("call", "message"),
    [
        (lambda curves, x, p: curves.fit(x, p.log()), r"log_p.exp\(\)"),
        (lambda curves, x, p: curves.fit(x, p * math.nan), "probabilities"),
        (lambda curves, x, p: curves.fit(x, p[:, None]), "a belief of"),
        (lambda curves, x, p: curves.fit(-x, p), "zero or positive"),
        (lambda curves, x, p: curves(x.T), r"\(\.\.\., 4\)"),
    ],
)
def test_bad_input_changes_nothing(call, message):
    curves = dnf.TuningCurves(4, (9, 12))
    with pytest.raises(ValueError, match=message):
        call(curves, *recording())
    assert not curves.log_rates.any()


@pytest.mark.parametrize("shape", [(7,), (4, 5), (2, 3, 4)])
def test_the_inspector_draws_them(shape):
    counts, belief = recording(shape)
    model = torch.nn.Sequential(dnf.TuningCurves(4, shape).fit(counts, belief))
    with FieldInspector().watch(model, writer := mock.Mock(), 0):
        model(counts)
    assert [call.args[0] for call in writer.method_calls] == ["0/receptive_fields"]


def test_the_spread_and_the_region_of_a_gaussian():
    center, sigma = torch.tensor([[1.3, 40.0]]), torch.tensor([3.0, 6.0])
    offsets = [(torch.arange(41) - center[0, 0] + 20) % 41 - 20, torch.arange(80) - center[0, 1]]
    squares = (offsets[0][:, None] / sigma[0]) ** 2 + (offsets[1] / sigma[1]) ** 2
    belief = 7 * (-squares / 2).exp()[None, None]
    close(dnf.spread(belief, boundary=("circular", "zeros"))[0, 0], sigma, 1e-3)
    region, edge = dnf.credible_region(belief, 0.9)[0, 0], -2 * math.log(0.1)
    assert region[squares < 0.97 * edge].all() and not region[squares > 1.03 * edge].any()
    inside = belief[0, 0, region] / belief.sum()
    assert inside.sum() - inside.min() < 0.9 <= inside.sum()
    with pytest.raises(ValueError, match="such as 0.9"):
        dnf.credible_region(belief, 90)


@pytest.mark.parametrize("readout", [dnf.decode, dnf.spread, dnf.credible_region])
def test_log_probabilities_get_a_warning_and_a_silent_field_does_not(readout):
    with pytest.warns(RuntimeWarning, match=r"log_p.exp\(\)"):
        readout(torch.randn(2, 1, 9).log_softmax(2))
    with warnings.catch_warnings(action="error"):
        readout(torch.zeros(2, 1, 9)), readout(torch.full((2, 1, 9), -0.01))


@pytest.mark.parametrize("kind", [np.uint8, np.uint16, np.uint32, np.uint64, np.int8, np.bool_])
def test_counts_may_be_of_any_integer_type(kind):
    counts = np.random.default_rng(0).integers(0, 2, (50, 3))
    belief = torch.eye(10)[torch.arange(50) % 10]
    expected = dnf.TuningCurves(3, (10,)).fit(counts.astype(np.float32), belief)
    curves = dnf.TuningCurves(3, (10,)).fit(counts.astype(kind), belief)
    found = curves(torch.from_numpy(counts.astype(kind)))
    torch.testing.assert_close(found, expected(torch.from_numpy(counts).float()))


def test_a_frame_whose_position_is_lost_is_left_out():
    counts = torch.rand(50, 3, generator=torch.Generator().manual_seed(0))
    belief = torch.eye(10)[torch.arange(50) % 10]
    expected = dnf.TuningCurves(3, (10,)).fit(counts[1:], belief[1:]).rates
    belief[0, 4] = torch.nan
    torch.testing.assert_close(dnf.TuningCurves(3, (10,)).fit(counts, belief).rates, expected)


@pytest.mark.parametrize("boundary", ["circular", "zeros"])
@pytest.mark.parametrize(("size", "sigma"), [(1, 1.0), (6, 4.0), (7, 0.0), (60, 1.5)])
def test_a_visit_is_spread_by_a_gaussian_that_sums_to_one(size, sigma, boundary):
    belief = torch.rand(20, size, generator=torch.Generator().manual_seed(0), dtype=torch.float64)
    counts = belief[:, :1] + 1
    apart = (torch.arange(size)[:, None] - torch.arange(size)).abs().double()
    apart = apart.minimum(size - apart) if boundary == "circular" else apart
    spread = belief @ (-0.5 * (apart / max(sigma, 1e-3)) ** 2).softmax(1)
    mean = belief.sum(1) @ counts / belief.sum()
    curves = dnf.TuningCurves(1, (size,), sigma, boundary).double().fit(counts, belief)
    torch.testing.assert_close(curves.rates, (counts.T @ spread + mean) / (spread.sum(0) + 1))


def test_a_long_track_takes_no_matrix_between_its_places():
    curves = dnf.TuningCurves(2, (300_000,)).fit(torch.ones(3, 2), torch.ones(3, 300_000))
    torch.testing.assert_close(curves.rates, torch.ones(2, 300_000))
