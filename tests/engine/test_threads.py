"""Several threads, and Ctrl-C."""

import signal
import sys
import threading
from unittest import mock

import pytest
import torch

import torchdnf as dnf
from torchdnf.engine.cpu.runtime import threads


@pytest.mark.parametrize("watched", [False, True])
@pytest.mark.parametrize("options", [{}, {"noise": 0.1, "integrator": "rk4"}], ids=str)
def test_the_number_of_threads_changes_no_bit(watched, options):
    layer, xs = dnf.Recurrent(dnf.FieldCell(channels=2, **options)), torch.rand(40, 5, 2, 20, 21)

    layer(xs.requires_grad_())  # the first call has a further launch, which looks for overshoot

    def results(count):
        torch.manual_seed(1)
        with (
            mock.patch("torch.get_num_threads", return_value=count),
            mock.patch.object(threads, "_WORTH_WATCHING", 0 if watched else 1e18),
            mock.patch.object(threads, "launch", wraps=threads.launch) as launch,
        ):
            rates = layer(xs.requires_grad_())[0]
            gradients = torch.autograd.grad(rates.square().sum(), [xs, *layer.parameters()])
        assert [call.args[3] for call in launch.call_args_list[:2]] == [count, count]
        return rates, *gradients

    torch.testing.assert_close(results(3), results(1), rtol=0, atol=0)


def settle(size):
    with torch.no_grad():
        dnf.Settle(dnf.FieldCell(), 100 * size)(torch.rand(2, 1, 64, 64))


def asynchronous(size):
    dnf.Settle(dnf.presets.attention(64, update="async"), size)(torch.rand(1, 1, 64, 64))


def learn(kind, shape):
    return lambda size: kind(shape, 3).learn_sequence(torch.rand(size, 3))


@pytest.mark.skipif(sys.platform == "win32", reason="sends a signal to a thread")
@pytest.mark.parametrize(
    "work",
    [settle, asynchronous, learn(dnf.FieldMap, (40, 40)), learn(dnf.DSOM, (300, 300))],
    ids=["rollout", "asynchronous", "field map", "dsom"],
)
def test_ctrl_c_ends_the_loop_and_not_just_the_wait(work):
    """Each would take minutes. The signal comes once the loop is running."""
    work(2)
    others = set(threading.enumerate())  # torch's compiler keeps a pool too
    run, main, crews = threads._run, threading.get_ident(), []

    def interrupted(function, job):
        crews.append(job)
        if len(crews) == 1:
            threading.Timer(0.05, signal.pthread_kill, (main, signal.SIGINT)).start()
        run(function, job)

    before = signal.signal(signal.SIGINT, signal.default_int_handler)
    try:
        with mock.patch.object(threads, "_run", interrupted), pytest.raises(KeyboardInterrupt):
            work(1_000_000)
    finally:
        signal.signal(signal.SIGINT, before)
    assert crews and not [t for t in {*threading.enumerate()} - others if "ThreadPool" in t.name]
