"""The filter's kernels, velocity, times, likelihood, best path and streams."""

import math
from unittest import mock

import pytest
import torch
from hypothesis import given
from hypothesis import strategies as st

import torchdnf as dnf
from tests.support.filters import BOTH_WAYS, dense, sampled, trained, with_gradients
from tests.support.reference import F64, close, seeded, tries
from tests.support.spies import launches
from torchdnf.engine import compiler
from torchdnf.engine.cpu.field import launch


def after_steps(sigma, shift=0.0, steps=1, size=41, convert=lambda layer: layer, **options):
    """The belief that one cell in the middle becomes, and each cell's offset from there."""
    layer = convert(dnf.FieldFilter(1, sigma, 1, boundary="zeros", **F64))
    with torch.no_grad():
        layer.cell.shift.fill_(shift), layer.cell.jump_logit.fill_(-40)
        start = dnf.FieldState(torch.eye(1, size, **F64).roll(size // 2).log().view(1, 1, 1, -1))
        log_p, _ = layer(torch.zeros(steps, 1, 1, size, **F64), start, **options)
    return log_p[-1].flatten().exp(), torch.arange(size) - size // 2


@pytest.mark.parametrize("sigma", [0.0, 0.1, 0.3, 0.5, 0.62, 0.66, 0.7, 1.0, 2.0])
def test_a_kernel_has_the_mean_and_the_variance_that_it_is_asked_for(sigma):
    for shift in (0.0, 0.01, 0.25, 0.5, 0.9, 1.0, -2.7):
        p, offsets = after_steps(sigma, shift)
        fraction = shift - math.floor(shift)
        assert p @ offsets.double() == pytest.approx(shift, abs=1e-4)
        variance = max(sigma**2, fraction * (1 - fraction))
        assert p @ (offsets.double() - shift) ** 2 == pytest.approx(variance, abs=1e-4)
        if sigma >= 0.7:
            close(p, after_steps(sigma, shift, convert=sampled)[0], 1e-3)


@pytest.mark.parametrize("speed", [0.01, 0.1, 0.37, 1.0, 3.0])
def test_a_thousand_steps_do_not_drift(speed):
    velocity = torch.full((1000, 1, 1), speed)
    for sigma, options in (
        (0.2, {"shift": speed}),
        (0.7, {"shift": speed}),
        (0.2, {"velocity": velocity}),
    ):
        p, offsets = after_steps(sigma, steps=1000, size=2 * round(1000 * speed) + 301, **options)
        assert p @ offsets.double() == pytest.approx(1000 * speed, rel=1e-4)


@pytest.mark.parametrize("sigma", [0.3, 0.65, 0.8])
def test_the_kernels_have_gradients_at_whole_shifts_too(sigma):
    layer = dnf.FieldFilter(1, sigma, 2, True, **F64)
    xs = torch.randn(3, 1, 1, 7, generator=seeded(0), **F64)
    assert torch.autograd.gradcheck(
        lambda *_: layer(xs)[0], [layer.cell.shift, layer.cell.log_sigma], atol=1e-4
    )


def test_a_stored_filter_keeps_its_sampled_kernels_until_it_is_reset():
    old, new = sampled(dnf.FieldFilter(1, 0.3)), dnf.FieldFilter(1, 0.3)
    xs = 5 * torch.randn(4, 1, 1, 9, generator=seeded(0))
    before, after = old(xs)[0], new(xs)[0]
    assert (before - after).abs().max() > 0.1
    fresh = new.state_dict()
    new.load_state_dict(dict(old.state_dict()))
    close(new(xs)[0], before, 0)
    new.load_state_dict(dict(fresh))
    old.reset_parameters()
    close((new(xs)[0], old(xs)[0]), (after, after), 0)


@tries(30)
@given(
    axes=st.sampled_from([(7,), (18,), (1,), (3, 4), (4, 1), (2, 3, 2)]),
    rings=st.lists(st.sampled_from(["circular", "zeros"]), min_size=3, max_size=3),
    sublayers=st.sampled_from([1, 3]),
    channels=st.sampled_from([None, 2]),
    two_way=st.booleans(),
    layered=st.booleans(),
    velocity=st.sampled_from([None, "item", "channel", "place", "first axis"]),
    timed=st.booleans(),
    backend=st.sampled_from(["auto", "auto", "conv"]),
)
def test_all_results_equal_those_of_a_hidden_markov_model(
    axes, rings, sublayers, channels, two_way, layered, velocity, timed, backend
):
    ndim, generator, options = len(axes), seeded(0), {"channels": channels, "backend": backend}
    layer = trained(dnf.FieldFilter(ndim, 0.8, sublayers, two_way, rings[:ndim], **options, **F64))
    layer = sampled(layer)
    xs = 9 * torch.randn(4, 2, 2, *[sublayers] * layered, *axes, generator=generator, **F64)
    if axes[0] > 2:
        xs[1:3].select(-ndim, 1).fill_(-math.inf)
    inputs, spelled = {}, {}
    if timed:
        inputs["dt"] = spelled["dt"] = (
            0.3 + 2 * torch.rand(4, 2, generator=generator, **F64)
        ).requires_grad_()
    if velocity is not None:
        space = {"place": axes, "first axis": (axes[0], *[1] * (ndim - 1))}.get(velocity, ())
        shape = (4, 2, *[2] * (velocity != "item"), ndim, *space)
        inputs["velocity"] = (2 * torch.randn(shape, generator=generator, **F64)).requires_grad_()
        spelled["velocity"] = inputs["velocity"].view(4, 2, -1, ndim, *(space or [1] * ndim))
    leaves = [xs.requires_grad_(), *inputs.values(), *layer.parameters()]
    beliefs, likelihoods, path = dense(layer.cell, xs.clamp(min=-1e5), two_way, **spelled)

    def possible(log_p):
        return log_p.masked_fill(beliefs < -1e4, 0)

    with launches() as loops:
        ours = possible(layer(xs, **inputs)[0]), layer.log_likelihood(xs, **inputs)
    assert bool(loops) == (backend == "auto")
    theirs = possible(beliefs), likelihoods
    both = [torch.cat([t.flatten() for t in each]) for each in (ours, theirs)]
    torch.testing.assert_close(*[with_gradients(each, leaves) for each in both], atol=1e-8, rtol=0)
    with torch.no_grad():
        close((possible(layer(xs, **inputs)[0]), layer.log_likelihood(xs, **inputs)), theirs, 1e-8)
    assert torch.equal(layer.best_path(xs, **inputs), path)


def episodes(backend="auto", two_way=True):
    layer = dnf.FieldFilter(2, 0.5, 3, two_way, ("zeros", "circular"), backend=backend, **F64)
    draw = {"generator": seeded(0), **F64}
    inputs = {"velocity": torch.randn(12, 3, 2, **draw), "dt": 0.5 + torch.rand(12, 3, **draw)}
    inputs |= {"mask": torch.rand(12, 3, **draw) > 0.3, "reset": torch.rand(12, 3, **draw) > 0.8}
    inputs["mask"][:2, 0] = False
    return trained(layer), 4 * torch.randn(12, 3, 2, 4, 5, **draw), inputs


@BOTH_WAYS
@pytest.mark.parametrize("backend", ["auto", "separable"])
@pytest.mark.slow
def test_masks_and_resets_cut_a_sequence_into_episodes(backend, two_way, monkeypatch):
    layer, xs, inputs = episodes(backend, two_way)
    leaves = [inputs["velocity"].requires_grad_(), inputs["dt"].requires_grad_(), layer.cell.shift]
    methods = (lambda *a, **k: layer(*a, **k)[0]), layer.log_likelihood, layer.best_path
    for method in methods:
        whole, ours, theirs = method(xs, **inputs), [], []
        for item in range(3):
            numbers = inputs["reset"][:, item].cumsum(0)
            for number in numbers.unique():
                if (frames := (numbers == number) & inputs["mask"][:, item]).any():
                    own = {key: inputs[key][frames, item, None] for key in ("velocity", "dt")}
                    theirs.append(method(xs[frames, item, None], **own)[:, 0])
                    ours.append(whole[frames, item])
        ours, theirs = torch.cat(ours), torch.cat(theirs)
        close(ours, theirs, 1e-9)
        if whole.requires_grad:
            close(with_gradients(ours, leaves), with_gradients(theirs, leaves), 1e-8)
    assert not layer.log_likelihood(xs, **inputs)[~inputs["mask"]].any()
    expected, last = layer(xs, **inputs)
    monkeypatch.setattr(launch, "_FEW_NUMBERS", 1)  # so that the smoother needs two segments
    with torch.no_grad():
        found, state = layer(xs, **inputs)
        close((found, state.u), (expected, last.u), 1e-9)


@pytest.mark.parametrize("boundary", ["zeros", "circular"])
@pytest.mark.parametrize("backend", ["auto", "conv"])
@pytest.mark.slow
def test_a_long_dt_equals_that_many_empty_frames(boundary, backend):
    layer = dnf.FieldFilter(1, boundary=boundary, backend=backend, **F64)
    two_way = dnf.FieldFilter(1, bidirectional=True, boundary=boundary, backend=backend, **F64)
    xs = 3 * torch.randn(4, 2, 1, 20, generator=seeded(0), **F64).requires_grad_()
    dt = torch.tensor([[1, 6], [60, 1], [5, 9], [1, 1]])
    velocity = 0.1 * torch.randn(4, 2, 1, generator=seeded(1), **F64)
    calls = [
        lambda *given, **more: layer(*given, **more)[0],
        lambda *given, **more: two_way(*given, **more)[0],
        lambda *given, **more: dnf.Recurrent(layer.cell)(*given, **more)[0],
        layer.log_likelihood,
        layer.best_path,
    ]
    for item in range(2):
        ends = dt[:, item].cumsum(0) - 1
        spelled = xs.new_zeros(ends[-1] + 1, 1, 1, 20).index_copy(0, ends, xs[:, item, None])
        held = velocity[:, item, None].repeat_interleave(dt[:, item], 0)
        for call in calls:
            found = call(xs, velocity=velocity, dt=dt)[:, item]
            expected = call(spelled, velocity=held)[ends, 0]
            close(found, expected, 1e-7)
            if found.requires_grad:
                slopes = [
                    torch.autograd.grad(each.exp().square().sum(), xs, retain_graph=True)
                    for each in (found, expected)
                ]
                torch.testing.assert_close(*slopes)
    state = layer(xs)[1]
    close(layer.cell(None, state, dt=30.0)[1].u, layer(0 * xs[[0] * 30], state)[1].u, 1e-7)
    assert layer.cell(None, state, dt=1e9)[0].exp().max() < 0.1
    streamed = torch.cat([*layer.stream([{"logits": xs, "dt": dt}], lag=3)])
    close(streamed, two_way(xs, dt=dt)[0], 1e-7)


def test_an_empty_batch_has_an_empty_best_path():
    assert dnf.FieldFilter(1).best_path(torch.zeros(4, 0, 1, 9)).shape == (4, 0, 1, 1)


def test_a_long_frame_equals_several_short_ones_and_one_of_no_time_moves_nothing():
    layer = dnf.FieldFilter(1, 2.0, 3, **F64)
    with torch.no_grad():
        layer.cell.shift.zero_(), layer.cell.log_sigma.fill_(0.5)
    state = dnf.FieldState((9 * torch.randn(1, 1, 3 * 61, **F64)).log_softmax(2).view(1, 1, 3, 61))
    several = layer(torch.zeros(4, 1, 1, 61, **F64), state)[1].u.exp()
    close(layer.cell(None, state, dt=4.0)[1].u.exp(), several, 1e-9)
    close(layer.cell(None, state, dt=0.0)[1].u.exp(), state.u.exp(), 1e-9)


@pytest.mark.parametrize(("lag", "size"), [(0, 5), (3, 1), (3, 7), (40, 5)])
def test_a_stream_shows_each_frame_as_the_smoother_would_after_its_lag(lag, size):
    layer, xs, inputs = episodes()
    given = inputs | {"logits": xs}
    chunks = (
        {key: t[start : start + size] for key, t in given.items()} for start in range(0, 12, size)
    )
    found = torch.cat(list(layer.stream(chunks, lag)))
    assert len(found) == 12 and not found.requires_grad and torch.is_grad_enabled()
    for time, mask in enumerate(inputs["mask"]):
        seen = {key: values[: time + lag + 1] for key, values in given.items()}
        close(found[time, mask], layer(**seen)[0][time, mask].detach(), 1e-9)
    if lag > 12:
        close(found, layer(**given)[0].detach(), 1e-9)


def test_the_best_path_is_the_same_without_numba_and_with_the_batch_first():
    layer, xs, inputs = episodes()
    expected, layer.batch_first = layer.best_path(xs[:3]), True
    with mock.patch.object(compiler, "failure", lambda: "it is switched off"):
        assert torch.equal(layer.best_path(xs[:3].transpose(0, 1)), expected.transpose(0, 1))
