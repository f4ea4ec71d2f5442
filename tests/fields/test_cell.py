import copy
import gc
import math
import pickle
import weakref

import pytest
import torch
from torch import nn

import torchdnf as dnf
from tests.support.reference import F64, applied, bell, close, dense, seeded


def field(**options):
    kernel = dnf.Gaussian(0.8, 1.0, **F64) - dnf.Gaussian(0.3, 2.5, **F64)
    return dnf.FieldCell(kernel, **{"resting": -0.2, "tau": 0.7, "dt": 0.1} | options)


def test_a_step_follows_the_equation():
    cell = field(afferent=dnf.Gaussian(0.5, 1.2, **F64), boundary="zeros", clamp=(-0.25, 0.3))
    x, u = torch.randn(2, 2, 3, 5, 6, **F64)
    lateral = dense(lambda *d: bell(0.8, 1)(*d) - bell(0.3, 2.5)(*d), (5, 6), "zeros")
    drive = applied(dense(bell(0.5, 1.2), (5, 6), "zeros"), x) - 0.2
    expected = (u + (drive - u + applied(lateral, torch.sigmoid(4 * u))) / 7).clamp(-0.25, 0.3)
    rate, state = cell(x, dnf.FieldState(u))
    close(state.u, expected)
    close(rate, torch.sigmoid(4 * expected))


@pytest.mark.parametrize(("integrator", "order"), [("euler", 1), ("exponential", 1), ("rk4", 4)])
def test_each_integrator_shows_its_order(integrator, order):
    matrix = dense(lambda d: bell(0.8, 1)(d) - bell(0.3, 2.5)(d), (7,))
    x, system = torch.randn(1, 1, 7, **F64), (matrix - torch.eye(7)) / 0.7
    exact = torch.linalg.solve(system, (torch.matrix_exp(system) - torch.eye(7)) @ x[0, 0] / 0.7)
    errors = []
    for steps in (32, 64):
        cell = field(ndim=1, rate=nn.Identity(), resting=0.0, dt=1 / steps, integrator=integrator)
        errors.append((dnf.Settle(cell, steps)(x)[0, 0] - exact).norm().item())
    assert math.log2(errors[0] / errors[1]) == pytest.approx(order, abs=0.1)


def test_the_exponential_integrator_is_exact_for_the_leak():
    cell = dnf.FieldCell(dnf.Uniform(0.0, **F64), resting=0.0, dt=3.0, integrator="exponential")
    x = torch.randn(1, 1, 3, 4, **F64)
    close(cell(x)[1].u, x * (1 - math.exp(-3)))


@pytest.mark.parametrize("dt", [0.01, 0.16])
def test_noise_grows_with_the_root_of_dt(dt):
    cell = dnf.FieldCell(dnf.Uniform(0.0), resting=0.0, tau=2.0, dt=dt, noise=3.0)
    spread = cell(torch.zeros(1, 1, 200, 201))[1].u.std().item()
    assert spread == pytest.approx(3 * math.sqrt(dt) / 2, rel=0.02)


def test_a_tensor_per_channel_is_a_parameter_sweep():
    resting, x = torch.tensor([-1.0, 0.0, 0.5], **F64), torch.randn(2, 1, 5, 6, **F64)
    together = dnf.Settle(field(resting=resting))(x.expand(2, 3, 5, 6))
    close(together, torch.cat([dnf.Settle(field(resting=float(h)))(x) for h in resting], 1))


def test_channels_gives_each_its_own_parameters():
    assert {len(p) for p in dnf.FieldCell(channels=8).parameters()} == {8}


@pytest.mark.parametrize("shape", [(40,), (30, 31), (64, 65)])
def test_the_default_field_selects_the_stronger_input(shape):
    near, far = [8.0] * len(shape), [23.0] * len(shape)
    x = dnf.stimuli.blob([[near]], shape, 2.0) + 0.8 * dnf.stimuli.blob([[far]], shape, 2.0)
    bumps = dnf.metrics.find_bumps(dnf.Settle(dnf.FieldCell(ndim=len(shape)), 100)(x))
    assert bumps.count == 1
    close(bumps.position[0, 0, 0], torch.tensor(near), 0.1)


