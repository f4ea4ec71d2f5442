"""A filter behind an encoder, from a file to TensorBoard."""

import math
import zipfile

import numpy as np
import pytest
import torch
from tensorboard.backend.event_processing.event_accumulator import EventAccumulator
from torch import nn

import torchdnf as dnf
from tests.support.reference import close, seeded
from torchdnf.training import FieldInspector, FilterModule, SequenceData, TrackerModule


def recording(frames=1500):
    """Noisy tuning curves on a ring of 24."""
    path = dnf.stimuli.random_walk(frames, 1, (24,), speed=0.4, generator=seeded(0))[:, 0]
    tuning = torch.cos(2 * math.pi * (path / 24 + torch.arange(6) / 6))
    return (tuning + 1.2 * torch.randn(frames, 6, generator=seeded(1))).numpy(), path.numpy()


def data(tmp_path, options=None, **arrays):
    np.savez(tmp_path / "data.npz", **arrays)
    return SequenceData(tmp_path / "data.npz", **options or {})


def module(**options):
    torch.manual_seed(0)
    return FilterModule(dnf.FieldFilter(1, **options), nn.Linear(6, 24), shape=[24])


def score(model, batch):
    return model._score(model._labelled(batch, draw=False))


@pytest.mark.slow
def test_it_learns_to_beat_single_frames_and_draws_its_belief(tmp_path, trainer):
    inputs, positions = recording()
    model, fit = module(), trainer(15, callbacks=[FieldInspector(15)])
    fit.fit(model, held := data(tmp_path, inputs=inputs, positions=positions))
    phases = np.exp(-2j * math.pi * np.arange(6) / 6)
    alone = np.angle(inputs @ phases) * 24 / (2 * math.pi) - positions[:, 0]
    assert fit.callback_metrics["val/error"] < 0.6 * np.abs((alone + 12) % 24 - 12).mean()
    tags = EventAccumulator(fit.log_dir).Reload().Tags()
    assert {"belief", "filter.cell/activity"} <= set(tags["images"])
    assert "filter.cell/parameters/speed" in tags["scalars"]

    x, where, mask = next(iter(held.val_dataloader()))
    decoded = fit.predict(model, held.val_dataloader())[0]
    error = ((decoded - where + 12) % 24 - 12).abs()[mask].mean()
    close(error, fit.validate(model, held, verbose=False)[0]["val/error"] * torch.ones(()), 1e-4)
    region = dnf.credible_region(model.belief(x, mask, calibrated=True).exp(), ndim=1)
    held_truth = region.gather(2, where.round().long() % 24)[mask].float().mean()
    assert 0.82 < held_truth < 0.97 and model.power != 1
    close(fit.callback_metrics["val/coverage"], held_truth, 1e-4)
    saved = dnf.load(fit.checkpoint_callback.best_model_path)
    close(saved.state_dict(), model.filter.state_dict(), 0)


def test_it_draws_without_validation_and_resumes(tmp_path, trainer):
    inputs, positions = recording(200)
    held = data(tmp_path, {"validation": 0}, inputs=inputs, positions=positions)
    (fit := trainer()).fit(module(), held)
    assert "belief" in EventAccumulator(fit.log_dir).Reload().Tags()["images"]
    (again := trainer(2)).fit(module(), held, ckpt_path=fit.checkpoint_callback.best_model_path)
    assert again.global_step == 2 * fit.global_step


@pytest.mark.parametrize("batch_first", [False, True])
def test_padding_and_unknown_positions_change_no_score(batch_first):
    model = module(bidirectional=True, batch_first=batch_first)
    inputs, positions = (torch.tensor(array)[None] for array in recording(12))
    mask = torch.arange(12)[None] < 8
    close(
        score(model, [inputs, positions, mask]),
        score(model, [inputs[:, :8], positions[:, :8]]),
        1e-5,
    )
    positions[:, 3] = math.nan
    loss, _, count = score(model, [inputs, positions])
    assert count == 11 and torch.autograd.grad(loss, model.encoder.weight)[0].isfinite().all()


