"""On a device everything gives the CPU's results, and refuses what the CPU refuses."""

import copy
import math
from unittest import mock

import numpy as np
import pytest
import torch
from torch import nn

import torchdnf as dnf
from tests.conformance.subjects import SUBJECTS, Call
from tests.support.reference import close, seeded
from tests.support.videos import BOXES, backbone, frame
from torchdnf.cli import main
from torchdnf.core import fallback
from torchdnf.video import Tracker


@pytest.mark.parametrize("name", [n for n, s in SUBJECTS.items() if "rounding" not in s.exempt])
def test_a_module_agrees_with_the_cpu(name, request):
    call, x = (
        Call(SUBJECTS[name].build(), SUBJECTS[name].kind),
        torch.rand(2, *SUBJECTS[name].shape),
    )
    expected, device = call(x).detach(), request.getfixturevalue("device")
    close(call.to(device)(x.to(device)).detach().cpu(), expected, 1e-3)


@pytest.mark.parametrize(
    "options",
    [{"update": "async"}, {"update": "random"}, {"update": "blocks"}, {"noise": 0.3}],
    ids=str,
)
def test_a_cpu_generator_gives_the_cpus_numbers(options, device):
    layer, x = (
        dnf.Recurrent(dnf.FieldCell(**options), 2, record=torch.sum),
        torch.rand(3, 2, 1, 5, 6),
    )
    mask = torch.rand(3, 2) > 0.3
    with torch.no_grad():
        expected = layer(x, mask=mask, generator=seeded(1))
        sums, state = layer.to(device)(x.to(device), mask=mask, generator=seeded(1))
    assert state.u.device.type == device.type
    close((sums.cpu(), state.u.cpu()), (expected[0], expected[1].u), 1e-4)
    for add in (
        dnf.stimuli.add_noise,
        lambda x, n, **seed: dnf.stimuli.add_distractors(x, n, 1, **seed),
    ):
        close(add(x.to(device), 2, generator=seeded(1)).cpu(), add(x, 2, generator=seeded(1)), 1e-5)


def binp_map():
    cell, gate = dnf.presets.binp(), dnf.maps.PotentialGate()
    return dnf.FieldMap((30,), 2, cell, dnf.maps.GaussianTuning(0.3), gate, False, 20)


SEQUENTIAL = {
    "DSOM": (lambda: dnf.DSOM((4, 5), 2), lambda m, x: m.learn_sequence(x)),
    "FieldMap": (lambda: dnf.FieldMap((4, 5), 2), lambda m, x: m.learn_sequence(x)),
    "BINP, in one batch": (binp_map, lambda m, x: m.learn(x, generator=seeded(0))),
    "PathIntegrator": (lambda: dnf.PathIntegrator(2, 2.0, 0.1), lambda m, x: m(x[:, None])[0]),
    "asynchronous": (
        lambda: dnf.Recurrent(dnf.presets.attention(8, update="async")),
        lambda m, x: m(x[:, :1, None, None, None].expand(-1, 1, 1, 8, 8), generator=seeded(0))[0],
    ),
}


@pytest.mark.parametrize("name", SEQUENTIAL)
def test_sequential_work_is_the_cpus(name, device, monkeypatch):
    monkeypatch.setattr("torchdnf.engine.gpu.card.is_card", lambda _: False)  # as on a Mac
    (build, run), x = SEQUENTIAL[name], torch.rand(50, 2)
    there = copy.deepcopy(here := build()).to(device)
    expected, result = run(here, x), run(there, x.to(device))
    close(result if result is None else result.cpu(), expected, 0)
    close(
        {key: value.cpu() for key, value in there.state_dict().items()}, dict(here.state_dict()), 0
    )


