import copy

import pytest
import torch
import torchvision
from torch import nn

import torchdnf as dnf
from tests.support.reference import F64, close


@pytest.mark.parametrize("layout", [torch.contiguous_format, torch.channels_last])
def test_a_resnet_keeps_its_outputs_and_then_every_parameter_trains(layout):
    original = torchvision.models.resnet18().eval().requires_grad_(False)
    network, x = copy.deepcopy(original), torch.randn(2, 3, 64, 48).contiguous(memory_format=layout)
    network.layer1.append(dnf.FieldBlock(dnf.FieldCell(channels=64)))
    network.layer2.append(dnf.FieldBlock(dnf.LocalInhibitionCell(channels=128)))
    network.layer3.append(dnf.FieldBlock(dnf.FieldCell(dnf.CrossChannel(256, 0))))
    assert torch.equal(network(x), original(x))
    before = {name: p.clone() for name, p in network.named_parameters() if p.requires_grad}
    optimizer = torch.optim.Adam(dnf.parameter_groups(network))
    for _ in range(2):
        optimizer.zero_grad()
        nn.functional.cross_entropy(network(x), torch.tensor([3, 5])).backward()
        optimizer.step()
    assert not [name for name, p in before.items() if torch.equal(p, network.get_parameter(name))]


@pytest.mark.parametrize("shape", [(21,), (7, 8), (3, 4, 5)])
@pytest.mark.parametrize("scale", [0.01, 100.0])
def test_it_follows_its_formula_at_any_scale(shape, scale):
    block = dnf.FieldBlock(cell := dnf.FieldCell(ndim=len(shape), channels=2, **F64))
    block.gain.data = torch.tensor([0.5, -2.0], **F64)
    x = scale * (3 + torch.randn(3, 2, *shape, **F64))
    rate = dnf.Settle(cell)(nn.functional.instance_norm(x, eps=1e-30))
    added = block.gain[:, None] * x.flatten(2).std(2, correction=0, keepdim=True) * rate.flatten(2)
    close(block(x), x + added.view(x.shape), 1e-9)
    assert rate.max() > 0.5


@pytest.mark.parametrize("shape", [(1, 1), (5, 6)])
def test_dead_and_constant_channels_pass_with_finite_gradients(shape):
    block = dnf.FieldBlock(dnf.FieldCell())
    block.gain.data.fill_(1)
    x = torch.tensor([0.0, 0.1, 1e4]).view(1, 3, 1, 1).repeat(1, 1, *shape).requires_grad_()
    torch.testing.assert_close(block(x), x)
    block(x).sum().backward()
    assert all(t.grad.isfinite().all() for t in (x, *block.parameters()))


def test_under_autocast_it_is_the_identity_in_the_inputs_dtype():
    x = torch.randn(2, 4, 5, 6).bfloat16()
    with torch.autocast("cpu", torch.bfloat16):
        close(dnf.FieldBlock(dnf.FieldCell(channels=4))(x), x, 0)


def test_it_can_be_built_without_memory():
    with torch.device("meta"):
        block = dnf.FieldBlock(dnf.FieldCell(channels=2))
    block.to_empty(device="cpu").reset_parameters()
    close(block.state_dict(), dnf.FieldBlock(dnf.FieldCell(channels=2)).state_dict(), 0)


@pytest.mark.parametrize(
    ("x", "message"),
    [
        (torch.ones(4, 2), "batch, channels"),
        (torch.ones(1, 2, 5, 6, dtype=torch.uint8), "expects floats"),
        (torch.ones(1, 3, 5, 6), "parameters for 2 channels"),
        (torch.full((1, 2, 5, 6), torch.nan), "contains NaN"),
    ],
)
def test_bad_input_is_named(x, message):
    with pytest.raises(ValueError, match=message):
        dnf.FieldBlock(dnf.FieldCell(channels=2))(x)
