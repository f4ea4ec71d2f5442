"""`dnf.explain`, and `record="state"`."""

import copy

import pytest
import torch
from torch import nn

import torchdnf as dnf
from tests.support.reference import F64, seeded
from tests.support.rollouts import KERNELS, agree, inputs_for
from tests.support.spies import launches
from torchdnf.architecture import GaussianStimulus, LeakyCell


def architecture():
    model = dnf.Architecture()
    model.add("cue", GaussianStimulus((50,), 20.0, 3.0, amplitude=8.0))
    model.add("u", LeakyCell((50,), resting=-5.0), inputs="cue")
    return model


def test_it_names_each_field_of_a_model_with_what_runs_it():
    hooked = dnf.FieldCell()
    hooked.rate.register_forward_hook(lambda *_: None)
    cells = [dnf.FieldCell(), dnf.FieldCell(backend="fft"), hooked]
    cells.append(dnf.FieldCell(rate=lambda u: u.cumsum(-1).sigmoid()))
    assert dnf.explain(nn.Sequential(*map(dnf.Settle, cells)), torch.rand(1, 1, 8, 8)).split(
        "\n"
    ) == [
        "0.cell (FieldCell): compiled loops on the CPU",
        '1.cell (FieldCell): steps in torch, because it has backend="fft"',
        "2.cell (FieldCell): steps in torch, because one of its parts has a hook",
        "3.cell (FieldCell): steps in torch, because its equation calls cumsum",
    ]


@pytest.mark.parametrize("gradient", [False, True])
def test_it_says_compiled_exactly_where_a_loop_runs(gradient):
    x = torch.rand(3, 2, 1, 8, 8)
    calls = [
        (dnf.FieldCell(), (x[0],), {}),
        (dnf.Recurrent(dnf.AdaptiveFieldCell(dnf.Gaussian(0.1, 1.0))), (x,), {}),
        (dnf.Recurrent(dnf.FieldCell(update="blocks")), (x,), {}),
        (dnf.Recurrent(architecture()), (), {"length": 5}),
        (dnf.DSOM((4, 4), 3).learn_sequence, (torch.rand(5, 3),), {}),
    ]
    for layer, args, kwargs in calls:
        with torch.set_grad_enabled(gradient), launches() as loops:
            text = dnf.explain(layer, *args, **kwargs)
        assert ("compiled loops" in text) == bool(loops), text


def test_it_leaves_a_map_and_the_random_stream_as_they_were():
    som, samples = dnf.DSOM((4, 4), 3), torch.rand(5, 3)
    before, stream = copy.deepcopy(som.state_dict()), torch.get_rng_state()
    dnf.explain(som.learn_sequence, samples)
    dnf.explain(dnf.Settle(dnf.FieldCell(noise=0.1)), torch.ones(1, 1, 4, 4))
    torch.testing.assert_close(som.state_dict(), before, atol=0, rtol=0)
    assert torch.equal(torch.get_rng_state(), stream)
    with pytest.raises(TypeError, match="expects a module"):
        dnf.explain(torch.relu, samples)


@pytest.mark.parametrize("batch_first", [False, True])
def test_recorded_states_are_those_of_calls_one_by_one(batch_first):
    cell = dnf.AdaptiveFieldCell(KERNELS["bell"](2))
    xs, state, expected = inputs_for(cell, (5, 6), frames=4)[0], None, []
    for x in xs:
        state = cell(x, cell(x, state)[1])[1]
        expected.append(state)
    layer = dnf.Recurrent(cell, steps=2, record="state", batch_first=batch_first)
    states, last = layer(xs.transpose(0, 1) if batch_first else xs)
    assert type(states) is cell.state_type
    stacked = [torch.stack(each, int(batch_first)) for each in zip(*expected, strict=True)]
    torch.testing.assert_close([*states, *last], [*stacked, *state])


@pytest.mark.parametrize("timing", [None, "mask", "reset"])
@pytest.mark.parametrize("checkpoint", [False, True])
def test_recorded_states_have_gradients_in_the_loops(timing, checkpoint):
    cell = dnf.AdaptiveFieldCell(KERNELS["hat"](1), ndim=1, integrator="rk4")
    flags = {timing: torch.rand(4, 3, generator=seeded(0), **F64) < 0.6} if timing else {}

    def run(cell, xs, *state):
        layer = dnf.Recurrent(cell, steps=2, record="state", checkpoint=checkpoint)
        states, last = layer(xs, cell.state_type(*state), **flags)
        return torch.stack(states), last

    agree(cell, run, *inputs_for(cell, (19,), frames=4))


def test_any_module_has_its_states_recorded():
    model = architecture()
    with torch.no_grad():
        states, last = dnf.Recurrent(model, record="state")(length=4)
        earlier = dnf.Recurrent(model)(length=2)[1]
    torch.testing.assert_close([states["u"].u[1], states["u"].u[3]], [earlier["u"].u, last["u"].u])