@pytest.mark.parametrize("name", SEQUENTIAL)
def test_sequential_work_takes_one_copy_each_way(name, card, device):
    (build, run), x = SEQUENTIAL[name], torch.rand(300, 2).to(device)
    module = build().to(device)
    card.launches = card.waits = 0
    run(module, x)
    print(f"\n{name}: {card.launches} launches and {card.waits} waits")
    assert card.launches < 20 and card.waits == 2


def test_a_path_on_the_host_keeps_its_gradient(device):
    integrator, velocity = dnf.PathIntegrator(1, 2.0, 0.1), torch.rand(9, 1, 1)
    gradients = []
    for where in ("cpu", device):
        given = velocity.to(where).requires_grad_()
        gradients += torch.autograd.grad(integrator.to(where)(given)[0].sum(), given)
    close(gradients[1].cpu(), gradients[0], 0)


def wild():
    return dnf.FieldCell(dnf.Uniform(1e9), rate=nn.ReLU(), resting=1.0)


def with_nan(*shape):
    return torch.rand(shape).index_fill(0, torch.tensor(1), math.nan)


def trained(layer, *shape):
    layer(torch.rand(shape))
    return layer


learn, call = (lambda m, x: m.learn(x)), (lambda m, x: m(x))
REFUSED = {
    "NaN, learned": (lambda: dnf.DSOM((3, 4), 3), learn, with_nan(5, 3)),
    "NaN, in turn": (lambda: dnf.DSOM((3, 4), 3), lambda m, x: m.learn_sequence(x), with_nan(5, 3)),
    "NaN, at the start": (
        lambda: dnf.DSOM((3, 4), 3),
        lambda m, x: m.initialize(x),
        with_nan(5, 3),
    ),
    "NaN, called": (lambda: dnf.FieldMap((3, 4), 3), call, with_nan(5, 3)),
    "a blank row": (lambda: dnf.DSOM((3, 4), 3, missing=True), learn, with_nan(5, 3)),
    "not measured": (lambda: dnf.DSOM((3, 4), 3, standardize=True), learn, torch.rand(5, 3)),
    "a map's field diverges": (lambda: dnf.FieldMap((3, 4), 3, wild()), learn, torch.rand(5, 3)),
    "a field diverges": (lambda: dnf.Settle(wild()), call, torch.rand(2, 1, 5, 6)),
    "NaN logits": (lambda: dnf.FieldFilter(1), call, with_nan(3, 2, 1, 7)),
    "NaN logits, in a step": (lambda: dnf.NormalizedFieldCell(1), call, with_nan(2, 1, 7)),
    "a negative dt": (
        lambda: dnf.Recurrent(dnf.FieldCell(ndim=1)),
        lambda m, x: m(x, dt=-x[..., 0, 0]),
        torch.rand(3, 2, 1, 7),
    ),
    "NaN speeds": (lambda: dnf.PathIntegrator(1, 1.0, 0.1), call, with_nan(3, 1, 1)),
    "NaN speeds, of many": (lambda: dnf.PathIntegrator(1, 1.0, 0.1), call, with_nan(3, 99, 1)),
    "NaN codes": (
        lambda: trained(dnf.MapQuantizer(dnf.DSOM((4,), 3)), 9, 3),
        call,
        with_nan(999, 3),
    ),
}


@pytest.mark.parametrize("name", REFUSED)
def test_what_the_cpu_refuses_is_refused_and_changes_nothing(name, device):
    (build, run, x), errors = REFUSED[name], []
    for where in ("cpu", device):
        module = build().to(where)
        before = [value.clone().cpu() for value in module.state_dict().values()]
        with pytest.raises((ValueError, RuntimeError)) as error:
            run(module, x.to(where))
        errors.append(repr(error.value))
        close([value.cpu() for value in module.state_dict().values()], before, 0)
    assert errors[0] == errors[1]


