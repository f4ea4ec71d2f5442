"""The Trainer's methods and flags, for every module with its data."""

import datetime
import io
import types
from pathlib import Path
from unittest import mock

import lightning as L
import numpy as np
import pytest
import torch
from lightning.pytorch.callbacks import EarlyStopping, ModelCheckpoint
from lightning.pytorch.loggers import CSVLogger
from lightning.pytorch.tuner import Tuner
from torch import nn

import torchdnf as dnf
from tests.support.reference import close, seeded
from tests.support.videos import backbone, labeled_clips
from torchdnf.training import (
    ArrayData,
    FilterModule,
    MapModule,
    MovingTargetData,
    SequenceData,
    SequentialModule,
    TrackerModule,
    VideoData,
    VideoModule,
)

pytestmark = [pytest.mark.slow, pytest.mark.filterwarnings("ignore")]
FIXTURES = Path(__file__).parents[1] / "fixtures" / "format1"
BARE = {"logger": False, "enable_checkpointing": False, "num_sanity_val_steps": 0}


def rows():
    return ArrayData(torch.rand(40, 6, generator=seeded(0)), torch.arange(40) % 3, 8)


def clips():
    return MovingTargetData(size=6, length=2, distractors=1, clips=64, batch_size=16)


def sequences(folder):
    x = np.random.default_rng(0).random((40, 3))
    np.savez(folder / "sequence", inputs=x, positions=6 * x[:, :1])
    return SequenceData(folder / "sequence.npz", length=4, batch_size=2)


def footage(folder):
    clips = folder / "clips" if (folder / "clips").exists() else labeled_clips(folder / "clips")
    data = VideoData(clips, ["b"], cache=folder, puppets=0, length=2, batch_size=8)
    with mock.patch("torchdnf.video.evidence.pretrained", backbone):
        data.prepare_data()
    return data


def layers():
    return [nn.Dropout(0.2), dnf.MapQuantizer(dnf.DSOM((4,), 6), samples=5), nn.Linear(6, 3)]


def binp_map():
    return dnf.FieldMap((30,), 6, dnf.presets.binp(), reset=False, steps=3)


# Each epoch has four batches, and each module draws random numbers.
RUNS = {
    "map": lambda _: (MapModule(dnf.KohonenMap((3, 4), 6), initialization="sample"), rows()),
    "online": lambda _: (MapModule(binp_map(), online=True), rows()),
    "tracker": lambda _: (TrackerModule(steps=2, encoder=nn.Dropout(0.2)), clips()),
    "filter": lambda folder: (
        FilterModule(dnf.FieldFilter(1), nn.Sequential(nn.Dropout(0.2), nn.Linear(3, 7)), (7,)),
        sequences(folder),
    ),
    "video": lambda folder: (VideoModule(learning_rate=0.03), footage(folder)),
    "layers": lambda _: (SequentialModule(layers(), learning_rate=0.01), rows()),
}


@pytest.fixture(params=RUNS)
def build(request, tmp_path, monkeypatch):
    monkeypatch.setattr("torchdnf.video.evidence.pretrained", backbone)
    return lambda: RUNS[request.param](tmp_path)


def scores(results, stage):
    return {key.partition("/")[2]: float(v) for key, v in results.items() if key.startswith(stage)}


def test_a_checkpoint_gives_the_same_module_and_scores(build, trainer, tmp_path):
    (run := trainer(**BARE)).fit(*(built := build()))
    (model, data), expected = built, scores(run.callback_metrics, "val")
    run.save_checkpoint(path := tmp_path / "end.ckpt")
    loaded = type(model).load_from_checkpoint(io.BytesIO(path.read_bytes()))
    assert repr(loaded) == repr(model)
    close(*[trainer(**BARE).predict(each, data) for each in (loaded, model)], 0)
    (validated,) = trainer(**BARE).validate(*build(), ckpt_path=path, verbose=False)
    (tested,) = trainer(**BARE).test(loaded, data, verbose=False)
    assert scores(validated, "val") == scores(tested, "test") == expected != {}


