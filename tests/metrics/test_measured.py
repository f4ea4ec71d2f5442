import numpy as np
import pytest
import torch
from matplotlib.figure import Figure
from torch import nn

import torchdnf as dnf
from tests.support.reference import close
from torchdnf.metrics import Probes, measured_fields
from torchdnf.metrics.orientation import tunings


def grid(count):
    return torch.cartesian_prod(*[(torch.arange(count) + 0.5) / count] * 2)


@pytest.mark.parametrize("period", [None, 1.0])
def test_a_gaussian_tuning_has_its_center_and_its_half_height_radius(period):
    som = dnf.DSOM((1, 3), 2, period=period)
    som.tuning = dnf.maps.GaussianTuning(0.06)
    som.prototypes[0] = torch.tensor([[0.3, 0.7], [0.99 if period else 0.8, 0.2], [0.5, 0.5]])
    som.lesion(torch.tensor([[False, False, True]]))
    fields = measured_fields(som, som, Probes(grid(100), grid(100), period))
    close(fields.centers[0, 0, :2], som.prototypes[0, :2], 2e-3)
    close(fields.radii[0, 0, :2], torch.full((2,), 0.06 * (2 * np.log(2)) ** 0.5), 2e-3)
    assert fields.centers[0, 0, 2].isnan().all() and fields.radii[0, 0, 2].isnan()

    ax = dnf.plot.measured_fields(fields, ax=Figure().add_subplot())
    drawn = sorted(ax.collections[0].get_offsets().tolist())
    close(torch.tensor(drawn), som.prototypes[0, :2].flip(1).flip(0), 2e-3)
    assert ax.yaxis_inverted() and "2 of 3 units" in ax.get_title()


def test_a_field_behind_an_encoder_is_measured_in_the_models_input():
    model = nn.Sequential(nn.Dropout(), nn.AvgPool2d(2), dnf.Settle(dnf.FieldCell(), 20))
    fields = measured_fields(model, model[2], Probes.spots((1, 20, 28), 14, amplitude=2.0))
    expected = (
        2 * torch.cartesian_prod(torch.arange(10.0), torch.arange(14.0)).view(10, 14, 2) + 0.5
    )
    close(fields.centers[0, 2:-2, 2:-2], expected[2:-2, 2:-2], 0.5)
    assert model.training and fields.responses.shape == (1, 10, 14, 196)


def test_probes_and_places_must_match():
    som = dnf.DSOM((2, 3), 2)
    with pytest.raises(ValueError, match=r"places of \(probes, axes\)"):
        measured_fields(som, som, Probes(grid(4), grid(3)))


def test_each_input_field_is_cut_to_its_unit_and_scaled_by_its_own_peak():
    model = nn.Conv2d(1, 2, 3, padding=1, bias=False)
    model.weight.data = torch.tensor([1.0, -1e-4]).view(2, 1, 1, 1).repeat(1, 1, 3, 3)
    units, ax = [(0, 5, 90), (1, 60, 7)], Figure().add_subplot()
    dnf.plot.input_fields(model, model, torch.rand(1, 1, 80, 100), units, ax=ax)
    values = np.ma.masked_invalid(ax.images[0].get_array()).compressed()
    assert (values == 1).mean() == (values == -1).mean() == pytest.approx(9 / 50)


@pytest.mark.parametrize("shape", [(3, 6, 6), (1, 4, 7)])
def test_orientations_are_those_of_the_finely_sampled_spectrum(shape):
    images, side = np.random.default_rng(0).random((3, *shape)), 4 * max(shape[1:])
    plain = images - images.mean((2, 3), keepdims=True)
    power = (abs(np.fft.fft2(plain, (side, side))) ** 2).sum(1)
    stripes = np.arctan2(np.fft.fftfreq(side), np.fft.fftfreq(side)[:, None])
    expected = (power * np.exp(2j * stripes)).sum((1, 2)) / power.sum((1, 2))
    close(tunings(torch.tensor(images)), torch.tensor(expected))
