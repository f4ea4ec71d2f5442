import itertools
import multiprocessing
import operator
import pickle
import struct

import lightning as L
import numpy as np
import pytest
import torch
from PIL import Image
from torchvision import datasets

from tests.fixtures import record_others
from tests.support.animals import LABELS, MAPS
from tests.support.reference import close
from torchdnf import stimuli, training
from torchdnf.training import ArrayData, PatchesData, VisionData
from torchdnf.training.data.batches import parts
from torchdnf.training.data.batches import seeded as seeded_by


def batches(data):
    data.prepare_data()
    data.setup("fit")
    pairs = [*data.train_dataloader(), *data.val_dataloader()]
    return [torch.cat(part) for part in zip(*pairs, strict=True)]


@pytest.mark.parametrize("name", ["MNIST", "FashionMNIST"])
def test_mnist_files(name, tmp_path):
    (raw := tmp_path / name / "raw").mkdir(parents=True)
    for part in ("train", "t10k"):
        pixels = np.repeat(np.arange(10, dtype=np.uint8) * 20, 784).tobytes()
        (raw / f"{part}-images-idx3-ubyte").write_bytes(
            struct.pack(">4i", 2051, 10, 28, 28) + pixels
        )
        (raw / f"{part}-labels-idx1-ubyte").write_bytes(
            struct.pack(">2i", 2049, 10) + bytes(range(10))
        )
    images, labels = batches(VisionData(name, str(tmp_path), batch_size=4))
    assert images.shape == (10, 1, 28, 28) and sorted(labels.tolist()) == list(range(10))
    torch.testing.assert_close(images[:, 0, 3, 4], labels * 20 / 255)


def test_cifar_files(tmp_path, monkeypatch):
    monkeypatch.setattr(datasets.cifar, "check_integrity", lambda *_: True)
    (folder := tmp_path / "cifar-10-batches-py").mkdir()
    red = np.zeros((2, 3072), np.uint8)
    red[:, :1024] = 255
    for number in range(1, 6):
        (folder / f"data_batch_{number}").write_bytes(pickle.dumps({"data": red, "labels": [0, 1]}))
    (folder / "batches.meta").write_bytes(pickle.dumps({"label_names": ["a", "b"]}))
    images, _ = batches(VisionData("CIFAR10", str(tmp_path)))
    assert images.shape == (10, 3, 32, 32) and images.mean((0, 2, 3)).tolist() == [1, 0, 0]


def test_a_folder_of_mixed_images(tmp_path):
    for label, mode, color in (("dark", "L", 0), ("light", "RGBA", (255,) * 4)):
        (tmp_path / label).mkdir()
        for number in range(3):
            Image.new(mode, (20 + number, 41), color).save(tmp_path / label / f"{number}.png")
    images, labels = batches(VisionData("ImageFolder", str(tmp_path), size=8, gray=True))
    assert images.shape == (6, 1, 8, 8)
    torch.testing.assert_close(images.mean((1, 2, 3)), labels.float(), atol=0.01, rtol=0)


def test_missing_data_is_named(tmp_path):
    with pytest.raises(RuntimeError, match="cannot find or download ImageFolder"):
        VisionData("ImageFolder", str(tmp_path / "none")).prepare_data()


def test_patches_have_no_brightness():
    patches = next(iter(PatchesData(6, 100).train_dataloader()))
    assert (
        patches.shape == (64, 1, 6, 6) and patches.mean((2, 3)).abs().max() < 1e-5 < patches.std()
    )


@pytest.mark.parametrize("dtype", ["<f4", ">f8", "u1"])
@pytest.mark.parametrize("order", "CF")
def test_a_file_is_read_by_rows(dtype, order, tmp_path):
    np.save(tmp_path / "x.npy", np.arange(60).reshape(20, 3).astype(dtype, order=order))
    x, labels = batches(ArrayData(tmp_path / "x.npy", np.arange(20), batch_size=6))
    assert x.tolist() == [[3 * n, 3 * n + 1, 3 * n + 2] for n in labels.tolist()] and len(x) == 20


