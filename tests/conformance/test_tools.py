"""torch's tools work on every module: compiling, exporting, hooks, averaging and sharding."""

import copy
import io
import math

import onnxruntime
import pytest
import torch
import torch.distributed as dist
from torch import nn
from torch.distributed.fsdp import fully_shard
from torch.nn.utils import prune
from torch.optim.swa_utils import AveragedModel, get_ema_multi_avg_fn
from torchvision.models.feature_extraction import create_feature_extractor

import torchdnf as dnf
from tests.conformance.subjects import SUBJECTS, each, make, run
from tests.support.reference import close
from torchdnf.core.modules import COMPILES

pytestmark = pytest.mark.slow

# Exporting takes seconds, so only --thorough exports the others.
TYPICAL = {
    "Settle",
    "FieldFilter",
    "FieldTracker",
    "FieldMap",
    "MapConv2d",
    "HebbianSheet",
    "Hebbian",
    "CrossChannel",
    "FieldBlock",
}
OWN_PATHS = {"Recurrent, timed", "FieldFilter, two-way, masked", "MapCell, field"}
# Parts that a call does not use, or of which it only reads the numbers.
UNCALLED = ("gate", "som", "source", "elements.it.som")


def skip_a_repeat(name, thorough):
    """A preset, or a class with other options, traces much the same code as the plain class."""
    if not thorough and name not in OWN_PATHS and ("," in name or name in dnf.presets.__all__):
        pytest.skip("its class is traced; --thorough traces this too")


@each(unless="traced")
def test_it_compiles_whole(name, thorough):
    skip_a_repeat(name, thorough)
    call, x = make(name)
    torch.compiler.reset()
    close(torch.compile(call, fullgraph=COMPILES, backend="eager")(x), call(x), 2e-5)


@each(only=lambda subject: subject.kind in ("layer", "first"))
def test_torch_fx_traces_past_it(name):
    call, x = make(name)
    if "Tuning" in name or name in ("Sigmoid", "AbsSigmoid", "Heaviside", "Ramp"):
        pytest.skip("it is a part of a layer")
    close(torch.fx.symbolic_trace(call)(x), call(x), 0)


@pytest.mark.parametrize("name", ["FieldCell", "AdaptiveFieldCell", "PathIntegrator"])
def test_an_exported_program_with_a_state_is_saved_and_loaded(name, tmp_path):
    call, x = make(name)
    x = x.transpose(0, 1) / 2 if call.kind == "path" else x[:, 0]
    torch.export.save(
        torch.export.export(call.module, (x,), strict=False), tmp_path / "program.pt2"
    )
    (output, state), expected = (
        torch.export.load(tmp_path / "program.pt2").module()(x),
        call.module(x),
    )
    assert type(state) is type(expected[1])
    close((output, *state), (expected[0], *expected[1]), 2e-5)


@pytest.mark.filterwarnings("ignore::FutureWarning")
@pytest.mark.parametrize(
    "change",
    [
        lambda kernel: prune.l1_unstructured(kernel, "weight", 0.5),
        nn.utils.weight_norm,
        nn.utils.parametrizations.weight_norm,
    ],
    ids=["pruned", "normed", "parametrized"],
)
def test_a_kernel_that_torch_recomputes_follows_its_training(change):
    kernel, x = dnf.Learned(0.1 * torch.randn(3, 3)), torch.rand(2, 1, 5, 6)
    layer = dnf.Settle(dnf.FieldCell(kernel + dnf.Uniform(-0.01)))
    change(kernel)
    optimizer = torch.optim.SGD(kernel.parameters(), 0.1)
    for _ in range(2):
        layer(x).sum().backward()
        optimizer.step()
    output = layer(x)
    kernel(x)  # which certainly brings its weight up to date
    plain = dnf.Learned(kernel.weight.detach()) + dnf.Uniform(-0.01)
    close(output, dnf.Settle(dnf.FieldCell(plain))(x), 1e-5)


def test_a_compiled_field_has_the_same_gradients():
    call, x = make("Settle")
    pair = (call, torch.compile(call, fullgraph=COMPILES, backend="aot_eager"))
    close(*[torch.autograd.grad(each(x).sum(), list(call.parameters())) for each in pair], 1e-3)


