"""Maps that learn on the device, against the compiled loops on the CPU in float64."""

import copy

import pytest
import torch

import torchdnf as dnf
from tests.support.reference import close, seeded
from torchdnf.maps import blocks

pytestmark = pytest.mark.filterwarnings("error:the Triton kernel")
HEXAGONAL = {"lattice": "hexagonal", "boundary": "circular"}
MAPS = {
    "DSOM": lambda: dnf.DSOM((4, 5), 40),
    "DSOM, as printed": lambda: dnf.DSOM((2, 3, 4), 40, elasticity=1.0, standardize=True),
    "Kohonen": lambda: dnf.KohonenMap((4, 5), 40, duration=20, **HEXAGONAL),
    "FieldMap": lambda: dnf.FieldMap((4, 5), 40, steps=3, learning_rate=0.1),
    "FieldMap, a line": lambda: dnf.FieldMap((17,), 40, steps=2, learning_rate=0.1),
    "BINP": lambda: dnf.presets.binp_map((4, 5), 40, steps=4, learning_rate=0.1, **HEXAGONAL),
}


def pair(name, device, x):
    """The same map with a lesion, there and in float64 here."""
    som = MAPS[name]()
    som.initialize(x + 0.1 * torch.randn(x.shape, generator=seeded(2)), "sample")
    som.lesion(torch.arange(som.alive.numel()).view(som.shape) == 3)
    return copy.deepcopy(som).to(device), som.double()


def buffers(som):
    return {name: value.cpu().double() for name, value in som.state_dict().items()}


def rows(count):
    """Far from the origin, and some of them twice."""
    return 30 + torch.rand(40, 40, generator=seeded(0))[torch.arange(count) * 2 // 3]


@pytest.mark.parametrize("method", ["learn", "learn_sequence"])
@pytest.mark.parametrize("name", MAPS)
def test_the_kernels_learn_what_the_cpu_learns(name, method, fused, monkeypatch):
    monkeypatch.setattr("torchdnf.maps.card.rules._BLOCK", 4)
    monkeypatch.setattr("torchdnf.maps.card.products._PART", 4)
    there, here = pair(name, fused, rows(60))
    before, x = here.prototypes.clone(), rows(7)
    told = dnf.explain(getattr(copy.deepcopy(there), method), x[:1].to(fused))
    assert "Triton kernels for learning" in told
    getattr(there, method)(x.to(fused))
    getattr(here, method)(x.double())
    assert (here.prototypes - before).abs().max() > 0.01
    torch.testing.assert_close(buffers(there), buffers(here), rtol=0, atol=1e-4)


@pytest.mark.parametrize("build", [dnf.DSOM, dnf.KohonenMap, dnf.FieldMap, dnf.presets.binp_map])
def test_learning_takes_few_launches_and_one_wait(build, card, fused, monkeypatch):
    """The kernels are counted and not run."""
    monkeypatch.setattr("torchdnf.engine.gpu.launch.interpret", lambda *_: None)
    monkeypatch.setattr("torchdnf.maps.card.choice._works", lambda *_: True)
    monkeypatch.setattr(torch.Tensor, "new_empty", torch.Tensor.new_zeros)
    monkeypatch.setattr(torch, "empty_like", torch.zeros_like)
    som, x = build((64, 64), 8).to(fused), torch.rand(320, 8).to(fused)
    som.learn(x)
    for learn, most in ((som.learn, 60), (som.learn_sequence, 160)):
        card.launches = card.waits = 0
        learn(x)
        assert card.launches <= most and card.waits == 1


def test_a_kernel_that_is_wrong_gets_one_warning_and_is_not_used(fused, monkeypatch):
    monkeypatch.setattr("torchdnf.maps.card.choice._verdicts", {})
    monkeypatch.setattr("torchdnf.maps.card.products.move", lambda *_: None)
    there, here = pair("DSOM", fused, x := rows(60))
    with pytest.warns(RuntimeWarning, match="kernels for a map.*differ") as caught:
        for half in x.chunk(2):
            there.learn_sequence(half.to(fused))
    here.learn_sequence(x.double())
    assert len(caught) == 1
    close(buffers(there), buffers(here), 1e-3)


@pytest.mark.parametrize("name", ["DSOM", "BINP"])
def test_without_kernels_the_products_stay_on_the_device(name, device, monkeypatch):
    monkeypatch.setattr("torchdnf.engine.gpu.card.is_card", lambda _: False)
    monkeypatch.setattr(blocks, "_FEWEST_NUMBERS_ON_A_DEVICE", 0)
    monkeypatch.setattr(blocks, "_FEWEST_FEATURES", 0)
    there, here = pair(name, device, rows(60))
    x = rows(60).repeat(2, 1)
    assert "products on the device" in dnf.explain(copy.deepcopy(there).learn_sequence, x)
    there.learn_sequence(x.to(device))
    here.learn_sequence(x.double())
    close(buffers(there), buffers(here), 1e-3)