@pytest.mark.slow
def test_every_data_module_serves_a_worker_that_is_not_forked(tmp_path, monkeypatch):
    monkeypatch.chdir(tmp_path)
    np.savez("animals.npz", heat_maps=MAPS, positions=LABELS)
    builders = {name: data for name, (data, _) in record_others.RUNS.items()} | {
        "ContourData": training.ContourData,
        "SceneData": lambda: training.SceneData("photographs"),
        "TouchData": training.TouchData,
        "KeypointData": lambda: training.KeypointData("animals.npz"),
    }
    assert set(builders) == {name for name in training.__all__ if name.endswith("Data")}
    trainer = L.Trainer(accelerator="cpu", logger=False)
    trainer.unpicklable = lambda: None  # as a logger's open file is
    with record_others.files(), multiprocessing.get_context("spawn").Pool(1) as worker:
        for build in builders.values():
            (data := build()).trainer = trainer
            data.prepare_data()
            data.setup("fit")
            loader = data.train_dataloader()
            request = loader.dataset, next(iter(loader.sampler))
            batch = worker.apply_async(operator.getitem, request).get(120)
            torch.testing.assert_close(batch, operator.getitem(*request), equal_nan=True)


@pytest.mark.parametrize("size", [13, 50])
def test_a_batch_of_clips_is_what_the_stimuli_make_one_by_one(size):
    data = training.MovingTargetData(size, length=6, clips=8, batch_size=8, seed=3)
    frames, paths = next(iter(data.train_dataloader()))
    for row in range(8):
        generator = seeded_by(3, 0, 0, row)
        kind, strength = torch.rand(2, generator=generator).tolist()
        clutter = {"variance": 1.5 * strength**0.5}
        if kind >= 0.25:
            clutter = {"distractors": round(30 * strength**0.5)}
        path = stimuli.random_walk(6, 1, data.shape, generator=generator)
        clip = stimuli.moving_target(
            path, data.shape, 2.12, clean=2, generator=generator, **clutter
        )
        torch.testing.assert_close((frames[row], paths[row]), (clip[:, 0], path[:, 0]))


@pytest.mark.parametrize(
    "name", ["MovingTargetData", "MovingDigitsData", "ContourData", "TouchData"]
)
def test_generated_data_depend_on_neither_the_workers_nor_the_batch_size(name):
    build = getattr(training, name)
    whole = next(iter(build(batch_size=4).train_dataloader()))
    loader = build(batch_size=2, num_workers=1).train_dataloader()
    halves = [parts(batch) for batch in itertools.islice(loader, 2)]
    joined = [torch.cat(pair) for pair in zip(*halves, strict=True)]
    assert loader.num_workers == 1
    torch.testing.assert_close(joined, parts(whole), equal_nan=True)


def test_scenes_are_turned_windows_on_any_images_in_a_folder(tmp_path):
    stripes = 127.5 + 127 * np.sin(np.arange(200) * 2 * np.pi / 24)[:, None].repeat(150, 1)
    (tmp_path / "inner").mkdir()
    Image.fromarray((257 * stripes).astype(np.uint16)).save(tmp_path / "inner" / "DEEP.PNG")
    Image.fromarray(stripes.astype(np.uint8)).convert("RGB").save(tmp_path / "plain.jpg")
    (tmp_path / "Thumbs.db").write_bytes(b"\0")
    data = training.SceneData(tmp_path, 48, count=64, batch_size=64)
    (windows,) = data.train_dataloader()
    assert windows.shape == (64, 1, 48, 48) and torch.equal(
        windows, next(iter(data.train_dataloader()))
    )
    assert (windows.std((1, 2, 3)) - 0.5 / 2**0.5).abs().max() < 0.03
    spectra = torch.fft.fft2(windows[:, 0] - 0.5, (192, 192)).abs().flatten(1)
    down, across = (
        torch.fft.fftfreq(192)[at] for at in torch.unravel_index(spectra.argmax(1), (192, 192))
    )
    assert (1 / torch.hypot(down, across) - 24 / 1.5).abs().max() < 1.5
    assert torch.histc(torch.atan2(down, across) % torch.pi, 4).min() > 5
    Image.new("L", (5, 9), 51).save(tmp_path / "inner" / "DEEP.PNG")  # smaller than a window
    close(
        next(iter(training.SceneData(tmp_path / "inner").val_dataloader())),
        torch.full((16, 1, 36, 36), 0.2),
        1e-6,
    )
    with pytest.raises(ValueError, match='"bars", "photographs" or a folder'):
        training.SceneData("bar")


def test_a_rival_that_jumps_changes_the_frames_much_more_and_the_target_not_at_all():
    (calm, path), (restless, same) = (
        next(iter(training.MovingDigitsData(others=0, jumps=jumps).val_dataloader()))
        for jumps in (False, True)
    )
    calm, restless = (frames.diff(dim=1).square().mean() - 2 * 0.02 for frames in (calm, restless))
    assert torch.equal(path, same) and restless > 2 * calm
