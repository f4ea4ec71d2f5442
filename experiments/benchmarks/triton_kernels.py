"""What can be measured of the Triton kernels without a card at hand."""

import json
import os
import statistics
import subprocess
import sys
from pathlib import Path

from experiments.benchmarks.timing import Bench
from experiments.gpu import builds as compiler
from experiments.gpu import models
from experiments.report import Report

ROOT = Path(__file__).parents[2]


def launches(report: Report, bench: Bench) -> None:
    command = [sys.executable, "-m", "experiments.gpu.counts"]
    printed = subprocess.check_output(command, env=os.environ | {"TRITON_INTERPRET": "1"})
    found = json.loads(printed)
    for name, peaks in found["peaks"].items():
        report.table("tape", "States for each step").row(name, peaks, ".1f")
    for name, counts in found["maps"].items():
        report.table("launches_maps", "Launches").row(name, counts, ".0f")
    for work in ("inference", "training"):
        table = report.table(f"launches_{work}", f"Launches in {work}")
        for name, ways in found["launches"].items():
            cells = {"Plain steps": ways["None"][work][1], "One kernel": ways["OneLaunch"][work][1]}
            if work in ways["EachStep"]:
                cells["Kernels in each step"] = ways["EachStep"][work][1]
            table.row(name, cells, ".1f")
            first, _, later = ways["OneLaunch"][work]
            table.row(name, {"One kernel, first call": first, "A later call": later}, ".0f")


def builds(report: Report, bench: Bench) -> None:
    """Of all models and maps, at a side for each tile. It takes about 40 minutes."""
    from torchdnf.engine.gpu.launch import is_starved

    table = report.table("builds", "The most that a kernel needs")
    names = [*models.CELLS, *models.MAPS]
    for card, shared in compiler.CARDS.items():
        cells = {}
        kernels = []
        for side in compiler.SIDES:
            own = sum(compiler.needs([(card, name, side) for name in names]), [])
            cells[f"Spilled bytes for a thread, side {side}"] = max(k["spills"] for k in own)
            kernels += own
        cells["Kernels that are starved"] = sum(
            is_starved(k["registers"], k["spills"]) for k in kernels
        )
        cells["Shared memory, KB"] = max(k["shared"] for k in kernels) / 1024
        cells["The card's shared memory, KB"] = shared
        table.column(f"sm_{card}", cells, ",.0f")


def host(report: Report, bench: Bench) -> None:
    """With ``TORCHDNF_BASELINE``, a folder that holds another release, it times that one too."""
    folders = {"Now": str(ROOT)}
    if "TORCHDNF_BASELINE" in os.environ:
        folders["The baseline"] = os.environ["TORCHDNF_BASELINE"]
    runs: dict[str, list[dict[str, float]]] = {name: [] for name in folders}
    for _ in range(report.size(5, 1)):
        for name, folder in folders.items():
            settings = os.environ | {"TRITON_INTERPRET": "1", "PYTHONPATH": folder}
            command = [sys.executable, str(ROOT / "experiments/gpu/host.py")]
            runs[name].append(json.loads(subprocess.check_output(command, env=settings)))
    table = report.table("host", "The host's time for a training call, µs")
    for model in runs["Now"][0]:
        times = {name: statistics.median(run[model] for run in own) for name, own in runs.items()}
        table.row(model, times, ",.0f")
        if len(times) > 1:
            table.put(model, "Ratio", times["The baseline"] / times["Now"], ".1f")
