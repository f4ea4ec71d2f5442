"""The Triton kernels, on a GPU if there is one, and else under the interpreter."""

import copy
import itertools
import subprocess
import sys
from unittest import mock

import pytest
import torch
from hypothesis import assume, given
from hypothesis import strategies as st
from torch import nn

import torchdnf as dnf
from experiments.gpu import builds, models
from tests.support.equations import FUNCTIONS, Applied, random_cell
from tests.support.reference import close, seeded, tries

pytest.importorskip("triton")
from torchdnf.engine.gpu import choice, lateral, launch

pytestmark = [pytest.mark.slow, pytest.mark.filterwarnings("error:the Triton kernel")]
DEVICE = "cuda" if torch.cuda.is_available() else "cpu"
ONE_LAUNCH, EACH_STEP = choice.WAYS
WITH_TAPS = ("LocalInhibitionCell", "Local inhibition", "Velocity torus", "Filter")


@pytest.fixture(params=choice.WAYS, ids=lambda way: way.__name__)
def way(request, monkeypatch):
    take(request.param, monkeypatch)
    return request.param


def take(way, monkeypatch):
    """With no check of its own, after which torch could stand in for a wrong kernel."""
    monkeypatch.setattr(choice, "choose", lambda *_: choice.WayChoice(way, ""))


def needs_gather(is_needed=True):
    if is_needed and not lateral.CAN_LEARN_TERMS:
        pytest.skip("one launch needs Triton 3.3 to train a kernel that is not a bell")


def agree(layer, shape, seeded_run=False, **inputs):
    """Outputs, last state and all gradients, against ``"conv"`` on the CPU."""
    generator, results = seeded(1), []
    with torch.no_grad():
        for parameter in layer.parameters():  # so that the channels differ
            parameter *= 1 + 0.2 * torch.rand(parameter.shape, generator=generator)
    inputs = {"x": 2 * torch.randn(shape, generator=generator)} | inputs
    exact = torch.float32 if seeded_run else torch.float64  # which would draw other noise
    for backend, device, dtype in (("conv", "cpu", exact), ("triton", DEVICE, torch.float32)):
        twin = copy.deepcopy(layer).to(device, dtype)
        twin.cell.backend = backend
        real = {k: t.to(device, dtype) for k, t in inputs.items() if t.is_floating_point()}
        real = {key: t.detach().requires_grad_() for key, t in real.items()}
        x, *others = real.values()

        def call(twin=twin, real=real):
            options = inputs | real | ({"generator": seeded(3)} if seeded_run else {})
            output, state = twin(options.pop("x"), **options)
            return [output, *state]

        found = call()
        with torch.no_grad():
            close(call(), [each.detach() for each in found], 1e-5)
        weights = [torch.randn(each.shape, generator=seeded(2)).to(each) for each in found]
        trained = [x, *others, *[p for p in twin.parameters() if p.requires_grad]]
        found += torch.autograd.grad(found, trained, weights, materialize_grads=True)
        results.append([each.detach() for each in found])
    assert models.largest_gap(results[1], results[0]) < 1e-4


def timing(frames, batch):
    draws = torch.rand(2, frames, batch, generator=seeded(4))
    return {"mask": draws[0] > 0.3, "reset": draws[1] > 0.6}


@pytest.mark.parametrize("name", models.CELLS)
def test_a_model_equals_conv_at_a_small_and_at_a_large_size(name, way):
    needs_gather(name in WITH_TAPS and way is ONE_LAUNCH)
    side = 9 if way is ONE_LAUNCH else 66
    training = not (name == "Filter" and way is EACH_STEP)
    layer, reference = models.layer_of(name, side, "triton"), models.layer_of(name, side, "conv")
    if side > 9:  # with taps as wide as the field, which would take conv2d minutes
        reference.cell.backend = "separable"
    inputs = models.inputs_of(layer, side, frames=2, batch=1)
    ours = models.run(layer.to(DEVICE), {k: t.to(DEVICE) for k, t in inputs.items()}, training)
    right = models.run(reference.double(), {k: t.double() for k, t in inputs.items()}, training)
    assert models.largest_gap(ours, right) < 1e-4


