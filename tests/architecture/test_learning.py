"""Response times that can be fitted, and weights that learn while a model runs."""

import io
import math
from unittest import mock

import pytest
import torch

import torchdnf as dnf
from experiments.studies import response_times
from tests.support.reference import F64, close, seeded
from torchdnf.architecture import Delay, Hebbian, Node, Noise, Stimulus
from torchdnf.training import FieldInspector


def racing(resting=-2.0):
    model = dnf.Architecture(0.01, **F64).add(
        "cue", Stimulus(1.0, torch.tensor([[3.0], [5.0], [1.0]]))
    )
    return model.add("node", Node(tau=0.5, dt=0.01, resting=resting, integrator="rk4"), "cue")


def test_interpolated_times_and_their_gradients_are_those_of_the_closed_form():
    model = racing(torch.tensor([-2.0, -2.5]))
    time, place, _ = model.run_until("node", 0.5, limit=100, interpolate=True)
    node, strength = model["node"], model["cue"].amplitude
    expected = -node.tau.flatten() * (1 + node.resting.flatten() / strength[:2]).log()
    assert time.shape == (3, 2) and place.shape == (3, 2, 1) and time[2].isnan().all()
    close(time[:2], expected, 1e-4)
    leaves = [node.resting, node.log_tau, strength]
    ours, right = (torch.autograd.grad(each.sum(), leaves) for each in (time[:2], expected))
    torch.testing.assert_close(ours, right, rtol=0.02, atol=0)
    whole = model.run_until("node", 0.5, limit=100).time
    assert not whole.requires_grad
    close(whole[:2], (100 * expected.detach()).ceil() / 100, 1e-6)


def test_a_checkpoint_keeps_less_and_changes_nothing():
    model, results, kept = racing().add("noise", Noise((1,), 0.1)).connect("noise", "node"), [], []
    for checkpoint in (False, True):
        kept.append(0)

        def count(tensor):
            kept[-1] += 1
            return tensor

        with torch.autograd.graph.saved_tensors_hooks(count, lambda tensor: tensor):
            options = {"interpolate": True, "checkpoint": checkpoint, "generator": seeded(0)}
            time, _, state = model.run_until("node", limit=100, **options)
        loss = time.nansum() + state["node"].u.sum()
        results.append((loss, state["clock"], torch.autograd.grad(loss, list(model.parameters()))))
    close(*results, 1e-12)
    assert kept[1] < kept[0] / 5


@pytest.mark.slow
def test_three_parameters_are_recovered_from_noisy_response_times():
    assert max(map(abs, response_times.recovery_errors(seed=0).values())) < 0.1


def linked(link, senders, receivers, gate=False):
    model = dnf.Architecture().add("a", 1.0, shape=(senders,)).add("reward", 1.0, shape=(1,))
    model.add("b", 1.0, "w", shape=(receivers,))
    return model.add("w", link, ["a", "b", *["reward"] * gate]).requires_grad_(False)


def test_ojas_rule_finds_the_first_principal_axis():
    mixing = torch.randn(4, 4, generator=seeded(0))
    xs = torch.randn(1200, 5, 1, 4, generator=seeded(1)) @ mixing / 2
    link = Hebbian(400.0, lambda w, a, b: b * (a - b * w), torch.full((1, 4), 0.3))
    _, state = dnf.Recurrent(linked(link, 4, 1), steps=3, record="last")({"a": xs})
    axis = torch.linalg.eigh(mixing.T @ mixing).eigenvectors[:, -1]
    assert torch.cosine_similarity(state["w"].weights.view(5, 4), axis).abs().min() > 0.98


def test_a_gated_rule_finds_the_rewarded_pair_and_keeps_it_for_the_next_trial(tmp_path):
    cues, actions = (torch.randint(n, (300, 2), generator=seeded(n)) for n in (3, 4))
    rewards = ((cues == 2) & (actions == 1)).float()
    given = {"a": torch.eye(3)[cues], "b": torch.eye(4)[actions], "reward": rewards[..., None]}

    def build():
        model = dnf.Architecture().add("reward", 1.0, shape=(1,))
        model.add("a", 1.0, shape=(3,)).add("b", 1.0, shape=(4,))
        return model.add("w", Hebbian(5.0), ["a", "b", "reward"]).requires_grad_(False)

    with FieldInspector().watch(model := build(), writer := mock.Mock(), 0):
        _, state = dnf.Recurrent(model)({name: x[:, :, None] for name, x in given.items()})
    assert "elements.w/weights" in [call.args[0] for call in writer.method_calls]
    expected = torch.zeros(2, 1, 4, 3)
    expected[:, 0, 1, 2] = 1 - 0.8 ** rewards.sum(0)
    close(state["w"].weights, expected, 1e-6)

    model["w"].weight = state["w"].weights
    (loaded := build()).load_state_dict(model.state_dict())
    dnf.save(model, tmp_path / "model.pt")
    for each in (model, loaded, dnf.load(tmp_path / "model.pt")):
        close(each({"a": torch.eye(3)[None, 2:]})[0]["w"], expected[..., 2], 1e-6)


@pytest.mark.parametrize(
    ("build", "message"),
    [
        (lambda: linked(Hebbian(weight=torch.ones(3, 2)), 3, 2), r"here \(2, 3\), got \(3, 2\)"),
        (lambda: linked(Hebbian(weight=torch.ones(3)), 3, 2), "receivers, senders"),
        (lambda: linked(Hebbian(weight=torch.full((2, 3), math.nan)), 3, 2), "finite"),
        (lambda: linked(Hebbian(rule="oja"), 3, 2), "a function of"),
        (lambda: linked(Hebbian(), 3, 2).connect("a", "w"), "a gate has 1 unit or the 2"),
        (lambda: linked(Hebbian(), 3, 2, True).connect("b", "w"), "or 3 with a gate"),
    ],
)
def test_bad_learning_rules(build, message):
    with pytest.raises((ValueError, TypeError), match=message):
        build()()


def test_every_state_opens_with_a_plain_load():
    model = linked(Hebbian(), 3, 2).add("late", Delay(2), "a").add("node", Node())
    states = [
        model.run_until("node", limit=2),
        dnf.AdaptiveState(torch.ones(1), torch.ones(1)),
        dnf.PathState(*[torch.ones(1)] * len(dnf.PathState._fields)),
        dnf.MapCell(dnf.DSOM((2, 2), 3)).initial_state(torch.ones(1, 3)),
    ]
    torch.save(states, file := io.BytesIO())
    loaded = torch.load(io.BytesIO(file.getvalue()))
    assert [*map(type, loaded)] == [*map(type, states)]
    close(loaded[0].state, states[0].state, 0)
