import copy
import itertools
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
from tests.support.reference import F64, close, seeded
from torchdnf.maps.layers import sheet as sheet_module
from torchdnf.maps.layers import windows


def blur_matrix(size, sigma):
    offsets = torch.arange(size, **F64)
    return torch.exp(-0.5 * ((offsets[:, None] - offsets) / sigma) ** 2)


def blurred(x, sigma):
    return blur_matrix(x.shape[-2], sigma) @ x @ blur_matrix(x.shape[-1], sigma)


def by_the_recipe(sheet, x):
    """The response, the new weights and the new thresholds, one unit at a time."""
    size, weights = sheet.kernel_size, sheet.weights
    patches = x.new_zeros(len(x), *weights.shape)
    for unit in itertools.product(*map(range, sheet.shape)):
        row, column = (
            math.floor((index + 0.5) * (pixels - size + 1) / units)
            for index, pixels, units in zip(unit, x.shape[2:], sheet.shape, strict=True)
        )
        patches[:, unit[0], unit[1]] = x[:, :, row : row + size, column : column + size]
    drive = 1.5 * (patches * weights).sum((3, 4, 5)) - sheet.threshold

    def total(sigma):
        offsets = [torch.arange(1 - units, units, **F64) for units in sheet.shape]
        return math.prod(torch.exp(-0.5 * (each / sigma) ** 2).sum() for each in offsets)

    y = torch.zeros_like(drive)
    for _ in range(sheet.steps):
        y = (drive + 1.7 * blurred(y, 1.2) / total(1.2) - 1.4 * blurred(y, 3.6) / total(3.6)).relu()
    offsets = torch.arange(size) - (size - 1) / 2
    disc = torch.hypot(offsets[:, None], offsets) <= size / 2
    grown = weights + 0.1 / int(disc.sum()) * disc.double() * (
        y[..., None, None, None] * patches
    ).sum(0)
    threshold = sheet.threshold + 0.01 * (y - 0.024).sum(0)
    return y[:, None], grown / grown.sum((2, 3, 4), keepdim=True), threshold


def small(*arguments, **options):
    return dnf.HebbianSheet((5, 6), 2, 3, *arguments, steps=3, generator=seeded(0), **options)


def images(seed=0, count=4):
    return torch.rand(count, 2, 6, 9, generator=seeded(seed))


@given(
    shape=st.tuples(st.integers(1, 9), st.integers(1, 9)),
    places=st.tuples(st.integers(1, 9), st.integers(1, 9)),
    channels=st.integers(1, 3),
    size=st.integers(1, 5),
    band=st.sampled_from([1, 1000, 2**20]),
)
def test_it_responds_learns_and_passes_gradients_as_the_recipe_does(
    shape, places, channels, size, band
):
    sheet = dnf.HebbianSheet(shape, channels, size, steps=3, generator=seeded(0), **F64)
    sizes = [count + size - 1 for count in places]
    x = torch.rand(3, channels, *sizes, generator=seeded(1), **F64).requires_grad_()
    response, weights, threshold = by_the_recipe(sheet, x)
    (gradient,) = torch.autograd.grad(response.square().sum(), x)
    with pytest.MonkeyPatch.context() as patch:
        patch.setattr(windows, "band_size", lambda _: band)
        found = sheet(x)
        found.square().sum().backward()
    close((found, x.grad), (response, gradient), 1e-9)
    close((sheet.weights, sheet.threshold), (weights.detach(), threshold.detach()), 1e-9)
    assert sheet.samples_seen == 3


def test_it_has_second_derivatives():
    x = images(count=1).double().requires_grad_()
    assert torch.autograd.gradgradcheck(
        small(dnf.FieldCell(**F64), **F64).eval(), [x], fast_mode=True
    )


def test_the_first_weights_fill_a_disc_of_137_pixels_and_sum_to_one():
    weights = dnf.HebbianSheet((3, 4), 2, 13).weights
    assert weights.shape == (3, 4, 2, 13, 13) and ((weights > 0).sum((3, 4)) == 137).all()
    close(weights.sum((2, 3, 4)), torch.ones(3, 4), 1e-6)


