import copy
import math

import pytest
import torch
import torch.nn.functional as F
from torch import nn

import torchdnf as dnf
from tests.support.reference import F64, close
from torchdnf.metrics import orientation_map, receptive_field


def test_behind_linear_layers_it_is_their_combined_filter():
    model = nn.Sequential(nn.Conv2d(2, 3, 3), nn.Conv2d(3, 4, (1, 2), stride=2), nn.ReLU(True))
    expected = torch.zeros(2, 9, 10)
    for column in range(2):
        taps = torch.einsum("m,mchw->chw", model[1].weight[3, :, 0, column], model[0].weight)
        expected[:, 2:5, 4 + column : 7 + column] += taps.detach()
    close(receptive_field(model, model[1], torch.randn(5, 2, 9, 10), (3, 1, 2)), expected, 1e-6)


@pytest.mark.parametrize("part", ["layer", "cell"])
def test_through_a_field_it_is_the_finite_difference(part):
    layer = dnf.Settle(dnf.FieldCell(ndim=1, **F64), 5)
    model, x = nn.Sequential(nn.Conv1d(1, 2, 3, **F64), layer), torch.rand(3, 1, 9, **F64)
    nudges = 1e-6 * torch.eye(9, **F64)
    slopes = [(model(x + d) - model(x - d))[:, 1, 3].mean().detach() / 2e-6 for d in nudges]
    found = receptive_field(model, layer if part == "layer" else layer.cell, x, 1)
    close(found[0], torch.stack(slopes), 1e-7)


def test_that_of_a_sequence_reaches_back_in_time():
    layer, x = dnf.Recurrent(dnf.FieldCell(dnf.Uniform(0.0), ndim=1)), torch.rand(4, 3, 1, 7)
    field = receptive_field(layer, layer, x, 0)
    assert field.shape == (4, 1, 7) and (field[1:, 0, 3] > field[:-1, 0, 3]).all()


def test_that_of_a_unit_points_to_its_prototype():
    som, x = dnf.DSOM((3, 4), 5), torch.rand(1, 5)
    expected = F.normalize(som.prototypes.uniform_()[1, 2] - x)[0]
    for layer, unit in ((som, (1, 2)), (som, 6), (dnf.MapQuantizer(som), 6)):
        close(receptive_field(layer, layer, x, unit), expected, 1e-5)


def test_it_leaves_the_model_as_it_was():
    model = nn.Sequential(
        nn.BatchNorm2d(1), dnf.MapConv2d(dnf.DSOM((4,), 9), 3), nn.Dropout().eval()
    )
    before = copy.deepcopy(model.state_dict())
    with torch.inference_mode():
        assert receptive_field(model, model[1], torch.rand(9, 1, 6, 7), 0).any()
    close(model.state_dict(), before, 0)
    assert [part.training for part in model] == [True, True, False]
    assert model[0].weight.grad is None


def test_a_wrong_layer_or_unit_is_named():
    model, x = nn.Sequential(nn.Conv1d(1, 2, 3)), torch.rand(2, 1, 5)
    with pytest.raises(ValueError, match="does not call this ReLU"):
        receptive_field(model, nn.ReLU(), x, 0)
    with pytest.raises(ValueError, match=r"in the layer's \(2, 3\) units, got 2"):
        receptive_field(model, model[0], x, 2)


def test_a_grating_has_the_angle_of_its_stripes_and_a_blob_none():
    som, angles = dnf.DSOM((6,), 15 * 16), torch.tensor([0.1, 0.8, math.pi / 2, 2.5])
    up, right = torch.meshgrid(7 - torch.arange(15.0), torch.arange(16.0) - 7.5, indexing="ij")
    blob = torch.exp(-(up**2 + right**2) / 18)
    across = up * angles.cos().view(-1, 1, 1) - right * angles.sin().view(-1, 1, 1)
    som.prototypes.copy_(
        torch.cat([blob * (1.5 * across).sin(), blob[None], 0 * blob[None] + 3]).flatten(1)
    )
    found = orientation_map(som, (15, 16))
    close(found.angle[:4].float(), angles, 0.01)
    assert found.selectivity[:4].min() > 0.9 and found.selectivity[4:].max() < 0.05


def angles_as_map(z, **options):
    som = dnf.DSOM(z.shape, 1, period=math.pi, **options)
    som.prototypes.copy_(z.angle()[..., None] / 2)
    return som


def test_a_pinwheel_is_found_with_its_place_and_sense():
    row, column = torch.meshgrid(torch.arange(5.0), torch.arange(8.0), indexing="ij")
    z = torch.complex(column - 5.5, 1.5 - row)
    for field, sign in ((z, 1), (z.conj(), -1)):
        found = orientation_map(angles_as_map(field))
        assert found.pinwheels.tolist() == [[1.5, 5.5]] and found.signs.tolist() == [sign]


def test_random_waves_of_one_length_have_pi_pinwheels_per_squared_length():
    """Berry & Dennis (2000)."""
    frequency = torch.hypot(torch.fft.fftfreq(160)[:, None], torch.fft.fftfreq(161))
    z = torch.fft.ifft2(
        torch.randn(160, 161, dtype=torch.cfloat) * ((frequency - 0.1).abs() < 0.004)
    )
    found = orientation_map(angles_as_map(z, boundary="circular"))
    assert found.spacing == pytest.approx(10, rel=0.02) and found.signs.sum() == 0
    assert found.density == pytest.approx(math.pi, rel=0.1)
