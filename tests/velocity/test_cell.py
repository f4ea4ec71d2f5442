import functools
import math

import numpy as np
import pytest
import torch

import torchdnf as dnf
from tests.support.cells import gradcheck
from tests.support.reference import F64, close, dense

ring, torus = map(functools.cache, (dnf.presets.velocity_ring, dnf.presets.velocity_torus))


def paper_weights(cell, height, level):
    """From all units of all sublayers to each position, in the paper's radians."""
    n, ndim = cell.shape[0], cell.ndim
    step, floor = 2 * math.pi / n, math.exp(-1 / 0.09)

    def bell(*d):
        return np.prod((np.exp((np.cos(np.multiply(d, step)) - 1) / 0.18) - floor) / (1 - floor))

    def weight(s, *d):  # the gradient by a complex step
        return bell(*d) - level - 0.1 * bell(*(d + 1e-20j * s / step)).imag / 1e-20

    blocks = [dense(functools.partial(weight, s), cell.shape) for s in cell.directions.numpy()]
    measure = step**ndim * (2, 2 * math.pi)[ndim - 1] / cell.sublayers
    return height * measure * torch.cat(blocks, 1), measure


@pytest.mark.parametrize("backend", ["conv", "separable", "fft", "auto"])
@pytest.mark.parametrize(("shape", "sublayers"), [((33,), 2), ((32,), 5), ((8, 8), 8), ((9, 9), 3)])
@pytest.mark.slow
def test_the_lateral_sum_matches_a_dense_matrix(shape, sublayers, backend):
    options = {"encoding": "linear", "integrator": "euler", "dt": 0.001, "backend": backend}
    cell = dnf.VelocityFieldCell(shape, sublayers, **options, **F64).requires_grad_(False)
    x, u = torch.randn(2, 3, 1, sublayers, *shape, **F64)
    velocity = torch.randn(3, len(shape), **F64)
    lateral = u.relu().flatten(1) @ paper_weights(cell, (2, 1)[cell.ndim - 1], 1)[0].T
    tilt = velocity * (2 * math.pi / shape[0]) / cell.response_slope @ cell.directions.T
    du = (x - u).flatten(3) + 1 + tilt[:, None, :, None] + lateral[:, None, None]
    rates, state = dnf.Recurrent(cell)(x[None], dnf.FieldState(u), velocity=velocity[None])
    close((state.u - u) * 100, du.view(u.shape), 1e-9)
    close(rates[0], state.u.relu().sum(2))


def test_the_projection_matches_a_dense_matrix():
    cell = dnf.presets.velocity_ring(32, **F64)
    project, u = dnf.VelocityProjection(cell, cell), torch.randn(3, 1, 2, 32, **F64)
    mean = paper_weights(cell, 1, 0)[0].mean() / paper_weights(cell, 1, 0)[1]
    matrix, measure = paper_weights(cell, 2, float(mean))
    s = torch.tensor([-1.0, 1], **F64)
    tilt = project.direction_gain * measure * (u.relu().sum(3) @ s)[..., None] * s
    close(
        project(dnf.FieldState(u)),
        (u.relu().flatten(1) @ matrix.T)[:, None, None] + tilt[..., None],
    )


@pytest.mark.parametrize("sublayers", [3, 16])
def test_an_evaluation_takes_one_convolution_per_axis_and_one_more(sublayers, monkeypatch):
    cell = dnf.VelocityFieldCell((8, 9), sublayers, backend="conv", integrator="euler", dt=0.001)
    shapes, conv = [], torch.nn.functional.conv2d
    monkeypatch.setattr(
        "torch.nn.functional.conv2d",
        lambda x, *a, **k: shapes.append(x.shape[:2]) or conv(x, *a, **k),
    )
    cell()
    assert shapes == [(1, 1)] * 3


@pytest.mark.slow
def test_gamma_matches_first_order_perturbation_theory():
    cell = dnf.VelocityFieldCell((512,), sigma=50.0, shift=5.0)
    u = cell.bump[0].roll(256).double()
    inside = ((u[1:-1] / torch.gradient(u)[0][1:-1].abs().clamp(min=1e-9)) + 0.5).clamp(0, 1)
    curvature, slope = u.diff(n=2), (u[2:] - u[:-2]) / 2
    gamma = -(inside * curvature).sum() / (inside * slope**2).sum()
    assert cell.response_slope.item() == pytest.approx(gamma.item(), rel=0.02)


