"""A torch that has dropped a private name gives the same results."""

import re
from pathlib import Path

import pytest
import torch
from torch.autograd import forward_ad

import torchdnf as dnf
from tests.support.reference import close
from torchdnf.core import internals


def test_no_other_file_imports_a_private_part_of_torch():
    files = Path(dnf.__file__).parent.rglob("*.py")
    private = re.compile(r"^\s*(from|import) torch[\w.]*(\._| import .*\b_)", re.MULTILINE)
    found = [
        file.name
        for file in files
        if private.search(file.read_text("utf-8").replace("torchdnf", ""))
    ]
    assert found == []


def results():
    torch.manual_seed(0)
    layer, x = dnf.Settle(dnf.FieldCell(), 3), torch.rand(2, 1, 5, 6, requires_grad=True)
    with forward_ad.dual_level():
        tangent = forward_ad.unpack_dual(layer(forward_ad.make_dual(x, x.detach()))).tangent
    return (
        layer(x),
        tangent,
        torch.func.vmap(layer)(x[:, None]),
        torch.func.grad(lambda x: layer(x).sum())(x),
        *torch.autograd.grad(layer(x), x, torch.rand(3, *x.shape), is_grads_batched=True),
    )


@pytest.mark.parametrize(
    "name", ["_transforms", "_legacy_batched", "_COUNTS_CHANGES", "_HAS_TABLES"]
)
def test_a_fallback_gives_the_same_results(name, monkeypatch):
    expected = results()
    assert getattr(internals, name)
    monkeypatch.setattr(internals, name, None)
    close(results(), expected, 1e-5)


def test_the_plain_trees_agree_with_torchs():
    tree = {"a": dnf.FieldState(torch.ones(2)), "b": [None, (torch.zeros(1), 3)]}
    negated = internals.tree_map_only(torch.Tensor, torch.neg, tree)
    assert repr(internals._map_only(torch.Tensor, torch.neg, tree)) == repr(negated)
    assert repr(internals._leaves(tree)) == repr(internals.tree_leaves(tree))
    assert internals._find("torch.gone", "name", 5) == internals._find("torch", "gone.too", 5) == 5
