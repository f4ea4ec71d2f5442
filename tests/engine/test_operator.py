"""Under ``torch.compile`` a field is one operator, which gives what an uncompiled call gives."""

import copy
import gc
import io
import weakref

import pytest
import torch
from torch import nn
from torch.nn.utils import parametrize
from torch.utils.checkpoint import checkpoint

import torchdnf as dnf
from tests.support.reference import close
from tests.support.spies import launches
from torchdnf.core.modules import COMPILES, tensors

pytestmark = [
    pytest.mark.slow,
    pytest.mark.skipif(not COMPILES, reason="an older torch breaks its graph at a field"),
]
GAIN = 1.0


@pytest.fixture(autouse=True)
def afresh():
    torch.compiler.reset()
    torch.manual_seed(0)


class Scaled(dnf.Cell):
    """Its gain is whatever ``source`` gives."""

    def __init__(self, source):
        super().__init__(dnf.Gaussian(0.3, 1.5), ndim=1)
        self.source = source

    def derivative(self, state, drive, lateral):
        return dnf.FieldState(-state.u + self.source() * drive + lateral(self.rate(state.u)))


class Shifting(dnf.Cell):
    def derivative(self, state, drive, lateral):
        return dnf.FieldState(-state.u + drive + self.rate(state.u).roll(1, -1))


def compiled(model, backend="aot_eager", **options):
    return torch.compile(model, fullgraph=True, backend=backend, **options)


def operators_in(model, *args):
    """How often our operator stands in each graph that is compiled."""
    counts = []

    def count(graph, _):
        counts.append(sum("roll_out" in str(node.target) for node in graph.graph.nodes))
        return graph

    compiled(model, count)(*args)
    return counts


def with_gradients(model, x, trained, **inputs):
    torch.manual_seed(1)
    results = tensors(model(x, **inputs))
    loss = sum(each.sin().sum() for each in results)
    return *results, *torch.autograd.grad(loss, [x, *trained], materialize_grads=True)


def agree(model, x, trained=None, backend="aot_eager", **inputs):
    trained = [*model.parameters()] if trained is None else trained
    expected = with_gradients(model, x, trained, **inputs)
    close(with_gradients(compiled(model, backend), x, trained, **inputs), expected, 1e-3)


def ring(**options):
    return dnf.FieldCell(ndim=1, **options)


def clip(frames=12):
    return torch.rand(frames, 2, 1, 9, requires_grad=True)


LAYERS = {
    "frames": lambda: dnf.Recurrent(ring(), 2),
    "states": lambda: dnf.Recurrent(
        dnf.AdaptiveFieldCell(dnf.Gaussian(0.3, 1.5), ndim=1), record="state"
    ),
    "last": lambda: dnf.Recurrent(ring(), record="last", checkpoint=True),
    "decoded": lambda: dnf.Recurrent(ring(), record=lambda rate: dnf.decode(rate, ndim=1)),
    "read out": lambda: dnf.Recurrent(ring(), record=nn.Linear(9, 2)),
    "noise": lambda: dnf.Recurrent(ring(noise=0.3)),
    "blocks": lambda: dnf.Recurrent(ring(update="blocks")),
    "the user's": lambda: dnf.Recurrent(Scaled(lambda: GAIN)),
    "not traceable": lambda: dnf.Recurrent(Shifting(ndim=1)),
    "filter": lambda: dnf.FieldFilter(ndim=1),
}


@pytest.mark.parametrize("name", LAYERS)
def test_a_layer_is_one_operator_with_the_same_results(name):
    layer = LAYERS[name]()
    assert operators_in(layer, clip()) == [1]
    agree(layer, clip())


def test_timing_and_further_inputs_reach_the_operator():
    mask, reset = torch.rand(2, 12, 2) < 0.6
    agree(dnf.Recurrent(ring()), clip(), mask=mask, reset=reset, dt=0.2 * torch.rand(12, 2))
    layer = dnf.FieldFilter(ndim=1, bidirectional=True)
    agree(layer, clip(), velocity=torch.randn(12, 2, 1))


def test_the_loops_run_between_inductors_kernels():
    model = nn.Sequential(
        nn.Conv1d(1, 2, 3),
        nn.Tanh(),
        dnf.Settle(ring()),
        nn.ReLU(inplace=True),
        dnf.Settle(Shifting(ndim=1)),
        nn.Tanh(),
    )
    x = torch.rand(2, 1, 11, requires_grad=True)
    with launches() as names:
        agree(model, x, backend="inductor")
    assert names.count("rollout") == names.count("roll_back") == 2


@pytest.mark.parametrize("noise", [None, 0.3])
def test_an_input_that_the_compiler_computes_again_does_not_run_the_field_again(noise):
    """Inductor keeps a convolution's result with its channels last, and reorders it twice."""
    model = nn.Sequential(
        nn.Conv2d(3, 8, 3),
        nn.ReLU(),
        nn.Conv2d(8, 16, 3),
        dnf.Settle(dnf.FieldCell(channels=16, noise=noise)),
    )
    with launches() as names:
        agree(model, torch.rand(2, 3, 12, 12, requires_grad=True), backend="inductor")
    assert names.count("rollout") == names.count("roll_back") == 2