@pytest.mark.parametrize("layer", [dnf.Recurrent(dnf.FieldCell(), 3), dnf.FieldFilter()], ids=type)
def test_a_rollout_waits_once(layer, card, device):
    layer, x = layer.to(device), torch.rand(9, 2, 1, 5, 6).to(device).requires_grad_()
    card.waits = 0
    layer(x, mask=x[..., 0, 0, 0] > 0.3)[0].sum().backward()
    assert card.waits == 1


@pytest.mark.parametrize("options", [{}, {"missing": True}], ids=str)
def test_winners_and_learning_are_right_under_tf32(options, card, device):
    """Tight clusters, far apart. float32 itself gets about one winner in a hundred wrong here."""
    x = (100 * torch.randn(4, 16))[torch.arange(3000) % 4] + torch.randn(3000, 16)
    som = dnf.KohonenMap((10, 10), 16, sigma=(0.05, 0.05), **options)
    som.initialize(x, "sample")
    exact, card.tf32 = copy.deepcopy(som).double(), True
    wrong = (som.to(device).winner(x).cpu() != exact.winner(x)).any(1)
    assert wrong.float().mean() < 0.02
    som.learn(x[~wrong])
    exact.learn(x[~wrong])
    assert (som.prototypes.cpu() - exact.prototypes).abs().median() < 1e-3


@pytest.mark.parametrize("name", dnf.presets.__all__)
def test_a_preset_needs_no_float64_on_the_default_device(name, device):
    with mock.patch("torch.get_default_device", lambda: device):
        preset = getattr(dnf.presets, name)(*[(3, 4), 5] * (name == "binp_map"))
    assert {value.device.type for value in preset.state_dict().values()} == {device.type}


def test_float64_works_where_it_is_asked_for(card, device):
    card.float64, layer = True, dnf.Settle(dnf.FieldCell(dtype=torch.float64))
    expected = layer(x := torch.rand(2, 1, 5, 6, dtype=torch.float64)).detach()
    close(layer.to(device)(x.to(device)).detach().cpu(), expected, 1e-12)


def test_organize_finds_the_same_units(device, tmp_path, no_report):
    np.save(tmp_path / "rows.npy", np.random.default_rng(0).random((60, 5)))
    units = []
    for out, where in (("here", "cpu"), ("there", str(device))):
        main(
            [
                "organize",
                str(tmp_path / "rows.npy"),
                f"--out={tmp_path / out}",
                f"--device={where}",
                "--updates=30",
            ]
        )
        units.append(np.loadtxt(tmp_path / out / "assignments.csv", delimiter=",", skiprows=1))
    np.testing.assert_allclose(*units, atol=1e-4)


def test_the_video_tracker_finds_the_same_boxes(request):
    net, frames, found = backbone(), [frame(box) for box in BOXES[:3]], []
    for there in (False, True):
        tracker = Tracker(net, device=request.getfixturevalue("device") if there else "cpu")
        tracker.init(frames[0], BOXES[0])
        found.append([tracker.update(each).box for each in frames[1:]])
    np.testing.assert_allclose(*found, atol=0.5)


def test_an_operation_that_the_device_lacks_runs_on_the_cpu(card, device):
    card.lacks, sample = (torch.ops.aten.grid_sampler_2d,), fallback.grid_sample.__wrapped__
    images, grid, results = torch.rand(2, 1, 5, 6), 3 * torch.rand(2, 3, 4, 2) - 1.5, []
    for function, where in ((sample, "cpu"), (fallback.on_any_device(sample), device)):
        given = images.to(where).requires_grad_()
        sampled = function(given, grid.to(where))
        results.append([sampled.detach().cpu(), torch.autograd.grad(sampled.sum(), given)[0].cpu()])
    close(*results, 0)


def test_an_operation_whose_gradient_is_lacking_is_found_out():
    given = torch.ones(2, requires_grad=True), torch.ones(2)
    assert fallback._runs(torch.igamma, given, {}, with_gradient=False)
    assert not fallback._runs(torch.igamma, given, {}, with_gradient=True)
