import signal
import subprocess
import sys

import pytest
import torch

from tests.support.reference import close
from tests.training import processes
from torchdnf.training.log_filters import quiet_lightning

pytestmark = pytest.mark.slow


def start(task, folder):
    return subprocess.run(
        [sys.executable, processes.__file__, task, folder], timeout=400
    ).returncode


def test_two_processes_agree_with_each_other_and_with_one(tmp_path):
    assert start("ddp", tmp_path) == 0
    first, second = (torch.load(tmp_path / f"{rank}.pt") for rank in range(2))
    close(first, second, 0)
    with quiet_lightning():
        alone = processes.fit_all(1)[1]
    for name in ("field", "dsom", "kohonen", "sheet"):
        assert alone[name].std() > 0.1
        close(first[name], alone[name], 1e-5)
    close(first["tracker"], alone["tracker"], 1e-3)
    assert first["accuracy"] == alone["accuracy"] == 0.75


@pytest.mark.skipif(sys.platform == "win32", reason="it has no SIGKILL")
def test_a_run_killed_while_saving_resumes_to_the_same_map(tmp_path):
    assert start("killed", tmp_path) == -signal.SIGKILL
    (checkpoint,) = tmp_path.glob("*.ckpt")
    assert torch.load(checkpoint, weights_only=True)["epoch"] == 1
    with quiet_lightning():
        resumed = processes.fit_with_checkpoints(tmp_path, checkpoint)
        close(resumed, processes.fit_with_checkpoints(tmp_path / "whole"), 0)
