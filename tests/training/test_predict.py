"""`predict` on new data: no labels, every frame in order, by file, as the model was trained."""

import inspect
import sys
import types
import typing
import warnings
from importlib.metadata import version
from pathlib import Path

import numpy as np
import pytest
import torch
import yaml
from PIL import Image
from torch import nn

import torchdnf as dnf
from tests.support.reference import close, seeded
from torchdnf import training
from torchdnf.cli import main

pytestmark = pytest.mark.slow

BARE = {"logger": False, "enable_checkpointing": False}


def noise(*shape, seed=0):
    return torch.randn(shape, generator=seeded(seed))


@pytest.mark.parametrize("bidirectional", [False, True])
def test_sequences_with_no_labels_give_what_each_gives_whole(bidirectional, trainer, tmp_path):
    arrays = {
        "a": {"inputs": noise(147, 9), "speed": noise(147, seed=1), "t": np.arange(147) ** 1.05},
        "b": {
            "inputs": noise(2, 25, 9),
            "speed": noise(2, 25, 1),
            "t": np.arange(50).reshape(2, 25),
        },
    }
    for name, content in arrays.items():
        np.savez(tmp_path / name, **content)
    module = training.FilterModule(dnf.FieldFilter(1, bidirectional=bidirectional))
    data = training.SequenceData(tmp_path, length=4, velocity="speed", times="t")
    batches = trainer(**BARE).predict(module, data)
    found = module.predictions_by_file["positions"]
    assert [*found] == [str(tmp_path / f"{name}.npz") for name in arrays]
    assert [each.shape for each in found.values()] == [(147, 1), (2, 25, 1)]
    close(
        torch.cat(batches, 1).flatten(), torch.cat([each.flatten() for each in found.values()]), 0
    )
    dt = torch.tensor([1, *np.diff(arrays["a"]["t"])]).float()[None]
    whole = module(arrays["a"]["inputs"][None], velocity=arrays["a"]["speed"].view(1, -1, 1), dt=dt)
    close(found[str(tmp_path / "a.npz")], whole[0].detach(), 2e-3)
    whole = module(arrays["b"]["inputs"], velocity=arrays["b"]["speed"])
    close(found[str(tmp_path / "b.npz")], whole.detach(), 1e-3)
    with pytest.raises(ValueError, match="a.npz has no array 'positions'"):
        trainer(**BARE).fit(module, data)


def test_each_process_predicts_whole_files(tmp_path):
    for number in range(3):
        np.savez(tmp_path / f"{number}", inputs=np.full((2, 60, 4), number))
    for rank, expected in enumerate([[0] * 120 + [2] * 120, [1] * 120]):
        data = training.SequenceData(tmp_path, length=4, stacked=True)
        data.trainer = types.SimpleNamespace(global_rank=rank, world_size=2, current_epoch=0)
        assert torch.cat([x[0, :, 0] for x, *_ in data.predict_dataloader()]).tolist() == expected


@pytest.mark.parametrize("animals", [(), (2,)])
def test_keypoints_are_bridged_across_batches_and_come_with_a_confidence(
    animals, trainer, tmp_path
):
    path = dnf.stimuli.circular_path(130, (14, 16), degrees=6.0)
    maps = dnf.stimuli.blob(path, (14, 16), 1.0, boundary="zeros")
    maps[96:104] = 0
    np.savez(
        tmp_path / "a",
        heat_maps=maps.view(130, *[1] * len(animals), 1, 14, 16).expand(-1, *animals, -1, -1, -1),
    )
    module = training.KeypointModule(1, radius=2)
    batches = trainer(**BARE).predict(module, training.KeypointData(tmp_path))
    whole = module(maps.clamp(min=1e-4).log()[None, :, None]).detach()
    close(torch.cat(batches, 1)[:1], whole, 1e-3)
    positions, confidence = (
        module.predictions_by_file[kind][str(tmp_path / "a.npz")]
        for kind in ("positions", "confidence")
    )
    assert positions.shape == (130, *animals, 1, 2) and confidence.shape == positions.shape[:-1]
    assert confidence[99:101].max() < 0.8 < confidence[:90].min() <= 1


