"""Every config trains as on the CPU, within a budget. ``-s`` prints the counts."""

import pytest
import torch

from tests.support.reference import close
from tests.support.small_runs import CONFIGS, built, fit
from torchdnf.engine.gpu import card
from torchdnf.training import FieldInspector

# Launches and waits per batch without Triton, as on a Mac. test_fused.py has the launches with it.
# Work on the host waits for its copy each way.
ON_THE_HOST = dict.fromkeys(
    ["binp_annulus", "binp_digits", "binp_orientations", "patches", "skin"], (50, 2)
)
BUDGETS = ON_THE_HOST | {"digits": (700, 1), "digits_dsom": (170, 1), "digits_kohonen": (135, 1)}
BUDGETS |= {"cortex": (420, 1)}
BUDGETS |= {"tracker": (1200, 1), "codebook": (340, 1), "filters": (1350, 1), "filter": (1450, 1)}
# These have the kinds of module that another config has.
REPEATS = {"cifar10", "fashion_mnist", "image_folder", "digits_ddp", "tracker_ddp"}
REPEATS |= {f"comparison/{name}" for name in ("field", "coupled_fields", "sublayers", "conv_lstm")}


@pytest.mark.filterwarnings("ignore")
@pytest.mark.parametrize("name", sorted(CONFIGS))
def test_a_config_trains_as_on_the_cpu_within_its_budget(name, tmp_path, request, thorough):
    if name in REPEATS and not thorough:
        pytest.skip("another config has the same model")
    is_clips = name.startswith(("comparison", "tracker", "local_inhibition"))
    short = {"length": 4} if is_clips else {}
    short = {"length": 1, "batch_size": 2} if name == "velocity" else short
    short = {"batch_size": 2} if name == "cortex" else short
    plain, data = built(name, tmp_path, **short)
    fit(plain, data, torch.device("cpu"), tmp_path)
    model, data = built(name, tmp_path, **short)
    device = request.getfixturevalue("device")
    if name in ON_THE_HOST:  # which is exact. test_maps.py has the kernels for CUDA.
        request.getfixturevalue("monkeypatch").setattr(card, "is_card", lambda _: False)
    launches, waits = fit(model, data, device, tmp_path)
    print(f"\n{name}: {launches:,} launches and {waits} waits per batch")
    most_launches, most_waits = BUDGETS.get(name, (launches, 1))
    assert launches <= most_launches and waits <= most_waits
    for key, expected in plain.state_dict().items():
        # In the mean, since rounding may decide a winner, or the sign of a first step of Adam.
        gap = (model.state_dict()[key].cpu().double() - expected.double()).abs().mean()
        assert gap <= (0 if name in ON_THE_HOST else 2e-3 * (1 + expected.double().abs().mean())), (
            key
        )


@pytest.mark.filterwarnings("ignore", "error:FieldInspector")
@pytest.mark.parametrize(
    "name", ["filters", "cortex", "binp_annulus", "filter", "keypoints", "contours"]
)
def test_validation_and_the_inspector_run_there(name, tmp_path, request, thorough):
    if name in ("filter", "contours") and not thorough:
        pytest.skip("keypoints draws a filter and a kernel between channels too")
    model, data = built(name, tmp_path)
    fit(model, data, request.getfixturevalue("device"), tmp_path, [FieldInspector()], validation=1)
    assert max(path.stat().st_size for path in tmp_path.rglob("events.*")) > 50_000


@pytest.mark.filterwarnings("ignore")
@pytest.mark.parametrize("name", ["tracker_ddp", "codebook", "digits", "cortex"])
def test_a_bad_batch_stops_the_run_before_any_weight_changes(name, tmp_path, request):
    model, data = built(name, tmp_path, batch_size=2)
    before = [value.clone() for value in model.state_dict().values()]

    def spoiled(batch, _):
        (batch if isinstance(batch, torch.Tensor) else batch[0]).mul_(torch.nan)
        return batch

    model.on_after_batch_transfer = spoiled
    with pytest.raises(ValueError, match="NaN"):
        fit(model, data, request.getfixturevalue("device"), tmp_path)
    close([value.cpu() for value in model.state_dict().values()], before, 0)
