import math

import pytest
import torch
from sklearn.datasets import load_digits
from torch import nn

import torchdnf as dnf
from tests.support.cells import gradcheck
from tests.support.reference import F64, close


def field(**options):
    kernel = dnf.Gaussian(0.8, (1.0, 1.5), **F64) + dnf.Learned(0.1 * torch.randn(2, 3, **F64))
    afferent = dnf.VonMises(1.0, 0.8, normalize=True, **F64)
    return dnf.FieldCell(kernel + dnf.Uniform(-0.05, **F64), afferent=afferent, **options)


@pytest.mark.parametrize(
    "options",
    [
        *[{"backend": name} for name in ("conv", "separable", "fft", "auto")],
        {"integrator": "rk4", "boundary": "zeros"},
        {"integrator": "exponential", "channels": 2},
        {"update": "blocks", "noise": 0.1},
    ],
    ids=str,
)
@pytest.mark.parametrize("checkpoint", [False, True])
def test_gradcheck_through_a_rollout(options, checkpoint):
    layer = dnf.Recurrent(field(**options), steps=2, checkpoint=checkpoint)
    assert gradcheck(layer, torch.randn(3, 1, 2, 3, 4, **F64))


@pytest.mark.parametrize("gradient", [False, True])
def test_recurrent_equals_a_loop_over_the_cell(gradient):
    cell, xs = field(), torch.randn(4, 2, 3, 5, 6, **F64)
    state, frames = None, []
    for x in xs:
        for _ in range(3):
            rate, state = cell(x, state)
        frames.append(rate)
    expected = torch.stack(frames)
    with torch.set_grad_enabled(gradient):
        rates, last = dnf.Recurrent(cell, 3)(xs)
        close(rates, expected)
        close(last.u, state.u)
        close(dnf.Recurrent(cell, 3, record="last")(xs)[0], expected[-1])
        close(dnf.Recurrent(cell, 3, record=dnf.decode)(xs)[0], dnf.decode(expected, 2), 1e-8)
        close(dnf.Recurrent(cell, 3, True)(xs.transpose(0, 1))[0], expected.transpose(0, 1))
        close(dnf.Settle(cell, 3)(xs[0]), expected[0])
        close(
            dnf.Recurrent(cell)(None, state, length=2)[0], dnf.Recurrent(cell)(0 * xs[:2], state)[0]
        )


def test_detach_cuts_the_graph():
    state = field()(torch.randn(1, 1, 3, 4, **F64))[1]
    cut = dnf.detach(state)
    assert state.u.requires_grad and not cut.u.requires_grad and type(cut) is type(state)


def test_hooks_see_every_step():
    cell, calls = field(), []
    cell.register_forward_hook(lambda *_: calls.append(1))
    with torch.no_grad():
        dnf.Recurrent(cell, 3)(torch.randn(2, 1, 1, 3, 4, **F64))
    assert len(calls) == 6


@pytest.mark.parametrize("gradient", [False, True])
def test_a_diverging_field_names_its_causes(gradient):
    cell = dnf.FieldCell(dnf.Gaussian(5.0, 2.0), rate=nn.ReLU(), dt=1.0)
    with (
        torch.set_grad_enabled(gradient),
        pytest.raises(RuntimeError, match="diverged.*dt.*kernel"),
    ):
        dnf.Settle(cell, 100)(torch.ones(1, 1, 8, 9))


def test_a_nan_input_is_blamed_on_the_input():
    with pytest.raises(ValueError, match="input.*NaN"):
        dnf.Settle(dnf.FieldCell())(torch.full((1, 1, 4, 5), math.nan))


def test_a_stiff_field_warns():
    cell = dnf.FieldCell(dnf.Uniform(-2.0), rate=nn.ReLU(), resting=0.0, dt=0.5)
    with pytest.warns(RuntimeWarning, match="dt is too large"):
        dnf.Settle(cell, 100)(torch.ones(1, 1, 8, 9))


def test_a_field_in_a_network_learns_the_digits():
    digits = load_digits()
    order = torch.randperm(len(digits.target))
    x, y = torch.tensor(digits.images).float()[order, None] / 16, torch.tensor(digits.target)[order]
    field = dnf.Settle(dnf.FieldCell(channels=8))
    model = nn.Sequential(nn.Conv2d(1, 8, 3, padding=1), field, nn.Flatten(), nn.Linear(512, 10))
    optimizer = torch.optim.Adam(model.parameters(), 0.01)
    for rows in torch.randint(1400, (200, 32)):
        optimizer.zero_grad()
        nn.functional.cross_entropy(model(x[rows]), y[rows]).backward()
        optimizer.step()
    assert (model(x[1400:]).argmax(1) == y[1400:]).float().mean() > 0.93
    assert all(p.grad.abs().max() > 0 for p in model.parameters())
