"""What ``"auto"`` does on a card. Here the CPU stands for one, and the clock is a fake."""

import itertools
import warnings
from functools import partial
from unittest import mock

import pytest
import torch
from torch import nn
from torch.utils.checkpoint import checkpoint

import torchdnf as dnf
from experiments.gpu import models
from tests.support.reference import close, seeded
from torchdnf.core import observers
from torchdnf.core.modules import COMPILES
from torchdnf.engine import dispatch
from torchdnf.engine.eager.steps import TorchRunner

pytest.importorskip("triton")
from torchdnf.engine.gpu import card, choice, lateral, launch, trial

pytestmark = [
    pytest.mark.slow,
    pytest.mark.skipif(not launch.INTERPRETED, reason="it needs Triton's interpreter"),
]
ONE_LAUNCH, EACH_STEP = choice.WAYS
NAMES = {ONE_LAUNCH: ONE_LAUNCH.name, EACH_STEP: EACH_STEP.name, TorchRunner: "steps in torch"}


class Clock:
    """It moves only when a way runs, by what the test has set as that way's cost."""

    def __init__(self):
        self.costs, self.now, self.readings, self.ran = dict.fromkeys(NAMES, 2.0), 0.0, 0, []

    def __call__(self, device):
        self.readings += 1
        return self.now

    def charging(self, way, run):
        def charged(*arguments, **options):
            self.now += self.costs[way]
            self.ran.append(way)
            return run(*arguments, **options)

        return charged


@pytest.fixture
def clock(monkeypatch):
    def on_device(field, cache, state, clip, single, training):
        return dispatch._on_device(field, cache, state, clip, training)

    clock = Clock()
    monkeypatch.setattr(dispatch, "_on_cpu", on_device)
    monkeypatch.setattr(card, "is_card", lambda _: True)
    monkeypatch.setattr(card, "clock", clock)
    monkeypatch.setattr(trial, "_REPEATS", 1)
    for name, empty in (("_faults", {}), ("_fastest", {}), ("_warned", set())):
        monkeypatch.setattr(choice, name, empty)
    for way in NAMES:
        monkeypatch.setattr(way, "run", clock.charging(way, way.run))
    return clock


def settle(**options):
    return dnf.Settle(dnf.FieldCell(dnf.Gaussian(0.3, 1.0), ndim=1, **options), 2)


def x_of(size=7):
    return torch.rand(1, 1, size, generator=seeded(0))


@pytest.mark.parametrize("winner", NAMES, ids=NAMES.get)
def test_the_fastest_is_kept_for_its_kind_and_size(winner, clock):
    clock.costs[winner] = 0.5
    assert f"{NAMES[winner]}, the fastest in a trial" in dnf.explain(settle(), x_of())
    clock.ran, clock.readings = [], 0
    result = settle()(x_of())
    assert clock.ran == [winner] and clock.readings == 0
    close(result, settle(backend="conv")(x_of()), 1e-5)
    with torch.no_grad():
        settle()(x_of(8))
    assert clock.readings > 0


@pytest.mark.parametrize("fault", ["no compiler", "output", "state_adjoint"])
def test_a_faulty_way_gets_one_warning_and_never_wins(fault, clock, monkeypatch):
    def faulty(self, rollout, arrays, *rest, run=ONE_LAUNCH.run):
        if fault == "no compiler":
            raise OSError(fault)
        run(self, rollout, arrays, *rest)
        if fault in arrays:
            arrays[fault] *= 1.1

    clock.costs |= {ONE_LAUNCH: 0.1, EACH_STEP: 0.5}
    monkeypatch.setattr(ONE_LAUNCH, "run", faulty)
    with pytest.warns(RuntimeWarning, match="the Triton kernels.*(no compiler|differs)") as caught:
        assert EACH_STEP.name + ", the fastest" in dnf.explain(settle(), x_of())
        close(settle()(x_of()), settle(backend="conv")(x_of()), 1e-5)
    assert [each.category for each in caught].count(RuntimeWarning) == 1


def test_a_kernel_that_is_starved_of_registers_is_passed_over(clock, monkeypatch):
    start = launch.start
    monkeypatch.setattr(launch, "start", lambda *arguments: start(*arguments) or True)
    with torch.no_grad():
        assert "torch, because one Triton kernel would not fit" in dnf.explain(settle(), x_of())


