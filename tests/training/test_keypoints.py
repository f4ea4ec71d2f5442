import math

import numpy as np
import pytest
import torch
from tensorboard.backend.event_processing.event_accumulator import EventAccumulator

import torchdnf as dnf
from experiments.runs import CONFIGS, fit
from tests.support.animals import LABELS, MAPS, SHAPE
from tests.support.reference import close
from torchdnf.cli import main
from torchdnf.training import KeypointData, KeypointModule

pytestmark = pytest.mark.filterwarnings("ignore::UserWarning:lightning")


@pytest.fixture
def load(tmp_path):
    def loaded(heat_maps=MAPS, positions=LABELS, **options):
        arrays = {"heat_maps": heat_maps, "positions": positions}
        np.savez(tmp_path / "a.npz", **{k: v for k, v in arrays.items() if v is not None})
        return KeypointData(tmp_path / "a.npz", **options)

    return loaded


def error(log_p):
    found = dnf.decode(log_p.exp(), 2, "zeros", radius=2).transpose(0, 1)
    return float((found - torch.tensor(LABELS[40:])).norm(dim=3).mean())


@pytest.mark.parametrize("video", [True, False])
def test_it_corrects_false_peaks_from_a_few_labels(video, load):
    labels = np.full_like(LABELS, np.nan)
    labels[:40:4] = LABELS[:40:4]
    labels[4, 0, 1, 0] = np.nan
    model = KeypointModule(3, radius=10, video=video)
    fit(model, load(positions=labels, validation=0), max_steps=25)
    with torch.no_grad():
        detector, *others = map(error, model.beliefs(torch.tensor(MAPS[40:]).transpose(0, 1)))
    assert len(others) == 1 + video and max(others) < 0.4 * detector


def test_each_window_has_a_label_and_none_reaches_the_held_out_frames(load):
    labels = np.full_like(LABELS, np.nan)
    labels[[0, 20, 29, 30, 50]] = LABELS[[0, 20, 29, 30, 50]]
    numbered = MAPS.copy()
    numbered[..., 0, 0] = -100 - np.arange(60)[:, None, None]
    data = load(numbered, labels, validation=0.4)
    maps, positions = map(torch.cat, zip(*data.train_dataloader(), strict=True))
    frames = -100 - maps[:, :, 0, 0, 0]
    assert (~positions.isnan()).flatten(1).any(1).all() and (frames.diff() == 1).all()
    assert (frames.min(), frames.max()) == (0, 29)
    ((maps, _),) = data.val_dataloader()
    assert (-100 - maps[0, :, 0, 0, 0]).tolist() == list(range(30, 60))


@pytest.mark.parametrize(
    ("arrays", "options"),
    [
        ((np.exp(MAPS), LABELS), {}),
        ((MAPS.astype(np.float16), LABELS.astype(float)), {"log": True}),
        (((-20 * MAPS).round().astype(np.uint8), LABELS), {"scale": -0.05}),
        ((MAPS, 4 * LABELS[..., ::-1] + [1, 2]), {"xy": True, "cell_size": 4, "origin": [1, 2]}),
        ((MAPS, LABELS / SHAPE), {"cell_size": [1 / 14, 1 / 17]}),
    ],
)
def test_other_units_give_the_same_batches(arrays, options, load):
    maps, positions = next(iter(load(*arrays, **options).train_dataloader()))
    expected = next(iter(load().train_dataloader()))
    close([maps.clamp(min=-9), positions], [expected[0].clamp(min=-9), expected[1]], 0.03)


def with_value(array, value):
    array = array.copy()
    array[7].flat[0] = value
    return array


@pytest.mark.parametrize(
    ("arrays", "options", "message"),
    [
        ((MAPS[:, 0, 0], LABELS[:, 0, 0]), {}, r"\(frames, keypoints, height, width\)"),
        ((np.moveaxis(MAPS, 2, -1), LABELS), {}, "keypoints seem to be the last axis"),
        ((MAPS, LABELS[:20]), {}, "NaN where it has none"),
        ((MAPS, LABELS[..., [0, 1, 1]]), {}, r"need positions of \(60, 2, 3, 2\)"),
        ((MAPS, 4 * LABELS), {}, "For pixels set cell_size"),
        ((MAPS, LABELS / SHAPE), {}, "fractions of the side"),
        ((MAPS, LABELS[..., ::-1]), {}, "axes swapped: change xy"),
        ((MAPS, LABELS / 4), {}, "Check cell_size"),
        ((MAPS, with_value(LABELS, -1)), {}, "NaN for a label that is missing"),
        ((MAPS, with_value(LABELS, math.inf)), {}, "infinite position"),
        ((with_value(MAPS, math.nan), LABELS), {}, "heat maps of frame 7"),
        ((-8 * MAPS, LABELS), {}, "Set scale"),
        ((-8 * MAPS, LABELS), {"log": True}, "change the sign of scale"),
        ((np.exp(MAPS), LABELS), {"log": True}, "set log=False"),
        ((MAPS, LABELS), {"log": False}, "set log=True"),
        ((None, LABELS), {}, "no array 'heat_maps'"),
        ((MAPS, None), {}, "no file has a label"),
        ((MAPS, LABELS), {"scale": 0}, "scale must be"),
    ],
)
def test_wrong_shapes_and_units_are_named(arrays, options, message, load):
    with pytest.raises(ValueError, match=message):
        load(*arrays, **options).train_dataloader()


def test_the_module_names_another_number_of_keypoints_and_takes_blank_maps():
    maps = torch.tensor(MAPS[:4]).transpose(0, 1).clone()
    with pytest.raises(ValueError, match="set keypoints=3"):
        KeypointModule(12)(maps)
    maps[0, 1, 0], maps[1, 2, 1, :5] = -math.inf, -math.inf
    assert KeypointModule(3)(maps).isfinite().all()


@pytest.mark.slow
def test_the_config_trains_draws_and_predicts_a_video_with_no_labels(tmp_path, monkeypatch):
    monkeypatch.chdir(tmp_path)
    np.savez("keypoints.npz", heat_maps=MAPS[:, 0], positions=LABELS[:, 0])
    np.savez("new.npz", heat_maps=np.concatenate([MAPS[:, 1]] * 2))
    config = [f"--config={CONFIGS / 'keypoints.yaml'}", "--model.keypoints=3"]
    main(["fit", *config, "--trainer.max_epochs=1", "--trainer.num_sanity_val_steps=0"])
    (checkpoint,) = tmp_path.rglob("last.ckpt")
    tags = EventAccumulator(str(checkpoint.parents[1])).Reload().Tags()
    assert {"keypoints", "cell/kernel"} <= set(tags["images"]) and "val/error" in tags["scalars"]
    main(["predict", *config, "--data.path=new.npz", f"--ckpt_path={checkpoint}"])
    found = torch.cat(torch.load(next(tmp_path.rglob("rank-0.pt")))["batches"], 1)
    assert found.shape == (1, 120, 3, 2)
    assert (found[0, 60:] - torch.tensor(LABELS[:, 1])).norm(dim=2).mean() < 0.3
    with torch.no_grad():
        again = KeypointModule.load_from_checkpoint(checkpoint)(torch.tensor(MAPS[None, :, 1]))
    close(again[:, :40], found[:, :40], 0.01)
    assert dnf.load(checkpoint).kernel.weight.abs().max() > 0.1
