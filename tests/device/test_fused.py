"""Triton's kernels on the device: their launches, and our Lightning modules on top of them."""

import os

import lightning as L
import pytest
import torch

import torchdnf as dnf
from experiments.gpu import __main__ as report
from experiments.gpu import counts, models, simulator
from tests.support.reference import close, seeded
from tests.support.small_runs import built, fit
from torchdnf.engine import dispatch

pytest.importorskip("triton")
from torchdnf.engine.gpu import choice

pytestmark = pytest.mark.filterwarnings("ignore", "error:the Triton kernel")


@pytest.mark.parametrize("name", models.CELLS)
def test_the_launches_are_few(name, card, device, monkeypatch):
    """They depend on the size only through the way, which is set here, and not on any value."""
    monkeypatch.setattr("torchdnf.engine.gpu.launch.interpret", lambda *_: None)
    for _, added, _ in counts.counted(name, 12, "OneLaunch", device).values():
        assert added == 0
    each_step = counts.counted(name, 12 if "Velocity" in name else 128, "EachStep", device)
    if name != "Filter":  # which has a sum for each of its sublayers
        assert 0 < each_step["inference"][1] <= 10 and each_step["training"][1] <= 30


@pytest.mark.parametrize(
    ("name", "most"), [("FieldCell", 20), ("BINP", 60), ("LocalInhibitionCell", 120)]
)
@pytest.mark.parametrize("side", [12, 56])
def test_a_later_training_call_takes_few_launches(name, most, side, card, device, monkeypatch):
    monkeypatch.setattr("torchdnf.engine.gpu.launch.interpret", lambda *_: None)
    assert counts.counted(name, side, "OneLaunch", device)["training"][2] <= most


@pytest.mark.parametrize(
    ("name", "most"), [("digits", 355), ("filter", 1000), ("filters", 450), ("tracker", 320)]
)
def test_a_config_keeps_to_its_budget_of_launches(name, most, tmp_path, request, monkeypatch):
    """The kernels are counted and not run, so their results stay zero."""
    monkeypatch.setattr("torchdnf.engine.gpu.launch.interpret", lambda *_: None)
    monkeypatch.setattr(choice, "choose", lambda *_: choice.WayChoice(choice.WAYS[0], ""))
    monkeypatch.setattr("torchdnf.maps.card.choice._works", lambda *_: True)
    monkeypatch.setattr(torch.Tensor, "new_empty", torch.Tensor.new_zeros)
    monkeypatch.setattr(torch, "empty_like", torch.zeros_like)
    model, data = built(name, tmp_path)
    request.getfixturevalue("card")
    launches, _ = fit(model, data, request.getfixturevalue("fused"), tmp_path)
    print(f"\n{name}: {launches:,} launches per batch")
    assert launches <= most


def test_noise_and_blocks_are_drawn_in_one_launch(card, fused):
    cell = dnf.presets.attention(6, noise=0.1, backend="triton").to(fused)
    found = []
    for steps in (1, 1, 2, 2):
        card.launches = 0
        dnf.Settle(cell, steps)(torch.rand(1, 1, 6, 6).to(fused))
        found.append(card.launches)
    assert found[1] == found[3]


SMALL = {
    "local_inhibition": {"length": 1, "batch_size": 1, "size": 10},
    "velocity": {"length": 1, "batch_size": 1},
    "keypoints": {"batch_size": 1, "length": 2},
    "contours": {"batch_size": 1},
    "binp_digits": {"batch_size": 2},
    **dict.fromkeys(["binp_orientations", "skin"], {}),
}


@pytest.mark.parametrize("name", SMALL)
def test_a_config_trains_with_no_warning(name, tmp_path, request, thorough):
    if name in ("velocity", "keypoints") and not thorough:
        pytest.skip("Triton's interpreter takes half a minute for it")
    model, data = built(name, tmp_path, **SMALL[name])
    if hasattr(model, "steps"):
        model.steps = 2
    with dispatch.explaining() as choices:
        fit(model, data, request.getfixturevalue("fused"), tmp_path)
    has_kernels = name in ("local_inhibition", "velocity", "keypoints", "binp_digits")
    assert any("Triton" in said for _, said in choices) == has_kernels


@pytest.mark.parametrize(
    "precision", ["32-true", "bf16-true", "16-true", "bf16-mixed", "16-mixed", "64-true"]
)
def test_every_precision_trains_with_no_warning(precision, tmp_path, request):
    cell = dnf.FieldCell(ndim=1)
    model, before = Settling(dnf.Settle(cell, 2)), cell.resting.item()
    device = request.getfixturevalue("fused")
    if device.type == "mps" and precision == "64-true":
        pytest.skip("MPS has no float64")
    simulator.card.float64 = precision == "64-true"
    with dispatch.explaining() as choices:
        fit(model, torch.rand(2, 1, 1, 9), device, tmp_path, precision=precision)
    assert any("Triton" in said for _, said in choices) == (precision != "64-true")
    assert before != model.layer.cell.resting.item()


class Settling(L.LightningModule):
    def __init__(self, layer):
        super().__init__()
        self.layer = layer

    def training_step(self, x):
        return self.layer(x).float().square().mean()

    def configure_optimizers(self):
        return torch.optim.SGD(self.parameters(), 1.0)


def attending_map():
    cell = dnf.FieldCell(ndim=1, update="random").requires_grad_(False)
    som = dnf.FieldMap((5,), 2, cell, steps=1)
    som.prototypes.uniform_(generator=seeded(0))
    return som


def test_many_maps_and_a_large_batch_stay_on_the_device(card, device):
    x, som = torch.rand(3, 16, 2), attending_map()
    layer, by_blocks = dnf.Recurrent(dnf.MapCell(som)), attending_map()
    by_blocks.cell.update = "blocks"
    expected = dnf.Recurrent(dnf.MapCell(by_blocks))(x, generator=seeded(1))[1].prototypes
    layer, x = layer.to(device), x.to(device)
    close(layer(x, generator=seeded(1))[1].prototypes.cpu(), expected, 1e-5)
    for run in (lambda: layer(x), lambda: layer.cell.som.learn(x[0])):
        with dispatch.explaining() as choices:
            card.waits = 0
            run()
        assert card.waits == 1 and not any("on the CPU," in said for _, said in choices[1:])


def test_few_maps_go_to_the_cpu_in_one_copy(card, device):
    layer, x = dnf.Recurrent(dnf.MapCell(attending_map())), torch.rand(30, 2, 2)
    expected = layer(x, generator=seeded(1))[0]
    layer, x, card.waits = layer.to(device), x.to(device), 0
    responses = layer(x, generator=seeded(1))[0]
    assert card.waits <= 3
    close(responses.cpu(), expected, 0)


@pytest.mark.skipif("TORCHDNF_DEVICE" in os.environ, reason="scripts/gpu has just run it")
def test_the_report_has_a_table_for_each_model(thorough, capsys):
    names = list(models.CELLS) if thorough else ["Attention"]
    assert report.main(["simulator", "--models", *names]) == 0
    printed = capsys.readouterr().out
    assert all(f"| {name} | Correct |" in printed for name in names)
    assert printed.count("| yes |") == 2 * len(names) and "Peak, MB" in printed
    rows = [line.split(" | ") for line in printed.splitlines() if "| one Triton kernel |" in line]
    assert rows and all(float(row[3]) < 1 for row in rows)  # its launches over the plain steps'
    assert "Triton kernel" in printed and "| Making the data |" in printed
