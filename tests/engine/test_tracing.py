"""A traced equation follows all that it reads, and one that cannot be traced is still right."""

import copy
import gc
import logging
import pickle
import subprocess
import sys
import types
import warnings
from typing import NamedTuple

import pytest
import torch
from torch import nn
from torch.nn import functional as F

import torchdnf as dnf
from tests.support.changes import Own
from tests.support.reference import F64, seeded
from tests.support.rollouts import KERNELS, agree, from_state, gradients, inputs_for
from tests.support.spies import launches

SHAPE = (6, 5)
GAIN = 1.0


def in_torch(cell, run, *inputs):
    cell.backend = "conv"
    try:
        return gradients(cell, run, *inputs)
    finally:
        cell.backend = "auto"


def set_gain(cell):
    globals()["GAIN"] = GAIN + 1


CHANGES = {
    "attribute": (lambda c, u: c.gain * u.tanh(), lambda c: setattr(c, "gain", 0.2)),
    "number to tensor": (
        lambda c, u: c.gain * u.tanh(),
        lambda c: setattr(c, "gain", torch.rand(SHAPE, generator=seeded(0), **F64)),
    ),
    "exponent": (lambda c, u: u.sigmoid() ** c.gain, lambda c: setattr(c, "gain", 2.5)),
    "global": (lambda c, u: GAIN * u.tanh(), set_gain),
    "config": (lambda c, u: c.config.leak * u, lambda c: setattr(c.config, "leak", -0.4)),
    "function": (lambda c, u: c.config.f(u), lambda c: setattr(c.config, "f", torch.cos)),
    "training": (lambda c, u: u.sin() if c.training else 0.0, nn.Module.eval),
    "buffer": (lambda c, u: c.table * u, lambda c: c.table.data.add_(0.3)),
    "value of a buffer": (lambda c, u: float(c.table) * u, lambda c: c.table.data.add_(0.3)),
    "rate": (lambda c, u: 0.0, lambda c: setattr(c, "rate", nn.Tanh())),
    "rate's forward": (lambda c, u: 0.0, lambda c: setattr(c.rate, "forward", torch.tanh)),
}


@pytest.mark.parametrize("name", CHANGES)
def test_the_result_follows_what_the_equation_reads(name):
    term, change = CHANGES[name]
    cell, run = Own(term), from_state(steps=2)
    cell.gain, cell.config = 2, types.SimpleNamespace(leak=0.1, f=torch.sin)
    cell.register_buffer("table", torch.tensor(0.1, **F64))
    inputs = [x.requires_grad_() for x in inputs_for(cell, SHAPE)]

    def results():
        with launches() as loops:
            ours = gradients(cell, run, *inputs)
        assert "roll_back" in loops
        torch.testing.assert_close(ours, in_torch(cell, run, *inputs), atol=1e-9, rtol=0)
        with torch.no_grad():
            torch.testing.assert_close(run(cell, *inputs)[0], ours[0])
            state = dnf.FieldState(inputs[1])
            torch.testing.assert_close(
                cell(inputs[0][0], cell(inputs[0][0], state)[1])[0], ours[0][0]
            )
        return ours[0]

    before = results()
    change(cell)
    assert not torch.allclose(before, results())


@pytest.mark.parametrize("where", ["class", "instance", "rate's class"])
def test_a_patched_built_in_equation_is_the_one_that_runs(where, monkeypatch):
    cell, x = dnf.FieldCell(KERNELS["bell"](2)), torch.rand(2, 1, *SHAPE, **F64)
    state = cell.initial_state(x)

    def results():
        with torch.no_grad():
            return dnf.Settle(cell, steps=1)(x), cell(x, state)[0], cell(x, state)[0]

    before = results()
    if where == "class":
        monkeypatch.setattr(dnf.FieldCell, "derivative", lambda _, s, d, f: dnf.FieldState(-d))
    elif where == "instance":
        cell.derivative = lambda state, drive, lateral: dnf.FieldState(-drive)
    else:
        monkeypatch.setattr(dnf.Sigmoid, "forward", lambda _, u: u.cos())
    after = results()
    cell.backend = "conv"
    torch.testing.assert_close(after, results())
    assert not torch.allclose(after[0], before[0])


class Reversed(torch.autograd.Function):
    @staticmethod
    def forward(ctx, x):
        return x

    @staticmethod
    def backward(ctx, gradient):
        return -gradient


class Spike(Reversed):
    @staticmethod
    def forward(ctx, x):
        return (x > 0).to(x.dtype)


