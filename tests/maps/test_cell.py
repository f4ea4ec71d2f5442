import copy
from unittest import mock

import pytest
import torch

import torchdnf as dnf
from tests.support.reference import F64, close, seeded
from torchdnf import maps, presets

SHAPE = (4, 5)
MAPS = {
    "field": lambda **o: dnf.FieldMap(SHAPE, 5, steps=6, learning_rate=0.05, **o),
    "field, smooth": lambda **o: dnf.FieldMap(
        SHAPE, 5, dnf.FieldCell(**F64), maps.GaussianTuning(), steps=3, learning_rate=0.05, **o
    ),
    "field, carried": lambda **o: presets.binp_map(SHAPE, 5, steps=6, learning_rate=0.05, **o),
    "dsom": lambda **o: dnf.DSOM(SHAPE, 5, **o),
    "dsom, elastic": lambda **o: dnf.DSOM(SHAPE, 5, elasticity=2.0, **o),
    "kohonen": lambda **o: dnf.KohonenMap(SHAPE, 5, duration=10, **o),
}
OPTIONS = {
    "plain": {},
    "hexagonal": {"lattice": "hexagonal", "distance": "manhattan"},
    "angles": {"period": 0.8},
    "missing": {"missing": True, "distance": "cosine"},
    "scaled": {"standardize": True},
}
each_map = pytest.mark.parametrize("name", MAPS)
either_path = pytest.mark.parametrize("gradient", [False, True], ids=["compiled", "torch"])


def started(name, **options):
    som = MAPS[name](**options, **F64).requires_grad_(False)
    som.initialize(torch.rand(40, 5, **F64), "sample")
    return som


def samples(*shape):
    return torch.rand(*shape, 5, generator=seeded(1), **F64)


@each_map
@either_path
@pytest.mark.parametrize("options", OPTIONS)
@pytest.mark.slow
def test_each_stream_learns_as_learn_sequence_does(name, gradient, options):
    som, x = started(name, **OPTIONS[options]), samples(6, 3)
    x[2, 1, 3] = torch.nan if som.missing else 0
    som.lesion(torch.arange(20).view(SHAPE) == (7 if options == "hexagonal" else -1))
    before, layer = copy.deepcopy(som.state_dict()), dnf.Recurrent(dnf.MapCell(som))
    responses, state = layer(x.requires_grad_(gradient))
    assert ("(MapCell): compiled loops" in dnf.explain(layer, x)) != gradient
    close(som.state_dict(), before, 0)
    for stream in range(3):
        alone = copy.deepcopy(som)
        for time, row in enumerate(x.detach()[:, stream, None]):
            if getattr(som, "reset", True):
                close(responses[time, stream], alone(row)[0], 1e-8)
            alone.learn_sequence(row)
            if not getattr(som, "reset", True):
                rate = alone.cell.rate(alone.activity[0]).flatten()
                on_units = rate[alone.unit_lattice.sites("cpu")].view(SHAPE) * som.alive
                close(responses[time, stream, 0], on_units, 1e-8)
        close(state.prototypes[stream], alone.prototypes, 1e-9)
    assert state.samples_seen.tolist() == [6] * 3 and responses.max() > 0


@either_path
@pytest.mark.parametrize("name", ["field", "dsom", "kohonen"])
def test_a_new_map_starts_at_each_streams_own_data(name, gradient):
    som, x = MAPS[name](**F64), samples(4, 2) + torch.tensor([100.0, -300.0])[:, None]
    _, state = dnf.Recurrent(dnf.MapCell(som))(x.clone().requires_grad_(gradient))
    som.learn_sequence(x[:, 1])
    close(state.prototypes[1], som.prototypes, 1e-7)


@pytest.mark.parametrize("name", ["field", "field, carried", "dsom"])
@pytest.mark.parametrize("steps", [1, 2])
@either_path
def test_masks_and_resets_are_those_of_a_plain_loop(name, steps, gradient):
    cell, x = dnf.MapCell(started(name)), samples(8, 3)
    mask, reset = (
        torch.rand(2, 8, 3, generator=seeded(2)) < torch.tensor([0.6, 0.25])[:, None, None]
    )
    mask[0, 0], reset[0, 1], reset[4, 2], mask[4, 2] = False, True, True, False
    _, start = dnf.Recurrent(cell)(samples(2, 3))
    given = x.masked_fill(~mask[..., None], torch.nan).requires_grad_(gradient)
    responses, last = dnf.Recurrent(cell, steps)(given, start, mask=mask, reset=reset)
    for stream in range(3):
        state = maps.MapState(*[part[stream, None] for part in start])
        for time in range(8):
            state = cell.initial_state() if reset[time, stream] else state
            for _ in range(steps * mask[time, stream]):
                _, state = cell(x[time, stream, None], state)
            close(responses[time, stream], state.response[0], 1e-9)
        close([part[stream, None] for part in last], list(state), 1e-9)


