"""Every config trains as on the CPU, within a budget. ``-s`` prints the counts."""

from pathlib import Path
from unittest import mock

import lightning as L
import numpy as np
import pytest
import torch
from lightning.pytorch.cli import LightningCLI

from experiments.gpu import simulator
from tests.reference import close, seeded
from tests.training.test_keypoints import made_up_animals
from tests.video.test_tracking import backbone, labeled_clips
from torchdnf.engine.gpu import card
from torchdnf.training import ArrayData, FieldInspector, SequenceData, VisionData
from torchdnf.training.log_filters import quiet_lightning

FOLDER = Path(__file__).parents[2] / "configs"
CONFIGS = {path.relative_to(FOLDER).as_posix()[:-5]: path for path in FOLDER.rglob("*.yaml")}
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


class Counter(L.Callback):
    def on_train_batch_start(self, *_):
        simulator.card.launches = simulator.card.waits = 0

    def on_train_batch_end(self, *_):
        self.counts = simulator.card.launches, simulator.card.waits


def built(name, folder, **data_settings):
    options = [f"--config={CONFIGS[name]}", f"--trainer.default_root_dir={folder}"]
    options += [f"--data.{key}={value}" for key, value in data_settings.items()]
    if name == "filter":
        rows = torch.rand(400, 9, generator=seeded(0)).numpy()
        np.savez(folder / "rows", inputs=rows, positions=19 * rows[:, :2])
        options += [f"--data.path={folder / 'rows.npz'}", "--data.length=8", "--data.batch_size=4"]
    if name == "keypoints":
        heat_maps, positions = made_up_animals()
        # Off the peaks, since Adam makes whole steps of rounding errors where a gradient is 0.
        positions += 0.4 * torch.rand(positions.shape, generator=seeded(0)).numpy()
        np.savez(folder / "animals", heat_maps=heat_maps, positions=positions)
        options += [f"--data.path={folder / 'animals.npz'}", "--model.keypoints=3"]
    if name == "video":
        clips = folder / "clips" if (folder / "clips").exists() else labeled_clips(folder / "clips")
        options += [f"--data.path={clips}", f"--data.cache={folder}", "--data.puppets=0"]
        options += ["--data.length=3", "--data.batch_size=4"]
    cli = LightningCLI(args=[*options, "--trainer.accelerator=cpu"], run=False)
    model, data = cli.model, cli.datamodule
    if isinstance(data, VisionData):  # which would be downloaded
        data = ArrayData(
            torch.rand(200, model.som.in_features, generator=seeded(0)).double().numpy()
        )
    if name == "video":
        with mock.patch("torchdnf.video.evidence.pretrained", backbone):
            data.prepare_data()
    if isinstance(data, SequenceData):
        model.encoder(torch.zeros(1, 9))  # a lazy layer
    return model, data


def fit(model, data, device, folder, callbacks=(), validation=0, **options):
    where = {"accelerator": device.type, "devices": 1}
    where = {"strategy": simulator.strategy(device)} if device.type == "card" else where
    with quiet_lightning():
        L.Trainer(
            max_steps=2, limit_val_batches=validation, num_sanity_val_steps=0, val_check_interval=2,
            callbacks=[counter := Counter(), *callbacks], default_root_dir=folder,
            enable_checkpointing=False, enable_progress_bar=False, enable_model_summary=False,
            **where, **options,
        ).fit(model, data)  # fmt: skip
    return counter.counts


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
