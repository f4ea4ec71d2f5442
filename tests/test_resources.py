"""Memory, imports, forks and read-only installations."""

import multiprocessing
import os
import shutil
import subprocess
import sys
from pathlib import Path
from unittest import mock

import pytest
import torch

import torchdnf as dnf
from tests.support.reference import close

pytestmark = pytest.mark.slow


def python(code, **options):
    result = subprocess.run([sys.executable, "-c", code], capture_output=True, text=True, **options)
    assert result.returncode == 0, result.stderr
    return result.stdout.strip()


def test_importing_loads_nothing_heavy():
    heavy = "lightning matplotlib sklearn scipy numba torchvision av timm PIL tensorboard"
    assert (
        python(f"import sys, torchdnf; print(set({heavy.split()}) & set(sys.modules))") == "set()"
    )


@pytest.mark.parametrize("start", ["-m torchdnf", "-c __import__('torchdnf.cli').cli.main()"])
def test_the_help_imports_no_torch(start):
    command = [sys.executable, "-X", "importtime", *start.split(), "--help"]
    result = subprocess.run(command, capture_output=True, text=True, check=True)
    imported = {line.rpartition("|")[2].strip() for line in result.stderr.splitlines()}
    assert "usage" in result.stdout
    assert "torchdnf.cli" in imported
    assert "torch" not in imported


def test_a_stored_state_opens_whichever_package_is_imported_first(tmp_path):
    torch.save(dnf.FieldState(torch.ones(1)), tmp_path / "state.pt")
    code = "import torchdnf, torch; print(type(torch.load('state.pt')).__name__)"
    assert python(code, cwd=tmp_path) == "FieldState"


STREAM = """
import re, torch, torchdnf as dnf
def peak(): return int(re.search(r"VmHWM:\\s*(\\d+)", open("/proc/self/status").read())[1]) / 1000
def stream(steps):
    cell, state, x = dnf.FieldCell(), None, torch.rand(1, 1, 16, 16)
    for _ in range(steps // 1000):  # a tenth as many with gradients
        state = dnf.detach(dnf.Recurrent(cell, 100)(x[None], state)[1])
    with torch.no_grad():
        dnf.Recurrent(cell, record="last")(None, state, length=steps)
stream(5_000)
before = peak()
stream(100_000)
print(peak() - before)
"""


@pytest.mark.skipif(sys.platform != "linux", reason="reads /proc")
def test_a_stream_of_100_000_steps_holds_constant_memory():
    assert float(python(STREAM)) < 20  # megabytes; the frames alone would take 100


def saved_for_backward(steps, checkpoint):
    """In units of one field."""
    x, storages = torch.rand(1, 4, 1, 32, 33, requires_grad=True), {}

    def keep(tensor):
        storages[tensor.untyped_storage().data_ptr()] = tensor.untyped_storage()
        return tensor

    with torch.autograd.graph.saved_tensors_hooks(keep, lambda tensor: tensor):
        dnf.Recurrent(dnf.FieldCell(), steps, checkpoint=checkpoint, check_finite=False)(x)
    return sum(storage.nbytes() for storage in storages.values()) / x.nbytes


def test_backward_stores_one_field_per_step_or_with_checkpoints_per_root_step():
    assert 100 < saved_for_backward(100, False) < 105
    assert 8 < saved_for_backward(100, True) < 15 and saved_for_backward(900, True) < 35


def _settle(x):
    with mock.patch("torch.get_num_threads", return_value=2):  # torch's own pool is not under test
        return dnf.Settle(dnf.presets.attention(update="sync", dt=0.2), 100)(
            torch.tensor(x)
        ).numpy()


@pytest.mark.skipif(sys.platform != "linux", reason="forks")
def test_threads_give_the_same_result_and_work_after_a_fork():
    x = torch.rand(7, 1, 30, 30)
    expected = dnf.Settle(dnf.presets.attention(update="sync", dt=0.2), 100)(x)
    close(torch.tensor(_settle(x.numpy())), expected, 1e-6)
    with multiprocessing.get_context("fork").Pool(1) as pool:
        close(torch.tensor(pool.apply_async(_settle, [x.numpy()]).get(120)), expected, 1e-6)


def test_the_loops_compile_where_no_cache_can_be_written(tmp_path):
    package = shutil.copytree(
        Path(dnf.__file__).parent,
        tmp_path / "torchdnf",
        ignore=shutil.ignore_patterns("__pycache__"),
    )
    # A file where a folder is needed stops even root.
    (blocked := package / "maps" / "loops" / "__pycache__").touch()
    env = os.environ | {
        name: str(blocked) for name in ("HOME", "XDG_CACHE_HOME", "NUMBA_CACHE_DIR")
    }
    code = (
        "import torch, torchdnf as d; m = d.DSOM((2, 3), 2); m.learn_sequence(torch.rand(9, 2)); "
    )
    assert (
        python(code + "print(d.__file__, int(m.samples_seen))", cwd=tmp_path, env=env)
        == f"{package / '__init__.py'} 9"
    )
    assert not list(tmp_path.rglob("*.nbi"))