@each_map
def test_gradients_reach_the_samples_the_first_prototypes_and_the_field(name):
    layer, x = dnf.Recurrent(dnf.MapCell(som := started(name))), samples(3, 2)
    names = [key for key, _ in layer.named_parameters() if ".cell." in key]
    first = (som.prototypes + 0.01 * samples(*SHAPE)).expand(2, *SHAPE, 5).clone()
    # Away from the kinks that a resting level of exactly 0 lies on.
    numbers = [layer.get_parameter(key).detach() + 0.003 for key in names]

    def learned(x, prototypes, *numbers):
        state = layer.cell.initial_state(batch_size=2)._replace(prototypes=prototypes)
        given = dict(zip(names, numbers, strict=True))
        responses, state = torch.func.functional_call(layer, given, (x, state))
        return responses, state.prototypes

    inputs = [value.requires_grad_() for value in (x, first, *numbers)]
    assert torch.autograd.gradcheck(learned, inputs, fast_mode=True)
    found = torch.autograd.grad(learned(*inputs)[1].square().sum(), inputs, allow_unused=True)
    assert sum(g is not None and bool(g.any()) for g in found) >= 2 + 3 * bool(names)


def test_threads_and_chunks_change_nothing(monkeypatch):
    layer, x = dnf.Recurrent(dnf.MapCell(started("field, carried"))), samples(300, 5)
    expected = layer(x)
    monkeypatch.setattr("torchdnf.maps.layers.cell._CHUNK", 12_000)
    torch.set_num_threads(2)
    try:
        close(layer(x), expected, 0)
    finally:
        torch.set_num_threads(1)
    close(dnf.Recurrent(layer.cell, record="last")(x)[0], expected[0][-1], 0)
    states, _ = dnf.Recurrent(layer.cell, record="state")(x[:3])
    close(states.response, expected[0][:3], 1e-9)


def test_a_tuning_of_the_users_own_runs_too():
    for som in (started("dsom"), started("field")):
        del som.tuning
        som.tuning, x = lambda distances: torch.exp(-distances), samples(3, 2)
        responses, state = dnf.Recurrent(dnf.MapCell(som))(x)
        close(responses[0], som(x[0]))
        som.learn_sequence(x[:, 0])
        close(state.prototypes[0], som.prototypes)


def test_it_is_an_element_of_an_architecture():
    cell, x = dnf.MapCell(started("field", lattice="hexagonal")), samples(4, 2)
    model = dnf.Architecture(0.25, **F64).add("input", 1.0, shape=(5,))
    model.add("map", cell, "input").add("field", dnf.FieldCell(**F64), "map")
    outputs, state = dnf.Recurrent(model)({"input": x[:, :, None]})
    responses, alone = dnf.Recurrent(cell)(x)
    close((outputs["map"], state["map"]), (responses, alone))
    close(outputs["field"], dnf.Recurrent(model["field"])(responses)[0])


@pytest.mark.parametrize("name", MAPS)
@torch.no_grad()
def test_without_gradients_an_architecture_packs_the_maps_loop_once(name):
    cell = dnf.MapCell(started(name))
    x = samples(6, 3)
    model = dnf.Architecture(**F64).add("map", cell, shape=(5,))
    reset = torch.arange(6)[:, None] == torch.tensor([9, 4, 9])
    for timing in ({}, {"reset": reset}):
        with mock.patch.object(cell.som, "compiled_job", wraps=cell.som.compiled_job) as packing:
            outputs, state = dnf.Recurrent(model)({"map": x[:, :, None]}, **timing)
        close((outputs["map"], state["map"]), dnf.Recurrent(cell)(x, **timing))
        assert timing or packing.call_count <= 3


@pytest.mark.parametrize(
    ("call", "message"),
    [
        (lambda cell: dnf.Recurrent(cell.som), r"dnf.MapCell\(DSOM"),
        (lambda cell: dnf.Architecture().add("map", cell.som), "MapCell"),
        (lambda cell: dnf.MapCell(dnf.FieldCell()), "must be a map"),
        (lambda cell: cell(torch.ones(2, 4)), r"\(batch, 5\)"),
        (lambda cell: dnf.Recurrent(cell)(torch.ones(2, 5)), r"\(batch, 5\)"),
        (lambda cell: cell(samples(2), cell.initial_state()), "state=None"),
        (lambda cell: cell(samples(2) / 0), "NaN or infinity"),
        (lambda cell: dnf.Recurrent(cell)(samples(3, 2), dt=torch.ones(3, 2)), "no time step"),
    ],
)
def test_misuse_is_named(call, message):
    with pytest.raises((TypeError, ValueError), match=message):
        call(dnf.MapCell(started("dsom")))
