import math

import numpy as np
import pytest
import torch
from hypothesis import given
from hypothesis import strategies as st

import torchdnf as dnf
from tests.support.layouts import BACKENDS, LAYOUTS
from tests.support.reference import F64, applied, bell, close, dense, seeded, taps_at


@pytest.mark.parametrize("backend", BACKENDS)
@pytest.mark.parametrize(("shape", "boundary"), LAYOUTS)
@pytest.mark.parametrize("taps", [2, 3, 18], ids=["even", "odd", "over-wide"])
def test_backends_agree_with_a_dense_sum(backend, shape, boundary, taps):
    sigma = (1.3, 0.7, 2.1)[: len(shape)]
    free = torch.randn((taps,) * len(shape), **F64)
    kernel = dnf.Gaussian(1.5, sigma, **F64) - dnf.Gaussian(0.4, 30.0, **F64)
    kernel = kernel + dnf.Learned(free) + dnf.Uniform(-0.1, **F64)

    def weight(*d):
        return bell(1.5, sigma)(*d) - bell(0.4, 30)(*d) + taps_at(free)(*d) - 0.1

    x = torch.randn(2, 3, *shape, **F64)
    close(kernel(x, boundary, backend), applied(dense(weight, shape, boundary), x))


@given(
    st.lists(
        st.tuples(st.integers(1, 6), st.integers(1, 12), st.booleans()), min_size=1, max_size=3
    ),
    st.sampled_from(BACKENDS),
)
def test_any_taps_on_any_grid(axes, backend):
    shape, taps, rings = zip(*axes, strict=True)
    boundary = ["circular" if ring else "zeros" for ring in rings]
    free = torch.randn(taps, generator=seeded(1), **F64)
    x = torch.randn(1, 1, *shape, generator=seeded(2), **F64)
    close(
        dnf.Learned(free)(x, boundary, backend), applied(dense(taps_at(free), shape, boundary), x)
    )


@pytest.mark.parametrize("backend", BACKENDS)
def test_each_channel_has_its_own_kernel(backend):
    amplitude, sigma = torch.tensor([1.0, -2.0], **F64), torch.tensor([[1, 2], [3, 0.5]], **F64)
    x = torch.randn(3, 2, 5, 6, **F64)
    y = dnf.Gaussian(amplitude, sigma)(x, backend=backend)
    for c in range(2):
        matrix = dense(bell(float(amplitude[c]), sigma[c].numpy()), (5, 6))
        close(y[:, [c]], applied(matrix, x[:, [c]]))


def test_normalize_and_radius():
    taps = dnf.Gaussian(3.0, 2.0, normalize=True, radius=1, **F64).taps((5,))
    side = math.exp(-1 / 8)
    close(taps[0], 3 * torch.tensor([0, side, 1, side, 0], **F64) / (1 + 2 * side))


def test_von_mises_follows_its_formula():
    kappa, angle = (9 / (2 * math.pi * 1.5)) ** 2, 2 * np.pi * np.arange(-4, 5) / 9
    expected = torch.tensor(2 * np.exp(kappa * (np.cos(angle) - 1)))
    close(dnf.VonMises(2.0, 1.5, **F64).taps((9,))[0], expected)


@pytest.mark.parametrize("kind", [dnf.Gaussian, dnf.VonMises])
@pytest.mark.parametrize("sigma", [0.0, 1e-30])
def test_zero_width_is_an_impulse_with_finite_gradients(kind, sigma):
    kernel, x = kind(2.0, sigma, normalize=True), torch.randn(1, 1, 5, 6)
    close(y := kernel(x), 2 * x, 1e-6)
    y.sum().backward()
    assert all(p.isfinite().all() and p.grad.isfinite().all() for p in kernel.parameters())


@pytest.mark.parametrize("backend", BACKENDS)
def test_half_precision_and_an_empty_batch(backend):
    kernel, x = dnf.Gaussian(1.0, 1.0), torch.rand(2, 1, 5, 6).bfloat16()
    close(kernel(x, backend=backend), kernel(x.float(), backend="conv"), 1e-5)
    assert kernel(x[:0], backend=backend).shape == (0, 1, 5, 6)


@pytest.mark.parametrize(
    ("build", "message"),
    [
        (lambda: dnf.Gaussian(1.0, -1.0), "sigma must be zero or positive"),
        (lambda: dnf.Gaussian(math.nan, 1.0), "amplitude must be finite"),
        (lambda: dnf.Gaussian(torch.ones(2), torch.ones(3)), "channels"),
        (lambda: dnf.Gaussian(1.0, (1.0, 2.0))(torch.ones(1, 1, 4)), "2 axes"),
        (lambda: dnf.Uniform(1.0)(torch.ones(1, 1, 4), "mirror"), "boundary must be one of"),
        (lambda: dnf.Sigmoid(0.0), "slope must be positive"),
    ],
)
def test_bad_arguments_are_named(build, message):
    with pytest.raises(ValueError, match=message):
        build()


@pytest.mark.parametrize("backend", ["conv", "separable", "fft"])
def test_a_gradient_needs_no_operation_that_cuda_cannot_repeat(backend):
    """These add atomically, in an order that differs from run to run."""
    loss = dnf.Gaussian(1.0, 2.0)(torch.rand(1, 1, 5, 6), backend=backend).square().sum()
    with torch.profiler.profile() as record:
        loss.backward()
    names = {event.name for event in record.events()}
    assert "aten::mul" in names and not names & {"aten::scatter_add_", "aten::index_add_"}