def test_copies_share_the_graph_and_each_runs_itself():
    first = dnf.Settle(ring())
    file = io.BytesIO()
    torch.save(first, file)
    file.seek(0)
    layers = [first, copy.deepcopy(first), torch.load(file, weights_only=False)]
    x = torch.rand(2, 1, 9, requires_grad=True)
    for layer, integrator in zip(layers, ("euler", "rk4", "exponential"), strict=True):
        layer.cell.integrator = integrator
        agree(layer, x)
        torch.compiler.set_stance("fail_on_recompile")
    torch.compiler.set_stance("default")


def test_the_copy_of_a_parametrized_cell_runs_itself():
    first = dnf.Settle(ring())
    x = torch.rand(2, 1, 9, requires_grad=True)
    first(x)
    parametrize.register_parametrization(first.cell, "resting", nn.Tanh())
    second = copy.deepcopy(first)
    second.cell.integrator = "rk4"
    agree(second, x)


def test_a_trained_tensor_outside_the_module_gets_its_gradient():
    gain = torch.tensor(0.7)
    layer = dnf.Recurrent(Scaled(lambda: gain))
    assert operators_in(layer, clip(3)) == [1]
    agree(layer, clip(3))
    agree(layer, clip(3), [gain.requires_grad_()])


def test_a_changed_global_is_seen(monkeypatch):
    layer = dnf.Recurrent(Scaled(lambda: GAIN))
    agree(layer, clip(3))
    monkeypatch.setitem(globals(), "GAIN", 3.0)
    agree(layer, clip(3))


@pytest.mark.parametrize("change", ["attribute", "setting", "tensor", "elsewhere"])
def test_what_the_graph_has_changed_is_seen(change):
    def build():
        held = {"gain": torch.tensor(1.0)}
        layer = dnf.Recurrent(Scaled(lambda: held["gain"]))
        other = nn.Identity()

        def model(x):
            if change == "attribute":
                held["gain"] = x.mean()
            elif change == "setting":
                layer.cell.integrator = "rk4"
            elif change == "tensor":
                held["gain"].mul_(2)
            else:
                other.last = x
            return layer(x)

        return model

    x = clip(3)
    close(with_gradients(compiled(build()), x, []), with_gradients(build(), x, []), 1e-4)
    assert operators_in(build(), x) == [change == "elsewhere"]


def test_an_equation_with_side_effects_has_them_in_every_step():
    calls = []
    layer = dnf.Recurrent(Scaled(lambda: calls.append(1) or 1.0))
    compiled(layer, "eager")(clip(3))
    assert len(calls) == 3


def test_a_graph_is_kept_for_as_long_as_it_is_needed():
    layer = dnf.Recurrent(ring())
    model = compiled(layer)
    xs = clip(), clip()
    losses = [model(x)[0].square().sum() for x in xs]
    for loss, x in zip(losses * 2, xs * 2, strict=True):
        expected = torch.autograd.grad(layer(x)[0].square().sum(), x)
        close(torch.autograd.grad(loss, x, retain_graph=True), expected, 1e-5)
    x = clip().detach()
    memory = weakref.ref(x.untyped_storage())
    output = model(x)
    del x, output
    gc.collect()
    assert memory() is None


def test_other_tensors_and_hooks_on_parameters_are_respected():
    layer = dnf.Recurrent(ring())
    others = {name: (0.9 * p).detach().requires_grad_() for name, p in layer.named_parameters()}
    agree(lambda x: torch.func.functional_call(layer, others, x), clip(), [*others.values()])
    layer.cell.resting.register_hook(lambda gradient: 2 * gradient)
    agree(layer, clip())


def test_saved_tensors_may_be_dropped_or_moved():
    layer = dnf.Recurrent(ring())
    trained = [*layer.parameters()]
    agree(lambda x: checkpoint(layer, x, use_reentrant=False), clip(), trained)
    with torch.autograd.graph.save_on_cpu():
        agree(layer, clip())


def test_two_noisy_calls_differ():
    layer = dnf.Settle(ring(noise=0.5))
    assert compiled(lambda x: layer(x) - layer(x))(torch.rand(2, 1, 9)).abs().max() > 0.01


def test_one_graph_serves_every_length():
    layer = dnf.Recurrent(ring())
    model = compiled(layer, dynamic=True)
    model(clip(5))
    with torch.compiler.set_stance("fail_on_recompile"):
        x = clip(40)
        close(model(x), layer(x), 1e-5)


def test_the_backend_eager_allows_a_second_derivative():
    layer = dnf.Settle(ring(), 3)
    x = torch.rand(2, 1, 9, requires_grad=True)

    def curvature(model):
        (slope,) = torch.autograd.grad(model(x).square().sum(), x, create_graph=True)
        return torch.autograd.grad(slope.square().sum(), [x, *layer.parameters()])

    close(curvature(compiled(layer, "eager")), curvature(layer), 1e-3)


def test_a_transform_within_the_graph_takes_torchs_steps():
    layer = dnf.Settle(ring(), 2)
    slope = torch.func.grad(lambda x: layer(x).sum())
    x = torch.rand(2, 1, 9)
    close(compiled(slope)(x), slope(x), 1e-4)


@pytest.mark.parametrize("strict", [False, True])
def test_an_exported_program_has_only_torchs_operators(strict):
    program = torch.export.export(dnf.Settle(ring(), 2), (torch.rand(2, 1, 9),), strict=strict)
    assert not any("torchdnf" in str(node.target) for node in program.graph.nodes)
