"""The fused forward and backward loops against `backend="conv"`, which autograd differentiates."""

import copy

import pytest
import torch
from hypothesis import given
from hypothesis import strategies as st
from torch import nn

import torchdnf as dnf
from tests.support.reference import F64, seeded, tries
from tests.support.rollouts import (
    KERNELS,
    agree,
    free,
    from_state,
    inputs_for,
    varied,
)
from tests.support.spies import METHODS, only
from torchdnf.engine.protocol import Clip, Request
from torchdnf.layers.rollout import roll_out

RATES = [
    dnf.Sigmoid(3.0, 0.2),
    dnf.Ramp(2.0, 0.1),
    nn.ReLU(),
    nn.Sigmoid(),
    nn.Identity(),
    nn.Hardtanh(-0.1, 0.3),
]
AXES = st.lists(st.tuples(st.integers(1, 21), st.booleans()), min_size=1, max_size=2) | st.lists(
    st.tuples(st.integers(1, 5), st.booleans()), min_size=3, max_size=3
)
OPTIONS = st.fixed_dictionaries(
    {"integrator": st.sampled_from(["euler", "exponential", "rk4"])},
    optional={"channels": st.just(2), "clamp": st.just((-0.1, 0.4)), "noise": st.just(0.05)},
)
LAYERS = st.fixed_dictionaries(
    {
        "steps": st.integers(1, 4),
        "record": st.sampled_from(["all", "last", torch.tanh]),
        "checkpoint": st.booleans(),
    }
)


@tries(250)
@given(
    kind=st.sampled_from([dnf.FieldCell, dnf.AdaptiveFieldCell, dnf.LocalInhibitionCell]),
    axes=AXES,
    kernel=st.sampled_from(list(KERNELS)),
    afferent=st.sampled_from([None, None, "bell", "free"]),
    rate=st.sampled_from(RATES),
    per_unit=st.booleans(),
    options=OPTIONS,
    layer=LAYERS,
    frames=st.integers(1, 5),
    method=st.sampled_from(list(METHODS)),
)
def test_results_and_gradients_equal_those_of_conv(
    kind, axes, kernel, afferent, rate, per_unit, options, layer, frames, method
):
    shape, rings = zip(*axes, strict=True)
    ndim, options = len(shape), {"resting": 0.1, "tau": 1.3, "dt": 0.3} | options
    if per_unit:
        options["tau"] = 1 + torch.rand(1, *shape, generator=seeded(1), **F64)
        options["resting"] = 0.1 * torch.rand(2, *[1] * (ndim - 1), shape[-1], generator=seeded(2))
    cell = kind(
        KERNELS[kernel](ndim),
        ndim=ndim,
        boundary=["circular" if ring else "zeros" for ring in rings],
        rate=nn.ReLU() if kind is dnf.LocalInhibitionCell else copy.deepcopy(rate),
        afferent=afferent and KERNELS[afferent](ndim),
        **options,
    )
    with only(method):
        agree(varied(cell), from_state(**layer), *inputs_for(cell, shape, frames))


@pytest.mark.parametrize("is_free", [False, True])
@pytest.mark.parametrize("boundary", ["circular", "zeros"])
@pytest.mark.parametrize(("dtype", "tolerance"), [(torch.float64, 1e-8), (torch.float32, 2e-4)])
@pytest.mark.slow
def test_each_method_on_a_larger_sheet(is_free, boundary, dtype, tolerance):
    kernel = KERNELS["bell"](2) - dnf.Gaussian(0.002, 9.0, **F64)
    kernel = kernel + free(2) if is_free else kernel
    cell = varied(dnf.FieldCell(kernel, boundary=boundary, channels=2)).to(dtype)
    inputs = inputs_for(cell, (47, 36), 2, dtype)
    expected = None
    for method in [name for name in METHODS if is_free != (name in ("tiles", "bells"))]:
        with only(method) as taken:
            fresh = copy.deepcopy(cell)
            expected = agree(fresh, from_state(), *inputs, tolerance=tolerance, expected=expected)
        assert taken == {method}


@pytest.mark.parametrize("shape", [(32,), (64,), (128,), (256,), (16, 16), (32, 64)], ids=str)
@pytest.mark.parametrize("boundary", ["circular", "zeros"])
@pytest.mark.parametrize(("dtype", "tolerance"), [(torch.float64, 1e-8), (torch.float32, 2e-4)])
@pytest.mark.slow
def test_a_field_of_whole_tiles_has_no_padding_to_write_into(shape, boundary, dtype, tolerance):
    kernel = KERNELS["bell"](len(shape))
    cell = varied(dnf.AdaptiveFieldCell(kernel, ndim=len(shape), boundary=boundary)).to(dtype)
    inputs = inputs_for(cell, shape, 2, dtype)
    expected = None
    for method in METHODS:
        with only(method):
            fresh = copy.deepcopy(cell)  # which has chosen no method yet
            expected = agree(fresh, from_state(), *inputs, tolerance=tolerance, expected=expected)


