"""The default field at sizes beyond those that its global inhibition suits."""

import warnings

import pytest
import torch
from torch import nn

import torchdnf as dnf
from tests.support.reference import F64, close, seeded
from tests.support.rollouts import agree, from_state, varied

LARGE = [(101,), (300,), (2000,), (33, 33), (56, 56), (40, 200), (224, 224), (512, 512), (48,) * 3]


def blob(shape, share, sigma=2.0):
    return dnf.stimuli.blob([[[float(int(share * size)) for size in shape]]], shape, sigma)


def by_hand(ndim=2):
    inhibition = dnf.Uniform({1: -0.25, 2: -0.02, 3: -0.004}[ndim])
    return dnf.FieldCell(dnf.Gaussian(2.0, 1.5, normalize=True) + inhibition, ndim=ndim)


@pytest.mark.filterwarnings("error")
@pytest.mark.parametrize("shape", LARGE, ids=str)
@pytest.mark.parametrize("wide", [False, True])
@torch.no_grad()
def test_it_answers_and_selects(shape, wide):
    cell, sigma = dnf.FieldCell(ndim=len(shape)), min(shape) / 16 if wide else 2.0
    strong, weak = blob(shape, 0.25, sigma), blob(shape, 0.75, sigma)
    assert dnf.Settle(cell)(strong).max() > 0.5
    rate = dnf.Settle(cell, 60)(strong + 0.8 * weak)
    assert rate[weak == 1] < 0.5 < rate[strong == 1]


@pytest.mark.parametrize("shape", [(2000,), (160, 160)], ids=str)
def test_it_trains(shape):
    torch.manual_seed(0)
    conv = (nn.Conv1d, nn.Conv2d)[len(shape) - 1]
    model = nn.Sequential(conv(2, 1, 1), dnf.Settle(dnf.FieldCell(ndim=len(shape))))
    optimizer = torch.optim.Adam(dnf.parameter_groups(model, 0.05))
    x = torch.cat([target := blob(shape, 0.25), other := blob(shape, 0.75)], 1)
    for _ in range(120):
        optimizer.zero_grad()
        rate = model(x + 0.1 * torch.randn(x.shape))
        (rate.mean() - rate[target == 1].log() - (1 - rate[other == 1]).log()).backward()
        optimizer.step()
    assert rate[target == 1] > 0.8 and rate[other == 1] < 0.05


@pytest.mark.parametrize("shape", [(100,), (32, 32), (16, 64), (16, 16, 16)], ids=str)
def test_up_to_its_size_it_is_the_plain_field(shape):
    x = torch.rand(2, 1, *shape, generator=seeded(0))
    close(dnf.Settle(dnf.FieldCell(ndim=len(shape)))(x), dnf.Settle(by_hand(len(shape)))(x), 0)


@pytest.mark.filterwarnings("ignore:.*resting activity")
def test_a_state_dict_brings_its_limit_or_none():
    x, old, new = blob((70, 70), 0.5), dnf.Settle(by_hand()), dnf.Settle(dnf.FieldCell())
    (dead, old_state), (alive, new_state) = ((m(x), dict(m.state_dict())) for m in (old, new))
    assert dead.max() < 0.3 < 0.6 < alive.max()
    new.load_state_dict({}, strict=False)
    close(new(x), alive, 0)
    new.load_state_dict(old_state)
    old.load_state_dict(new_state)
    close((new(x), old(x)), (dead, alive), 0)
    assert new.state_dict().keys() == old_state.keys()
    new.reset_parameters()
    close(new(x), alive, 0)


def test_the_limit_is_the_documented_sum():
    rate = (
        torch.rand(3, 1, 5, 8, generator=seeded(0), **F64)
        * torch.tensor([0.4, 0.8, 1])[:, None, None, None]
    )
    excess = (rate.amax((2, 3)) - 0.5).clamp(min=0)
    expected = -0.1 * (rate.sum((2, 3)) / 4 + 0.15 * 10 * 0.75 * excess)
    close(dnf.Uniform(-0.1, most_units=10, **F64)(rate)[..., 2, 3], expected)


@pytest.mark.parametrize("integrator", ["euler", "rk4"])
@pytest.mark.parametrize("ties", [False, True])
def test_gradients_through_the_peak(integrator, ties):
    kernel = dnf.Gaussian(1.0, 0.0 if ties else 1.0, **F64) + dnf.Uniform(
        -0.3, most_units=20, **F64
    )
    afferent = dnf.Gaussian(1.0, 0.0, **F64) - dnf.Uniform(0.02, most_units=9, **F64)
    cell = dnf.FieldCell(kernel, channels=2, integrator=integrator, afferent=afferent)
    values = 2 * torch.rand(4, 3, 2, 7, 10, generator=seeded(0), **F64) ** 4
    values = (values[:1] > 1).double().expand_as(values).clone() if ties else values
    agree(varied(cell), from_state(steps=2), values[1:], values[0])


@torch.no_grad()
def test_asynchronous_steps_settle_where_synchronous_ones_do():
    x = blob((40, 50), 0.25) + 0.8 * blob((40, 50), 0.75)
    close(*[dnf.Settle(dnf.FieldCell(update=u), 150)(x) for u in ("async", "sync")], 1e-3)


@pytest.mark.parametrize("steps", [8, 60])
@pytest.mark.parametrize("gradient", [False, True])
def test_a_field_that_silences_itself_is_warned_of_once(steps, gradient):
    layer = dnf.Settle(by_hand().requires_grad_(gradient), steps)
    with warnings.catch_warnings(record=True) as caught:
        warnings.simplefilter("always")
        layer(blob((16, 16), 0.5)), layer(0.6 * blob((32, 32), 0.5))
        assert not caught
        for _ in range(3):
            assert layer(blob((224, 224), 0.5)).max() < 0.5
    assert len(caught) == 1 and "resting activity: that of its 50,176" in str(caught[0].message)
