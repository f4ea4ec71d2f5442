"""Batches of trials, and the compiled loop that runs them."""

import copy
import gc
import math
import weakref

import pytest
import torch
from hypothesis import given
from hypothesis import strategies as st

import torchdnf as dnf
from tests.support.reference import F64, close, seeded
from torchdnf import architecture as parts
from torchdnf.architecture import GaussianStimulus, LeakyCell, Node, Stimulus
from torchdnf.architecture.compiled import Machine


def everything(rows, columns, boundary, rate):
    """Each kind of element that the loop knows, read both early and late."""
    line, sheet, hat = (columns,), (rows, columns), dnf.Gaussian(1.0, 1.5) - dnf.Uniform(0.02)
    model = dnf.Architecture(0.5, start=1.0, **F64)
    cell = {"dt": 0.5, "tau": 3.0, "rate": rate}
    model.add("sheet", LeakyCell(sheet, resting=torch.randn(1, *sheet), **cell), ["late", "node"])
    model.add("line", LeakyCell(line, **cell), ["cue", "noise", "turned back"])
    model.add("node", Node(resting=-1.0, **cell), "total")
    model.add("cue", GaussianStimulus(line, torch.tensor([1.0, 4, 2]), 2.0, times=[(2, 3)]))
    model.add("noise", parts.Noise(line, 0.3, dnf.Gaussian(1.0, 1.0), boundary=boundary))
    model.add(
        "late", Stimulus(torch.rand(sheet), torch.rand(3, 1), torch.rand(3, 2, 2).sort()[0] * 4)
    )
    model.connect(
        "sheet", "sheet", parts.Convolve(hat - 0.5 * dnf.Gaussian(1.0, (1.0, 3.0)), boundary)
    )
    model.connect("line", "line", parts.Convolve(dnf.Learned(torch.randn(4)) + hat, boundary))
    model.connect("line", "sheet", parts.Expand(0), 0.7).connect("line", "line", 0.0, hat)
    model.add("total", parts.Sum(), "sheet").add("turned", parts.Transpose(), [("sheet", "u")])
    model.add("turned back", parts.Sum(1), "turned").add(
        "trace", parts.MemoryTrace(2.0, 3.0), "line"
    )
    model.add("both", parts.Product(), ["trace", "node", ("line", "resting"), "line"])
    model.add("sums", parts.Diagonal(), "sheet").add("kept", 0.9, ["kept", "total"], shape=(1,))
    model.add("dense", parts.Dense(torch.randn(5, rows + columns - 1)), "sums")
    model.add("square", parts.Diagonal(transposed=True), "dense")
    model.add("flat", parts.Reshape((9,)), "square")
    model.outputs = [*dict(model.items()), ("line", "u"), ("sheet", "resting")]
    return model.requires_grad_(False)


@pytest.fixture(scope="module")
def loops():
    with pytest.MonkeyPatch.context() as patch:
        calls, steps = [], Machine.steps
        patch.setattr(Machine, "steps", lambda *given: calls.append(1) or steps(*given))
        yield calls


@given(
    st.integers(2, 9),
    st.integers(2, 70),
    st.sampled_from(["circular", "zeros"]),
    st.sampled_from([dnf.Sigmoid(2.0), dnf.AbsSigmoid(3.0, 0.1), dnf.Heaviside(0.1), dnf.Ramp()]),
    st.integers(1, 2),
)
def test_the_loop_equals_torch(loops, rows, columns, boundary, rate, steps):
    torch.manual_seed(columns)
    model = everything(rows, columns, boundary, copy.deepcopy(rate))
    model["line"].resting = 0.2
    x = {"line": torch.rand(3, 3, 1, columns, **F64), "cue": torch.rand(3, 1, 1, 1, **F64)}
    found = []
    for model.backend in ("auto", "conv"):
        loops.clear()
        found.append(dnf.Recurrent(model, steps)(x, generator=seeded(1)))
        assert bool(loops) == (model.backend == "auto")
    close(*found, 1e-9)