def test_on_and_off_cells_follow_their_equations():
    x = torch.rand(2, 3, 11, 14, generator=seeded(0), **F64)

    def mean(x, sigma):
        return blurred(x, sigma) / blurred(torch.ones_like(x), sigma)

    contrast = 14 * (mean(x, 0.886) - mean(x, 3.54))
    cells = torch.cat([contrast.relu(), (-contrast).relu()], 1)
    close(dnf.OnOff(**F64)(x), cells / (0.11 + 5.45 * mean(cells, 3)), 1e-9)
    assert dnf.OnOff()(torch.full((1, 1, 20, 30), 0.7)).max() < 1e-3


def test_bars_have_their_widths_and_any_angle():
    bars = dnf.stimuli.bars(300, (61, 64), 1, generator=seeded(0))[:, 0].double()
    inside = bars[F.pad(bars, (-1, -1, -1, -1)).sum((1, 2)) > (1 - 1e-5) * bars.sum((1, 2))]
    places = torch.cartesian_prod(torch.arange(61.0), torch.arange(64.0)).double()
    spreads = torch.stack([places.T.cov(correction=0, aweights=bar.flatten()) for bar in inside])
    variances, axes = torch.linalg.eigh(spreads)
    close(variances.sqrt().mean(0), torch.tensor([1.06, 4.95], **F64), 0.01)
    assert torch.histc(torch.atan(axes[:, 0, 1] / axes[:, 1, 1]), 4).min() > len(inside) / 10
    assert 0.95 < inside.amax((1, 2)).mean() <= 1


@pytest.mark.parametrize("batch_size", [16, 256])
@pytest.mark.slow
def test_bars_grow_a_smooth_map_whose_angles_gratings_confirm(batch_size):
    front, sheet = dnf.OnOff(), dnf.HebbianSheet((16, 22), 2, 13, generator=seeded(0))
    inputs = front(dnf.stimuli.bars(8192, (32, 35), generator=seeded(1)))[..., 6:-6, 6:-6]
    assert dnf.metrics.orientation_map(sheet).selectivity.max() < 0.5
    for x in inputs.split(batch_size):
        sheet(x)
    found = dnf.metrics.orientation_map(sheet)
    assert (found.selectivity > 0.5).float().mean() > 0.7
    assert (2 * found.angle.diff(dim=0)).cos().mean() > 0.75
    assert sheet.eval()(inputs[:512]).mean() == pytest.approx(0.024, rel=0.3)
    angles = torch.arange(36) * math.pi / 36
    down, right = torch.meshgrid(torch.arange(13.0), torch.arange(13.0), indexing="ij")
    across = angles.cos()[:, None] * down.flatten() + angles.sin()[:, None] * right.flatten()
    fields = (sheet.weights[:, :, 0] - sheet.weights[:, :, 1]).flatten(2).cfloat()
    best = angles[(fields @ torch.exp(2j * math.pi * across / 8).T).abs().argmax(2)]
    assert (2 * (best - found.angle)).cos().median() > math.cos(math.radians(10))


@pytest.mark.parametrize(
    "build",
    [dnf.FieldCell, dnf.LocalInhibitionCell, lambda: dnf.AdaptiveFieldCell(dnf.Gaussian(0.1, 1.0))],
)
def test_any_cell_learns_in_train_from_signed_input_and_stands_still_in_eval(build):
    sheet, x = small(build()), 8 * images() - 3
    before = copy.deepcopy(sheet.state_dict())
    resting = sheet.eval()(x)
    close(sheet.state_dict(), before, 0)
    first = sheet.train()(x)
    (first.sum() + sheet(x).sum()).backward()
    close(first, resting, 0)
    assert sheet.cell.resting.grad != 0 and not torch.equal(sheet.weights, before["weights"])
    close(sheet.weights.abs().sum((2, 3, 4)), torch.ones(5, 6), 1e-6)


def test_thresholds_can_be_fixed_and_an_empty_batch_teaches_nothing():
    sheet = small(target_rate=None)
    sheet(images())
    assert (sheet.threshold == 0.15).all()
    sheet = small()
    assert sheet(images(count=0)).shape == (0, 1, 5, 6)
    close(sheet.state_dict(), small().state_dict(), 1e-7)


