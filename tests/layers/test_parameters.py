"""Optimizer groups and `reset_parameters`. The conformance suite resets every module."""

from pathlib import Path

import pytest
import torch
from torch import nn
from torch.nn.utils import parametrize, prune

import torchdnf as dnf
from tests.support.reference import close


def model():
    head = nn.Linear(4, 2)
    field = dnf.Recurrent(dnf.FieldCell(rate=nn.PReLU()), record=head)
    return nn.ModuleDict({"conv": nn.Conv2d(1, 1, 3), "field": field, "filter": dnf.FieldFilter()})


def test_only_ordinary_parameters_decay_and_global_weights_step_finely():
    parts = model()
    parametrize.register_parametrization(parts.field.cell, "resting", nn.Identity())
    optimizer = torch.optim.AdamW(dnf.parameter_groups(parts, 0.1, 0.5))
    before = {name: p.detach().clone() for name, p in parts.named_parameters()}
    for parameter in parts.parameters():
        parameter.grad = torch.ones_like(parameter)
    optimizer.step()
    for name, parameter in parts.named_parameters():
        shrunk = before[name] * (0.95 if name.startswith(("conv", "field.record")) else 1)
        close(parameter, shrunk - (0.001 if name.endswith("1.amplitude") else 0.1), 1e-6)


def test_groups_hold_a_shared_parameter_once_and_none_is_empty():
    cell = dnf.FieldCell()
    groups = dnf.parameter_groups(nn.Sequential(dnf.Settle(cell), dnf.Settle(cell)), 0.1, 0.5)
    assert [len(group["params"]) for group in groups] == [5, 1]
    with pytest.raises(TypeError, match="module"):
        dnf.parameter_groups(cell.parameters())


def test_a_reset_reaches_torchs_own_layers_and_survives_files(tmp_path):
    layer = model().field
    head = layer.record.weight.detach().clone()
    layer.cell.resting.data += 1
    dnf.save(layer, tmp_path / "layer.pt")
    (loaded := dnf.load(tmp_path / "layer.pt")).reset_parameters()
    assert loaded.cell.resting == -0.5 and not torch.equal(loaded.record.weight, head)


def test_a_reset_that_cannot_be_whole_changes_nothing():
    cell = dnf.FieldCell(dnf.Learned(torch.ones(3, 3)))
    prune.random_unstructured(cell.kernel, "weight", 0.5)
    cell.resting.data += 1
    with pytest.raises(RuntimeError, match="pruned"):
        cell.reset_parameters()
    assert cell.resting == 0.5
    old = dnf.load(Path(__file__).parents[1] / "fixtures" / "format1_modules.pt")[0]
    with pytest.raises(RuntimeError, match="first values"):
        old.reset_parameters()