@pytest.mark.parametrize("frame", [(5, 7), (1, 5, 7), (5, 5, 7), (35,), (175,)])
def test_any_shape_of_logits(frame):
    inputs = torch.zeros(2, 3, 5, 5, 7)
    inputs[..., 1, 4] = 20
    inputs = inputs.flatten(2)[..., : math.prod(frame)].unflatten(2, frame)
    model = FilterModule(dnf.FieldFilter(), shape=(5, 7) if len(frame) == 1 else None)
    close(model(inputs), torch.tensor([1.0, 4]).expand(2, 3, 2), 1e-3)


def test_clear_errors():
    with pytest.raises(ValueError, match="set shape"):
        FilterModule(dnf.FieldFilter(), nn.Linear(6, 24))(torch.zeros(2, 3, 6))
    with pytest.raises(ValueError, match="from 0 to 23"):
        score(module(boundary="zeros"), [torch.zeros(1, 3, 6), torch.full((1, 3, 1), 99.0)])
    with pytest.raises(TypeError, match="FilterModule"):
        TrackerModule(dnf.NormalizedFieldCell())


def test_windows_stay_within_a_sequence_and_out_of_validation(tmp_path):
    for start, length in ((0, 50), (100, 7), (200, 43)):
        frames = np.arange(start, start + length)
        np.savez_compressed(tmp_path / f"{start:03}.npz", x=frames.astype(">i2"), cm=5 + 2 * frames)
    (tmp_path / "._000.npz").write_bytes(b"resource fork")
    held = SequenceData(tmp_path, 10, inputs="x", positions="cm", cell_size=2, origin=5)
    seen = {}
    for name, loader in (("train", held.train_dataloader()), ("val", held.val_dataloader())):
        for x, cells, mask in loader:
            assert torch.equal(x, cells) and (x[..., 0].diff()[mask[:, 1:]] == 1).all()
            seen.setdefault(name, set()).update(x[mask].flatten().tolist())
    assert seen["val"] == set(range(223, 243)) and max(seen["train"]) < 223
    assert set(range(100, 107)) <= seen["train"]


@pytest.mark.parametrize(
    ("inputs", "positions", "frame"),
    [((3, 20, 4), (3, 20, 2), (4,)), ((3, 20, 4), (3, 20), (4,)), ((60, 2, 5), (60, 2), (2, 5))],
)
def test_layouts(tmp_path, inputs, positions, frame):
    held = data(tmp_path, {"length": 9}, inputs=np.ones(inputs, bool), positions=np.ones(positions))
    assert next(iter(held.train_dataloader()))[0].shape[1:] == (9, *frame)


@pytest.mark.parametrize(
    ("arrays", "message"),
    [
        ({"x": np.ones((9, 2)), "positions": np.ones(9)}, "no array 'inputs', only"),
        ({"inputs": np.ones((9, 2)), "positions": np.ones(8)}, r"got \(9, 2\) and"),
        ({"inputs": np.ones((0, 2)), "positions": np.ones(0)}, "no frames"),
        ({"inputs": np.full((9, 2), np.nan), "positions": np.ones(9)}, r"at \(0, 0\)"),
        ({"inputs": np.ones((9, 2)), "positions": np.full(9, np.nan)}, "no known position"),
        ({"inputs": np.array(["a"]), "positions": np.ones(1)}, "real numbers"),
        ({"inputs": np.array([[1], [2, 3]], object), "positions": np.ones(2)}, "one file for each"),
    ],
)
def test_bad_files(tmp_path, arrays, message):
    with pytest.raises(ValueError, match=message):
        data(tmp_path, **arrays).train_dataloader()