def test_deterministic_mode_and_graph_capture_read_no_clock(clock, monkeypatch):
    capturing = mock.patch.object(card, "is_capturing", lambda _: True)
    with torch.no_grad():
        with capturing:
            assert "could not be checked yet" in dnf.explain(settle(), x_of())
        assert clock.ran == [TorchRunner]
        with mock.patch("torch.are_deterministic_algorithms_enabled", lambda: True):
            assert "one Triton kernel, by rule" in dnf.explain(settle(), x_of())
            assert "each step, by rule" in dnf.explain(settle(), x_of(513))
        with capturing:
            assert "one Triton kernel, by rule" in dnf.explain(settle(), x_of())
    assert clock.readings == 0


def test_the_trial_leaves_no_trace(clock):
    clock.costs[ONE_LAUNCH], layer, seen = 0.5, settle(noise=0.3), []
    nn.utils.parametrize.register_parametrization(layer.cell, "resting", nn.Tanh())
    layer.cell.log_tau.register_hook(lambda _: seen.append("gradient"))
    results = []
    for _ in range(2):  # of which only the first has a trial
        torch.manual_seed(5)
        layer.zero_grad()
        x = x_of().requires_grad_()
        with observers.observing(lambda *_: seen.append("state")):
            # Under a checkpoint, torch 2.6 drops the hooks of a parameter that a function saves.
            output = checkpoint(layer, x, use_reentrant=False) if COMPILES else layer(x)
        output.sum().backward()
        results.append([output.detach(), x.grad, layer.cell.log_tau.grad, torch.rand(1)])
        assert torch.equal(x, x_of())
    close(*results, 0)
    assert seen == 2 * ["state", "gradient"] and clock.readings


def test_a_state_that_is_not_finite_condemns_no_kernel(clock):
    cell, clock.costs[EACH_STEP] = settle().cell, 0.5
    with warnings.catch_warnings(action="error", category=RuntimeWarning), torch.inference_mode():
        cell(x_of(), dnf.FieldState(x_of() * torch.nan))
        assert EACH_STEP.name + ", the fastest" in dnf.explain(cell, x_of())


def test_a_field_that_insists_on_kernels_which_fail_gets_an_error(clock, monkeypatch):
    monkeypatch.setattr(launch, "start", mock.Mock(side_effect=RuntimeError("no C compiler")))
    for _ in range(2):
        with warnings.catch_warnings(action="ignore"), pytest.raises(ValueError, match="compiler"):
            settle(backend="triton")(x_of())


@pytest.mark.parametrize("failing_run", [1, 2], ids=["the check", "the race"])
def test_a_lack_of_memory_is_no_verdict(failing_run, clock, monkeypatch):
    runs, run = itertools.count(1), TorchRunner.run

    def limited(*arguments):
        if next(runs) == failing_run:
            raise torch.OutOfMemoryError("CUDA out of memory")
        return run(*arguments)

    clock.costs[ONE_LAUNCH] = 0.5
    monkeypatch.setattr(TorchRunner, "run", limited)
    with warnings.catch_warnings(action="error", category=RuntimeWarning):
        close(settle()(x_of()), settle(backend="conv")(x_of()), 1e-5)
        assert ONE_LAUNCH.name + ", the fastest" in dnf.explain(settle(), x_of())


@pytest.mark.skipif(not lateral.CAN_LEARN_TERMS, reason="this cell needs Triton 3.3 for one launch")
def test_autocast_does_not_reach_the_trial(clock):
    clock.costs[ONE_LAUNCH] = 0.5
    layer = dnf.Settle(dnf.presets.local_inhibition(update="sync").requires_grad_(), 3)
    with warnings.catch_warnings(action="error"), torch.autocast("cpu", torch.bfloat16):
        assert ONE_LAUNCH.name + ", the fastest" in dnf.explain(layer, torch.rand(1, 1, 9, 8))


@pytest.mark.parametrize("training", [False, True], ids=["inference", "training"])
@pytest.mark.parametrize(("batch", "frames", "steps"), [(16, 1, 1), (8, 1, 8), (1, 30, 1)])
def test_the_first_call_needs_at_most_twice_the_memory(
    batch, frames, steps, training, clock, monkeypatch
):
    gap = trial.Trial.gap
    monkeypatch.setattr(launch, "start", lambda _: False)  # a kernel allocates nothing
    monkeypatch.setattr(trial.Trial, "gap", lambda *arguments: (gap(*arguments), 0.0)[1])
    clock.costs[ONE_LAUNCH] = 0.5
    layer = dnf.Recurrent(dnf.FieldCell(channels=4), steps, check_finite=False)
    call = partial(models.run, layer, {"x": torch.rand(frames, batch, 4, 56, 56)}, training)
    first, later = (models.peak_bytes(call, torch.device("cpu")) for _ in range(2))
    assert clock.readings and first <= 2 * later
