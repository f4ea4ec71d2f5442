"""The Triton kernels, on a GPU if there is one, and else under the interpreter."""

import copy
import subprocess
import sys

import pytest
import torch
from hypothesis import given
from hypothesis import strategies as st
from torch import nn

import torchdnf as dnf
from experiments.benchmarks import triton_kernels
from tests.reference import close, seeded, tries
from torchdnf.engine.gpu import autograd

pytest.importorskip("triton")
pytestmark = pytest.mark.filterwarnings("error:the Triton kernel")
DEVICE = "cuda" if torch.cuda.is_available() else "cpu"

SHAPES = st.sampled_from([(5, 6), (17, 4), (3, 33), (1, 2), (7,), (34,)])
BOUNDARIES = st.sampled_from([("circular",) * 2, ("zeros",) * 2, ("zeros", "circular")])
KERNELS = [
    lambda ndim: dnf.Gaussian(0.3, 1.0) - dnf.Gaussian(0.1, (2.0, 1.5)[:ndim]),
    lambda ndim: dnf.Gaussian(0.3, 1.0) + dnf.Uniform(-0.1, most_units=4),
    lambda ndim: dnf.Uniform(-0.01),
    lambda ndim: dnf.Learned(0.2 * torch.randn((3, 2)[:ndim], generator=seeded(0))),
]
RATES = [lambda: dnf.Sigmoid(3.0, 0.2), lambda: dnf.Ramp(0.7, -0.1), nn.ReLU, nn.Sigmoid]


def agree(layer, shape, timed=False):
    """Outputs, last state and all gradients, against ``"conv"`` in float64 on the CPU."""
    generator, results = seeded(1), []
    with torch.no_grad():
        for parameter in layer.parameters():  # so that the channels differ
            parameter *= 1 + 0.2 * torch.rand(parameter.shape, generator=generator)
    x = 2 * torch.randn(shape, generator=generator)
    timing = {"mask": 0.3, "reset": 0.7} if timed else {}
    timing = {key: torch.rand(shape[:2], generator=generator) > p for key, p in timing.items()}
    for backend, device, dtype in (
        ("conv", "cpu", torch.float64),
        ("triton", DEVICE, torch.float32),
    ):
        twin, given = copy.deepcopy(layer).to(device, dtype), x.to(device, dtype).requires_grad_()
        twin.cell.backend = backend
        output, state = twin(given, **timing)
        with torch.no_grad():
            close(twin(given, **timing)[0], output.detach(), 1e-6)
        found = [output, twin(given[:1], state)[1].u]
        weights = [torch.randn(each.shape, generator=seeded(2)).to(each) for each in found]
        found += torch.autograd.grad(found, [given, *twin.parameters()], weights)
        results.append([each.detach().cpu().double() for each in found])
    for expected, got in zip(*results, strict=True):
        close(got, expected, 1e-4 * max(1, float(expected.abs().max())))


@tries(12)
@given(
    shape=SHAPES,
    boundary=BOUNDARIES,
    kernel=st.sampled_from(KERNELS),
    rate=st.sampled_from(RATES),
    channels=st.sampled_from([None, 2]),
    extras=st.sampled_from([{}, {"afferent": dnf.Gaussian(0.5, 0.7), "integrator": "exponential"}]),
    run=st.sampled_from([{}, {"record": "last"}, {"checkpoint": True}]),
    timed=st.booleans(),
)
def test_an_amari_field_equals_conv(shape, boundary, kernel, rate, channels, extras, run, timed):
    options = {"ndim": len(shape), "boundary": boundary[: len(shape)], "channels": channels}
    cell = dnf.FieldCell(kernel(len(shape)), rate=rate(), **options, **copy.deepcopy(extras))
    agree(dnf.Recurrent(cell, 2, **run), (3, 2 if timed else 1, 2, *shape), timed)