def test_a_file_that_is_listed_twice_trains_twice_and_is_predicted_once(tmp_path):
    np.savez(path := tmp_path / "data.npz", inputs=np.ones((40, 2)), positions=np.ones(40))
    twice = SequenceData([path, path], length=10, validation=0, batch_size=1)
    assert len(twice.train_dataloader()) == 8
    assert sum(batch[0].shape[1] for batch in twice.predict_dataloader()) == 40


def test_damaged_files(tmp_path):
    data(tmp_path, inputs=np.ones((99, 2)), positions=np.ones(99))
    whole = (path := tmp_path / "data.npz").read_bytes()
    for content in (b"", whole[:500], whole[:400] + bytes(50) + whole[450:]):
        path.write_bytes(content)
        with pytest.raises(ValueError, match="truncated|damaged"):
            SequenceData(path)
    with zipfile.ZipFile(path, "w") as archive:
        archive.writestr("inputs", "text"), archive.writestr("positions", "text")
    with pytest.raises(ValueError, match="real numbers"):
        SequenceData(path)


def test_a_huge_but_finite_gradient_is_clipped(tmp_path, trainer):
    inputs, positions = recording(100)
    model = module()
    model.encoder.weight.register_hook(lambda gradient: 1e30 * gradient)
    before = model.encoder.weight.detach().clone()
    trainer(max_steps=1).fit(model, data(tmp_path, inputs=inputs, positions=positions))
    close((model.encoder.weight - before).abs().max(), torch.tensor(0.03), 1e-4)


@pytest.mark.parametrize("channels", [None, 3])
def test_several_targets_with_a_velocity_and_times(channels, tmp_path, trainer):
    """Only the first frame of each window shows the targets, so the rest is dead reckoning."""
    rng = np.random.default_rng(0)
    times, velocity = rng.integers(20, 80, (5, 8)).cumsum(1), 0.03 * rng.normal(size=(5, 8, 3))
    moves = velocity * np.diff(times, prepend=times[:, :1])[..., None]
    cm = 2 * rng.integers(0, 24, (5, 1, 3)) + moves.cumsum(1)
    logits = 30 * np.eye(24)[(cm / 2).round().astype(int) % 24] * (np.arange(8) == 0)[:, None, None]
    options = {"channels": 3, "cell_size": 2, "velocity": "v", "times": "ms", "time_step": 50}
    held = data(tmp_path, options, inputs=logits, positions=cm, v=velocity, ms=times)
    model = FilterModule(dnf.FieldFilter(1, 0.1, 1, channels=channels), learning_rate=1e-4)
    (fit := trainer()).fit(model, held)
    assert fit.callback_metrics["val/error"] < 0.05
    assert fit.predict(model, held.val_dataloader())[0].shape == (1, 8, 3, 1)


@pytest.mark.parametrize("unit", [1 / 24, 15.0], ids=["turns", "degrees"])
def test_positions_in_other_units_are_pointed_out(unit, tmp_path, trainer):
    inputs, positions = recording(200)
    with pytest.warns(UserWarning, match="the field has 24. .* cell_size"):
        trainer().fit(module(), data(tmp_path, inputs=inputs, positions=unit * positions))


@pytest.mark.parametrize(
    ("options", "more", "message"),
    [
        ({"times": "t"}, {"t": np.array([0, 2, 1], np.uint8)}, "must not run backwards"),
        ({"times": "t"}, {"t": np.arange(4)}, r"must be \(3,\)"),
        ({"velocity": "v"}, {"v": np.full((3, 2), np.nan)}, "not finite in v"),
        ({"channels": 4}, {}, r"\(time, 4, axes\)"),
        ({"time_step": 2}, {}, "name that array"),
    ],
)
def test_bad_velocities_times_and_channels(tmp_path, options, more, message):
    with pytest.raises(ValueError, match=message):
        data(tmp_path, options, inputs=np.ones((3, 5)), positions=np.ones((3, 2)), **more)
