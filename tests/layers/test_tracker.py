"""`FieldTracker`, `position_loss`, and what keeps a field alive behind an encoder."""

import math
import warnings

import pytest
import torch
from hypothesis import given
from hypothesis import strategies as st
from torch import nn

import torchdnf as dnf
from tests.support.reference import F64, close, seeded


def velocity_field(shape=(12, 15), **options):
    return dnf.VelocityFieldCell(
        shape, 2 * len(shape), shift=2.0, tau=1.0, dt=0.25, integrator="euler", **options
    )


class Leaky(nn.Module):
    """A user's cell, whose state is a plain tensor."""

    def forward(self, x, state=None):
        state = x if state is None else 0.5 * state + x
        return state.tanh(), state


CELLS = {
    "field": (dnf.FieldCell, (12, 15)),
    "ring": (lambda: dnf.FieldCell(ndim=1), (15,)),
    "volume": (lambda: dnf.FieldCell(ndim=3), (4, 5, 6)),
    "local": (dnf.LocalInhibitionCell, (12, 15)),
    "adaptive": (lambda: dnf.AdaptiveFieldCell(dnf.Gaussian(0.05, 1.0)), (12, 15)),
    "velocity": (velocity_field, (12, 15)),
    "own": (Leaky, (12, 15)),
}
each_cell = pytest.mark.parametrize(("build", "space"), CELLS.values(), ids=list(CELLS))


def evidence(space, length=5):
    return torch.randn(length, 2, 1, *space, generator=seeded(0))


@each_cell
def test_it_is_the_recipe_with_padding_and_resets(build, space):
    cell, x = build(), evidence(space)
    mask, reset = torch.ones(5, 2, dtype=torch.bool), torch.zeros(5, 2, dtype=torch.bool)
    mask[2, 0], reset[3, 1], x[2, 0] = False, True, math.nan
    log_p, _ = dnf.FieldTracker(cell, 2)(x.requires_grad_(), mask=mask, reset=reset)
    for item in range(2):
        state = None
        for time, frame in enumerate(x[:, item, None]):
            state = None if reset[time, item] else state
            if state is None and isinstance(cell, dnf.VelocityFieldCell):
                state = dnf.FieldState(torch.zeros(1, 1, 4, *space))
            for _ in range(2 * mask[time, item]):
                _, state = cell(0.1 * (frame - frame.mean()) / frame.std(correction=0), state)
            u = getattr(state, "u", state).view(-1, *space).mean(0)
            close(log_p[time, item, 0], 2 * u - (2 * u).flatten().logsumexp(0), 1e-4)
    log_p[..., 0].sum().backward()
    assert x.grad.isfinite().all() and x.grad.any()


@each_cell
def test_the_scale_of_the_evidence_does_not_matter_and_a_stream_goes_on(build, space):
    tracker, x = dnf.FieldTracker(build()), evidence(space)
    whole, _ = tracker(x)
    for other in (1e-20 * x, 1e20 * x, x + 10):
        close(tracker(other)[0], whole, 1e-3)
    first, state = tracker(x[:2])
    close(torch.cat([first, tracker(x[2:], dnf.detach(state))[0]]), whole, 1e-5)


@pytest.mark.parametrize("level", [0.0, 0.3, -1e6, -math.inf])
def test_a_frame_with_no_contrast_is_no_input(level):
    tracker, x = dnf.FieldTracker(dnf.FieldCell()), evidence((12, 15))
    x[2] = 0
    expected, _ = tracker(x)
    x[2] = level * (1 + 2e-7 * torch.rand(12, 15))  # as rounding leaves it
    found, _ = tracker(x.requires_grad_())
    found[..., 0, 0].sum().backward()
    close(found, expected, 1e-3)
    assert x.grad.abs().max() < 10 and (x.grad[2].any() or level == -math.inf)


@pytest.mark.parametrize(("steps", "dt"), [(4, 1.0), (8, 1.0), (4, 2.0)])
def test_a_velocity_is_in_cells_per_frame(steps, dt):
    tracker, x = dnf.FieldTracker(velocity_field((40,)), steps), torch.zeros(40, 1, 1, 40)
    x[:10] = dnf.stimuli.blob([10.0], (40,), 2.0)
    velocity = 0.3 * (torch.arange(40) >= 10).view(-1, 1, 1)
    log_p, _ = tracker(x, velocity=velocity, dt=torch.full((40, 1), dt))
    places = dnf.decode(log_p.exp(), 1).flatten()
    assert places[9].item() == pytest.approx(10, abs=0.1)
    assert (places[35] - places[15]).item() == pytest.approx(20 * 0.3 * dt, rel=0.05)


def test_wrong_arguments_are_named():
    x = evidence((12, 15))
    with pytest.raises(ValueError, match="FieldCell takes no velocity"):
        dnf.FieldTracker(dnf.FieldCell())(x, velocity=torch.zeros(5, 2, 2))
    with pytest.raises(ValueError, match=r"velocity must be \(5, 2, 2\)"):
        dnf.FieldTracker(velocity_field())(x, velocity=torch.zeros(2, 2))
    with pytest.raises(ValueError, match=r"use evidence\[:, :, None\]"):
        dnf.FieldTracker(dnf.FieldCell())(x[:, :, 0])


