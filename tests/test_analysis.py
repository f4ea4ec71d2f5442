"""Steady states, eigenvalues and branches, against closed forms and linear theory."""

import copy
import math

import numpy as np
import pytest
import torch
from scipy.optimize import brentq
from scipy.special import erf

import torchdnf as dnf
from tests.support.reference import F64, close, seeded
from torchdnf.analysis import branch, eigenvalues, steady_state, system

pytestmark = pytest.mark.slow


def bump(size, half_width, height=4.0, center=None):
    apart = torch.arange(size, **F64) - (size // 2 if center is None else center)
    return dnf.FieldState((height * (1 - (apart / half_width) ** 2)).clamp(min=-1).view(1, 1, -1))


def hat(scale=1.0, **options):
    kernel = dnf.Gaussian(1 / scale, 4.0 * scale) - dnf.Gaussian(0.5 / scale, 10.0 * scale)
    return dnf.FieldCell(kernel, ndim=1, **{"resting": -1.0} | options).double()


def weight(a):
    return math.exp(-(a**2) / 32) - 0.5 * math.exp(-(a**2) / 200)


def integral(a):
    return math.sqrt(math.pi / 2) * (4 * erf(a / 32**0.5) - 5 * erf(a / 200**0.5))


def widths(states, scale):
    """Between the two crossings of zero, in the kernel's own units."""
    u = states.u[:, 0]
    high, low = u.maximum(u.roll(1, 1)), u.minimum(u.roll(1, 1))
    return (high / (high - low).clamp(min=1e-12)).clamp(0, 1).sum(1) / scale


def test_amaris_two_bumps_their_fold_and_the_widths_eigenvalue():
    """Amari (1977): a bump of width ``a`` is steady where the kernel's integral to ``a`` is -h."""
    scale, turning = 12, brentq(weight, 1, 10)
    cell = hat(scale, rate=dnf.Sigmoid(35.0), boundary="zeros", resting=-1.4)
    before = copy.deepcopy(cell.state_dict())
    found = branch(cell, None, bump(181, 3.5 * scale, 1.2), "resting", (-2.0, -1.4))
    assert found.folds.tolist() == pytest.approx([-integral(turning)], rel=0.02)
    narrow, wide = (
        brentq(lambda a: integral(a) - 1.4, *ends) for ends in ((0, turning), (turning, 20))
    )
    ends = dict(
        zip(
            found.stable[[0, -1]].tolist(),
            widths(found.states, scale)[[0, -1]].tolist(),
            strict=True,
        )
    )
    assert ends == pytest.approx({False: narrow, True: wide}, rel=0.02)
    assert found.stable.diff().sum() == 1 and found.values[[0, -1]].tolist() == pytest.approx(
        [-1.4, -1.4]
    )
    state = steady_state(cell, None, bump(181, 3.5 * scale, 1.2))
    slide, width = eigenvalues(cell, None, state, 2)[0, 0].real.tolist()
    assert abs(slide) < 0.02
    assert width == pytest.approx(2 * weight(wide) / (weight(0) - weight(wide)), rel=0.02)
    close(cell.state_dict(), before, 0)
    assert {line.get_label() for line in dnf.plot.branch(found).lines} == {
        "stable",
        "unstable",
        "fold",
    }


@pytest.mark.parametrize("scale", [1, 1.5, 2.5], ids=["pinned", "nearly free", "free"])
@pytest.mark.parametrize("center", [50, 50.3, 50.5])
def test_a_bump_that_can_slide_is_found_anywhere_on_a_ring(center, scale):
    cell = hat(scale, rate=dnf.Sigmoid(5.0))
    state = steady_state(cell, None, bump(100, 4.5 * scale, 1.5, center))
    close(cell(None, state)[1].u.detach(), state.u, 1e-6)
    assert state.u.max() > 0.5 and abs(dnf.decode(state.u.relu()) - center) < 0.6


def onset(found):
    (change,) = found.stable.diff().nonzero()[0]
    return found.values[change : change + 2].tolist()


def test_the_adaptive_bump_starts_to_travel_where_linear_theory_says():
    """Pinto & Ermentrout (2001): at an adaptation of tau / tau_adaptation."""
    options = {"ndim": 1, "resting": -1.0, "adaptation": 0.19, "rate": dnf.Sigmoid(6.0)}
    cell = dnf.AdaptiveFieldCell(hat(2.5).kernel, **options).double()
    guess = dnf.AdaptiveState(*bump(100, 11, 1.2) * 2)
    found = branch(cell, None, guess, "adaptation", (0.17, 0.23))
    assert found.stable[0] and onset(found) == pytest.approx([0.2, 0.2], rel=0.02)
    assert found.states.u.amax(2).min() > 0.5


def breathing(units, slope, resting=0.0):
    """The pulse of Folias and Bressloff (2004), on a line from -3 to 3."""
    spacing = 6 / units
    cell = dnf.AdaptiveFieldCell(
        lambda apart: spacing / 2 * (-spacing * apart.abs()).exp(),
        ndim=1,
        boundary="zeros",
        resting=resting,
        adaptation=2.5,
        tau_adaptation=1 / 0.03,
        rate=dnf.Sigmoid(slope, threshold=0.3),
    ).double()
    places = spacing * (torch.arange(units, **F64) - (units - 1) / 2)
    x = 5.5 * (-(places**2) / 2).exp().view(1, 1, -1)
    return cell, x, dnf.AdaptiveState(*[(x + 0.55 + resting) / 3.5] * 2)


def test_a_pulse_starts_to_breathe_where_the_closed_form_says():
    def excess(a):
        far = math.exp(-2 * a)
        return (1 + far) / (1 - far + 2 * 5.5 * a * math.exp(-(a**2) / 2)) - 1.03 / 3.5

    half_width = brentq(excess, 1.5, 4)
    drive = 5.5 * math.exp(-(half_width**2) / 2) + (1 - math.exp(-2 * half_width)) / 2
    onsets = []
    for slope in (50, 100):
        found = branch(*breathing(2 * slope, float(slope)), "resting", (-0.05, 0.1))
        onsets.append(3.5 * 0.3 - found.hopf_points[0].item())
    # The closed form is for a step, which a sigmoid misses in proportion to its width.
    assert 2 * onsets[1] - onsets[0] == pytest.approx(drive, rel=0.02)
    assert torch.equal(found.stable, found.values < found.hopf_points[0])
    assert len(found) == 5
    assert not len(found.folds)
    assert torch.equal(copy.deepcopy(found).hopf_points, found.hopf_points)
    assert "Hopf point" in dnf.plot.branch(found).get_legend_handles_labels()[1]


def test_crowded_eigenvalues_are_the_same_on_both_sides_of_the_change_of_solver(monkeypatch):
    cell, x, guess = breathing(120, 60.0)
    pulse = steady_state(cell, x, guess)
    expected = eigenvalues(cell, x, pulse)
    monkeypatch.setattr(system, "MOST_DENSE", 100)
    close(eigenvalues(cell, x, pulse), expected, 1e-7)


def test_an_eigenvalue_counts_as_often_as_it_is_repeated():
    kernel = dnf.Gaussian(9.0, 1.5, True) - dnf.Gaussian(9.0, 3.0, True)
    cell = dnf.FieldCell(kernel, rate=dnf.Sigmoid(1.0), resting=0.0).double()
    taps = cell.kernel.taps((32, 32))[0].detach().roll([-15, -15], (0, 1))
    exact = (torch.fft.fft2(taps).real.flatten() / 4 - 1).topk(12).values
    rest = dnf.FieldState(torch.zeros(1, 1, 32, 32, **F64))
    close(eigenvalues(cell, None, rest, 12).real.flatten(), exact, 1e-8)


@pytest.mark.parametrize("size", [50, 400])
@pytest.mark.parametrize("slowness", [0.2, 1e2, 1e5])
def test_a_variable_may_be_far_slower_than_its_cell_says(slowness, size):
    class Recovering(dnf.Cell):
        state_type = dnf.AdaptiveState

        def derivative(self, state, drive, lateral):
            u, w = state
            return drive - u - w + lateral(u.tanh()), (u - w) / slowness

    cell = Recovering(dnf.Gaussian(1.5, 2.0, normalize=True), ndim=1, **F64)
    x = torch.full((1, 1, size), 0.05, **F64)
    root = brentq(lambda u: 0.05 + 1.5 * math.tanh(u) - 2 * u, 0, 1)
    for guess in (None, dnf.AdaptiveState(6 * x, 6 * x)):
        close(steady_state(cell, x, guess), dnf.AdaptiveState(0 * x + root, 0 * x + root), 1e-6)


def test_a_search_that_ends_in_the_ghost_of_a_fold_is_tried_again():
    class Cubic(dnf.Cell):
        def derivative(self, state, drive, lateral):
            return 0.4 + (state.u - 10) - (state.u - 10) ** 3

    guess = dnf.FieldState(torch.full((1, 1, 3), 9.4, **F64))
    root = 10 + brentq(lambda u: 0.4 + u - u**3, 0, 2)
    close(steady_state(Cubic(ndim=1, **F64), None, guess).u, 0 * guess.u + root, 1e-8)


def test_an_empty_batch_has_empty_results():
    x = torch.zeros(0, 1, 9)
    state = steady_state(dnf.FieldCell(ndim=1), x)
    assert state.u.shape == x.shape
    assert eigenvalues(dnf.FieldCell(ndim=1), x, state).shape == (0, 1, 6)


def test_a_turing_pattern_sets_in_where_linear_theory_says():
    cell, apart = hat(rate=dnf.Sigmoid(0.5), resting=0.0), np.arange(-31, 33)
    taps = np.fft.ifftshift(np.roll([weight(a) for a in apart], 1))
    cell.resting = -taps.sum() / 2  # so that u = 0 is steady, where the rate's slope is slope / 4
    critical = 4 / np.fft.rfft(taps).real.max()
    found = branch(
        cell, torch.zeros(1, 1, 64, **F64), None, "rate.slope", (0.85 * critical, 1.1 * critical)
    )
    assert found.stable[0] and onset(found) == pytest.approx([critical] * 2, rel=0.02)
    assert not len(found.folds)


def test_a_sheet_needs_no_matrix_and_gives_what_one_would(monkeypatch):
    kernel = dnf.Gaussian(1.0, 1.5) - dnf.Gaussian(0.3, 3.0)
    cell = dnf.FieldCell(kernel, resting=-1.5, rate=dnf.Sigmoid(2.0), tau=2.0).double()
    x = dnf.stimuli.blob(torch.tensor([[[8.0, 8.0]]], **F64), (17, 17), 2.0)
    results = []
    for most in (600, 0):
        monkeypatch.setattr(system, "MOST_DENSE", most)
        state = steady_state(cell, 2 * x)
        found = branch(cell, 2 * x, state, "tau", (1.99, 2.0), limit=99) if most else None
        results.append((state.u, eigenvalues(cell, 2 * x, state)))
        assert found is None or found.stable.all()
    close(*results, 1e-6)
    with pytest.warns(RuntimeWarning, match="ends early.*4 points"):
        found = branch(cell, 2 * x, state, "kernel.terms.0.amplitude", (1.0, 1.2), limit=4)
    cell.kernel.terms[0].amplitude = found.values[-1]
    close(found.states.u[-1:], steady_state(cell, 2 * x).u, 1e-6)


class WilsonCowan(dnf.Cell):
    state_type = dnf.AdaptiveState

    def derivative(self, state, drive, lateral):
        e, i = state
        return dnf.AdaptiveState(drive - e + 3 * e.tanh() - 4 * i.tanh(), self.gain * e.tanh() - i)


def test_a_users_cell_with_a_plain_attribute_has_the_eigenvalues_of_its_matrix():
    cell, x = WilsonCowan(ndim=1), torch.zeros(2, 3, 1)
    cell.gain = 2.0
    state = steady_state(cell, x, dnf.AdaptiveState(x + 0.1, x))
    expected = torch.linalg.eigvals(torch.tensor([[2.0, -4.0], [2.0, -1.0]]))
    close(eigenvalues(cell, x, state), expected.expand(2, 3, 2), 1e-5)
    found = branch(cell, x[:1, :1], dnf.AdaptiveState(x[:1, :1], x[:1, :1]), "gain", (1.0, 3.0))
    assert not found.stable.any() and cell.gain == 2


def test_channels_are_systems_of_their_own_unless_they_are_connected():
    taus, x = torch.tensor([1.0, 4.0]), torch.rand(1, 2, 5, generator=seeded(0))
    cell = dnf.FieldCell(dnf.Uniform(0.1), ndim=1, rate=torch.nn.Identity(), tau=taus)
    close(
        eigenvalues(cell, x, steady_state(cell, x), 2).real[0],
        torch.tensor([-0.5, -1]) / taus[:, None],
        1e-6,
    )
    cell = dnf.FieldCell(dnf.CrossChannel(2, 1, ndim=1), ndim=1, rate=torch.nn.Identity())
    torch.nn.init.zeros_(cell.kernel.weight).data[[0, 1], [1, 0], 1] = 0.5
    close(steady_state(cell, x).u, (x + 0.5 * x.flip(1)) / 0.75 + cell.resting.item() * 2, 1e-5)
    close(eigenvalues(cell, x, steady_state(cell, x), 1).real, torch.full((1, 2, 1), -0.5), 1e-6)


def test_a_clamp_holds_a_steady_state_at_its_bound():
    cell = dnf.FieldCell(
        dnf.Uniform(0.0), ndim=1, resting=0.0, clamp=(-1, 1), noise=0.5, update="random"
    )
    close(
        steady_state(cell, torch.tensor([[[3.0, 0.5, -2]]])).u, torch.tensor([[[1, 0.5, -1]]]), 1e-6
    )


class Runaway(dnf.Cell):
    def derivative(self, state, drive, lateral):
        return dnf.FieldState(1 + state.u**2)


ONE = torch.ones(1, 1, 4)


@pytest.mark.parametrize(
    ("call", "message"),
    [
        (lambda: steady_state(Runaway(ndim=1), ONE, dnf.FieldState(ONE)), "did not converge"),
        (lambda: branch(Runaway(ndim=1), ONE, dnf.FieldState(ONE), "tau", (1, 2)), "not converge"),
        (lambda: branch(hat(), ONE, None, "rest", (0, 1)), "no parameter 'rest', only.*resting"),
        (lambda: branch(hat(), ONE, None, "tau", (1, 1)), "two different"),
        (lambda: branch(hat(), ONE.repeat(2, 1, 1), None, "tau", (1, 2)), "batch of one"),
        (lambda: steady_state(dnf.NormalizedFieldCell(1), ONE), "with a derivative"),
        (lambda: steady_state(hat(), ONE * math.nan), "NaN"),
    ],
)
def test_what_cannot_be_found_is_said(call, message):
    with pytest.raises((RuntimeError, ValueError, TypeError), match=message):
        call()


@pytest.mark.parametrize("tol", [3e-2, 1e-3, 1e-6])
def test_settle_stops_at_the_first_step_that_is_small_enough(tol):
    cell, x = hat(rate=dnf.Sigmoid(1.0)), torch.rand(2, 1, 20, generator=seeded(0), **F64)
    potentials = dnf.Recurrent(cell, record="state")(x.expand(900, -1, -1, -1))[0].u
    steps = 2 + int((potentials.diff(dim=0).abs().flatten(1).amax(1) <= tol).nonzero()[0])
    results = [layer(x) for layer in (dnf.Settle(cell, 900, tol=tol), dnf.Settle(cell, steps))]
    close(*[(each, *torch.autograd.grad(each.sum(), cell.resting)) for each in results], 1e-9)
    with pytest.warns(RuntimeWarning, match=f"not reached tol=.* in {steps - 1} steps"):
        close(dnf.Settle(cell, steps - 1, tol=tol)(x), dnf.Settle(cell, steps - 1)(x), 1e-12)