def test_an_array_and_a_folder_of_images_are_predicted_whole_and_named(trainer, tmp_path):
    module = training.MapModule(dnf.DSOM((4,), 1))
    module.som.prototypes[:, 0] = torch.arange(4) / 3
    np.save(tmp_path / "x.npy", np.array([[1.0], [0.0], [0.3]]))
    trainer(**BARE).predict(module, training.ArrayData(tmp_path / "x.npy", batch_size=2))
    assert module.predictions_by_file["winners"][str(tmp_path / "x.npy")].flatten().tolist() == [
        3,
        0,
        1,
    ]
    for names in (["loose.png", "other.png"], ["kind/a.png", "kind/b.png", "loose.png"]):
        folder = tmp_path / str(len(names))
        for unit, name in enumerate(names):
            (folder / name).parent.mkdir(parents=True, exist_ok=True)
            Image.new("L", (3, 3), 85 * unit).save(folder / name)
        trainer(**BARE).predict(
            module, training.VisionData("ImageFolder", str(folder), 1, gray=True)
        )
        found = {name: int(unit) for name, unit in module.predictions_by_file["winners"].items()}
        assert found == {str(folder / name): unit for unit, name in enumerate(names)}


def test_a_dictionary_needs_no_labels_before_its_mask_or_its_command():
    x, mask = noise(2, 5, 9), noise(2, 5) > -0.5
    module = training.FilterModule(dnf.FieldFilter(1))
    close(module.predict_step({"x": x, "mask": mask}), module(x, mask), 0)
    module, frames = training.TrackerModule(dnf.presets.velocity_torus(8)), noise(2, 3, 1, 8, 8)
    command = noise(2, 3, 2)
    close(module.predict_step({"x": frames, "velocity": command}), module(frames, command), 0)


@pytest.mark.parametrize("code", [0, -1])
def test_a_label_that_stands_for_a_hidden_part_is_pointed_out(code, tmp_path):
    places = 4 + 6 * torch.rand(30, 2, 2, generator=seeded(0))
    places[:, 0] = 7  # a part that the crop is centered on
    maps, pixels = dnf.stimuli.blob(places, (16, 16), 1.0), 4 * places

    def read():
        np.savez(tmp_path / "a", heat_maps=maps, inputs=maps, positions=pixels)
        training.KeypointData(tmp_path, cell_size=4), training.SequenceData(tmp_path, channels=2)

    with warnings.catch_warnings(action="error"):
        read()
    pixels[::6, 1] = code
    with pytest.warns(UserWarning, match=rf"5 of the 60 labels .* \({code}, {code}\)") as said:
        read()
    assert len(said) == 2


def test_a_checkpoints_settings_hold_unless_the_command_line_overrides_them(
    tmp_path, monkeypatch, trainer
):
    monkeypatch.chdir(tmp_path)
    places = 3 + 5 * torch.rand(8, 2, 2, generator=seeded(0))
    np.savez("a", heat_maps=(maps := dnf.stimuli.blob(places, (12, 12), 1.5)), positions=places)
    config = [
        f"--config={Path(__file__).parents[2] / 'configs' / 'keypoints.yaml'}",
        "--data.path=a.npz",
    ]
    config += ["--trainer.callbacks=[]", "--trainer.default_root_dir=."]
    own = ["keypoints=2", "radius=3", "steps=1", "video=false", "radial=false"]
    main(["fit", *config, *[f"--model.{each}" for each in own], "--trainer.max_steps=3"])
    (path,) = tmp_path.rglob("*.ckpt")
    with pytest.warns(UserWarning, match=r"settings hold: keypoints=2 \(not 12\)"):
        main(["predict", *config, f"--ckpt_path={path}"])
    with pytest.warns(UserWarning, match=r"steps=4 \(not 1\)"):
        main(["predict", *config, f"--ckpt_path={path}", "--model.steps", "4"])
    with pytest.warns(UserWarning, match="no --ckpt_path"):
        main(["predict", *config, "--model.keypoints=2"])
    for number, steps in ((1, 1), (2, 4)):
        written = torch.load(f"predictions-{number}/rank-0.pt")
        module = training.KeypointModule.load_from_checkpoint(path, steps=steps)
        close(
            written["positions"]["a.npz"],
            module(maps.clamp(min=1e-4).log()[None])[0].detach(),
            1e-5,
        )
        assert written["confidence"]["a.npz"].shape == (8, 2) and not module.cell.kernel.radial


