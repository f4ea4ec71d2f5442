"""What the commands and the configs do about devices. ``device/`` has the tests that need one."""

from pathlib import Path
from unittest import mock

import lightning as L
import pytest
import yaml

from torchdnf.cli import main

ROOT = Path(__file__).parents[1]


@pytest.mark.parametrize("name", ["digits_ddp", "tracker_ddp"])
@pytest.mark.parametrize(("kind", "count"), [("CPU", 1), ("CUDA", 1), ("CUDA", 4), ("MPS", 1)])
def test_a_ddp_config_takes_what_the_machine_has(name, kind, count):
    settings = yaml.safe_load((ROOT / "configs" / f"{name}.yaml").read_text())["trainer"]
    gpus = count if kind == "CUDA" else 0
    with (
        mock.patch("torch.cuda.device_count", lambda: gpus),
        mock.patch(
            "lightning.fabric.accelerators.mps.MPSAccelerator.is_available",
            lambda *_: kind == "MPS",
        ),
    ):
        run = L.Trainer(**{key: settings[key] for key in ("accelerator", "strategy", "devices")})
    assert type(run.accelerator).__name__ == f"{kind}Accelerator" and run.num_devices == count
    assert ("DDP" in type(run.strategy).__name__) == (count > 1)


@pytest.mark.parametrize("command", [["demo"], ["organize", "rows.npy"]])
def test_a_device_that_is_not_there_is_named_before_anything_is_written(command, tmp_path, capsys):
    with pytest.raises(SystemExit):
        main([*command, "--out", str(tmp_path / "out"), "--device", "cuda:99"])
    assert "cannot use the device 'cuda:99'" in capsys.readouterr().err
    assert not any(tmp_path.iterdir())