def test_an_afferent_kernel_that_is_only_uniform_equals_conv(way):
    cell = dnf.FieldCell(dnf.Gaussian(0.3, 1.0), ndim=1, afferent=dnf.Uniform(0.2))
    agree(dnf.Recurrent(cell), (2, 1, 1, 9))


def test_random_equations_equal_conv(way, thorough):
    """With noise, clamps, rk4, afferent and learned kernels, and parameters for each unit."""
    for seed in range(40) if thorough else (0, 1, 2, 6):
        cell, shape, options = random_cell(seed)
        if len(shape) < 3 or way is EACH_STEP:
            layer = dnf.Recurrent(cell.float(), **options | {"steps": min(2, options["steps"])})
            agree(layer, (2, 1, 2, *shape), seeded_run=cell.noise is not None)


@pytest.mark.parametrize("integrator", ["euler", "rk4"])
def test_blocks_with_noise_a_clamp_masks_and_resets_equal_conv(way, integrator):
    options = {"noise": 0.2, "clamp": (-0.6, 0.5), "update": "blocks", "integrator": integrator}
    cell = dnf.AdaptiveFieldCell(dnf.Gaussian(0.3, 1.0), ndim=1, **options)
    marks = {"mask": torch.tensor([[True], [False]]), "reset": torch.tensor([[True], [False]])}
    marks = marks if integrator == "rk4" else {"reset": ~marks["reset"]}
    agree(dnf.Recurrent(cell), (2, 1, 1, 7), seeded_run=True, **marks)


def test_times_masks_and_resets_equal_conv(way):
    dt = torch.tensor([[0.1, 0.0], [0.4, 0.2], [0.3, 0.1]])
    cell = dnf.FieldCell(boundary=("zeros", "circular"), integrator="exponential")
    agree(dnf.Recurrent(cell, 2), (3, 2, 1, 5, 6), dt=dt, **timing(3, 2))


def test_frames_may_take_unequal_numbers_of_substeps(way):
    cell, dt = dnf.presets.velocity_ring(12, integrator="euler"), torch.tensor([[0.004], [0.15]])
    assert cell._parts(dt).flatten().diff() > 0
    agree(dnf.Recurrent(cell), (2, 1, 1, 12), dt=dt, velocity=torch.tensor([[[0.5]], [[-1.0]]]))


@tries(8)
@given(
    shape=st.sampled_from([(5, 6), (16, 16), (17, 4), (3, 33), (64, 2)]),
    boundary=st.sampled_from([("circular",) * 2, ("zeros",) * 2, ("zeros", "circular")]),
    channels=st.sampled_from([None, 2]),
    seed=st.integers(0, 99),
)
def test_a_sheet_in_registers_takes_any_mix_of_bells_and_taps(shape, boundary, channels, seed):
    needs_gather()
    taps = 0.1 * torch.randn(3, 4, generator=seeded(seed))
    parts = [
        dnf.Gaussian(0.8, (1.0, 2.0), normalize=True, radius=(2, 30)),
        dnf.VonMises(-0.05, 2.0),
        dnf.Learned(taps),
        dnf.Gaussian(0.2, 0.0) + dnf.Uniform(-0.01),
    ]
    order = torch.randperm(4, generator=seeded(seed)).tolist()
    kernel, afferent = (parts[order[0]] + parts[order[1]], parts[order[2]])
    kind = dnf.LocalInhibitionCell if seed % 2 and 3 not in order[:2] else dnf.FieldCell
    cell = kind(kernel, afferent=afferent, boundary=boundary, channels=channels, dt=0.3)
    cell.afferent.requires_grad_(seed % 3 > 0)
    with mock.patch.object(choice, "choose", lambda *_: choice.WayChoice(ONE_LAUNCH, "")):
        agree(dnf.Recurrent(cell, 2), (2, 1, 2, *shape))


