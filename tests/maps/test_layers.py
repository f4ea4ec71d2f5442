import copy
import math
from functools import partial

import pytest
import torch
import torch.nn.functional as F
from hypothesis import given
from hypothesis import strategies as st
from torch import nn
from torch.utils import checkpoint

import torchdnf as dnf
from tests.support.checkpointing import each_checkpointing
from tests.support.maps import KINDS, SPACES
from tests.support.reference import F64, close, seeded

LAYERS = {
    "quantizer": lambda kind, **options: dnf.MapQuantizer(kind((3, 4), 2, **options)),
    "convolution": lambda kind, **options: dnf.MapConv2d(kind((3, 4), 18, **options), 3, padding=1),
}
each_layer = pytest.mark.parametrize("build", LAYERS.values(), ids=list(LAYERS))


def output(layer, x):
    result = layer(x)
    return result if isinstance(result, torch.Tensor) else result[0] + result[2]


def images(seed=0, count=4):
    return torch.rand(count, 2, 7, 8, generator=seeded(seed))


@given(
    space=st.sampled_from([*SPACES[:4], {"standardize": True}]),
    size=st.sampled_from([(3, 3), (2, 4)]),
    stride=st.sampled_from([1, (2, 3)]),
    mode=st.sampled_from(["zeros", "circular", "reflect", "replicate"]),
    normalize=st.booleans(),
    channels=st.sampled_from([1, 3]),
)
def test_a_convolution_compares_each_patch_with_each_unit(
    space, size, stride, mode, normalize, channels
):
    som = dnf.DSOM((2, 3), channels * math.prod(size), **space, **F64)
    som.initialize(torch.randn(30, som.in_features, generator=seeded(0), **F64), "sample")
    som.lesion(torch.arange(6).view(2, 3) == 4)
    normalize &= not som.period
    layer = dnf.MapConv2d(som, size, stride, (1, 2), mode, normalize=normalize).eval()
    x = torch.rand(2, channels, 6, 7, generator=seeded(1), **F64)
    padded = F.pad(x, (2, 2, 1, 1), mode.replace("zeros", "constant"))
    patches = F.unfold(padded, size, stride=stride).transpose(1, 2).flatten(0, 1)
    if normalize:
        patches = patches - patches.mean(1, keepdim=True)
        patches = patches / (patches.square().sum(1, keepdim=True) + 0.1).sqrt()
    distances = som.distances(patches).flatten(1)
    expected = (distances[:, [0, 1, 2, 3, 5]].mean(1, keepdim=True) - distances).relu()
    close(layer(x).movedim(1, -1).flatten(0, 2), expected, 1e-7)


def test_a_convolution_keeps_its_precision_on_bright_flat_images():
    layer, x = LAYERS["convolution"](dnf.DSOM), images()
    layer(x)
    x[:, :, :, :5] = 255
    close(layer.eval()(x), layer.double()(x.double()).float(), 1e-3)


@pytest.mark.parametrize("shape", [(9, 5), (2, 5, 7), (2, 5, 3, 4, 2)])
@pytest.mark.parametrize("standardize", [False, True])
def test_a_quantizer_returns_the_nearest_prototypes_and_passes_gradients(shape, standardize):
    layer = dnf.MapQuantizer(som := dnf.DSOM((3, 4), 5, standardize=standardize), 0.5)
    z = (10 * torch.randn(shape) + 3).requires_grad_()
    quantized, units, loss = layer(z)
    rows, codes = z.detach().movedim(1, -1), som.prototypes.view(12, 5)
    center, scale = (som.center, som.scale) if standardize else (0, 1)
    assert torch.equal(
        units, (((rows - center) / scale)[..., None, :] - codes).norm(dim=-1).argmin(-1)
    )
    close(quantized.detach().movedim(1, -1), codes[units] * scale + center, 0)
    close(loss, 0.5 * F.mse_loss(z, quantized), 1e-4)
    weights = torch.randn(shape)
    ((quantized * weights).sum() + loss).backward()
    close(z.grad, weights + (z - quantized).detach() / z.numel(), 1e-6)


def test_a_quantizer_learns_by_its_maps_own_rule():
    som, z = dnf.DSOM((3, 4), 5), torch.rand(50, 5)
    som.initialize(z)
    layer = dnf.MapQuantizer(copy.deepcopy(som))
    layer(z)
    som.learn(z)
    close(layer.som.state_dict(), som.state_dict(), 0)


@each_layer
@pytest.mark.parametrize("kind", KINDS)
@pytest.mark.parametrize("space", [*SPACES, {"standardize": True}], ids=str)
def test_any_map_learns_in_train_and_stands_still_in_eval(build, kind, space):
    layer, x = build(kind, **space), images().requires_grad_()
    given = (
        x.masked_fill(torch.arange(2).view(2, 1, 1) * images(1) > 0.9, math.nan)
        if "missing" in space
        else x
    )
    assert output(layer.eval(), given).isfinite().all() and layer.som.samples_seen == 0
    total = output(layer.train(), given).sum() + output(layer, given).square().sum()
    total.backward()
    assert layer.som.samples_seen == 256 and x.grad.isfinite().all() and x.grad.any()