@pytest.mark.parametrize("workers", [0, 1])
def test_a_run_resumed_at_any_step_equals_an_unbroken_one(build, workers, trainer, tmp_path):
    whole, data = build()
    if workers and not isinstance(whole, SequentialModule):
        pytest.skip("one module will do, since workers are slow to start")
    by_step = ModelCheckpoint(tmp_path, "{step}", every_n_train_steps=2, save_top_k=-1)
    by_epoch = ModelCheckpoint(tmp_path, "{epoch}", save_top_k=-1)
    quiet = BARE | {"limit_val_batches": 1}
    (
        run := trainer(2, **quiet | {"enable_checkpointing": True}, callbacks=[by_step, by_epoch])
    ).fit(whole, data)
    for name in ("step=2", "step=4", "epoch=0", "step=6"):
        torch.manual_seed(99)
        resumed, data = build()
        data._loader = lambda *args, plain=data._loader, **more: plain(
            *args, **more, workers=workers
        )
        (again := trainer(2, **quiet)).fit(resumed, data, ckpt_path=tmp_path / f"{name}.ckpt")
        close(resumed.state_dict(), whole.state_dict(), 0)
        assert scores(again.callback_metrics, "val") == scores(run.callback_metrics, "val")


@pytest.mark.parametrize(
    ("options", "steps"),
    [
        ({"max_steps": 3}, 3),
        ({"overfit_batches": 2}, 2),
        ({"fast_dev_run": True}, 1),
        ({"val_check_interval": 2}, 4),
        ({"accumulate_grad_batches": 2}, 2),
        *[({"precision": name}, 4) for name in ("bf16-mixed", "bf16-true", "64-true")],
    ],
    ids=str,
)
def test_a_flag_works(build, options, steps, trainer):
    model, data = build()
    if "accumulate_grad_batches" in options and isinstance(model, MapModule):
        pytest.skip("a map has no gradients, and Lightning says so")
    before = [value.double() for value in model.state_dict().values()]
    (run := trainer(**BARE, **options)).fit(model, data)
    after = [value.double() for value in model.state_dict().values()]
    assert run.global_step == steps and all(value.isfinite().all() for value in after)
    assert max((a - b).abs().max() for a, b in zip(after, before, strict=True)) > 0.01


def test_dict_batches_several_loaders_another_logger_and_early_stopping(build, trainer, tmp_path):
    model, data = build()
    names = ("x", "target", "mask", "carry", "pictures", "real")
    batches = [dict(zip(names, batch, strict=False)) for batch in data.train_dataloader()]
    batches = [{"target": batch["target"]} | batch for batch in batches]
    loaders = [torch.utils.data.DataLoader(batches, batch_size=None) for _ in range(3)]
    score = "quantization_error" if isinstance(model, MapModule) else "error"
    score = "accuracy" if isinstance(model, SequentialModule) else score
    score = "overlap" if isinstance(model, VideoModule) else score
    stopper = EarlyStopping(f"val/{score}/dataloader_idx_1", min_delta=99, patience=1)
    run = trainer(9, **BARE | {"logger": CSVLogger(tmp_path)}, callbacks=[stopper])
    run.fit(model, loaders[0], loaders[1:])
    assert run.current_epoch == 2 and score in Path(run.log_dir, "metrics.csv").read_text()


def test_a_map_is_scored_by_labels_beside_a_data_modules_own_hook(trainer):
    class Doubled(ArrayData):
        def on_before_batch_transfer(self, batch, index):
            return 2 * batch[0], batch[1]

    x, labels, found = torch.eye(6).repeat(10, 1), torch.arange(60) % 6, []
    for data in (Doubled(x, labels, 8), ArrayData(2 * x, labels, 8)):
        (run := trainer(**BARE)).fit(MapModule(dnf.DSOM((6, 6), 6, generator=seeded(0))), data)
        found.append(run.callback_metrics["val/accuracy"])
    assert found[0] == found[1] > 0


def test_the_tuner_finds_a_rate_and_a_batch_size_and_leaves_the_weights(trainer):
    model, data = SequentialModule([nn.Linear(6, 3)]), rows()
    before = model.layers[0].weight.detach().clone()
    Tuner(trainer(9, **BARE)).lr_find(model, datamodule=data, num_training=25)
    Tuner(trainer(9, **BARE)).scale_batch_size(model, datamodule=data, max_trials=3, init_val=3)
    assert model.learning_rate != 0.003 and data.batch_size != 8
    close(model.layers[0].weight.detach(), before, 0)


