"""The update schemes, and the compiled loops against torch."""

import itertools

import pytest
import torch
from hypothesis import given
from hypothesis import strategies as st
from torch import nn

import torchdnf as dnf
from tests.support.cells import KINDS, build
from tests.support.reference import F64, close, seeded
from tests.support.spies import launches, only

RATES = [nn.ReLU(), nn.Sigmoid(), dnf.Sigmoid(3.0, 0.2), dnf.Ramp(2.0, 0.1)]


@given(
    kind=st.sampled_from(KINDS),
    axes=st.lists(st.tuples(st.integers(1, 19), st.booleans()), min_size=1, max_size=2)
    | st.lists(st.tuples(st.integers(1, 5), st.booleans()), min_size=3, max_size=3),
    integrator=st.sampled_from(["euler", "exponential", "rk4"]),
    rate=st.sampled_from(RATES),
    channels=st.sampled_from([None, 2]),
    dtype=st.sampled_from([torch.float32, torch.float64]),
)
def test_the_compiled_loop_equals_torch(kind, axes, integrator, rate, channels, dtype):
    shape, rings = zip(*axes, strict=True)
    boundary = ["circular" if ring else "zeros" for ring in rings]
    rate = nn.ReLU() if kind is dnf.LocalInhibitionCell else rate
    options = {"boundary": boundary, "integrator": integrator, "rate": rate, "channels": channels}
    cell = build(kind, len(shape), **options).to(dtype).requires_grad_(False)
    for parameter in cell.parameters():
        parameter += 0.02 * torch.rand(parameter.shape, generator=seeded(4))
    xs = torch.rand(3, 2, 2, *shape, generator=seeded(5), dtype=dtype) - 0.3
    with launches() as calls:
        fast = dnf.Recurrent(cell, 2)(xs)
    cell.backend = "conv"
    assert calls
    close(fast, dnf.Recurrent(cell, 2)(xs), 1e-10 if dtype == torch.float64 else 2e-4)


@pytest.mark.parametrize("kind", KINDS)
@pytest.mark.parametrize("shape", [(4,), (2, 2), (2, 1, 2)])
def test_an_asynchronous_step_is_the_units_one_by_one_in_a_uniform_order(kind, shape):
    cell = build(kind, len(shape), boundary="zeros", dt=0.1).requires_grad_(False)
    x = torch.rand(1, 1, *shape, **F64)
    fields = cell.state_type._fields
    start = cell.state_type(*0.45 + 0.1 * torch.rand(len(fields), 1, 1, *shape, **F64))
    outcomes = []
    for order in itertools.permutations(range(4)):
        state = start
        for unit in order:
            chosen = (torch.arange(4) == unit).view(shape)
            pairs = zip(cell(x, state)[1], state, strict=True)
            state = cell.state_type(*[torch.where(chosen, new, old) for new, old in pairs])
        outcomes.append(torch.cat(state).flatten())
    cell.update = "async"
    many = cell.state_type(*[v.expand(4800, 1, *shape) for v in start])
    drawn = torch.cat(cell(x.expand_as(many.u), many)[1], 1).flatten(1)
    gaps = (drawn[:, None] - torch.stack(outcomes)).abs().amax(2)
    assert gaps.amin(1).max() < 1e-12
    assert (gaps < 1e-12).sum(0).min() > 140  # 200 of each are expected


@pytest.mark.parametrize("update", ["async", "blocks", "random"])
@pytest.mark.parametrize("rate", [nn.Sigmoid(), nn.Tanh()], ids=["compiled", "custom"])
def test_every_scheme_reaches_the_one_fixed_point(update, rate):
    x = torch.rand(2, 1, 3, 4, **F64)
    with torch.no_grad():
        expected = dnf.Settle(build(dnf.FieldCell, 2, rate=rate), 300)(x)
        close(dnf.Settle(build(dnf.FieldCell, 2, rate=rate, update=update), 300)(x), expected, 1e-8)


@pytest.mark.parametrize("update", ["async", "blocks"])
def test_each_unit_moves_once_per_step(update):
    cell = dnf.FieldCell(dnf.Uniform(0.0), resting=0.0, dt=0.25, update=update)
    x = torch.rand(2, 1, 17, 20)
    close(cell(x)[1].u.detach(), x / 4, 1e-7)


@pytest.mark.parametrize("update", ["async", "blocks"])
def test_one_seed_gives_one_result_whole_or_in_chunks(update):
    layer, xs = dnf.Recurrent(dnf.presets.attention(update=update), 3), torch.rand(4, 2, 1, 30, 30)
    whole, generator = layer(xs, generator=seeded(1))[0], seeded(1)
    first, state = layer(xs[:1], generator=generator)
    close(torch.cat([first, layer(xs[1:], state, generator=generator)[0]]), whole, 1e-5)
    assert (layer(xs, generator=seeded(2))[0] - whole).abs().max() > 1e-3


def test_a_gradient_through_async_points_to_blocks():
    cell, x = dnf.FieldCell(update="async"), torch.rand(1, 1, 4, 5)
    with pytest.raises(RuntimeError, match='"blocks"'):
        cell(x)[0].sum().backward()
    with pytest.raises(RuntimeError, match='"blocks"'):
        dnf.Settle(cell)(x.requires_grad_())


def test_a_preset_trains_once_unfrozen():
    cell = dnf.presets.attention()
    assert not any(p.requires_grad for p in cell.parameters())
    dnf.Settle(cell.requires_grad_(), 3)(torch.rand(1, 1, 30, 30)).sum().backward()
    assert all(p.grad.abs() > 0 for p in cell.parameters())


@given(
    kind=st.sampled_from(KINDS),
    shape=st.tuples(*[st.sampled_from([40, 41, 47, 48, 63, 64, 65, 66, 100])] * 2),
    boundary=st.tuples(*[st.sampled_from(["circular", "zeros"])] * 2),
    dtype=st.sampled_from([torch.float32, torch.float64]),
)
def test_the_compiled_transform_equals_torch(kind, shape, boundary, dtype):
    cell = build(kind, 2, boundary=boundary, channels=2).to(dtype).requires_grad_(False)
    for parameter in cell.parameters():
        parameter += 0.002 * torch.rand(parameter.shape, generator=seeded(4))
    xs = torch.rand(2, 1, 2, *shape, generator=seeded(5), dtype=dtype)
    start = cell.state_type(*[xs[0] - 0.3] * len(cell.state_type._fields))
    with only("fourier") as stages:
        fast = dnf.Recurrent(cell)(xs, start)
    cell.backend = "fft"
    assert stages == {"fourier"}
    close(fast, dnf.Recurrent(cell)(xs, start), 1e-10 if dtype == torch.float64 else 2e-4)


@pytest.mark.parametrize("dtype", [torch.float32, torch.float64])
def test_the_compiled_sigmoid_is_right_to_its_last_digits_over_its_whole_range(dtype):
    u = torch.cat([torch.linspace(-80, 80, 4001), torch.tensor([-1e30, -1e3, 1e3, 1e30])]).to(dtype)
    cell = dnf.FieldCell(dnf.Uniform(0.0), ndim=1, rate=nn.Sigmoid(), resting=0.0, dt=1.0)
    with torch.no_grad():
        rate = dnf.Settle(cell.to(dtype), 1)(u[None, None])[0, 0]
    # Rounding the exponent costs as many digits as it has before the point.
    allowed = (4 + u.abs().clamp(max=80)) * torch.finfo(dtype).eps
    expected = u.double().sigmoid()
    floor = 1e-34  # it stops short of the denormal numbers
    assert ((rate - expected).abs() <= allowed * expected + floor).all()
