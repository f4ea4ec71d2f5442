"""What a module from torch.nn does, every public module and preset does."""

import copy
import inspect
import pickle

import pytest
import torch
from torch import nn
from torch._subclasses import FakeTensorMode
from torch.utils._pytree import tree_leaves

import torchdnf as dnf
from tests.conformance.subjects import BASE_CLASSES, SUBJECTS, Call, each, make, run
from tests.support.reference import close
from torchdnf.core.modules import COMPILES

pytestmark = pytest.mark.slow

# They are built from tensors, which have no values there.
NOT_ON_META = {"Dense", "Learned", "Sigmoid", "Stimulus", "VelocityProjection"}
NOT_ON_META |= {name for name in SUBJECTS if "channel" in name.lower() or name == "FieldBlock"}
if not COMPILES:  # an older torch does not tell an architecture that the default device is meta
    NOT_ON_META.add("MapCell, element")


@pytest.fixture(params=[False, True], ids=["inference", "training"])
def either_path(request):
    with torch.set_grad_enabled(request.param):
        yield


def test_no_public_module_or_preset_is_left_out():
    spaces = (dnf, dnf.maps, dnf.architecture)
    public = {name: getattr(space, name) for space in spaces for name in space.__all__}
    modules = {
        name
        for name, kind in public.items()
        if inspect.isclass(kind) and issubclass(kind, nn.Module)
    }
    assert (modules - BASE_CLASSES) | set(dnf.presets.__all__) <= set(SUBJECTS)


@each()
def test_it_runs_in_float64(name, either_path):
    call, x = make(name)
    single, double = run(call, x), run(call.double(), x.double())
    assert (single.dtype, double.dtype) == (torch.float32, torch.float64) and single.abs().max() > 0
    assert {t.dtype for t in call.state_dict().values() if t.is_floating_point()} <= {torch.float64}
    if "rounding" not in SUBJECTS[name].exempt:
        close(double.float(), single, 1e-4)


@each()
def test_autocast_costs_it_no_precision(name, either_path):
    call, x = make(name)
    with torch.autocast("cpu", torch.bfloat16):
        lowered, from_half = run(call, x), run(call, x.bfloat16())
    close(lowered, run(call, x), 1e-6)
    assert from_half.shape == lowered.shape and from_half.isfinite().all()


@each(only=lambda subject: subject.kind not in ("path", "projection"))
@pytest.mark.parametrize("dtype", [torch.bfloat16, torch.float16])
def test_a_half_precision_model_keeps_its_dtype(name, dtype):
    call, x = make(name)
    if name.startswith("Recurrent, Normalized"):
        pytest.skip("FieldFilter is its layer")
    output = call.to(dtype)(x.to(dtype))
    assert output.dtype == dtype and output.isfinite().all()


@each()
def test_copies_give_equal_outputs(name, tmp_path):
    call, x = make(name)
    dnf.save(call.module, tmp_path / "saved.pt")
    blank = copy.deepcopy(call)
    for value in blank.state_dict().values():
        value.zero_()
    blank.load_state_dict(call.state_dict())
    for twin in (
        copy.deepcopy(call),
        pickle.loads(pickle.dumps(call)),
        blank,
        Call(dnf.load(tmp_path / "saved.pt"), call.kind),
    ):
        close(run(twin, x), run(call, x), 0)


@each()
def test_reset_parameters_makes_it_new(name):
    call, x = make(name)
    if not call.state_dict():
        return
    expected, kept = copy.deepcopy(call.state_dict()), list(call.parameters())
    for value in call.state_dict().values():
        value.fill_(3)
    call.module.reset_parameters()
    with torch.device("meta"):
        deferred = Call(SUBJECTS[name].build(), call.kind) if name not in NOT_ON_META else call
    if deferred is not call:
        deferred.to_empty(device="cpu").module.reset_parameters()
    for one in (call, deferred):
        for key, value in one.state_dict().items():
            if key.endswith(("prototypes", "module.weights")):
                assert 0 < value.std() < value.max() < 1
            else:
                close(value, expected[key], 1e-6)
    assert all(a is b for a, b in zip(kept, call.parameters(), strict=True))


