"""An assigned parameter gives what a module built with that value gives."""

import pickle

import pytest
import torch

import torchdnf as dnf
from tests.support.reference import close

TWO = torch.tensor([1.0, 3.0])
CASES = [
    (dnf.FieldCell, "tau", 3),
    (dnf.FieldCell, "resting", -1.5),
    (dnf.FieldCell, "dt", 0.1),
    (dnf.FieldCell, "noise", 0.3),
    (dnf.FieldCell, "clamp", (-0.4, 0.1)),
    (lambda **given: dnf.FieldCell(channels=2, **given), "tau", TWO),
    (lambda **given: dnf.AdaptiveFieldCell(dnf.Uniform(0.1), **given), "tau_adaptation", 2),
    (lambda sigma=(1.0, 1.0): dnf.Gaussian(1.0, sigma), "sigma", (0.0, 2.0)),
    (lambda amplitude=TWO: dnf.Gaussian(amplitude, 1.0), "amplitude", 5),
    (dnf.Sigmoid, "slope", 4),
    (dnf.Heaviside, "threshold", 0.5),
    (lambda **given: dnf.VelocityFieldCell((5, 6), 4, **given), "tau", 0.2),
    (lambda **given: dnf.NormalizedFieldCell(sublayers=1, **given), "sigma", 2.0),
]


@pytest.mark.parametrize(("build", "name", "value"), CASES)
def test_it_equals_one_built_with_the_value(build, name, value):
    def run(module):
        torch.manual_seed(1)
        x = torch.rand(3, 1, 2, 5, 6)
        return dnf.Recurrent(module)(x)[0] if hasattr(module, "initial_state") else module(x[0])

    kept, before = list((module := build()).parameters()), run(module)
    setattr(module, name, value)
    close(run(module), run(build(**{name: value})), 1e-5)
    assert not torch.allclose(run(module), before)
    assert all(a is b for a, b in zip(kept, module.parameters(), strict=True))


def test_a_filters_chances_can_be_assigned():
    cell, coupling = dnf.NormalizedFieldCell(1, sublayers=2), torch.tensor([[0.9, 0.3], [0.1, 0.7]])
    cell.jump, cell.coupling = 0.25, coupling
    close(
        [cell.jump.detach(), cell.coupling.detach()], [torch.tensor([0.25]), coupling[None]], 1e-6
    )


@pytest.mark.parametrize(
    ("name", "value", "message"),
    [
        ("tau", -1, "positive"),
        ("dt", 0, "positive"),
        ("resting", float("nan"), "finite"),
        ("tau", TWO, "cannot take"),
        ("tau", torch.ones((), requires_grad=True), "no gradient"),
    ],
)
def test_a_bad_value_changes_nothing(name, value, message):
    with pytest.raises((ValueError, TypeError), match=message):
        setattr(cell := dnf.FieldCell(), name, value)
    close(cell.state_dict(), dnf.FieldCell().state_dict(), 0)


def test_a_setting_that_does_not_exist_says_so():
    with pytest.warns(UserWarning, match="changes nothing"):
        dnf.FieldCell().h = -3


def test_a_property_is_a_plain_tensor_within_a_call_and_is_printed():
    cell = dnf.FieldCell(dnf.Gaussian(1.0, 2.75), tau=7.5, rate=dnf.Sigmoid(3.25))
    assert type(*cell.time_constants()) is torch.Tensor
    assert all(shown in repr(cell) for shown in ("tau=7.5", "sigma=2.75", "slope=3.25"))


def test_large_first_values_take_no_more_room_than_the_parameters():
    values = 1 + torch.rand(4, 64, 64)
    cell = dnf.FieldCell(resting=values, tau=values)
    assert len(pickle.dumps(cell)) < 2.2 * 2 * values.nbytes
    cell.resting, cell.tau = 0, 1
    cell.reset_parameters()
    close([cell.resting.detach(), cell.tau.detach()], [values, values], 1e-6)