@each(unless="traced")
@pytest.mark.filterwarnings("ignore")
def test_it_exports_with_a_free_batch_axis_to_a_file_and_to_onnx(name, thorough):
    if not thorough and name not in TYPICAL:
        pytest.skip("its class is traced by torch.compile; --thorough exports it too")
    if not COMPILES and name in ("FieldCell, fft", "LocalInhibitionCell", "FieldMap"):
        pytest.skip("torch 2.6 cannot leave an axis free in an FFT, nor in this product for ONNX")
    call, x = make(name)
    more, file = torch.cat([x, x / 2]), io.BytesIO()
    program = torch.export.export(
        call.eval(), (x,), dynamic_shapes=({0: torch.export.Dim.AUTO},), strict=False
    )
    close(program.module()(more), call(more), 2e-5)
    torch.export.save(program, file)
    file.seek(0)
    close(torch.export.load(file).module()(more), call(more), 2e-5)
    model = torch.onnx.export(program, verbose=False, dynamo=True, optimize=False).model_proto
    session = onnxruntime.InferenceSession(model.SerializeToString())
    (output,) = session.run(None, {given.name: more.numpy() for given in session.get_inputs()})
    torch.testing.assert_close(torch.tensor(output), call(more), atol=1e-3, rtol=1e-4)


@each(only=lambda subject: subject.kind == "layer")
def test_torchvision_extracts_its_features(name):
    call, x = make(name)
    if "Tuning" in name or name in ("Sigmoid", "AbsSigmoid", "Heaviside", "Ramp"):
        pytest.skip("it is a part of a layer")
    model = nn.Sequential(nn.Tanh(), call.module, nn.Tanh()).eval()
    close(create_feature_extractor(model, ["1", "2"])(x)["1"], call(x.tanh()), 0)


@each(only=lambda subject: subject.kind != "sequence")
def test_a_hook_on_any_part_runs_or_says_why_not(name, recwarn):
    call, x = make(name)
    expected, heard, parts = run(call, x), set(), dict(call.module.named_modules())
    for part in parts.values():
        part.register_forward_hook(lambda *_, part=part: heard.add(part))
    close(run(call, x), expected, 1e-4)
    silent = [
        where
        for where, part in parts.items()
        if part not in heard and type(part) not in (nn.Module, nn.ModuleList)
        if not where.startswith(UNCALLED)
    ]
    warned = any("do not run" in str(warning.message) for warning in recwarn)
    assert warned == (bool(silent) or any(where.endswith("som") for where in parts)), silent


def test_what_a_hook_on_a_kernel_or_an_element_returns_is_used():
    x, near = torch.rand(2, 1, 5, 6), dnf.Gaussian(0.3, 1.0)
    layer = dnf.Settle(dnf.FieldCell(near - dnf.Uniform(0.1)))
    layer.cell.kernel.terms[1].register_forward_hook(lambda _, given, output: 0 * output)
    close(layer(x), dnf.Settle(dnf.FieldCell(near))(x), 1e-6)
    model = dnf.Architecture(outputs="on").add("on", dnf.architecture.Stimulus(2.0))
    model["on"].register_forward_hook(lambda _, given, output: -output)
    assert model()[0]["on"].item() == -2


@each()
def test_its_average_with_itself_is_the_same(name):
    call, x = make(name)
    call.beside = nn.Parameter(torch.ones(1))  # torch cannot average a model with no parameter
    for options in ({}, {"use_buffers": True, "multi_avg_fn": get_ema_multi_avg_fn(0.9)}):
        average = AveragedModel(call, **options)
        for _ in range(3):
            average.update_parameters(call)
        close(run(average, x), run(call, x), 1e-4)


def test_an_average_keeps_an_open_bound_open():
    layer, x = dnf.Settle(dnf.FieldCell(clamp=(-0.6, math.inf))), 9 * torch.randn(1, 1, 5, 6)
    average = AveragedModel(layer, use_buffers=True)
    for _ in range(2):
        average.update_parameters(layer)
    close(average(x), layer(x), 1e-6)


@pytest.fixture(scope="module")
def mesh(tmp_path_factory):
    store = dist.FileStore(str(tmp_path_factory.mktemp("fsdp") / "store"), 1)
    with pytest.MonkeyPatch.context() as patch:
        patch.setenv("GLOO_SOCKET_IFNAME", "lo")
        dist.init_process_group("gloo", store=store, rank=0, world_size=1)
    yield dist.device_mesh.init_device_mesh("cpu", (1,))
    dist.destroy_process_group()


@each()
def test_fsdp_gives_the_same_outputs_and_gradients(name, mesh):
    call, x = make(name)
    sharded = fully_shard(copy.deepcopy(call), mesh=mesh)
    if not hasattr(torch.cpu.Stream, "record_event"):
        pytest.skip("this torch shards a model on a CPU, but cannot run it there")
    close(*(outputs := [run(model, x) for model in (sharded, call)]), 1e-5)
    if outputs[1].requires_grad and "alone" not in SUBJECTS[name].exempt:
        for output in outputs:
            output.square().sum().backward()
        for ours, plain in zip(sharded.parameters(), call.parameters(), strict=True):
            if plain.grad is not None:
                torch.testing.assert_close(ours.grad.full_tensor().view_as(plain), plain.grad)