def test_the_papers_local_inhibition_runs_in_one_launch():
    needs_gather()
    layer = dnf.Recurrent(dnf.presets.local_inhibition(update="blocks").requires_grad_())
    agree(layer, (1, 1, 1, 18, 9), seeded_run=True)
    layer.cell.backend = "triton"
    assert ONE_LAUNCH.name in dnf.explain(layer.to(DEVICE), torch.rand(1, 1, 1, 18, 9).to(DEVICE))


@pytest.mark.parametrize("kind", [dnf.FieldCell, dnf.LocalInhibitionCell])
def test_a_prepared_call_follows_the_parameters(kind, way):
    """A cell in a loop of the user's, who changes its state in place and takes optimizer steps."""
    needs_gather(kind is dnf.LocalInhibitionCell and way is ONE_LAUNCH)
    results = []
    for backend in ("conv", "triton"):
        cell = kind(backend=backend, device=DEVICE)
        optimizer = torch.optim.SGD(cell.parameters(), 0.1)
        for frames in torch.rand(3, 2, 1, 1, 5, 6, generator=seeded(0)).to(DEVICE):
            _, before = cell(frames[0])
            rate, _ = cell(frames[1], before)
            if backend == "triton":  # torch's own steps would not allow it
                before.u.zero_()
            optimizer.zero_grad()
            rate.square().mean().backward()
            optimizer.step()
        results.append([parameter.detach() for parameter in cell.parameters()])
    assert models.largest_gap(*results) < 1e-5


def test_a_field_may_be_many_tiles(way, monkeypatch):
    monkeypatch.setattr(launch, "TILE", 64)
    kernel = dnf.Gaussian(0.3, (1.0, 2.0)) + dnf.Uniform(-0.1, most_units=4)
    agree(dnf.Recurrent(dnf.FieldCell(kernel)), (2, 1, 1, 5, 34))
    agree(dnf.Recurrent(dnf.FieldCell(ndim=1, boundary="zeros")), (2, 1, 1, 70))


@tries(4)
@given(
    shape=st.sampled_from([(5, 6), (17, 4), (1, 2), (7,), (34,)]),
    boundary=st.sampled_from([("circular",) * 2, ("zeros",) * 2, ("zeros", "circular")]),
    two_way=st.booleans(),
    channels=st.sampled_from([None, 2]),
    layered=st.booleans(),
    timed=st.booleans(),
)
def test_a_filter_equals_conv(shape, boundary, two_way, channels, layered, timed):
    assume(len(shape) == 1 or lateral.CAN_LEARN_TERMS)
    layer = dnf.FieldFilter(len(shape), 1.2, 2, two_way, boundary[: len(shape)], channels)
    full = (3, 1 if channels else 2, channels or 1, *[2] * layered, *shape)
    agree(layer, full, **(timing(*full[:2]) if timed else {}))


@pytest.mark.parametrize("name", FUNCTIONS)
def test_a_function_and_its_gradient_are_torchs(name, monkeypatch):
    take(EACH_STEP, monkeypatch)
    kinks = torch.tensor([0.0, 0.5, 1.0, 3.0, 6.0, 1e-6, 25.0, 100.0])
    x = torch.cat([kinks, -kinks, 2 * torch.randn(24, generator=seeded(0))]).view(1, 1, 5, 8)
    x, weights = x.to(DEVICE).requires_grad_(), torch.rand(x.shape).to(DEVICE)
    ours = Applied(FUNCTIONS[name], backend="triton", device=DEVICE)(x)[0]
    theirs = FUNCTIONS[name](x) + 0 * x
    slopes = [torch.autograd.grad(each, x, weights)[0] for each in (ours, theirs)]
    torch.testing.assert_close((ours, slopes[0]), (theirs, slopes[1]), rtol=2e-5, atol=2e-6)