def counting(cell, u):
    cell.calls += 1
    return 0.01 * cell.calls


def keeping(cell, u):
    cell.seen.append(u.detach())
    return sum(cell.seen) / 10


def without_gradient(cell, u):
    with torch.no_grad():
        return u.tanh()


def swallowing(cell, u):
    try:
        return u.roll(1, -1)
    except Exception:
        return 0.0


def through_a_view(cell, u):
    twice = 2 * u
    twice.flatten(2).clamp_(min=0)
    return twice


def assigning(cell, u):
    twice = 2 * u
    twice[twice < 0] = 0
    return twice


UNTRACEABLE = {
    "assignment": assigning,
    "branch": lambda c, u: u if u.mean() > 0.2 else -u,
    "caught exception": swallowing,
    "channels": lambda c, u: u.mean(1, keepdim=True),
    "counter": counting,
    "dropout": lambda c, u: F.dropout(u, 0.5),
    "dropout of a constant": lambda c, u: F.dropout(torch.ones(SHAPE, **F64), 0.5),
    "identity with a gradient of its own": lambda c, u: Reversed.apply(u),
    "index": lambda c, u: u[..., :1],
    "item": lambda c, u: u.max().item(),
    "list": keeping,
    "no_grad": without_gradient,
    "noise": lambda c, u: torch.randn_like(u),
    "noise by shape": lambda c, u: torch.randn(u.shape, **F64),
    "numpy": lambda c, u: torch.from_numpy(u.detach().numpy() ** 2),
    "one axis": lambda c, u: u.softmax(-1),
    "part of space": lambda c, u: u.sum(-1, keepdim=True),
    "part of space, used": lambda c, u: u - u.mean(-1, keepdim=True),
    "part of space, then a maximum": lambda c, u: u.sum(-1, True).amax(-2, True),
    "part of space, then its square": lambda c, u: (u.mean(-1, True) ** 2).mean(-2, True),
    "roll": lambda c, u: u.roll(1, -1),
    "surrogate": lambda c, u: Spike.apply(u),
    "view changed in place": through_a_view,
    "whole batch": lambda c, u: u.mean(),
}


@pytest.mark.parametrize("name", UNTRACEABLE)
def test_what_cannot_be_traced_takes_its_steps_in_torch(name):
    cell, found = Own(UNTRACEABLE[name]), []
    inputs = [x.requires_grad_() for x in inputs_for(cell, SHAPE)]
    for cell.backend in ("auto", "auto", "conv"):
        cell.calls, cell.seen = 0, []
        torch.manual_seed(0)
        with launches() as loops:
            found.append(gradients(cell, from_state(steps=2), *inputs))
        assert not loops
    torch.testing.assert_close(found[:2], [found[2]] * 2, atol=1e-9, rtol=0)


class Averaging(nn.Module):
    def forward(self, u):
        self.mean = 0.9 * self.mean + 0.1 * u.detach()
        return (u - self.mean).sigmoid()


def test_a_module_with_a_memory_inside_the_rate_is_called_in_every_step():
    cell, found = dnf.FieldCell(KERNELS["bell"](2), rate=nn.Sequential(Averaging())), []
    for cell.backend in ("auto", "conv"):
        cell.rate[0].mean = 0.0
        found.append(from_state(check_finite=False)(cell, *inputs_for(cell, SHAPE)))
    torch.testing.assert_close(*found)


def test_the_log_says_once_why_an_equation_is_slow(caplog):
    layer = dnf.Settle(type("Rolling", (Own,), {})(UNTRACEABLE["roll"]))
    with caplog.at_level(logging.WARNING, "torchdnf"):
        for _ in range(2):
            layer(torch.rand(1, 1, *SHAPE, **F64))
    assert caplog.messages == ["Rolling takes its steps in torch, because its equation calls roll."]


def test_what_the_garbage_collector_calls_is_no_part_of_an_equation():
    phases = []
    thresholds = gc.get_threshold()
    gc.callbacks.append(lambda phase, _: phases.append(phase))
    gc.set_threshold(50)
    try:
        with launches() as loops:
            dnf.Settle(Own(lambda cell, u: u.tanh()))(torch.rand(1, 1, *SHAPE, **F64))
    finally:
        gc.set_threshold(*thresholds)
        gc.callbacks.pop()
    assert phases
    assert loops
    assert gc.isenabled()


