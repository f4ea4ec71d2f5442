"""The filter against a dense hidden Markov model, written from its definition."""

import math

import pytest
import torch
from hypothesis import given
from hypothesis import strategies as st

import torchdnf as dnf
from tests.support.filters import BOTH_WAYS, dense, sampled, trained, with_gradients
from tests.support.reference import F64, close, seeded, tries
from tests.support.spies import launches

BACKENDS = pytest.mark.parametrize("backend", ["auto", "separable", "conv"])
LINE = torch.zeros(3, 2, 1, 7)


def markov(cell, xs, two_way):
    return dense(cell, xs, two_way)[0]


@tries(60)
@given(
    axes=st.lists(st.tuples(st.integers(1, 37), st.booleans()), min_size=1, max_size=1)
    | st.lists(st.tuples(st.integers(1, 9), st.booleans()), min_size=2, max_size=2)
    | st.lists(st.tuples(st.integers(1, 4), st.booleans()), min_size=3, max_size=3),
    sublayers=st.sampled_from([None, 1, 2, 8]),
    sigma=st.sampled_from([0.3, 1.0, 4.0, "per axis"]),
    channels=st.sampled_from([None, 2]),
    two_way=st.booleans(),
    layered=st.booleans(),
    scale=st.sampled_from([1.0, 30.0]),
    backend=st.sampled_from(["auto", "auto", "separable", "conv"]),
)
def test_outputs_and_gradients_equal_those_of_a_hidden_markov_model(
    axes, sublayers, sigma, channels, two_way, layered, scale, backend
):
    shape, ndim = [size for size, _ in axes], len(axes)
    sigma = (0.6, 1.5, 1.0)[:ndim] if sigma == "per axis" else sigma
    boundary = ["circular" if ring else "zeros" for _, ring in axes]
    options = {"channels": channels, "backend": backend, **F64}
    layer = trained(dnf.FieldFilter(ndim, sigma, sublayers, two_way, boundary, **options))
    layer = layer if sigma == 4.0 else sampled(layer)
    size = (4, 2, 2, *[layer.cell.sublayers] * layered, *shape)
    xs = (scale * torch.randn(size, generator=seeded(0), **F64)).requires_grad_()
    leaves = [xs, *layer.parameters()]
    with launches() as loops:
        ours = with_gradients(layer(xs)[0], leaves)
    assert loops.count("roll_back") == (1 + two_way) * (backend == "auto")
    theirs = with_gradients(markov(layer.cell, xs, two_way), leaves)
    torch.testing.assert_close(ours, theirs, atol=1e-8, rtol=0)
    with torch.no_grad():
        close(layer(xs)[0], theirs[0], 1e-8)


@BOTH_WAYS
@BACKENDS
@pytest.mark.parametrize("boundary", ["circular", "zeros"])
def test_float32_keeps_the_tails_of_a_sharp_belief(two_way, backend, boundary):
    layer = sampled(dnf.FieldFilter(2, 1.0, 3, two_way, boundary, backend=backend, **F64))
    xs = 20 * torch.randn(6, 1, 1, 19, 22, generator=seeded(0), **F64)
    expected = markov(layer.cell, xs, two_way)
    close(layer.float()(xs.float())[0].double(), expected, 2e-4)


def test_its_first_parameters():
    cell = dnf.FieldFilter(2, 2.0, 7).cell
    assert sum(parameter.numel() for parameter in cell.parameters()) == 71
    close(cell.sigma.flatten(), torch.tensor([2.0] + [1.48] * 6), 1e-6)
    close(cell.shift[0].norm(dim=1), torch.tensor([0.0] + [1.6] * 6), 1e-6)
    close(cell.coupling[0], (3 * torch.eye(7)).softmax(0), 1e-6)
    close(cell.jump, torch.tensor([1e-4]), 1e-9)
    line = dnf.NormalizedFieldCell(1, sublayers=5).shift.flatten()
    close(line, torch.tensor([0, 0.8, -0.8, 1.6, -1.6]), 1e-6)
    for ndim, sublayers in ((2, None), (2, 7), (3, None), (3, 27)):
        shift = dnf.NormalizedFieldCell(ndim, sublayers=sublayers).shift[0]
        assert len(shift) == (sublayers or 1 + 2 * ndim) and shift.mean(0).norm() < 0.02