@tries(5)
@given(
    shape=SHAPES,
    boundary=BOUNDARIES,
    two_way=st.booleans(),
    channels=st.sampled_from([None, 2]),
    layered=st.booleans(),
    timed=st.booleans(),
)
def test_a_filter_equals_conv(shape, boundary, two_way, channels, layered, timed):
    layer = dnf.FieldFilter(len(shape), 1.2, 2, two_way, boundary[: len(shape)], channels)
    agree(layer, (3, 1 if channels else 2, channels or 1, *[2] * layered, *shape), timed)


def test_a_batch_of_a_map_equals_the_compiled_loop():
    som, x = dnf.FieldMap((4, 5), 6, steps=5), torch.rand(3, 6)
    som.prototypes.uniform_()
    twin = copy.deepcopy(som).to(DEVICE)
    twin.cell.backend = "triton"
    som.learn(x)
    twin.learn(x)
    close(twin.prototypes.cpu(), som.prototypes, 1e-5)


def test_second_derivatives_and_changes_in_place_work():
    results = []
    for backend in ("conv", "triton"):
        x = torch.rand(1, 1, 5, 6, generator=seeded(0)).to(DEVICE).requires_grad_()
        y = 1 * x
        y += dnf.Settle(dnf.FieldCell(backend=backend, device=DEVICE), 3)(y)
        (first,) = torch.autograd.grad(y.square().sum(), x, create_graph=True)
        results.append(torch.autograd.grad(first.square().sum(), x))
    close(*results, 1e-3)


@pytest.mark.parametrize("fault", ["does not build", "forward", "backward"])
def test_a_faulty_kernel_gets_one_warning_and_torch_takes_over(fault, monkeypatch):
    from torchdnf.engine.gpu.kernels import launch

    working = getattr(launch, fault, None)

    def faulty(*arguments, **options):
        if working is None:
            raise OSError("no compiler")
        return [1.01 * result for result in working(*arguments, **options)]

    monkeypatch.setattr(autograd, "_verdicts", {})
    monkeypatch.setattr(launch, "forward" if " " in fault else fault, faulty)
    with pytest.warns(RuntimeWarning, match="torch runs them.*(no compiler|differs)") as caught:
        agree(dnf.Recurrent(dnf.FieldCell()), (2, 1, 1, 5, 6))
    assert len([each for each in caught if "Triton" in str(each.message)]) == 1


@pytest.mark.parametrize(
    ("options", "shape", "reason"),
    [
        ({"noise": 0.1}, (5, 6), "it has noise"),
        ({"update": "blocks"}, (5, 6), 'its update is "blocks"'),
        ({"rate": nn.Tanh()}, (5, 6), "or for its rate"),
        ({"dtype": torch.float64}, (5, 6), "for float32"),
        ({}, (5, 65), "up to 64 x 64"),
    ],
)
def test_a_cell_that_does_not_suit_is_told_why(options, shape, reason):
    with pytest.raises(ValueError, match=reason):
        dnf.FieldCell(backend="triton", device=DEVICE, **options)(
            torch.rand(1, 1, *shape).to(DEVICE)
        )


def test_without_triton_everything_else_works():
    code = """
import sys; sys.modules["triton"] = None
import pytest, torch, torchdnf as dnf
from torchdnf.engine.gpu import autograd
assert "not installed" in autograd.obstacle(autograd.Grid((5,), (True,), torch.float32, torch.device("cuda")), False)
dnf.Settle(dnf.FieldCell(backend="conv"))(x := torch.rand(1, 1, 5, 6))
pytest.raises(ValueError, dnf.FieldCell(backend="triton"), x).match("Triton is not installed")
"""  # noqa: E501
    subprocess.run([sys.executable, "-c", code], check=True)


def test_the_largest_kernels_build_within_the_smallest_cards_shared_memory():
    """All sizes and cards take minutes: ``python -m experiments.benchmarks --only builds``."""
    needs = triton_kernels.kilobytes(75, [blocks[-1] for blocks in autograd.BLOCKS.values()])
    assert 0 < max(needs) <= triton_kernels.CARDS[75]