@each(unless="alone")
def test_a_batch_item_gets_what_it_gets_alone(name, either_path):
    call, x = make(name)
    close(torch.cat([call(item[None]) for item in x]), call(x), 2e-5)


@each(only=lambda subject: subject.is_sequence)
def test_chunks_give_what_the_whole_does(name, either_path):
    call, x = make(name)
    whole = run(call, x)
    first, state = run(lambda part: call.sequence(part, None), x[:, :1])
    before = [leaf.clone() for leaf in tree_leaves(state)]
    close(torch.cat([first, call.sequence(x[:, 1:], state)[0]], 1), whole, 2e-5)
    close(tree_leaves(state), before, 0)


@each()
def test_it_takes_any_layout_or_an_empty_batch_and_changes_nothing(name, either_path):
    call, x = make(name)
    strided, before = torch.stack([x, x], -1)[..., 0], copy.deepcopy(call.state_dict())
    output = run(call, strided)
    close(strided, x, 0)
    close(output, run(call, x), 1e-6)
    close(call.state_dict(), before, 0)
    assert call(x[:0]).shape == (0, *output.shape[1:])


@each()
def test_only_the_seed_decides_its_result(name, either_path):
    call, x = make(name)
    close(run(call, x), run(call, x), 0)
    assert torch.equal(run(call, x, seed=4), run(call, x)) == ("alone" not in SUBJECTS[name].exempt)


@each(unless="shift")
def test_it_commutes_with_shifts(name, either_path):
    call, x = make(name)
    close(call(x.roll(2, -1)), call(x).roll(2, -1), 2e-5)


@pytest.mark.parametrize("name", ["VelocityFieldCell", "velocity_ring", "velocity_torus"])
def test_a_velocity_field_commutes_with_shifts_of_its_bump(name):
    call, x = make(name)
    state = call.module.initial_state(x[:, 0])
    shifted = call.module(x[:, 0].roll(2, -1), dnf.FieldState(state.u.roll(2, -1)))[0]
    close(shifted, call.module(x[:, 0], state)[0].roll(2, -1), 2e-5)


@each()
def test_it_runs_on_a_device_whose_values_cannot_be_read(name):
    """Meta tensors refuse a wait for the host, and fake ones a tensor from another device."""
    call, x = make(name)
    expected = call(x).shape
    output = call.to("meta")(x.to("meta"))
    assert output.is_meta and output.shape == expected
    with FakeTensorMode(allow_non_fake_inputs=True) as mode:
        fakes = {key: mode.from_tensor(value) for key, value in call.state_dict().items()}
        assert (
            torch.func.functional_call(call, fakes, mode.from_tensor(x.to("meta"))).shape
            == expected
        )


@each(unless="traced")
def test_vmap_and_grad(name):
    call, x = make(name)
    close(torch.func.vmap(call)(x[:, None])[:, 0], call(x), 2e-5)
    if "gradient" not in SUBJECTS[name].exempt:
        (expected,) = torch.autograd.grad(call(x.requires_grad_()).square().sum(), x)
        torch.testing.assert_close(
            torch.func.grad(lambda x: call(x).square().sum())(x), expected, atol=1e-4, rtol=1e-4
        )


@pytest.mark.parametrize("kind", [dnf.DSOM, dnf.KohonenMap, dnf.FieldMap])
@pytest.mark.parametrize("batch_size", [1, 40])
def test_learning_never_waits_for_the_host(kind, batch_size):
    som = kind((3, 4), 7, device="meta")
    som.learn(torch.rand(batch_size, 7, device="meta"))
    assert all(value.is_meta for value in som.state_dict().values())


@pytest.mark.parametrize("name", dnf.presets.__all__)
def test_a_preset_comes_frozen_on_the_device_and_in_the_dtype_asked_for(name):
    size = [(3, 4), 5] if name == "binp_map" else []
    preset = getattr(dnf.presets, name)(*size, device="meta", dtype=torch.float64)
    assert not any(parameter.requires_grad for parameter in preset.parameters())
    numbers = [t for t in preset.state_dict().values() if t.is_floating_point()]
    assert {(t.is_meta, t.dtype) for t in numbers} == {(True, torch.float64)}