def test_a_batch_of_a_map_equals_the_compiled_loop():
    som, x = dnf.FieldMap((4, 5), 6, steps=5), torch.rand(3, 6)
    som.prototypes.uniform_()
    twin = copy.deepcopy(som).to(DEVICE)
    twin.cell.backend = "triton"
    som.learn(x)
    twin.learn(x)
    close(twin.prototypes.cpu(), som.prototypes, 1e-5)


@pytest.mark.parametrize("afferent", [None, dnf.Gaussian(0.5, 1.0)], ids=["plain", "afferent"])
def test_second_derivatives_and_changes_in_place_work(way, afferent):
    results = []
    for backend in ("conv", "triton"):
        x = torch.rand(1, 1, 5, 6, generator=seeded(0)).to(DEVICE).requires_grad_()
        cell, y = dnf.FieldCell(noise=0.1, afferent=afferent, backend=backend, device=DEVICE), 1 * x
        y += dnf.Settle(cell, 3)(y, generator=seeded(1))
        (first,) = torch.autograd.grad(y.square().sum(), x, create_graph=True)
        results.append(torch.autograd.grad(first.square().sum(), [x, *cell.parameters()]))
    assert models.largest_gap(*results) < 1e-3


@pytest.mark.skipif(DEVICE != "cpu", reason="it reads the CPU's profile")
@pytest.mark.parametrize("name", ["FieldCell", "BINP"])
def test_training_keeps_few_states_for_each_step(name, way, monkeypatch):
    # A kernel allocates nothing, but the interpreter's garbage would keep tensors alive.
    monkeypatch.setattr(launch, "interpret", lambda *_: None)
    assert 1 <= models.states_a_step(models.layer_of(name, 16, "triton"), 16, (8, 16)) <= 4


@pytest.mark.parametrize(
    ("options", "reason"),
    [
        ({"update": "async"}, 'its update is "async"'),
        ({"rate": nn.Softmax(2)}, "its equation"),
        ({"kernel": dnf.CrossChannel(2, 3)}, "connects channels"),
        ({"dtype": torch.float64}, "for float32"),
    ],
)
def test_a_cell_that_does_not_suit_is_told_why(options, reason):
    with pytest.raises(ValueError, match=f'backend="triton" cannot run .*{reason}'):
        dnf.FieldCell(backend="triton", **options).to(DEVICE)(torch.rand(1, 2, 5, 6).to(DEVICE))


def test_without_triton_everything_else_works():
    code = """
import sys; sys.modules["triton"] = None
import pytest, torch, torchdnf as dnf
dnf.Settle(dnf.FieldCell(backend="conv"))(x := torch.rand(1, 1, 5, 6))
pytest.raises(ValueError, dnf.FieldCell(backend="triton"), x).match("Triton is not installed")
"""
    subprocess.run([sys.executable, "-c", code], check=True)


def test_the_kernels_build_and_fit_the_registers_and_the_shared_memory(thorough):
    cases = [(75, "DSOM", 128), (80, "FieldCell", 64), (89, "BINP map", 16), (90, "FieldCell", 32)]
    cases += [(75, "Adaptive", 128), (90, "LocalInhibitionCell", 16)]
    if thorough:
        names = [*models.CELLS, *models.MAPS]
        cases += zip(itertools.cycle(builds.CARDS), names, itertools.cycle([32, 16, 16]))
    if not lateral.CAN_LEARN_TERMS:
        cases = [case for case in cases if case[1] not in WITH_TAPS]
    for (card, _, _), kernels in zip(cases, builds.needs(cases), strict=True):
        assert kernels and not any(launch.is_starved(k["registers"], k["spills"]) for k in kernels)
        assert 0 < max(k["shared"] for k in kernels) <= 1024 * builds.CARDS[card]


def test_only_a_kernel_with_few_registers_and_many_spills_is_starved():
    """These four were timed on an H200, where the last two were several times slower."""
    measured = [(255, 4248), (64, 0), (64, 2040), (32, 3616)]
    assert [launch.is_starved(*each) for each in measured] == [False, False, True, True]
