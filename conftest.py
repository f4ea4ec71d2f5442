"""Settings for the tests and for the examples in docstrings."""

import gc
import os

import hypothesis
import matplotlib
import pytest
import torch

import torchdnf
from torchdnf.core.modules import COMPILES

# Tests use the CPU, and so do the processes that they start, unless ``scripts/gpu`` names a device.
DEVICE = os.environ.get("TORCHDNF_DEVICE", "cpu")
if DEVICE == "cpu":
    os.environ["CUDA_VISIBLE_DEVICES"] = ""  # which CUDA reads at its first use
    os.environ["DISABLE_MPS"] = "1"  # for Lightning
if not DEVICE.startswith("cuda"):
    os.environ.setdefault("TRITON_INTERPRET", "1")
torch.backends.cudnn.allow_tf32 = False  # a device's results are compared with the CPU's
# These have no examples, and import Triton, which exists for Linux only.
collect_ignore = ["torchdnf/engine/gpu", "torchdnf/maps/card"]
if not COMPILES:  # nothing imports these with such a torch
    collect_ignore.append("torchdnf/engine/compiled")
matplotlib.use("Agg")
torch.set_num_threads(1)
os.environ.setdefault("OMP_NUM_THREADS", "1")
# Compilers make millions of small objects, among which the collector would search all the time.
gc.set_threshold(100_000)


@pytest.fixture(autouse=True)
def _seeded(request):
    if DEVICE == "cpu":  # torch.manual_seed would note a traceback for each kind of absent device
        torch.default_generator.manual_seed(0)
    else:
        torch.manual_seed(0)
    if isinstance(request.node, pytest.DoctestItem):
        import lightning

        request.getfixturevalue("doctest_namespace").update(
            dnf=torchdnf,
            torch=torch,
            nn=torch.nn,
            L=lightning,
            tmp_path=request.getfixturevalue("tmp_path"),
        )


def pytest_addoption(parser):
    parser.addoption("--thorough", action="store_true", help="also the sweeps that take minutes")
    parser.addoption("--quick", action="store_true", help="leave out the tests marked as slow")


def pytest_configure(config):
    examples = 40 if config.getoption("--thorough") else 20
    hypothesis.settings.register_profile(
        "seeded", derandomize=True, deadline=None, max_examples=examples, database=None
    )
    hypothesis.settings.load_profile("seeded")
    if config.getoption("--quick"):
        config.option.markexpr = "not slow"


@pytest.hookimpl(trylast=True)
def pytest_collection_modifyitems(items):
    """Each of two workers starts on one half, and the second half starts with the slow tests.

    Otherwise both would wait for numba to compile the same loops.
    """
    slow = [item for item in items if item.get_closest_marker("slow")]
    quick = [item for item in items if not item.get_closest_marker("slow")]
    half = len(items) // 2
    items[:] = quick[:half] + slow + quick[half:]


@pytest.fixture
def thorough(request):
    return request.config.getoption("--thorough")


def pytest_collection_finish():
    gc.freeze()  # what has been imported is never garbage


@pytest.fixture
def no_report(monkeypatch):
    """For tests of `torchdnf organize` that are not about its pictures, which take seconds."""
    monkeypatch.setattr("torchdnf.organize.run.write_report", lambda path, *_: path.touch())
    monkeypatch.setattr("torchdnf.organize.run.summaries.of_map", lambda *_: [])


@pytest.fixture
def no_pictures(monkeypatch):
    """For runs of a config that are not about what its inspector draws, which takes seconds."""
    monkeypatch.setattr("torchdnf.training.inspector._log", lambda *_: True)
