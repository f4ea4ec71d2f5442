import json
from pathlib import Path

import numpy as np
import pytest
import torch
import yaml
from PIL import Image

import torchdnf as dnf
from tests.support.animals import made_up_animals
from tests.support.configs import CONFIGS, OFFLINE
from tests.support.videos import backbone, labeled_clips
from torchdnf.cli import main

pytestmark = pytest.mark.slow

# Other tests run the inspector on the other kinds of model.
DRAWN_HERE = "local_inhibition", "velocity", "skin"


@pytest.mark.parametrize("config", OFFLINE, ids=lambda path: path.stem)
def test_a_config_trains_and_its_checkpoint_validates(config, tmp_path, monkeypatch, capsys):
    monkeypatch.chdir(tmp_path)
    np.savez("sequences", inputs=np.eye(50, 7), positions=np.ones((50, 2)))
    brief = ["--trainer.limit_val_batches=1", "--trainer.num_sanity_val_steps=0"]
    if config.stem == "keypoints":
        np.savez(
            "keypoints", **dict(zip(("heat_maps", "positions"), made_up_animals(), strict=True))
        )
        brief += ["--model.keypoints=3"]
    if config.stem == "video":
        monkeypatch.setattr("torchdnf.video.evidence.pretrained", backbone)
        brief += [f"--data.path={labeled_clips(tmp_path / 'clips')}", "--data.puppets=0"]
    if config.stem not in DRAWN_HERE:
        brief += ["--trainer.callbacks=[]"]
    main(["fit", "--config", str(config), "--trainer.max_steps=2", *brief])
    (checkpoint,) = tmp_path.rglob("*.ckpt")
    assert torch.load(checkpoint, weights_only=True)["global_step"] == 2
    (saved,) = tmp_path.rglob("config.yaml")
    capsys.readouterr()
    main(
        [
            "validate",
            "--config",
            str(saved),
            "--ckpt_path",
            str(checkpoint),
            "--trainer.callbacks=[]",
        ]
    )
    assert "val/" in capsys.readouterr().out


@pytest.mark.parametrize("config", sorted({*CONFIGS} - {*OFFLINE}), ids=lambda path: path.stem)
def test_the_other_configs_parse(config, capsys):
    with pytest.raises(SystemExit, match="0"):
        main(["fit", "--config", str(config), "--print_config"])
    assert yaml.safe_load(capsys.readouterr().out)["model"]["class_path"].startswith("torchdnf.")


def test_a_checkpoint_is_tested_and_its_predictions_are_written(tmp_path, monkeypatch, capsys):
    monkeypatch.chdir(tmp_path)
    config = [f"--config={CONFIGS[0].with_name('digits_dsom.yaml')}", "--trainer.callbacks=[]"]
    main(["fit", *config, "--trainer.max_steps=3"])
    (checkpoint,) = tmp_path.rglob("*.ckpt")
    for command in ("test", "predict"):
        main([command, *config, f"--ckpt_path={checkpoint}"])
    assert "test/accuracy" in capsys.readouterr().out
    found = torch.cat(torch.load(next(tmp_path.rglob("predictions-1/rank-0.pt")))["batches"])
    x = torch.cat([batch[0] for batch in dnf.training.DigitsData().predict_dataloader()])
    assert torch.equal(found, dnf.load(checkpoint).winner(x.flatten(1)))


def test_the_demo_writes_a_new_folder_and_prints_its_figures(tmp_path, capsys):
    (earlier := tmp_path / "run-1").mkdir()
    main(["demo", "--quick", "--out", str(tmp_path)])
    printed, run = capsys.readouterr().out, tmp_path / "run-2"
    assert not any(earlier.iterdir()) and f"tensorboard --logdir {run}" in printed
    assert all(
        f"{value:.3f}" in printed
        for value in json.loads((run / "figures.json").read_text()).values()
    )
    assert [Image.open(path).height > 300 for path in run.glob("*.png")] == [True] * 4
    logged = {path.parent.name for path in run.rglob("events.*")}
    assert logged == {"layer", "tracker", "local_inhibition", "map", "cortex"}
    assert len([*run.rglob("*.ckpt")]) == 4 and f"Open {run / 'demo.png'}" in printed
    assert dnf.load(run / "map.pt").samples_seen == 1438


OWN_FIELD = """
trainer: {max_steps: 1, limit_val_batches: 0}
data: {class_path: torchdnf.training.MovingTargetData, init_args: {size: 8, length: 3}}
model:
  class_path: torchdnf.training.TrackerModule
  init_args:
    cell:
      class_path: torchdnf.FieldCell
      init_args:
        tau: 2.0
        boundary: zeros
        clamp: [-3, 3]
        rate: {class_path: torch.nn.Softplus}
        kernel:
          class_path: torchdnf.KernelSum
          init_args:
            signs: [1, -1]
            terms:
              - {class_path: torchdnf.Gaussian, init_args: {amplitude: 1.0, sigma: [1.0, 2.0]}}
              - {class_path: torchdnf.Uniform, init_args: {amplitude: 0.1}}
"""


def test_a_config_can_spell_out_a_field(tmp_path, monkeypatch):
    monkeypatch.chdir(tmp_path)
    Path("own.yaml").write_text(OWN_FIELD)
    main(["fit", "--config", "own.yaml"])
    cell = dnf.load(next(tmp_path.rglob("*.ckpt")))
    assert cell.boundary == ("zeros", "zeros") and cell.kernel.signs == (1, -1)
    assert cell.tau.item() == pytest.approx(2, rel=0.05)