def test_the_potential_can_be_recorded():
    cell, x = dnf.AdaptiveFieldCell(dnf.Gaussian(0.1, 1.0)), evidence((6, 7))
    states, _ = dnf.Recurrent(cell, 3, record="state")(x)
    close(dnf.Recurrent(cell, 3, record="potential")(x)[0], states.u, 0)
    close(dnf.Settle(cell, 3, record="potential")(x[0]), states.u[0], 1e-6)


@given(
    space=st.lists(st.integers(2, 6), min_size=1, max_size=3),
    boundary=st.sampled_from(["circular", "zeros"]),
    sigma=st.sampled_from([0.4, 1.0, 3.0]),
)
def test_the_loss_is_the_cross_entropy_with_a_blob_at_each_known_position(space, boundary, sigma):
    logits = torch.randn(4, 3, math.prod(space), generator=seeded(0), **F64)
    positions = torch.rand(4, 3, len(space), generator=seeded(1), **F64) * torch.tensor(space) - 0.5
    blobs = dnf.stimuli.blob(positions, space, sigma, boundary=boundary).flatten(2)
    targets = blobs / blobs.sum(2, keepdim=True)
    expected = nn.functional.cross_entropy(logits[1:].flatten(0, 1), targets[1:].flatten(0, 1))
    log_p = logits.log_softmax(2).view(4, 3, *space)
    positions[0, :, 0] = log_p[0, 0] = math.nan
    loss = dnf.position_loss(log_p.requires_grad_(), positions, sigma, boundary)
    loss.backward()
    close(loss, expected, 1e-9)
    assert not log_p.grad[0].any() and log_p.grad.isfinite().all()
    assert dnf.position_loss(log_p, math.nan * positions) == 0


def test_the_loss_takes_extremes_and_names_mistakes():
    log_p = torch.tensor([[0.25, 0.75, 0.0]]).log()
    close(dnf.position_loss(log_p, torch.tensor([[1]]), sigma=0), -log_p[0, 1], 1e-6)
    with pytest.warns(RuntimeWarning, match="expects log probabilities"):
        dnf.position_loss(log_p.exp(), torch.ones(1, 1))
    with pytest.raises(ValueError, match="from 0 to 2 on axis 0"):
        dnf.position_loss(log_p, torch.tensor([[40.0]]), boundary="zeros")
    with pytest.raises(ValueError, match=r"use positions\[..., None, :\]"):
        dnf.position_loss(torch.zeros(5, 2, 1, 6, 7), torch.zeros(5, 2, 2))


def stuck_input():
    return (-0.9 + 0.8 * torch.rand(16, 2, 1, 12, 15, generator=seeded(0))).requires_grad_()


@pytest.mark.parametrize("way", ["Recurrent", "Settle", "own loop"])
def test_a_field_that_is_stuck_at_its_clamp_says_so_once(way):
    cell, x = dnf.LocalInhibitionCell(), stuck_input()

    def run(x):
        if way == "Recurrent":
            return dnf.Recurrent(cell, 4)(x)
        if way == "Settle":
            return dnf.Settle(cell, 16)(x[0])
        state = None
        for frame in x.repeat(2, 1, 1, 1, 1):
            _, state = cell(frame, state)

    with warnings.catch_warnings(action="error"):
        run(dnf.stimuli.blob([[[5.0, 5.0]]], (12, 15), 2.0).expand(16, -1, -1, -1, -1))
        with torch.no_grad():
            run(x)
    with pytest.warns(RuntimeWarning, match="LocalInhibitionCell is stuck") as said:
        run(x), run(x)
    assert len(said) == 1


@pytest.mark.filterwarnings("error")
def test_a_tracker_whose_field_is_stuck_still_passes_a_gradient():
    x = stuck_input()
    log_p, state = dnf.FieldTracker(dnf.LocalInhibitionCell(resting=-3.0))(x)
    dnf.position_loss(log_p[8:], torch.full((8, 2, 1, 2), 5.0)).backward()
    assert (state.u == -1).all() and (x.grad[8:, :, 0, 5, 5] < 0).all()


@pytest.mark.parametrize("side", [16, 64])
def test_a_velocity_field_learns_too_slowly_for_its_amplitude_to_cross_zero_soon(side):
    cell = velocity_field((side, side))
    optimizer, first = (
        torch.optim.Adam(dnf.parameter_groups(dnf.FieldTracker(cell))),
        cell.kernel.amplitude.item(),
    )
    for _ in range(50):
        cell.kernel.amplitude.grad = torch.ones(())
        optimizer.step()
    assert 0.49 * first < cell.kernel.amplitude < first


def test_a_divergence_names_an_amplitude_that_has_changed_its_sign_or_a_huge_input():
    cell = velocity_field()
    with pytest.raises(RuntimeError, match="input reaches 3e"):
        dnf.Settle(dnf.FieldCell(dnf.Uniform(0.002), rate=nn.ReLU()), 9)(
            torch.full((1, 1, 12, 15), 3e38)
        )
    cell.kernel.amplitude.data.fill_(-0.5)
    with pytest.raises(RuntimeError, match="kernel.amplitude was built as 0.431 and is now -0.5"):
        dnf.Settle(cell, 100)(torch.rand(1, 1, 12, 15))
