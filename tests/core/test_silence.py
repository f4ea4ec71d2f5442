"""What would be cut or misread says so."""

import copy
import pickle
import re
import warnings

import pytest
import torch
from torch import nn

import torchdnf as dnf
from tests.support.reference import close

BUILDERS = {
    "amplitude": lambda w: dnf.Gaussian(w[0], 2.0),
    "sigma": lambda w: dnf.VonMises(1.0, (w[0], w[1])),
    "weight": lambda w: dnf.Learned(w),
    "resting": lambda w: dnf.FieldCell(resting=w),
    "slope": lambda w: dnf.Sigmoid(w),
    "pattern": lambda w: dnf.architecture.Stimulus(w),
}


@pytest.mark.parametrize("name", BUILDERS)
@pytest.mark.filterwarnings("ignore:Converting a tensor")
def test_a_parameter_that_is_built_from_a_networks_output_warns(name):
    computed = torch.zeros(3, requires_grad=True).exp()
    with pytest.warns(UserWarning, match=f"{name} is copied.*functional_call"):
        BUILDERS[name](computed)
    with warnings.catch_warnings(action="error"):
        BUILDERS[name](computed.detach())


@pytest.mark.parametrize(
    "change",
    [
        lambda cell: cell.tau.fill_(3),
        lambda cell: cell.tau_adaptation.data.mul_(3),
        lambda cell: cell.kernel.sigma.__setitem__(..., 3),
        lambda cell: nn.init.constant_(cell.rate.slope, 3),
    ],
)
def test_a_change_in_place_to_a_derived_value_warns(change):
    cell = dnf.AdaptiveFieldCell(dnf.Gaussian(0.1, 2.0))
    with pytest.warns(UserWarning, match="Assign to it"):
        change(cell)


@pytest.mark.filterwarnings("error")
def test_a_derived_value_is_otherwise_a_plain_tensor():
    cell = dnf.FieldCell(tau=2.0)
    (3 * cell.tau).backward()
    cell.requires_grad_(False).tau += 1
    assert (cell.log_tau.grad, f"{cell.tau:.1f}", repr(cell.tau)) == (6, "3.0", "tensor(3.)")
    copies = cell.tau + 0, copy.deepcopy(cell.tau), pickle.loads(pickle.dumps(cell.tau))
    assert {type(each) for each in copies} == {torch.Tensor}


def test_decode_warns_of_a_potential_and_not_of_a_noisy_bump():
    x = 1.5 * dnf.stimuli.blob([[[5.0, 7.0]]], (20, 24), 2.0)
    with pytest.warns(RuntimeWarning, match="as a potential has"):
        dnf.decode(dnf.Settle(dnf.FieldCell(), record="potential")(x))
    with warnings.catch_warnings(action="error"):
        dnf.decode(x + 0.02 * torch.randn(x.shape)), dnf.decode(1e-9 * torch.randn(x.shape))


@pytest.mark.parametrize("extra", [0, 1])
@pytest.mark.parametrize("layer", [dnf.Settle, dnf.FieldBlock, dnf.Recurrent])
def test_the_advice_for_tokens_gives_their_feature_map(layer, extra):
    lead = (3, 2) if layer is dnf.Recurrent else (2,)
    x = torch.rand(*lead, extra + 16, 5)
    with pytest.raises(ValueError, match="tokens") as refusal:
        layer(dnf.FieldCell())(x)
    advised = eval(re.search("features, use (.*)", str(refusal.value))[1])
    close(advised[..., 2, 3], x[..., extra + 11, :], 0)
