"""The one autograd node of a rollout, under all that autograd may ask of it."""

import copy

import pytest
import torch
from torch import nn

import torchdnf as dnf
from tests.support.reference import F64, close, seeded
from tests.support.spies import launches

CELLS = {
    "amari": lambda: dnf.FieldCell(ndim=1, **F64),
    "noise": lambda: dnf.FieldCell(ndim=1, noise=0.1, clamp=(-0.45, 0.1), **F64),
    "afferent": lambda: dnf.FieldCell(ndim=1, afferent=dnf.Gaussian(0.5, 1.0, **F64), **F64),
    "adaptive": lambda: dnf.AdaptiveFieldCell(
        dnf.Gaussian(0.5, 1.0, **F64), ndim=1, rate=dnf.Sigmoid(2.0), integrator="rk4"
    ),
    "velocity": lambda: dnf.VelocityFieldCell((16,), **F64),
}
every_cell = pytest.mark.parametrize("name", CELLS)


def both(name):
    """A fused cell and its twin in torch."""
    cell = CELLS[name]()
    twin = copy.deepcopy(cell)
    twin.backend = "conv"
    return cell, twin


def frames(count=3):
    return torch.rand(count, 2, 1, 16, generator=seeded(0), **F64).requires_grad_()


def run(cell, xs, **options):
    return dnf.Recurrent(cell, 2, **options)(xs, generator=seeded(1))[0]


def nodes_behind(tensor):
    found, waiting = set(), [tensor.grad_fn]
    while waiting:
        if (node := waiting.pop()) is not None and node not in found:
            found.add(node)
            waiting += [parent for parent, _ in node.next_functions]
    return found


@every_cell
def test_the_graph_does_not_grow_with_the_sequence(name):
    short, long = (nodes_behind(run(CELLS[name](), frames(count))) for count in (2, 200))
    assert len(short) == len(long)
    assert sum("Rollout" in type(node).__name__ for node in long) == 1


@every_cell
@pytest.mark.parametrize("checkpoint", [False, True])
def test_second_derivatives(name, checkpoint):
    def curvature(cell):
        leaves = [xs := frames(), *cell.parameters()]
        loss = run(cell, xs, checkpoint=checkpoint).square().sum()
        first = torch.autograd.grad(loss, leaves, create_graph=True, materialize_grads=True)
        penalty = sum(gradient.square().sum() for gradient in first)
        return torch.autograd.grad(penalty, leaves, materialize_grads=True)

    torch.testing.assert_close(*map(curvature, both(name)), rtol=1e-8, atol=1e-8)


def test_second_derivatives_use_the_parameters_of_the_call():
    layer = dnf.Recurrent(CELLS["afferent"](), 2)
    names, values = zip(*layer.named_parameters(), strict=True)

    def call(xs, *parameters):
        return torch.func.functional_call(layer, dict(zip(names, parameters, strict=True)), xs)[0]

    others = [(1.1 * value).detach().requires_grad_() for value in values]
    assert torch.autograd.gradgradcheck(call, (frames(), *others), fast_mode=True)


@every_cell
def test_a_vectorized_jacobian(name):
    def jacobian(cell, vectorize):
        return torch.autograd.functional.jacobian(
            lambda xs: run(cell, xs)[-1, 0], frames(), vectorize=vectorize
        )

    cell, twin = both(name)
    close(jacobian(cell, True), jacobian(twin, False), 1e-8)


def test_forward_mode():
    def tangent(cell):
        with torch.autograd.forward_ad.dual_level():
            xs = torch.autograd.forward_ad.make_dual(frames().detach(), frames().detach().cos())
            return torch.autograd.forward_ad.unpack_dual(run(cell, xs)).tangent

    close(*map(tangent, both("amari")), 1e-8)


@every_cell
def test_a_graph_that_is_kept_gives_its_gradient_again(name):
    loss = run(CELLS[name](), xs := frames()).square().sum()
    first, second = (torch.autograd.grad(loss, xs, retain_graph=True)[0] for _ in range(2))
    assert first.any() and torch.equal(first, second)


@pytest.mark.parametrize("name", ["amari", "adaptive"])
def test_the_input_and_the_output_may_be_changed_in_place(name):
    def gradients(cell):
        xs = 2 * (leaf := frames())
        xs += run(cell, xs).mul_(3)
        return torch.autograd.grad(xs.square().sum(), [leaf, *cell.parameters()])

    torch.testing.assert_close(*map(gradients, both(name)), rtol=1e-8, atol=1e-8)


def test_a_second_derivative_refuses_an_input_that_has_changed():
    xs = 2 * (leaf := frames())
    xs += run(CELLS["amari"](), xs)
    with pytest.raises(RuntimeError, match="changed in place"):
        torch.autograd.grad(xs.sum(), leaf, create_graph=True)