def test_a_new_map_starts_from_the_first_data():
    z = 1000 + 50 * torch.randn(500, 2)
    layer = LAYERS["quantizer"](dnf.FieldMap)
    layer(z[:0])
    quantized, units, _ = layer(z)
    assert len(units.unique()) == 12 and F.mse_loss(quantized, z) < 0.4 * z.var()


def test_filters_learn_from_the_patches_with_contrast():
    layer, x = dnf.MapConv2d(dnf.DSOM((4,), 9), 3, samples=16), torch.zeros(4, 1, 40, 40)
    x[:, :, 20:24, 20:24] = torch.rand(4, 1, 4, 4)
    for _ in range(20):
        layer(x)
    assert layer.som.prototypes.norm(dim=1).min() > 0.2


@each_layer
@each_checkpointing
def test_checkpointing_changes_neither_learning_nor_gradients(build, options):
    layer, results = build(dnf.FieldMap), []
    for wrap in (lambda f, x: f(x), partial(checkpoint.checkpoint, **options)):
        twin, x = copy.deepcopy(layer), images().requires_grad_()
        torch.manual_seed(0)

        def block(x, twin=twin):
            return F.dropout(output(twin, x.sin())).square()

        (wrap(block, x).sum() + wrap(block, 2 * x).sum()).backward()
        results.append((x.grad, twin.state_dict()))
    close(*results, 1e-6)


@each_layer
@pytest.mark.parametrize("has_learned", [False, True])
def test_a_checkpointed_call_in_eval_may_have_its_backward_pass_in_train(build, has_learned):
    layer = build(dnf.DSOM)
    if has_learned:
        layer(images())
        layer.som.prototypes.mul_(0.5)
    x = images().requires_grad_()
    block = partial(output, layer.eval())
    (expected,) = torch.autograd.grad(block(x).square().sum(), x)
    result = checkpoint.checkpoint(block, x, use_reentrant=True)
    layer.train()
    result.square().sum().backward()
    close(x.grad, expected, 1e-6)


@each_layer
def test_autocast_changes_nothing_and_half_inputs_keep_their_dtype(build):
    plain, x = build(dnf.FieldMap), images().bfloat16()
    lowered = copy.deepcopy(plain)
    plain(x.float(), generator=seeded(0))
    with torch.autocast("cpu", torch.bfloat16):
        result = lowered(x, generator=seeded(0))
    assert (result if isinstance(result, torch.Tensor) else result[0]).dtype == torch.bfloat16
    close(lowered.state_dict(), plain.state_dict(), 0)


@each_layer
def test_a_bad_batch_leaves_the_map_unchanged(build):
    layer, x = build(dnf.DSOM), images(count=50)
    layer(x)
    before, x[49, 1, 3, 3] = layer.som.prototypes.clone(), math.inf
    with pytest.raises(ValueError, match="NaN or infinity"):
        layer(x)
    assert not output(layer, x.half()).isfinite().all()  # which a gradient scaler must see
    close(layer.som.prototypes, before, 0)


@each_layer
@pytest.mark.slow
def test_a_compiled_model_learns_as_a_plain_one(build):
    plain, results = nn.Sequential(nn.Tanh(), build(dnf.DSOM)), []
    torch.compiler.reset()
    for model in (torch.compile(copy.deepcopy(plain), backend="aot_eager"), plain):
        torch.manual_seed(0)
        results.append([output(model, images(seed)) for seed in range(3)])
    close(*results, 1e-5)


@each_layer
def test_learning_is_not_exported_in_silence(build):
    with pytest.raises(RuntimeError, match=r"call eval\(\) first"):
        torch.export.export(build(dnf.DSOM), (images(),), strict=False)
    assert output(build(dnf.DSOM, device="meta"), images().to("meta")).is_meta


def test_wrong_shapes_are_named():
    with pytest.raises(ValueError, match=r"\(batch, 2, ...\), got \(3, 9, 2\); use z.movedim"):
        LAYERS["quantizer"](dnf.DSOM)(torch.rand(3, 9, 2))
    with pytest.raises(ValueError, match=r"\(batch, 2, height, width\).*got \(1, 3, 5, 5\)"):
        LAYERS["convolution"](dnf.DSOM)(torch.rand(1, 3, 5, 5))
    with pytest.raises(ValueError, match=r"channels \* 3 \* 3 features, got in_features=10"):
        dnf.MapConv2d(dnf.DSOM((4,), 10), 3)