@BOTH_WAYS
@BACKENDS
@pytest.mark.parametrize("boundary", ["circular", "zeros"])
def test_extreme_logits_stay_finite(two_way, backend, boundary):
    layer = sampled(dnf.FieldFilter(2, bidirectional=two_way, boundary=boundary, backend=backend))
    xs = 1e4 * torch.randn(5, 2, 1, 6, 7, generator=seeded(0)).sign()
    exact = markov(layer.double().cell, xs.double(), two_way)
    torch.testing.assert_close(layer.float()(xs)[0].double(), exact, rtol=1e-6, atol=1e-2)
    xs[1:4, :, :, :3] = -math.inf
    xs[2, 0, 0].fill_(-math.inf)[5, 6] = -1e4
    log_p, *gradients = with_gradients(layer(xs.requires_grad_())[0], [xs, *layer.parameters()])
    assert all(value.isfinite().all() for value in (log_p, *gradients))
    assert not log_p.exp()[xs.isinf()].any() and log_p[2, 0, 0, 5, 6] > -1e-5
    close(log_p.exp().sum((3, 4)), torch.ones(5, 2, 1), 1e-5)


@BACKENDS
@pytest.mark.parametrize("dtype", [torch.float32, torch.float64])
def test_extreme_parameters_lose_no_mass(backend, dtype):
    layer = dnf.FieldFilter(3, 0.0, 2, True, "zeros", backend=backend, dtype=dtype)
    with torch.no_grad():
        layer.cell.shift[0, 1], layer.cell.jump_logit[0] = torch.tensor([2.5, -40, 3]), -200
    xs = torch.randn(4, 1, 1, 3, 4, 5, generator=seeded(0), dtype=dtype).requires_grad_()
    log_p, *gradients = with_gradients(layer(xs)[0], [xs, *layer.parameters()])
    assert all(value.isfinite().all() for value in (log_p, *gradients))
    close(log_p.exp().sum((3, 4, 5)), torch.ones(4, 1, 1, dtype=dtype), 1e-5)


@BACKENDS
@pytest.mark.parametrize("gradient", [False, True])
@pytest.mark.parametrize(
    ("value", "where", "message"),
    [(math.nan, 3, "NaN"), (math.inf, 3, r"\+inf"), (-math.inf, slice(None), "no possible unit")],
)
def test_a_bad_frame_is_named(backend, gradient, value, where, message):
    layer, xs = dnf.FieldFilter(1, backend=backend), torch.zeros(4, 2, 1, 9)
    xs[2, 1, 0, where] = value
    with torch.set_grad_enabled(gradient):
        for reset in (None, torch.ones(4, 2, dtype=torch.bool)):
            with pytest.raises(ValueError, match=f"frame 2 of item 1.*{message}"):
                layer(xs, reset=reset)
        state = layer.cell(xs[0])[1]
        for _ in range(2):  # the second call repeats the first one's plan
            with pytest.raises(ValueError, match=f"item 1.*{message}"):
                layer.cell(xs[2], state)
        assert layer(xs, mask=xs.isfinite().all(3)[..., 0])[0].isfinite().all()


def test_a_stream_of_steps_chunks_and_missing_frames():
    layer = trained(dnf.FieldFilter(2, boundary="zeros", **F64))
    xs = torch.randn(6, 2, 1, 5, 8, generator=seeded(0), **F64)
    xs[3] = 0
    whole, state = layer(xs)[0], None
    for time, x in enumerate(xs):
        log_p, state = layer.cell(None if time == 3 else x, state)
        close(log_p, whole[time])
    close(dnf.Recurrent(layer.cell, checkpoint=True)(xs)[0], whole)
    layer.bidirectional = True
    close(layer(xs)[1].u, state.u)
    close(layer(xs[2:], layer(xs[:2])[1])[0], layer(xs)[0][2:])


@BACKENDS
def test_it_starts_from_a_known_place(backend):
    layer, start = dnf.FieldFilter(1, sublayers=1, backend=backend), torch.eye(21)[10].log()
    log_p, _ = layer(torch.zeros(4, 1, 1, 21), dnf.FieldState(start.view(1, 1, 1, 21)))
    variance = (log_p.exp()[:, 0, 0] * (torch.arange(21) - 10) ** 2).sum(1)
    close(variance, torch.arange(1.0, 5), 0.02)


