"""Odd but ordinary Python in an equation gives what torch's steps give, and slips are explained."""

import collections
import dataclasses
import functools
import itertools
import math
import random
import types

import numpy as np
import pytest
import torch
from torch.nn import functional as F

import torchdnf as dnf
from tests.support.reference import F64
from tests.support.rollouts import KERNELS, from_state, gradients, inputs_for
from tests.support.spies import launches

SHAPE = (7,)
PLACES = torch.linspace(-1, 1, 7, **F64)
TALLY = {"calls": 0}


@dataclasses.dataclass
class Settings:
    gain: float = 0.3
    calls: int = 0

    @property
    def half(self):
        return self.gain / 2

    def count(self):
        self.calls += 1
        return self.calls


class Base(dnf.FieldCell):
    scale = 0.2

    @staticmethod
    def squash(u):
        return u.tanh()

    @classmethod
    def scaled(cls, u):
        return cls.scale * u

    def counted(self):
        self.calls += 1
        return self.calls


class Odd(Base):
    """Each of its terms takes the cell, the potential and the drive."""

    def __init__(self, terms):
        super().__init__(KERNELS["bell"](1), ndim=1, resting=0.1 * PLACES[None], **F64)
        self.terms = terms
        self.settings = Settings()
        self.space = types.SimpleNamespace(calls=0)
        self.calls = 0
        self.numpy = np.random.default_rng(0)
        self.python = random.Random(0)
        self.ticks = itertools.count()
        self.cycle = iter([0.1, 0.2, 0.3] * 99)
        self.recent = collections.deque([0.0], 3)
        self.seen = [0.0]
        self.table = np.zeros(1)
        self.register_buffer("clock", torch.zeros((), **F64))
        TALLY["calls"] = 0

    def counted(self):
        return super().counted()

    def derivative(self, state, drive, lateral):
        total = sum(term(self, state.u, drive) for term in self.terms)
        return super().derivative(state, drive + 0.1 * total, lateral)


def adding_to_the_drive(cell, u, drive):
    drive += u.sin()
    return 0.0


def through_an_alias(cell, u, drive):
    total = u + 1
    same = total.to(u.dtype)
    same *= 0.5
    return total


def matching(cell, u, drive):
    match cell.settings:
        case Settings(gain=gain) if gain > 0:
            return gain * u
    return u


def catching(cell, u, drive):
    try:
        return cell.absent * u
    except AttributeError:
        return -u


def yielding(cell, u, drive):
    def powers():
        yield from (u**k / math.factorial(k) for k in range(1, 3))

    return functools.reduce(torch.add, powers())


def clamping_the_state(cell, u, drive):
    return u.clamp_(max=0.5)


def masking(cell, u, drive):
    band = PLACES > 0
    band &= PLACES < 0.6
    return u * band + u * (PLACES > 0)


def tallying(cell, u, drive):
    TALLY["calls"] += 1
    return TALLY["calls"] * u


def appending(cell, u, drive):
    cell.seen.append(0.1)
    return sum(cell.seen) * u


def setting(cell, u, drive):
    setattr(cell.space, "calls", cell.space.calls + 1)  # noqa: B010
    return cell.space.calls * u


def ticking(cell, u, drive):
    return cell.clock.add_(0.1).item() * u


def in_numpy(cell, u, drive):
    cell.table[0] += 0.1
    return float(cell.table[0]) * u


COMPILED = {
    "a static method": lambda cell, u, drive: cell.squash(u),
    "a class method": lambda cell, u, drive: cell.scaled(u),
    "a property": lambda cell, u, drive: cell.settings.half * u,
    "a partial": lambda cell, u, drive: functools.partial(torch.clamp, min=-0.2)(u),
    "a comprehension": lambda cell, u, drive: sum([w * u for w in {"a": 0.1, "b": 0.2}.values()]),
    "numpy on numbers": lambda cell, u, drive: float(np.exp(-cell.settings.gain)) * u,
    "the drive in place": adding_to_the_drive,
    "an alias": through_an_alias,
    "match": matching,
    "an exception": catching,
    "a generator": yielding,
}
IN_TORCH = {
    "a parent's counter": lambda cell, u, drive: cell.counted() * u,
    "a helper's counter": lambda cell, u, drive: cell.settings.count() * u,
    "numpy's noise": lambda cell, u, drive: cell.numpy.normal() * u,
    "Python's noise": lambda cell, u, drive: cell.python.random() * u,
    "itertools": lambda cell, u, drive: next(cell.ticks) * u,
    "an iterator": lambda cell, u, drive: next(cell.cycle) * u,
    "a deque": lambda cell, u, drive: (cell.recent.append(1.0) or len(cell.recent)) * u,
    "a constant in place": lambda cell, u, drive: F.relu(PLACES - 0.5, True) + (PLACES - 0.5),
    "a tail": lambda cell, u, drive: u.erfc(),
    "the state in place": clamping_the_state,
    "a mask in place": masking,
    "a global": tallying,
    "a list": appending,
    "setattr": setting,
    "a buffer": ticking,
    "an array": in_numpy,
}
TERMS = COMPILED | IN_TORCH