def test_the_users_random_stream_is_left_alone(trainer):
    draws = []

    class Drawing(nn.Module):
        def forward(self, x):
            draws.append(torch.rand(()))
            return x

    torch.manual_seed(5)
    run = trainer(**BARE, accumulate_grad_batches=2, limit_val_batches=0)
    run.fit(TrackerModule(encoder=Drawing()), clips())
    generator = seeded(5)
    close(draws, [torch.rand((), generator=generator) for _ in range(4)], 0)


def test_a_part_with_the_users_code_is_asked_for(trainer, tmp_path):
    class Own(nn.Tanh):
        pass

    (run := trainer(**BARE, max_steps=1)).fit(TrackerModule(steps=1, encoder=Own()), clips())
    run.save_checkpoint(path := tmp_path / "own.ckpt")
    with pytest.raises(TypeError, match=r"pass encoder=\.\.\."):
        TrackerModule.load_from_checkpoint(path)
    assert TrackerModule.load_from_checkpoint(path, encoder=Own()).steps == 1


def test_a_checkpoint_with_no_arguments_gives_its_module_and_says_what_is_assumed():
    som = MapModule.load_from_checkpoint(FIXTURES / "digits.ckpt").som
    x = torch.rand(3, 64)
    close(som(x), dnf.load(FIXTURES / "digits.ckpt")(x), 0)
    with pytest.warns(UserWarning, match="4 are assumed: pass steps="):
        cell = TrackerModule.load_from_checkpoint(FIXTURES / "tracker.ckpt").cell
    close(cell.state_dict(), dnf.load(FIXTURES / "tracker.ckpt").state_dict(), 0)


class Keeper(L.Callback):
    def __init__(self, kept=None):
        self.kept = kept

    def state_dict(self):
        return {"kept": self.kept}

    def load_state_dict(self, state):
        self.kept = state["kept"]


@pytest.mark.parametrize("path", ["~/a.ckpt", "memory://runs/a.ckpt"])
def test_lightnings_paths_and_numpys_numbers_work(path, trainer, tmp_path, monkeypatch):
    monkeypatch.setenv("HOME", str(tmp_path))
    (run := trainer(**BARE, callbacks=[Keeper([np.float64(0.5), np.arange(2)])])).fit(
        *RUNS["map"](0)
    )
    run.save_checkpoint(path)
    trainer(2, **BARE, callbacks=[keeper := Keeper()]).fit(*RUNS["map"](0), ckpt_path=path)
    assert keeper.kept[0] == 0.5 and (tmp_path / "a.ckpt").exists() == ("~" in path)
    assert MapModule.load_from_checkpoint(path).som.samples_seen == 32


def test_only_a_damaged_checkpoint_is_called_so(trainer, tmp_path):
    (tmp_path / "cut.ckpt").write_bytes(b"PK\x03\x04")
    with pytest.raises(ValueError, match="cut.ckpt is truncated"):
        trainer().fit(*RUNS["map"](0), ckpt_path=tmp_path / "cut.ckpt")
    (run := trainer(**BARE, callbacks=[Keeper(datetime.date.min)])).fit(*RUNS["map"](0))
    run.save_checkpoint(path := tmp_path / "sound.ckpt")
    with pytest.raises(ValueError, match="holds a datetime.date.*weights_only=False"):
        MapModule.load_from_checkpoint(path)
    assert MapModule.load_from_checkpoint(path, weights_only=False).som.samples_seen == 32


@pytest.mark.parametrize("count", [3, 24, 25, 26])
def test_three_processes_predict_every_row_once(count):
    found = []
    for rank in range(3):
        data = ArrayData(torch.arange(float(count))[:, None], batch_size=4)
        data.trainer = types.SimpleNamespace(global_rank=rank, world_size=3, current_epoch=0)
        found += [batch.flatten() for batch in data.predict_dataloader()]
    assert all(map(len, found)) and torch.cat(found).sort().values.tolist() == list(range(count))