def test_a_bad_batch_leaves_it_unchanged():
    sheet, x = dnf.HebbianSheet((2, 2), 2, 1), images()
    before = copy.deepcopy(sheet.state_dict())
    x[3, 1, 0, 0] = math.nan  # which no unit sees
    for mode in (False, True):
        with pytest.raises(ValueError, match="input of HebbianSheet has NaN"):
            sheet.train(mode)(x)
    assert not sheet((images() * math.inf).half()).isfinite().all()  # for a gradient scaler
    with pytest.raises(RuntimeError, match="overflows"):
        sheet(1e25 * images())
    sheet.cell = dnf.FieldCell(dnf.Uniform(1e12), rate=nn.ReLU(), resting=5.0)
    with pytest.raises(RuntimeError, match="FieldCell diverged"):
        sheet(images())
    close([sheet.weights, sheet.threshold], [before["weights"], before["threshold"]], 1e-7)
    assert sheet.samples_seen == 0


@each_checkpointing
def test_checkpointing_changes_neither_learning_nor_gradients(options):
    results = []
    for wrap in (lambda f, x: f(x), partial(checkpoint.checkpoint, **options)):
        model, x = nn.Sequential(nn.Tanh(), small(learning_rate=5.0)), images().requires_grad_()
        (wrap(model, x).square().sum() + wrap(model, 2 * x).square().sum()).backward()
        results.append((x.grad, model.state_dict()))
    close(*results, 1e-5)


def test_a_large_sheet_says_if_checkpointing_needs_weights_that_it_has_dropped(monkeypatch):
    monkeypatch.setattr(sheet_module, "_KEPT_BYTES", 0)
    sheet, x = small(), images().requires_grad_()
    first, second = (checkpoint.checkpoint(sheet, x, use_reentrant=False) for _ in range(2))
    second.sum().backward()
    with pytest.raises(RuntimeError, match="no longer kept"):
        first.sum().backward()


def test_it_learns_the_same_when_compiled_or_under_autocast_and_is_not_exported_learning():
    plain, compiled, lowered, x = small(), small(), small(), images().bfloat16()
    torch.compiler.reset()
    close(torch.compile(compiled, backend="aot_eager")(x.float()), plain(x.float()), 0)
    with torch.autocast("cpu", torch.bfloat16):
        assert lowered(x).dtype == torch.bfloat16
    close([compiled.state_dict(), lowered.state_dict()], [plain.state_dict()] * 2, 1e-7)
    with pytest.raises(RuntimeError, match=r"call eval\(\) first"):
        torch.export.export(plain, (images(),), strict=False)
    assert small(device="meta")(images().to("meta")).is_meta


def test_wrong_arguments_are_named():
    with pytest.raises(ValueError, match=r"\(batch, 2, height, width\).*put OnOff before it"):
        small()(torch.rand(1, 1, 5, 5))
    with pytest.raises(ValueError, match="at least 3 x 3"):
        small()(torch.rand(1, 2, 2, 5))
    with pytest.raises(ValueError, match="ndim=2"):
        small(dnf.FieldCell(ndim=1))
    with pytest.raises(ValueError, match="rows, columns"):
        dnf.HebbianSheet((5,), 2, 3)
    with pytest.raises(TypeError, match="needs a map"):
        dnf.plot.hit_map(small(), images())


def test_a_unit_responds_to_spots_in_its_own_window():
    sheet = dnf.HebbianSheet((6, 10), 1, 5, steps=1, generator=seeded(0))
    probes = dnf.metrics.Probes.spots((1, 10, 14), amplitude=5.0)
    centers = dnf.metrics.measured_fields(sheet, sheet, probes).centers[0]
    expected = torch.cartesian_prod(torch.arange(6.0), torch.arange(10.0)).view(6, 10, 2) + 2
    assert (centers - expected).norm(dim=2).max() < 1 and sheet.samples_seen == 0
    image = dnf.plot.receptive_fields(sheet).images[0].get_array()
    assert image.shape[:2] == (6 * 6 + 1, 10 * 6 + 1)