def test_a_mistake_in_an_equation_raises_its_own_error():
    with pytest.raises(AttributeError, match="missing"):
        dnf.Settle(Own(lambda cell, u: cell.missing))(torch.rand(1, 1, *SHAPE, **F64))


@pytest.mark.parametrize(
    "rate", [nn.ReLU(inplace=True), nn.Sequential(nn.Softplus(), nn.ReLU(True))]
)
def test_an_empty_subclass_and_a_rate_that_works_in_place_run_in_the_loops(rate):
    cell = type("Mine", (dnf.FieldCell,), {})(KERNELS["hat"](2), rate=rate)
    agree(cell, from_state(), *inputs_for(cell, SHAPE))


def test_a_tensor_from_outside_the_cell_gets_its_gradient():
    source = torch.rand(3, 2, *SHAPE, generator=seeded(0), **F64).requires_grad_()
    cell, found = Own(lambda c, u: c.context * u.tanh()).requires_grad_(False), []
    for cell.backend in ("auto", "conv"):
        cell.context = source.square()
        outputs, _ = from_state()(cell, *inputs_for(cell, SHAPE))
        found.append(torch.autograd.grad(outputs.sum(), source))
    torch.testing.assert_close(*found, atol=1e-10, rtol=0)


def test_an_equation_of_ones_own_moves_one_unit_at_a_time_as_the_built_in_one():
    x, found = torch.rand(2, 1, *SHAPE, generator=seeded(0), **F64), []
    same = {"rate": nn.Tanh(), "resting": -0.1, "tau": 2.0, "dt": 0.5, "update": "async"}
    for cell in (Own(lambda c, u: 0.0, **same), dnf.FieldCell(KERNELS["bell"](2), **same)):
        with torch.no_grad():
            found.append(dnf.Settle(cell, steps=3)(x, generator=seeded(1)))
    torch.testing.assert_close(*found)


def test_what_a_run_leaves_behind_is_not_stored():
    layer = dnf.Settle(dnf.FieldCell())
    size = len(pickle.dumps(layer))
    layer(torch.rand(1, 1, 8, 8))
    assert len(pickle.dumps(layer)) < size + 100


class Pair(NamedTuple):
    u: torch.Tensor
    v: torch.Tensor


class Slow(dnf.Cell):
    state_type = Pair

    def derivative(self, state, drive, lateral):
        return Pair((drive - state.u) / self.tau, (1 - state.v) / 10)


def test_the_exponential_integrator_asks_for_each_variables_time_constant():
    x = torch.ones(1, 1, 1, 3)
    with pytest.warns(UserWarning, match="time_constants"):
        dnf.Recurrent(Slow(ndim=1, integrator="exponential"))(x)
    told = type("Told", (Slow,), {"time_constants": lambda c: (c.tau, torch.tensor(10.0))})
    with warnings.catch_warnings():
        warnings.simplefilter("error")
        _, state = dnf.Recurrent(told(ndim=1, dt=0.25, integrator="exponential"), steps=40)(x)
    torch.testing.assert_close(state.v, (1 - (-x[0]).exp()))


def test_a_plain_tuple_is_a_state_in_every_call():
    cell, x = dnf.FieldCell(), torch.rand(3, 1, 8, 8)
    with torch.no_grad():
        state = cell(x)[1]
        expected = copy.deepcopy(cell)(x, state)[1]
        for _ in range(3):
            new = cell(x, tuple(state))[1]
            assert type(new) is dnf.FieldState
            torch.testing.assert_close(new, expected)


WITHOUT_NUMBA = """
import warnings, torch, torchdnf as dnf
x = torch.rand(2, 1, 8, 8)
with warnings.catch_warnings(record=True) as said:
    warnings.simplefilter("always")
    for _ in range(2):
        ours = dnf.Settle(dnf.FieldCell())(x)
        ours.sum().backward()
        dnf.DSOM((4, 4), 3).learn_sequence(torch.rand(5, 3))
torch.testing.assert_close(ours, dnf.Settle(dnf.FieldCell(backend="conv"))(x))
assert len(said) == 1 and "torch takes all steps" in str(said[0].message), said
"""


@pytest.mark.parametrize(
    "damage", ["import sys; sys.modules['numba'] = None", "import numba; numba.cfunc = None"]
)
@pytest.mark.slow
def test_if_numba_fails_there_is_one_warning_and_torch_takes_the_steps(damage):
    subprocess.run([sys.executable, "-c", damage + WITHOUT_NUMBA], check=True)