def require_the_references_results(names):
    found = {}
    for backend in ("conv", "auto"):
        cell = Odd([TERMS[name] for name in names])
        cell.backend = backend
        inputs = [x.clone().requires_grad_() for x in inputs_for(cell, SHAPE)]
        run = from_state(steps=2, check_finite=False)
        with launches() as loops:
            found[backend] = [gradients(cell, run, *inputs) for _ in range(2)]
        torch.testing.assert_close(inputs, [*inputs_for(cell, SHAPE)])
    torch.testing.assert_close(found["auto"], found["conv"], atol=1e-9, rtol=1e-9)
    assert bool(loops) == all(name in COMPILED for name in names)


@pytest.mark.parametrize("name", TERMS)
def test_each_kind_of_code(name):
    require_the_references_results([name])


@pytest.mark.parametrize("seed", range(20))
def test_random_mixtures_of_them(seed):
    rng = random.Random(seed)
    names = rng.sample(list(COMPILED), 3) + rng.sample(list(IN_TORCH), seed % 3)
    require_the_references_results(rng.sample(names, len(names)))


def cell_of(derivative, state_type=dnf.FieldState, **options):
    kind = type("Own", (dnf.Cell,), {"derivative": derivative, "state_type": state_type})
    return kind(dnf.Gaussian(0.4, 1.3), ndim=1, **F64, **options)


every_backend = pytest.mark.parametrize("backend", ["auto", "conv"])


@every_backend
@pytest.mark.parametrize("integrator", ["euler", "rk4"])
@pytest.mark.parametrize("has_input", [True, False])
@torch.no_grad()
def test_what_an_equation_is_handed_is_its_own_to_change(backend, integrator, has_input):
    def in_place(self, state, drive, lateral):
        total = lateral(self.rate(state.u))
        drive += total.mul_(2)
        return drive - state.u.mul_(3)

    def plain(self, state, drive, lateral):
        return drive + 2 * lateral(self.rate(state.u)) - 3 * state.u

    found = []
    for derivative in (in_place, plain):
        cell = cell_of(derivative, backend=backend, integrator=integrator, resting=PLACES[None])
        start = dnf.FieldState(PLACES.clone().view(1, 1, -1))
        xs = torch.ones(3, 1, 1, 7, **F64) if has_input else None
        found.append((dnf.Recurrent(cell, 2)(xs, start, length=3), start, cell.resting, xs))
    torch.testing.assert_close(*found)


@every_backend
def test_a_rate_that_works_in_place_leaves_the_state(backend):
    cell = dnf.FieldCell(dnf.Uniform(0.0), ndim=1, rate=torch.relu_, backend=backend, resting=0.0)
    assert (dnf.Recurrent(cell)(-torch.ones(3, 1, 1, 7))[1].u < -0.2).all()


@every_backend
def test_a_bare_tensor_and_a_number_are_rates_of_change(backend):
    x = torch.ones(4, 1, 7, **F64)
    bare = cell_of(lambda self, state, drive, lateral: drive - state.u, backend=backend, dt=0.1)
    torch.testing.assert_close(bare(x)[1].u, 0.1 * x)
    timer = cell_of(lambda self, *_: (0, 2.0), dnf.AdaptiveState, backend=backend, dt=0.1)
    torch.testing.assert_close(timer(x)[1][1], 0.2 * x)


@every_backend
@pytest.mark.parametrize(
    ("derivative", "message"),
    [
        (lambda self, state, drive, lateral: None, r"return FieldState\(u=...\).*NoneType"),
        (lambda self, state, drive, lateral: (drive, drive), "returned Tensor, Tensor"),
        (lambda self, state, drive, lateral: {"u": drive}, "returned dict"),
        (lambda self, state, drive, lateral: drive - state.u.sum(-1), "keepdim=True"),
        (lambda self, state, drive, lateral: lateral(state), "gave it FieldState"),
        (lambda self, state, drive, lateral: lateral(drive, "second"), "no kernel 'second'"),
    ],
)
def test_a_slip_is_told_what_to_write(derivative, message, backend):
    with pytest.raises((TypeError, ValueError), match=message):
        dnf.Settle(cell_of(derivative, backend=backend))(torch.ones(4, 1, 7, **F64))


def test_a_rate_that_is_only_shown_and_is_steep_at_the_start_leaves_the_gradient_finite():
    found = []
    for backend in ("auto", "conv"):
        cell = cell_of(lambda self, state, drive, _: drive.exp() - state.u, rate=torch.log)
        cell.backend = backend
        outputs = dnf.Settle(cell)(torch.ones(1, 1, 7, **F64))
        found.append(torch.autograd.grad(outputs.sum(), cell.resting))
    torch.testing.assert_close(*found)


@torch.no_grad()
def test_units_that_do_not_act_on_each_other_may_move_in_any_order():
    x = torch.linspace(0, 1, 7, **F64).view(1, 1, 7)
    cells = [
        cell_of(lambda self, state, drive, _: drive - state.u, update=update)
        for update in ("sync", "async")
    ]
    torch.testing.assert_close(*[dnf.Settle(cell)(x) for cell in cells])


def test_an_asynchronous_field_refuses_the_gradient_of_a_tensor_from_outside():
    gain = torch.tensor(0.5, requires_grad=True)
    cell = cell_of(lambda self, state, drive, _: gain.exp() * drive - state.u, update="async")
    outputs = dnf.Settle(cell.requires_grad_(False))(torch.ones(1, 1, 7, **F64))
    with pytest.raises(RuntimeError, match="has no gradient"):
        (outputs.sum() + gain).backward()
    gain.requires_grad_(False)
    assert not dnf.Settle(cell)(torch.ones(1, 1, 7, **F64)).requires_grad
