"""How fast training is on a device: one field beside torch and JAX, and whole configs."""

import importlib.util
import os
import statistics
import sys
import tempfile
import time
from collections.abc import Callable
from functools import partial
from pathlib import Path
from typing import Any
from unittest import mock

import lightning as L
import torch
from lightning.pytorch.cli import LightningCLI
from torch import Tensor, nn
from torch.profiler import ProfilerActivity, profile

import torchdnf as dnf
from experiments.benchmarks import peers
from experiments.benchmarks.field_training import Workload, named
from experiments.benchmarks.timing import require_agreement
from experiments.gpu import simulator
from experiments.tables import Table, two_digits
from torchdnf.engine.gpu import card
from torchdnf.training.log_filters import quiet_lightning

WORKLOADS = [
    Workload((30, 30), 24, 4, 16, 1),
    Workload((30, 30), 24, 4, 256, 1),
    Workload((30, 30), 100, 1, 1, 1),
    Workload((32, 32), 1, 8, 32, 16),
    Workload((14, 14), 1, 8, 32, 64),
    Workload((56, 56), 1, 8, 32, 64),
    Workload((64, 64), 100, 1, 8, 1),
    Workload((128,), 500, 1, 8, 1),
    Workload((360,), 200, 1, 16, 1),
    Workload((128, 128), 50, 1, 8, 1),
    Workload((1024, 1024), 16, 1, 1, 1),
]
CONFIGS = ["tracker", "local_inhibition", "velocity", "contours"]
CONFIGS += ["binp_digits", "digits", "digits_dsom"]
_FIRST_BATCHES = 2  # which compile, and do not count


def now(device: torch.device) -> float:
    if device.type == "mps":
        torch.mps.synchronize()
    return card.clock(device)


def seconds(job: Callable[[], object], device: torch.device, repeats: int) -> float:
    """The median. A first run does not count."""
    times = []
    for _ in range(1 + repeats):
        began = now(device)
        job()
        times.append(now(device) - began)
    return statistics.median(times[1:])


class Rates(nn.Module):
    """A CUDA graph takes a module that returns tensors alone."""

    def __init__(self, cell: nn.Module, steps: int) -> None:
        super().__init__()
        self.layer = dnf.Recurrent(cell, steps, check_finite=False)

    def forward(self, x: Tensor) -> Tensor:
        return self.layer(x)[0]


def gradients(model: nn.Module, xs: Tensor) -> tuple[Tensor, ...]:
    return torch.autograd.grad(model(xs).square().sum(), [xs, *model.parameters()])


def of_fields(device: torch.device, repeats: int, is_quick: bool) -> Table:
    """One pass forward and backward through a ``FieldCell``, as ``field_training`` times it."""
    table = Table("Milliseconds")
    with_jax = _has_jax_on(device)
    for workload in [Workload((8, 8), 2, 1, 1, 1)] if is_quick else WORKLOADS:
        cell, xs = workload.build(device)
        plain, _ = workload.build(device)
        plain.backend = "separable" if max(workload.shape) <= 512 else "fft"
        ours = partial(gradients, Rates(cell, workload.steps), xs.requires_grad_())
        times = {"Ours": seconds(ours, device, repeats)}
        if device.type == "cuda":
            times["The card's share"] = _on_the_card(ours)
        loop = partial(gradients, Rates(plain, workload.steps), xs)
        times["A torch loop"] = seconds(loop, device, repeats)
        require_agreement("a torch loop", loop()[0], ours()[0], 1e-2)
        if with_jax:
            scans = [peers.jax_gradients(cell, xs, workload.steps, f) for f in ("FFT", "matrices")]
            for scan in scans:
                require_agreement("JAX", scan()[0], ours()[0], 1e-2)
            times["JAX"] = min(seconds(scan, device, repeats) for scan in scans)
        if device.type == "cuda":
            graphed: Any = torch.cuda.make_graphed_callables(Rates(cell, workload.steps), (xs,))
            times["Ours in a CUDA graph"] = seconds(
                partial(gradients, graphed, xs), device, repeats
            )
        fields = workload.batch_size * workload.channels
        row = (
            f"{named(workload.shape)}, {fields:,} fields, {workload.frames * workload.steps} steps"
        )
        table.row(row, {name: 1e3 * value for name, value in times.items()}, two_digits)
        if with_jax:
            table.put(row, "JAX ÷ ours", times["JAX"] / times["Ours"], two_digits)
    return table


def _has_jax_on(device: torch.device) -> bool:
    if importlib.util.find_spec("jax") is None:
        print("JAX is left out, since it is not installed.\n")
        return False
    os.environ.setdefault("XLA_PYTHON_CLIENT_PREALLOCATE", "false")  # or it takes most of the card
    import jax

    jax.config.update("jax_default_matmul_precision", "highest")  # no TF32, as for us
    if jax.default_backend() != {"cuda": "gpu"}.get(device.type, device.type):
        print("JAX is left out, since it does not run on this device.\n")
        return False
    return True


def _on_the_card(job: Callable[[], object]) -> float:
    with profile(activities=[ProfilerActivity.CUDA]) as record:
        job()
        torch.cuda.synchronize()
    return 1e-6 * sum(event.self_device_time_total for event in record.key_averages())


class _Stopwatch(L.Callback):
    def __init__(self, device: torch.device) -> None:
        self.device = device
        self.times: list[float] = []

    def on_train_batch_start(self, *_: Any) -> None:
        self.began = now(self.device)

    def on_train_batch_end(self, *_: Any) -> None:
        self.times.append(now(self.device) - self.began)


def of_configs(device: torch.device, is_quick: bool) -> Table:
    """A batch of training, without the making of its data, and that making by itself."""
    table = Table("Milliseconds a batch")
    batches = _FIRST_BATCHES + (1 if is_quick else 9)
    threads = torch.get_num_threads()
    torch.set_num_threads(1)
    for name in CONFIGS[-1:] if is_quick else CONFIGS:
        times = {"Card": _training(name, device, batches)}
        if not is_quick:  # the simulator's clock does not see the CPU's work
            times["One CPU thread"] = _training(name, torch.device("cpu"), batches)
        loader = iter(_configured(name).datamodule.train_dataloader())
        began = time.perf_counter()
        for _ in range(batches):
            next(loader)
        times["Making the data"] = (time.perf_counter() - began) / batches
        table.row(f"`{name}.yaml`", {key: 1e3 * value for key, value in times.items()}, two_digits)
    torch.set_num_threads(threads)
    return table


def _configured(name: str) -> LightningCLI:
    path = Path(__file__).parents[2] / "configs" / f"{name}.yaml"
    with quiet_lightning(), mock.patch("sys.argv", sys.argv[:1]):  # whose options are not for it
        return LightningCLI(args=[f"--config={path}", "--trainer.accelerator=cpu"], run=False)


def _training(name: str, device: torch.device, batches: int) -> float:
    config = _configured(name)
    where: dict[str, Any] = {
        "accelerator": device.type,
        "devices": [device.index] if device.index else 1,
    }
    if device.type == "card":
        where = {"strategy": simulator.strategy(device)}
    stopwatch = _Stopwatch(device)
    with quiet_lightning(), tempfile.TemporaryDirectory() as folder:
        L.Trainer(
            max_steps=batches,
            limit_val_batches=0,
            callbacks=[stopwatch],
            default_root_dir=folder,
            enable_checkpointing=False,
            enable_progress_bar=False,
            enable_model_summary=False,
            **where,
        ).fit(config.model, config.datamodule)
    return statistics.median(stopwatch.times[_FIRST_BATCHES:])
