import math

import pytest
import torch
import torch.nn.functional as F
from hypothesis import given
from hypothesis import strategies as st
from torch import nn

import torchdnf as dnf
from tests.support.layouts import BACKENDS, LAYOUTS
from tests.support.reference import F64, applied, bell, close, dense, seeded, taps_at


def random_kernel(channels, radius, ndim=2, **options):
    kernel = dnf.CrossChannel(channels, radius, ndim, **options, **F64)
    nn.init.normal_(kernel.weight, std=0.1, generator=seeded(1))
    return kernel


def matrix_of(weight_for, channels, shape, boundary="circular"):
    """Between all units of all channels. `weight_for(receiver, sender)` takes the offsets."""
    pairs = range(channels)
    rows = [[dense(weight_for(to, of), shape, boundary) for of in pairs] for to in pairs]
    return torch.cat([torch.cat(row, 1) for row in rows])


def free_matrix(kernel, shape, boundary="circular"):
    taps = kernel.weight.detach()
    return matrix_of(lambda to, of: taps_at(taps[to, of]), len(taps), shape, boundary)


def through(matrix, x):
    return (x.flatten(1) @ matrix.T).view(x.shape)


@pytest.mark.parametrize("backend", BACKENDS)
@pytest.mark.parametrize(("shape", "boundary"), LAYOUTS)
@pytest.mark.parametrize("radius", [1, 8], ids=["narrow", "over-wide"])
def test_it_adds_to_other_kernels_as_in_a_dense_sum(backend, shape, boundary, radius):
    first, second = random_kernel(2, radius, len(shape)), random_kernel(2, 0, len(shape))
    kernel = 2 * first - second + dnf.Gaussian(1.5, 1.3, **F64) + dnf.Uniform(-0.1, **F64)
    x = torch.randn(3, 2, *shape, **F64)
    across = 2 * free_matrix(first, shape, boundary) - free_matrix(second, shape, boundary)
    within = dense(lambda *d: bell(1.5, 1.3)(*d) - 0.1, shape, boundary)
    close(kernel(x, boundary, backend), expected := through(across, x) + applied(within, x))
    taps = kernel.taps(shape, boundary).detach()
    close(through(matrix_of(lambda *pair: taps_at(taps[pair]), 2, shape, boundary), x), expected)


@pytest.mark.parametrize("backend", BACKENDS)
def test_values_and_gradients_are_those_of_conv2d_with_circular_padding(backend):
    kernel, x = random_kernel(5, 3), torch.randn(2, 5, 9, 12, **F64, requires_grad=True)
    plain = F.conv2d(F.pad(x, (3,) * 4, mode="circular"), kernel.weight.flip(2, 3))
    close(ours := kernel(x, backend=backend), plain)
    close(*[torch.autograd.grad(y.sin().sum(), [x, kernel.weight]) for y in (ours, plain)])


@given(
    st.lists(st.tuples(st.integers(1, 4), st.booleans()), min_size=1, max_size=3),
    st.integers(0, 4),
    st.integers(1, 3),
    st.booleans(),
    st.sampled_from(BACKENDS),
)
def test_a_symmetric_kernel_is_a_symmetric_matrix(axes, radius, channels, radial, backend):
    shape, boundary = [n for n, _ in axes], ["circular" if ring else "zeros" for _, ring in axes]
    units = torch.eye(channels * math.prod(shape), **F64).view(-1, channels, *shape)
    free, tied = (
        random_kernel(channels, radius, len(shape), symmetric=symmetric, radial=radial)
        for symmetric in (False, True)
    )
    matrix = free(units, boundary, "conv").flatten(1)
    close(tied(units, boundary, backend).flatten(1), (matrix + matrix.T) / 2)


def test_a_radial_kernel_is_linear_between_its_knots():
    kernel, x = random_kernel(2, 5, radial=True), torch.randn(1, 2, 7, 8, **F64)
    assert kernel.weight.shape == (2, 2, 4)  # at 0, 2, 4 and 6 cells

    def weight_for(to, of):
        def weight(*d):
            below, part = divmod(math.hypot(*d) / 2, 1)
            knots = kernel.weight[to, of].tolist()
            if math.hypot(*d) > 5:
                return 0.0
            return (1 - part) * knots[int(below)] + part * knots[int(below) + 1]

        return weight

    close(kernel(x, "zeros"), through(matrix_of(weight_for, 2, (7, 8), "zeros"), x))


def test_it_starts_at_zero_and_can_be_built_without_memory():
    with torch.device("meta"):
        kernel = dnf.CrossChannel(3)
    kernel.to_empty(device="cpu").reset_parameters()
    assert kernel.weight.shape == (3, 3, 7, 7) and not kernel.weight.any()
    assert not dnf.CrossChannel(3)(torch.rand(1, 3, 5, 6)).any()


class Shunting(dnf.Cell):
    def derivative(self, state, drive, lateral):
        return dnf.FieldState(-state.u + (1 - state.u) * (drive + lateral(self.rate(state.u))))