@pytest.mark.parametrize(
    "option",
    [
        {"boundary": "zeros"},
        {"rate": nn.ReLU()},
        {"resting": 0.3},
        {"tau": 2.0},
        {"dt": 0.2},
        {"afferent": dnf.Gaussian(1.0, 1.0)},
        {"clamp": (-0.1, 0.1)},
        {"noise": 0.1},
        {"integrator": "rk4"},
        {"integrator": "exponential"},
        {"update": "async"},
        {"update": "blocks"},
        {"update": "random"},
    ],
    ids=str,
)
@pytest.mark.parametrize("gradient", [False, True])
def test_every_option_has_an_effect(option, gradient):
    x = torch.randn(1, 1, 5, 6, **F64)
    with torch.set_grad_enabled(gradient):
        assert (dnf.Settle(field(**option))(x) - dnf.Settle(field())(x)).abs().max() > 1e-4


def test_nothing_is_cached_across_calls():
    cell, x = field(), torch.randn(1, 1, 5, 6, **F64)
    optimizer = torch.optim.SGD(cell.parameters(), 0.01)
    for _ in range(2):
        dnf.Settle(cell)(x).sum().backward()
        optimizer.step()
    twin = field()
    with torch.no_grad():
        before = dnf.Settle(twin)(x)
        twin.load_state_dict(cell.state_dict())
        close(dnf.Settle(twin)(x), dnf.Settle(cell)(x))
        assert (dnf.Settle(twin)(x) - before).abs().max() > 1e-3
        close(dnf.Settle(twin.float())(x.float()).double(), dnf.Settle(cell)(x), 1e-5)


def test_instances_share_nothing_and_are_freed():
    first, second = dnf.FieldCell(), dnf.FieldCell()
    assert not {*map(id, first.parameters())} & {*map(id, second.parameters())}
    with torch.no_grad():
        dnf.Settle(first)(torch.rand(1, 1, 5, 6))
    watched = weakref.ref(first)
    del first
    gc.collect()
    assert watched() is None


def test_copies_behave_like_the_original():
    cell, x = field(noise=0.1, clamp=(-1, 1)), torch.randn(1, 1, 5, 6, **F64)
    for twin in (copy.deepcopy(cell), pickle.loads(pickle.dumps(cell))):
        close(twin(x, generator=seeded(1))[0], cell(x, generator=seeded(1))[0], 0)


@pytest.mark.parametrize("backend", ["conv", "separable", "fft"])
def test_bfloat16_does_not_stall_the_state(backend):
    cell = dnf.FieldCell(dnf.Gaussian(0.0, 1.0), resting=0.0, dt=0.02, backend=backend)
    with torch.autocast("cpu", torch.bfloat16):
        state = dnf.Recurrent(cell, 600)(torch.ones(1, 1, 1, 3, 4, dtype=torch.bfloat16))[1]
    close(state.u, torch.ones(1, 1, 3, 4), 1e-4)


@pytest.mark.parametrize(
    ("call", "message"),
    [
        (lambda: dnf.FieldCell()(torch.ones(30, 30)), r"got \(30, 30\); use x\[None, None\]"),
        (lambda: dnf.FieldCell(channels=8)(torch.ones(1, 3, 4, 4)), "8 channels"),
        (lambda: dnf.FieldCell()(torch.ones(1, 1, 4, 4), (torch.ones(2, 1, 4, 4),)), "state of"),
        (lambda: dnf.FieldCell(tau=0.0), "tau must be positive"),
        (lambda: dnf.FieldCell(dt=-1.0), "dt must be positive"),
        (lambda: dnf.FieldCell(update="fast"), "update must be one of"),
        (lambda: dnf.FieldCell(backend="gpu"), "backend must be one of"),
        (lambda: dnf.FieldCell(integrator="rk2"), "integrator must be one of"),
        (lambda: dnf.FieldCell(clamp=(1, 0)), "low < high"),
        (lambda: dnf.presets.attention()(torch.ones(1, 1, 40, 40)), r"size \(30, 30\)"),
    ],
)
def test_bad_input_is_named(call, message):
    with pytest.raises(ValueError, match=message):
        call()


def test_an_unknown_keyword_is_refused():
    with pytest.raises(TypeError, match="tua"):
        dnf.FieldCell(tua=1.0)
