"""A prepared call does little, and gives what a call that starts from nothing gives."""

import copy
import gc
import sys
import weakref
from pathlib import Path
from unittest import mock

import pytest
import torch
from hypothesis import given
from hypothesis import strategies as st
from torch import nn

import torchdnf as dnf
from tests.support.changes import CHANGES, Own, field
from tests.support.reference import F64, seeded, tries
from torchdnf.engine import dispatch, record

SHAPE = (5, 6)
CELLS = {
    "ours": lambda: dnf.FieldCell(**F64),
    "learned": field,
    "a user's": lambda: Own(lambda cell, u: -0.1 * u**3),
}
every_cell = pytest.mark.parametrize("name", CELLS)


def frames(count=4, seed=0):
    return torch.rand(count, 2, 1, *SHAPE, generator=seeded(seed), **F64).requires_grad_()


def in_a_loop(cell, xs):
    state = None
    rates = []
    for x in xs:
        rate, state = cell(x, state)
        rates.append(rate)
    return torch.stack(rates)


def as_a_layer(cell, xs):
    return dnf.Recurrent(cell)(xs)[0]


every_way = pytest.mark.parametrize("run", [in_a_loop, as_a_layer])


def gradients(run, cell, xs):
    trained = [parameter for parameter in cell.parameters() if parameter.requires_grad]
    loss = run(cell, xs).square().sum()
    return loss, *torch.autograd.grad(loss, [xs, *trained], materialize_grads=True)


def agree_with_conv(work, cell):
    """Both sides start from the same cell, since the work may change it."""
    twin = copy.deepcopy(cell)
    twin.backend = "conv"
    torch.testing.assert_close(work(cell), work(twin), atol=1e-9, rtol=1e-9)


@every_cell
@every_way
def test_training_describes_and_traces_nothing_after_the_first_call(name, run):
    def train(cell):
        optimizer = torch.optim.SGD(cell.parameters(), 1e-3)
        losses = []
        for step in range(4):
            with mock.patch.object(dispatch, "choose", wraps=dispatch.choose) as choose:
                losses.append(run(cell, frames(seed=step)).square().sum())
            assert step == 0 or cell.backend == "conv" or not choose.called
            optimizer.zero_grad()
            losses[-1].backward()
            optimizer.step()
        return losses, [*cell.parameters()]

    agree_with_conv(train, CELLS[name]())


def freeze_one(cell):
    next(cell.parameters()).requires_grad_(False)


@tries(30)
@given(
    changes=st.lists(st.sampled_from([*CHANGES, freeze_one]), min_size=1, max_size=3, unique=True),
    run=st.sampled_from([in_a_loop, as_a_layer]),
)
def test_every_change_reaches_the_gradients_at_once(changes, run):
    cell = field()
    xs = frames()
    for change in changes:
        alive = run(cell, xs)  # so its tokens are still there to be shared
        with torch.no_grad():
            change(cell)
        with mock.patch.object(cell, "backend", "conv"):
            expected = gradients(run, cell, xs)
        torch.testing.assert_close(gradients(run, cell, xs), expected)
        del alive


@every_cell
@every_way
def test_several_calls_before_one_backward_pass_and_several_passes(name, run):
    def work(cell):
        losses = [run(cell, frames(count, count)).square().sum() for count in (2, 3, 2, 4)]
        (losses[0] + losses[2]).backward()
        losses[3].backward()
        losses[1].backward()
        return [parameter.grad for parameter in cell.parameters()]

    agree_with_conv(work, CELLS[name]())


@every_cell
def test_a_loop_that_is_truncated_and_one_that_changes_the_cell_on_the_way(name):
    def work(cell):
        state = None
        for step, x in enumerate(frames(6)):
            rate, state = cell(x, state)
            if step == 2:
                cell.dt = 0.5 * cell.dt
            if step % 2:
                rate.square().sum().backward(retain_graph=True)
                state = dnf.FieldState(state.u.detach())
        return [parameter.grad for parameter in cell.parameters()]

    agree_with_conv(work, CELLS[name]())


@every_way
def test_a_hook_on_a_parameter_sees_its_whole_gradient_once(run):
    def work(cell):
        seen = []
        gradients(run, cell, frames())
        cell.log_tau.register_hook(seen.append)
        gradients(run, cell, frames())
        return seen

    agree_with_conv(work, field())


@every_cell
def test_a_prepared_call_keeps_neither_its_cell_nor_a_tensor_alive(name):
    as_a_layer(CELLS[name](), frames())  # the compiler leaves cycles with its callers' frames
    cell = CELLS[name]()
    xs = frames()
    gc.disable()
    try:
        for _ in range(2):
            outputs = as_a_layer(cell, xs)
        references = [*map(weakref.ref, (xs, outputs, cell))]
        del xs, outputs
        assert [reference() for reference in references] == [None, None, cell]
    finally:
        gc.enable()
    del cell
    gc.collect()
    assert references[-1]() is None


def files_entered(work):
    files = set()
    sys.setprofile(lambda frame, event, _: event == "call" and files.add(frame.f_code.co_filename))
    try:
        work()
    finally:
        sys.setprofile(None)
    package = Path(dnf.__file__).parent
    return {str(file.relative_to(package)) for file in map(Path, files) if package in file.parents}


@pytest.mark.parametrize("whole", [True, False], ids=["a layer", "a step"])
def test_a_warm_training_call_enters_few_files(whole):
    cell = dnf.FieldCell()
    model = dnf.Recurrent(cell) if whole else cell
    xs = torch.rand(20, 2, 1, 30, 30, generator=seeded(0))
    optimizer = torch.optim.SGD(cell.parameters(), 1e-6)

    def step():
        model(3 * xs if whole else xs[0])[0].square().mean().backward()
        optimizer.step()

    step()
    step()
    assert len(files := files_entered(step)) <= 15, sorted(files)


class Counting(nn.Module):
    calls = 0

    def forward(self, frame):
        self.calls += 1
        return frame * self.calls


READOUTS = {
    "decoding": (lambda: lambda frame: dnf.decode(frame, ndim=2), True),
    "a dictionary": (lambda: lambda frame: {"a": frame.amax((2, 3)), "b": frame[0]}, True),
    "a layer": (lambda: nn.Conv2d(1, 2, 3, **F64), True),
    "the whole batch": (lambda: lambda frame: frame - frame.mean(0), True),
    "a counter": (Counting, False),
    "running statistics": (lambda: nn.BatchNorm2d(1, **F64), False),
    "dropout": (lambda: nn.Dropout(), False),
    "a branch": (lambda: lambda frame: frame if frame.mean() > 0.2 else -frame, False),
}


@pytest.mark.parametrize("name", READOUTS)
def test_a_readout_gets_all_frames_at_once_only_if_that_changes_nothing(name):
    make, is_at_once = READOUTS[name]
    cell = dnf.FieldCell(**F64)
    xs = frames(12)
    torch.manual_seed(0)
    readout = make()
    expected = record.frame_by_frame(readout, as_a_layer(cell, xs))
    torch.manual_seed(0)
    with mock.patch.object(record, "frame_by_frame", wraps=record.frame_by_frame) as slow:
        found = dnf.Recurrent(cell, record=make())(xs)[0]
    torch.testing.assert_close(found, expected)
    assert slow.called != is_at_once