OWN_MODEL = """
import torchdnf as dnf

class Model(dnf.training.MapModule):
    def __init__(self, features: int):
        super().__init__(dnf.DSOM((2, 2), features))
        [1, 2][features - 64]
"""


def test_fit_finds_the_users_class_and_keeps_a_traceback_only_for_a_fault(
    tmp_path, monkeypatch, capsys
):
    monkeypatch.chdir(tmp_path)
    monkeypatch.setattr(sys, "path", [each for each in sys.path if each not in ("", ".")])
    Path("my_own_model.py").write_text(OWN_MODEL)
    command = [
        "fit",
        "--model=my_own_model.Model",
        "--data=torchdnf.training.DigitsData",
        "--trainer.max_steps=1",
    ]
    main([*command, "--model.features=64"])
    refusals = {65: "DSOM expects (batch, 65)", 0: "my_own_model.py, line 6: in_features"}
    if version("jsonargparse") == "4.50.0":  # it passes on only the text of a constructor's error
        del refusals[0]
    for features, message in refusals.items():
        with pytest.raises(SystemExit, match="1"):
            main([*command, f"--model.features={features}"])
        assert message in capsys.readouterr().err.splitlines()[-1]
    with pytest.raises((ValueError, IndexError), match="index out of range"):
        main([*command, "--model.features=99"])


def keywords(kind):
    """Those of a class's constructor, and of the constructors that it passes its others on to."""
    found = set()
    for base in (base for base in kind.mro() if "__init__" in vars(base)):
        parameters = inspect.signature(base.__init__).parameters
        found |= {*parameters} - {"self", "options"}
        if "options" not in parameters:
            return found


@pytest.mark.parametrize(
    "name", [name for name in dnf.presets.__all__ if name != "switching_attention"]
)
def test_a_preset_names_all_options_of_its_class(name):
    preset = getattr(dnf.presets, name)
    hints = typing.get_type_hints(preset)
    named = {*typing.get_type_hints(*typing.get_args(hints["options"])), *hints}
    refused = {"ndim", "boundary", "afferent"} if "velocity" in name else set()
    refused |= {"kernel"} if name.startswith(("velocity", "binp")) else set()
    assert keywords(hints["return"]) - named <= refused


def test_a_config_overrides_one_option_of_a_preset_and_keeps_the_others(tmp_path, monkeypatch):
    monkeypatch.chdir(tmp_path)
    cell = {"class_path": "torchdnf.presets.attention", "init_args": {"size": 8, "tau": 3.0}}
    layers = [{"class_path": "torchdnf.Settle", "init_args": {"cell": cell}}]
    som = {
        "class_path": "torchdnf.presets.binp_map",
        "init_args": {"shape": [3, 3], "in_features": 64},
    }
    for name, model in (("MapModule", {"som": som}), ("SequentialModule", {"layers": layers})):
        content = {"model": {"class_path": f"torchdnf.training.{name}", "init_args": model}}
        Path(f"{name}.yaml").write_text(
            yaml.safe_dump(content | {"data": "torchdnf.training.DigitsData"})
        )
    main(
        [
            "fit",
            "--config=MapModule.yaml",
            "--model.som.learning_rate=0.05",
            "--trainer.max_steps=1",
        ]
    )
    som = dnf.load(next(tmp_path.rglob("*.ckpt")))
    assert (som.learning_rate, som.steps, som.reset) == (0.05, 32, False)
    with pytest.warns(UserWarning, match="untrained"):
        main(
            [
                "predict",
                "--config=SequentialModule.yaml",
                "--trainer.limit_predict_batches=1",
                "--model.layers.init_args.cell.update=sync",
            ]
        )
    x = next(iter(training.DigitsData().predict_dataloader()))[0]
    expected = nn.Sequential(dnf.Settle(dnf.presets.attention(8, tau=3.0, update="sync")))(x)
    close(torch.load("predictions-1/rank-0.pt")["batches"][0], expected, 1e-6)