CELLS = {
    "Amari": dnf.FieldCell,
    "adaptive": dnf.AdaptiveFieldCell,
    "local inhibition": dnf.LocalInhibitionCell,
    "BINP": lambda kernel: dnf.BINPCell(
        dnf.Gaussian(0.1, 1.0, **F64), kernel, rate=nn.Sigmoid(), tau=20.0
    ),
    "the user's": Shunting,
    "afferent": lambda kernel: dnf.FieldCell(afferent=kernel, **F64),
    "rk4, with channels": lambda kernel: dnf.FieldCell(kernel, integrator="rk4", channels=3),
}


@pytest.mark.parametrize("name", CELLS)
@pytest.mark.parametrize("training", [False, True])
def test_in_any_cell_its_diagonal_acts_as_an_ordinary_kernel(name, training):
    kernel, x = random_kernel(3, 1), torch.rand(2, 3, 5, 6, **F64)
    taps = kernel.weight.detach()[range(3), range(3)]
    rest = dnf.Gaussian(0.2, 1.0, **F64) - dnf.Uniform(0.01, **F64)
    with torch.set_grad_enabled(training):
        mixed = dnf.Settle(CELLS[name](kernel + rest))(x)
        kernel.weight.data *= torch.eye(3)[..., None, None]
        apart = dnf.Settle(CELLS[name](kernel + rest))(x)
        close(apart, dnf.Settle(CELLS[name](dnf.Learned(taps) + rest))(x), 1e-9)
    assert (mixed - apart).abs().max() > 1e-4


def test_local_inhibition_splits_the_weights_between_channels_by_sign():
    kernel, u = random_kernel(2, 2), 2 * torch.rand(1, 2, 5, 6, **F64) - 1
    matrix, cell = free_matrix(kernel, (5, 6)), dnf.LocalInhibitionCell(kernel, dt=0.5, clamp=None)
    change = -u + through(matrix.clamp(min=0), u) + through(matrix.clamp(max=0), u.relu())
    close(cell(None, dnf.FieldState(u))[1].u, u + change / 2)


@pytest.mark.parametrize("update", ["async", "random", "blocks"])
def test_units_that_move_in_turn_settle_at_the_same_state(update):
    x, kernel = torch.rand(1, 2, 5, **F64), random_kernel(2, 1, 1)
    with torch.no_grad():
        rates = [
            dnf.Settle(dnf.FieldCell(kernel, ndim=1, dt=0.8, update=each), 40)(x)
            for each in ("sync", update)
        ]
    close(*rates, 1e-6)


@pytest.mark.parametrize("batch_size", [1, 64])
def test_a_projection_in_an_architecture_connects_channels(batch_size):
    kernel = random_kernel(2, 2, 1) + dnf.Gaussian(1.0, 2.0, **F64)
    model = dnf.Architecture(outputs=["it"], **F64).add("input", 1.0, shape=(48,))
    model.add("it", dnf.architecture.Convolve(kernel), "input")
    x = torch.rand(3, batch_size, 2, 48, **F64)
    with torch.no_grad():
        close(dnf.Recurrent(model)({"input": x})[0]["it"][-1], kernel(x[-1], backend="conv"))


def test_explain_says_why_torch_takes_the_steps():
    layer = dnf.Settle(dnf.FieldCell(dnf.CrossChannel(2)))
    assert "its kernel connects channels" in dnf.explain(layer, torch.rand(1, 2, 5, 6))


def test_its_taps_get_weight_decay():
    cell = dnf.FieldCell(dnf.CrossChannel(2))
    decayed, spared = dnf.parameter_groups(cell, weight_decay=0.1)
    assert decayed["params"] == [cell.kernel.weight] and spared["weight_decay"] == 0


@pytest.mark.parametrize("backend", ["auto", "conv"])
def test_a_spatial_softmax_normalises_each_channel(backend):
    x = torch.randn(2, 3, 5, 6, **F64)
    cell = dnf.FieldCell(rate=dnf.SpatialSoftmax(), backend=backend, **F64)
    rate, state = dnf.Recurrent(cell, 3, record="last")(x[None])
    close(rate, state.u.exp() / state.u.exp().sum((2, 3), keepdim=True))
    assert ("compiled" in dnf.explain(dnf.Settle(cell), x)) == (backend == "auto")


@pytest.mark.parametrize(
    ("build", "message"),
    [
        (lambda: dnf.CrossChannel(0), "channels must be"),
        (lambda: dnf.CrossChannel(2, -1), "radius must be"),
        (lambda: dnf.CrossChannel(2, ndim=4), "ndim must be 1, 2 or 3"),
        (lambda: dnf.FieldCell(dnf.CrossChannel(2), ndim=1), "build it with ndim=1"),
        (lambda: dnf.FieldCell(dnf.CrossChannel(2), channels=3), "channels"),
        (lambda: dnf.FieldCell(dnf.CrossChannel(2))(torch.ones(1, 3, 5, 6)), "for 2 channels"),
        (lambda: dnf.CrossChannel(2)(torch.ones(1, 1, 5, 6)), "has 2 channels"),
        (lambda: dnf.SpatialSoftmax()(torch.ones(5, 6)), "batch, channels"),
    ],
)
def test_bad_arguments_are_named(build, message):
    with pytest.raises(ValueError, match=message):
        build()
