"""What ``FieldInspector`` costs, for a ResNet with a 256-channel field and for a large map."""

import re
import subprocess
import sys
import tempfile
import time
from functools import partial
from pathlib import Path
from typing import Any

import lightning as L
import torch
from lightning.pytorch.cli import LightningCLI
from torch.utils.tensorboard import SummaryWriter

import torchdnf as dnf
from experiments.benchmarks.scaling import peak_megabytes
from experiments.benchmarks.timing import Bench
from experiments.manual.pages import ROOT
from experiments.report import Report
from experiments.tables import two_digits
from torchdnf.training import ArrayData, FieldInspector, PatchesData, SequentialModule
from torchdnf.training.log_filters import quiet_lightning

NEEDS_FILES = "VisionData|SequenceData|KeypointData|VideoData"


class Stopwatch(L.Callback):
    """Two of them, before and after the inspector, time its hooks within one run."""

    def __init__(self, clock: list[float], sign: int) -> None:
        for hook in vars(FieldInspector):
            if hook.startswith("on_"):
                setattr(self, hook, partial(self._tick, clock, sign))

    @staticmethod
    def _tick(clock: list[float], sign: int, *_: Any, **__: Any) -> None:
        clock[0] += sign * time.perf_counter()


def shipped(report: Report, bench: Bench) -> None:
    """What drawing takes of each config that needs no files, each time in a new process."""
    table = report.table("shipped", "Config")
    for config in sorted((ROOT / "configs").glob("*.yaml")):
        if "ddp" in config.name or re.search(NEEDS_FILES, config.read_text()):
            continue
        command = [sys.executable, "-m", __name__, str(config)]
        start = time.perf_counter()
        output = subprocess.run(
            command, cwd=ROOT, check=True, capture_output=True, text=True
        ).stdout
        whole = time.perf_counter() - start
        fitting, drawing = map(float, output.split()[-2:])
        row = f"`{config.stem}`"
        table.row(
            row, {"Seconds of training": fitting - drawing, "Of drawing": drawing}, two_digits
        )
        table.row(
            row, {"Its share of `fit`": drawing / fitting, "Of the command": drawing / whole}, ".0%"
        )


def _fit(config: str) -> tuple[float, float]:
    """The seconds of ``Trainer.fit``, and those of them that the inspector takes."""
    clock = [0.0]
    with tempfile.TemporaryDirectory() as folder, quiet_lightning():
        options = [f"--trainer.default_root_dir={folder}", "--trainer.accelerator=cpu"]
        cli = LightningCLI(args=[f"--config={config}", *options], run=False)
        callbacks = cli.trainer.callbacks
        at = [type(callback) for callback in callbacks].index(FieldInspector)
        callbacks[at : at + 1] = [Stopwatch(clock, -1), callbacks[at], Stopwatch(clock, 1)]
        start = time.perf_counter()
        cli.trainer.fit(cli.model, cli.datamodule)
        return time.perf_counter() - start, clock[0]


class Epochs(L.Callback):
    def __init__(self, clock: list[float]) -> None:
        self.clock, self.marks = clock, []

    def on_train_epoch_end(self, trainer: L.Trainer, pl_module: L.LightningModule) -> None:
        self.marks.append([time.perf_counter(), self.clock[0], peak_megabytes()])


def inspector(report: Report, bench: Bench) -> None:
    from torchvision.models import resnet18

    net, side, count = resnet18(num_classes=10), report.size(224, 32), report.size(320, 40)
    net.layer3.append(dnf.Settle(dnf.FieldCell(channels=256)))
    data = ArrayData(torch.rand(count, 3, side, side), torch.arange(count) % 10, 16, 0.1)
    clock, epochs = [0.0], report.size(4, 2)
    callbacks = [Stopwatch(clock, -1), FieldInspector(), Stopwatch(clock, 1), ends := Epochs(clock)]
    with tempfile.TemporaryDirectory() as folder, quiet_lightning():
        L.Trainer(
            accelerator="cpu", max_epochs=epochs, default_root_dir=folder, callbacks=callbacks,
            enable_checkpointing=False, enable_progress_bar=False, enable_model_summary=False,
        ).fit(SequentialModule([net]), data)  # fmt: skip
        logged = sum(path.stat().st_size for path in Path(folder).rglob("*") if path.is_file())
    marks = torch.tensor(ends.marks, dtype=torch.float64)
    whole, drawing, memory = ((marks[-1] - marks[0]) / (epochs - 1)).tolist()
    table, row = report.table("inspector", "Model"), "ResNet-18 with a field of 256 channels"
    table.put(row, "Seconds per epoch", whole - drawing, ".0f")
    table.put(row, "Time added", drawing / (whole - drawing), ".1%")
    table.put(row, "MB logged per drawing", logged / 1e6 / (epochs + 1), ".1f")
    table.put(row, "MB more memory per epoch", memory, ".0f")


def drawing(report: Report, bench: Bench) -> None:
    """All pictures of a map of colour images. The projector, which is written rarely, is apart."""
    side = report.size(100, 10)
    patches = PatchesData(32, 2000, color=True, batch_size=2000, validation=0)
    x = next(iter(patches.train_dataloader())).flatten(1)
    som = dnf.DSOM((side, side), x.shape[1])
    som.initialize(x, "sample")
    with tempfile.TemporaryDirectory() as folder, SummaryWriter(folder) as writer:

        def draw(drawings_so_far: int) -> None:
            watcher = FieldInspector()
            watcher.load_state_dict({"scales": {}, "drawings": drawings_so_far})
            with watcher.watch(som, writer, 0):
                som(x[:64])

        jobs = {"Seconds": partial(draw, 2), "With the projector": partial(draw, 0)}
        seconds = bench.race({name: (job, 1) for name, job in jobs.items()}, 3)
    row = f"{side} × {side} units, colour images of 32 × 32"
    report.table("drawing", "One drawing of a map").row(row, seconds, two_digits)


if __name__ == "__main__":
    print(*_fit(sys.argv.pop()))