def test_a_long_stream_does_not_drift():
    layer, state = dnf.FieldFilter(1, boundary="zeros").requires_grad_(False), None
    for chunk in range(20):
        xs = torch.randn(5000, 1, 1, 30, generator=seeded(chunk)) * (chunk % 3)
        log_p, state = layer(xs, state)
        assert (log_p.double().exp().sum(3) - 1).abs().max() < 3e-6


def test_a_large_field_sums_to_one():
    log_p, _ = dnf.FieldFilter()(torch.zeros(2, 1, 1, 512, 512))
    assert (log_p.double().exp().sum((3, 4)) - 1).abs().max() < 1e-5


@BOTH_WAYS
def test_second_derivatives(two_way):
    def curvature(run):
        leaves = [xs, *layer.parameters()]
        first = torch.autograd.grad(run().exp().square().sum(), leaves, create_graph=True)
        return torch.autograd.grad(sum(each.square().sum() for each in first), leaves)

    layer = sampled(trained(dnf.FieldFilter(2, 1.0, 3, two_way, ("zeros", "circular"), 2, **F64)))
    xs = torch.randn(3, 2, 2, 3, 4, generator=seeded(0), **F64).requires_grad_()
    timed = {"velocity": torch.randn(3, 2, 2, 2, 1, 1, **F64), "dt": 0.5 + torch.rand(3, 2, **F64)}
    for options in ({}, timed):
        ours = curvature(lambda options=options: layer(xs, **options)[0])
        close(ours, curvature(lambda o=options: dense(layer.cell, xs, two_way, **o)[0]), 1e-8)


def test_gradients_stay_right_as_it_learns():
    layer = sampled(dnf.FieldFilter(1, 0.5, 3, True, "zeros", **F64))
    xs = 5 * torch.randn(4, 1, 1, 40, generator=seeded(0), **F64)
    for _ in range(6):
        leaves = list(trained(layer).parameters())
        expected = with_gradients(markov(layer.cell, xs, True), leaves)
        close(with_gradients(layer(xs)[0], leaves), expected, 1e-8)


@pytest.mark.parametrize(
    ("call", "message"),
    [
        (lambda: dnf.FieldFilter(4), "ndim must be 1, 2 or 3"),
        (lambda: dnf.FieldFilter(sigma=-1.0), "sigma must be"),
        (lambda: dnf.FieldFilter(sigma=(1.0, 2.0, 3.0)), "3 axes"),
        (lambda: dnf.FieldFilter(sigma=torch.ones(3), channels=2), "channels"),
        (lambda: dnf.FieldFilter(sublayers=0), "sublayers"),
        (lambda: dnf.FieldFilter(backend="fft"), "backend"),
        (lambda: dnf.FieldFilter()(torch.zeros(3, 2, 5, 6)), r"logits\[:, :, None\]"),
        (lambda: dnf.FieldFilter()(torch.zeros(3, 2, 1, 4, 5, 6)), "5 sublayers"),
        (lambda: dnf.FieldFilter(channels=2)(torch.zeros(3, 2, 1, 5, 6)), "2 channels"),
        (lambda: dnf.FieldFilter()(torch.zeros(0, 2, 1, 5, 6)), "length"),
        (lambda: dnf.NormalizedFieldCell()(), "an input or a state"),
        (lambda: dnf.FieldFilter(1)(LINE, velocity=torch.zeros(3, 2, 2)), r"\(2, 1\), \(2, 1, 1\)"),
        (lambda: dnf.FieldFilter(1)(LINE, velocity=torch.zeros(2, 2, 1)), "one length in time"),
        (lambda: dnf.FieldFilter(1)(LINE, velocity=LINE[..., 0] / 0), "velocity contains NaN"),
        (lambda: dnf.FieldFilter(1)(LINE, dt=-torch.ones(3, 2)), "each dt must be"),
        (lambda: dnf.FieldFilter(1).best_path(LINE / 0), "frame 0 of item 0, contains NaN"),
        (lambda: dnf.FieldFilter(1).log_likelihood(LINE.log()), "no possible unit"),
        (lambda: [*dnf.FieldFilter(1).stream([LINE], lag=-1)], "lag"),
        (
            lambda: [*dnf.FieldFilter(1).stream([LINE, {"logits": LINE, "dt": LINE[..., 0, 0]}])],
            "alike",
        ),
    ],
)
def test_bad_arguments(call, message):
    with pytest.raises(ValueError, match=message):
        call()