@pytest.mark.parametrize(
    "change",
    [
        "m['u'].log_tau.data.fill_(1)",
        "m['u'].resting.data = torch.tensor(2.0)",
        "m['u'].resting = torch.nn.Parameter(torch.tensor(2.0), False)",
        "m['u'].rate = torch.nn.Tanh()",
        "m['u'].integrator = 'rk4'",
        "m['s'].sigma = 1.0",
        "m['s'].times = [(9, 9)]",
        "m.connect('s', 'u')",
        "m.dt = 0.5",
        "m['s'].register_forward_hook(lambda *given: 2 * given[2])",
    ],
)
def test_no_change_between_steps_is_missed(change):
    found = []
    for backend in ("auto", "conv"):
        model = dnf.Architecture(backend=backend).add("s", GaussianStimulus((9,), 4.0, 2.0))
        first, state = model.add("u", LeakyCell((9,)), "s").requires_grad_(False)()
        unchanged = model(None, state)[0]["u"]
        exec(change, {"m": model, "torch": torch})
        found.append(model(None, state)[0]["u"])
        assert not torch.equal(found[-1], unchanged)
    close(*found, 1e-6)


def test_a_model_that_has_run_can_be_freed():
    model = dnf.Architecture().add("n", Node()).requires_grad_(False)
    model()
    left = weakref.ref(model), weakref.ref(model["n"])
    del model
    gc.collect()
    assert [each() for each in left] == [None, None]


@pytest.mark.parametrize("backend", ["auto", "conv"])
def test_each_trial_stops_at_its_own_time_and_place(backend):
    places, heights = torch.tensor([3.0, 11, 7, 5]), torch.tensor([[6.0], [9], [20], [4]])
    times = torch.tensor([[[1, 999]], [[31, 999]], [[11, 999]], [[1, 999]]])
    model = dnf.Architecture(backend=backend).add(
        "s", GaussianStimulus((15,), places, 1.0, heights, times)
    )
    model.add("u", LeakyCell((15,), resting=-5.0), "s")
    time, place, state = model.run_until("u", limit=80)
    # u = -5 + height (1 - 0.9^n) passes 0 after n steps with the stimulus on.
    steps = ((1 - 5 / heights[:, 0]).log() / math.log(0.9)).ceil()
    torch.testing.assert_close(time, times[:, 0, 0] - 1 + steps, equal_nan=True)
    assert place[:3, 0].tolist() == [3, 11, 7] and place[3].isnan() and state["clock"][3] == 80
    model["s"].amplitude = 0
    peak = state["u"].u.amax((1, 2))
    later = model.run_until(
        "u", torch.tensor(-16.0).sigmoid().item(), falling=True, limit=99, state=state
    )
    close(later.time - state["clock"], (-(peak + 5).log() / math.log(0.9)).ceil(), 0)


def test_shared_and_batched_values_go_together_in_any_order():
    model, x = dnf.Architecture().add("a", Node()).add("b", Node()), torch.rand(4, 1, 1)
    close(model({"a": x[:1], "b": x}), model({"b": x, "a": x[:1].expand(4, 1, 1)}), 0)
    with pytest.raises(ValueError, match="trials disagree: 3 and 4"):
        model.add("s", Stimulus(1.0, torch.ones(3, 1)))({"a": x})


@pytest.mark.parametrize("backend", ["auto", "conv"])
@pytest.mark.parametrize("first", [100, 20_941, 300_007, 900_003])
def test_a_pulse_keeps_its_steps_late_in_a_run(first, backend):
    pulses = torch.tensor([[[k / 10, (k + 4) / 10]] for k in range(first, first + 50)], **F64)
    model = dnf.Architecture(0.1, outputs="s", backend=backend).add("s", Stimulus(times=pulses))
    state = model.requires_grad_(False).initial_state()
    state["clock"] += torch.arange(first, first + 50) - 3
    on = dnf.Recurrent(model)(None, state, length=9)[0]["s"].flatten(1).T
    assert on.tolist() == [[0, 0, 1, 1, 1, 1, 1, 0, 0]] * 50


def test_a_delay_repeats_its_input_later():
    model = dnf.Architecture(outputs="late").add("late", parts.Delay(3), shape=(4,))
    x = torch.rand(7, 2, 1, 4)
    close(dnf.Recurrent(model)({"late": x})[0]["late"], torch.cat([0 * x[:3], x[:4]]), 0)