def test_an_optimizer_step_before_the_backward_pass_is_never_silent():
    """The gradient is that of the run that was made, or autograd objects."""
    cell = dnf.FieldCell(dnf.Learned(0.1 * torch.randn(5, **F64)), ndim=1)
    expected = torch.autograd.grad(run(cell, xs := frames()).sum(), xs)[0]
    loss = run(cell, xs).sum()
    with torch.no_grad():
        for parameter in cell.parameters():
            parameter += 1
    try:
        close(torch.autograd.grad(loss, xs)[0], expected)
    except RuntimeError as error:
        assert "modified by an inplace operation" in str(error)


class Borrowed(dnf.Kernel):
    """Its height belongs to some other part of the model."""

    def __init__(self, height):
        super().__init__()
        self.height = lambda: height

    def profile(self, d):
        return self.height() * torch.exp(-d.abs())


def test_a_tensor_that_is_no_parameter_gets_its_gradient():
    def gradient(backend):
        height = torch.tensor(0.3, **F64).requires_grad_()
        cell = dnf.FieldCell(Borrowed(height), ndim=1, backend=backend, **F64).requires_grad_(False)
        return torch.autograd.grad(run(cell, frames().detach()).sum(), height)[0]

    close(gradient("auto"), gradient("conv"), 1e-8)


@pytest.mark.parametrize("buffer", ["dt", "noise", "clamp"])
def test_a_buffer_that_asks_for_a_gradient_gets_it(buffer):
    def gradient(cell):
        leaf = getattr(cell, buffer).requires_grad_()
        return torch.autograd.grad(run(cell, frames()).sum(), leaf)[0]

    close(*map(gradient, both("noise")), 1e-8)


def test_a_rate_that_the_loops_do_not_know_trains_through_torch():
    cell = dnf.FieldCell(ndim=1, rate=nn.Linear(16, 16), **F64)
    with launches() as loops:
        run(cell, frames()).sum().backward()
    assert not loops and cell.rate.weight.grad.any()


def test_a_readout_trains_behind_an_asynchronous_field():
    head, cell = nn.Linear(16, 1, **F64), dnf.FieldCell(ndim=1, update="async", **F64)
    outputs = run(cell, xs := frames().detach(), record=head)
    with torch.no_grad():
        rates = run(cell, xs)
    (gradient,) = torch.autograd.grad(outputs.sum(), head.weight, retain_graph=True)
    close(gradient[0], rates.sum((0, 1, 2)))
    with pytest.raises(RuntimeError, match="has no gradient"):
        outputs.sum().backward()


@every_cell
def test_gradients_stay_right_while_every_parameter_changes(name):
    """A later call reuses an earlier one's plan. Widths grow enough here to need more taps."""
    cell, twin = both(name)
    for _ in range(4):
        with torch.no_grad():
            for (key, ours), theirs in zip(cell.named_parameters(), twin.parameters(), strict=True):
                theirs.copy_(ours.add_(0.3 if "sigma" in key else 0.01))
        ours, theirs = (
            torch.autograd.grad(run(each, xs := frames()).square().sum(), [xs, *each.parameters()])
            for each in (cell, twin)
        )
        torch.testing.assert_close(ours, theirs, rtol=1e-8, atol=1e-8)


def test_a_narrow_kernel_may_widen_and_narrow_again():
    cell = dnf.FieldCell(dnf.Gaussian(1.0, 1.0, **F64), ndim=1)
    for log_sigma in (-2.0, -2.0, 0.0, -2.0, -1.0):
        cell.kernel.log_sigma.data.fill_(log_sigma)
        found = []
        for cell.backend in ("auto", "conv"):
            found.append(torch.autograd.grad(run(cell, frames()).sum(), list(cell.parameters())))
        torch.testing.assert_close(*found, rtol=1e-8, atol=1e-8)


def test_graphs_that_live_at_once_keep_their_own_numbers():
    def gradients(backend):
        options = {"ndim": 1, "backend": backend, **F64}
        cells = [dnf.FieldCell(tau=1.0 + k, resting=-0.1 * k, **options) for k in range(6)]
        ys = xs = frames()
        for cell in cells:
            ys = run(cell, ys)
        return torch.autograd.grad(ys.sum(), [xs, *nn.ModuleList(cells).parameters()])

    for _ in range(2):
        torch.testing.assert_close(gradients("auto"), gradients("conv"), rtol=1e-8, atol=1e-8)


@every_cell
@pytest.mark.parametrize("poisoned", ["input", "gradient"])
def test_nan_reaches_no_other_field_and_no_later_call(name, poisoned):
    def gradients(poison):
        spoil = torch.ones(2, 1, 1, **F64)
        spoil[0] = poison
        xs = frames()
        given = xs * spoil if poisoned == "input" else xs
        loss = (run(cell, given, check_finite=False) * spoil).sum()
        return torch.autograd.grad(loss, [xs, *cell.parameters()])

    cell = CELLS[name]()
    before, during, after = map(gradients, (1.0, torch.nan, 1.0))
    assert during[0][:, 0].isnan().any() and torch.equal(during[0][:, 1], before[0][:, 1])
    assert all(map(torch.equal, before, after))