def speed(cell, velocity, frames=100):
    layer = dnf.Recurrent(cell, max(1, round(0.05 / float(cell.dt))), record=dnf.decode)
    path = layer(velocity=velocity.expand(frames, *velocity.shape))[0][20:]
    size = torch.tensor(cell.shape)
    return ((path.diff(dim=0) + size / 2) % size - size / 2).mean(0) / (layer.steps * cell.dt)


@pytest.mark.parametrize(
    "options", [{}, {"size": 77, "sigma": 7.0, "shift": 0.8, "tau": 0.07}], ids=str
)
def test_a_ring_meets_its_command_within_two_percent(options):
    cell = ring(**options)
    command = cell.top_speed * torch.tensor([-0.9, -0.3, 0.1, 0.2, 0.5, 0.7, 0.8, 0.9])[:, None]
    close(speed(cell, command)[:, 0] / command, torch.ones(8, 1), 0.02)


def test_each_channel_is_calibrated_by_itself():
    cell = dnf.presets.velocity_ring(
        shift=torch.tensor([1.0, 3.0]), sigma=torch.tensor([7.0, 10.0])
    )
    close(speed(cell, torch.tensor([[6.0]])), torch.full((1, 2, 1), 6.0), 0.12)


def test_a_torus_that_is_not_square_moves_along_its_command():
    command = torch.tensor([[1.0, -0.5], [0.0, 1.5]])
    close(speed(dnf.presets.velocity_torus(shape=(25, 32)), command)[:, 0], command, 0.12)


@pytest.mark.parametrize("integrator", ["euler", "exponential", "rk4"])
@pytest.mark.parametrize("preset", [ring, torus])
@pytest.mark.slow
def test_a_long_step_is_subdivided(preset, integrator):
    cell = preset(dt=0.3, integrator=integrator)
    start = dnf.FieldState(0.01 * torch.rand_like(cell.initial_state().u))
    state = dnf.Recurrent(cell)(None, start, length=30)[1]
    close(cell.energy(state), preset().energy(preset().initial_state()), 0.03)


def test_gradcheck_includes_the_velocity():
    class Driven(dnf.Recurrent):
        def forward(self, xs, velocity, generator):
            return super().forward(xs, velocity=velocity)

    cell = dnf.VelocityFieldCell((8, 9), 4, **F64)
    assert gradcheck(
        Driven(cell), torch.rand(2, 2, 1, 8, 9, **F64), 0.3 * torch.randn(2, 2, 2, **F64)
    )
    (velocity := torch.zeros(1, 1, requires_grad=True))
    dnf.decode(
        dnf.Recurrent(ring())(velocity=velocity.expand(20, 1, 1))[0][-1].roll(9, 2)
    ).backward()
    assert velocity.grad > 0.01


def test_bad_input_is_named():
    with pytest.raises(ValueError, match=r"velocity must be \(batch, 1\)"):
        ring()(velocity=torch.ones(2, 3))
    with pytest.raises(ValueError, match="holds no bump"):
        dnf.VelocityFieldCell((32,), amplitude=1e-4)


def test_in_an_architecture_it_takes_its_command_and_its_stimulus():
    ring = dnf.presets.velocity_ring()
    speed = torch.linspace(-5, 5, 8).view(4, 2, 1)
    x = ring.stimulus(0 * speed, speed)
    model = dnf.Architecture(float(ring.dt))
    model.add("bias", dnf.architecture.Stimulus(torch.full(ring.shape, 0.1)))
    model.add("ring", ring, "bias")
    outputs, _ = dnf.Recurrent(model)({"ring": x, ("ring", "velocity"): speed})
    torch.testing.assert_close(outputs["ring"], dnf.Recurrent(ring)(x + 0.1, velocity=speed)[0])
    with torch.no_grad():
        outputs, _ = dnf.Recurrent(model)({("ring", "velocity"): speed})
    expected, _ = dnf.Recurrent(ring)(torch.full_like(x[:, :, :, 0], 0.1), velocity=speed)
    torch.testing.assert_close(outputs["ring"], expected)
    with pytest.raises(ValueError, match="only a velocity field"):
        model({("bias", "velocity"): speed[0]})
