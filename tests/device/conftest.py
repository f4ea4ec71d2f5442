"""These tests run on the device that ``TORCHDNF_DEVICE`` names, or else on the simulator."""

import os
from contextlib import nullcontext

import pytest
import torch
from torch.utils import backend_registration

from experiments.gpu import simulator

REAL = os.environ.get("TORCHDNF_DEVICE")
if REAL or hasattr(backend_registration, "_setup_privateuseone_for_python_backend"):
    DEVICE = torch.device(REAL) if REAL else simulator.register()
else:  # this torch cannot simulate a device
    collect_ignore_glob = ["test_*.py"]


@pytest.fixture
def device():
    if REAL:
        yield DEVICE
    else:
        with simulator.simulating():
            yield DEVICE


@pytest.fixture
def card(device):
    if REAL:
        pytest.skip("only the simulator counts")
    return simulator.card


@pytest.fixture
def fused(device):
    """The device, with Triton's kernels."""
    pytest.importorskip("triton")
    if device.type not in ("cuda", "card"):
        pytest.skip("the kernels are for CUDA")
    with simulator.with_triton() if device.type == "card" else nullcontext():
        yield device