@pytest.mark.parametrize("method", list(METHODS))
@pytest.mark.parametrize("shape", [(1, 7), (1, 40), (40, 1), (1, 1), (1, 1, 9), (1, 9, 1)], ids=str)
def test_a_field_that_is_one_unit_thick(method, shape):
    cell = varied(dnf.FieldCell(KERNELS["bell"](len(shape)), ndim=len(shape), **F64))
    with only(method):
        agree(cell, from_state(), *inputs_for(cell, shape))


@tries(30)
@given(
    shape=st.sampled_from([(16,), (21,), (8, 9)]),
    sublayers=st.sampled_from([None, 1, 3]),
    options=OPTIONS,
    dt=st.sampled_from([0.005, 0.04]),
    layer=LAYERS,
    given=st.sampled_from(["none", "plain", "layered"]),
    sigmoid=st.booleans(),
)
@pytest.mark.slow
def test_a_velocity_field(shape, sublayers, options, dt, layer, given, sigmoid):
    clamp, rate = options.pop("clamp", None), dnf.Sigmoid(8.0, 0.6) if sigmoid else None
    cell = dnf.VelocityFieldCell(shape, sublayers, dt=dt, **options, **F64)
    cell.rate = rate.double() if rate else cell.rate
    cell.clamp = clamp and torch.tensor(clamp, **F64)
    u = cell.initial_state(torch.zeros(3, 2, *shape, **F64)).u.detach()
    xs = 0.1 * torch.rand(3, *(u if given == "layered" else u[:, :, 0]).shape, **F64)

    def run(cell, xs, velocity, u):
        xs, layered = None if given == "none" else xs, dnf.Recurrent(cell, **layer)
        return layered(xs, dnf.FieldState(u), velocity=velocity, generator=seeded(1))

    agree(varied(cell), run, xs, torch.randn(3, 3, len(shape), **F64), u)


@pytest.mark.parametrize("checkpoint", [False, True])
@pytest.mark.parametrize("afferent", [None, "bell"])
def test_settle_from_rest(checkpoint, afferent):
    cell = dnf.FieldCell(afferent=afferent and KERNELS[afferent](2), channels=2, **F64)

    def run(cell, x):
        return dnf.Settle(cell, 11, checkpoint=checkpoint)(x), ()

    agree(varied(cell), run, torch.rand(3, 2, 7, 10, **F64))


@pytest.mark.parametrize(
    "view",
    [
        lambda xs: xs.transpose(0, 1).contiguous().transpose(0, 1),
        lambda xs: xs.movedim(2, -1).contiguous().movedim(-1, 2),
        lambda xs: xs[:1].expand_as(xs),
        lambda xs: xs[..., :1, :1].expand_as(xs),
        lambda xs: xs[:, :1, :, :1].expand_as(xs),
        lambda xs: xs.float(),
        lambda xs: xs._neg_view(),
    ],
    ids=["batch first", "channels last", "held", "flat", "rows", "float32", "negated"],
)
def test_any_layout_of_the_input(view):
    cell = dnf.FieldCell(**F64)
    xs, u = inputs_for(cell, (5, 12))
    agree(cell, from_state(steps=2), view(xs), u.mT.contiguous().mT, tolerance=1e-7)


def test_potentials_as_outputs():
    cell = dnf.AdaptiveFieldCell(KERNELS["bell"](2), clamp=(-0.1, 0.2))

    def run(cell, xs):
        return roll_out(cell, Clip(xs, {}, len(xs), True), None, Request(2, keep="u"))

    agree(cell, run, inputs_for(cell, (5, 12))[0])


@pytest.mark.parametrize(
    "build",
    [
        lambda kernel: dnf.FieldCell(kernel, rate=nn.ReLU(), resting=0.0, clamp=(0.0, 1.0)),
        lambda kernel: dnf.FieldCell(kernel, rate=dnf.Ramp(3.0, 0.1), resting=0.1),
        lambda kernel: dnf.LocalInhibitionCell(kernel),
    ],
    ids=["bound", "threshold", "zero"],
)
def test_units_that_sit_exactly_on_a_kink(build):
    cell, xs = build(dnf.Gaussian(0.3, 1.0, radius=1, **F64)), torch.zeros(3, 1, 1, 9, 12, **F64)
    xs[..., 2, 3] = 1
    agree(cell, from_state(), xs, cell.initial_state(xs[0]).u.detach())


def test_an_afferent_kernel_that_stays_in_torch():
    cell = dnf.FieldCell(ndim=1, afferent=dnf.Gaussian(0.001, 400.0, **F64), **F64)
    agree(cell, from_state(), *inputs_for(cell, (1500,), 2))
