"""What can be counted of the Triton kernels without a card: launches, spills and memory."""

import json
import os
import subprocess
import sys

from experiments.benchmarks.timing import Bench
from experiments.gpu import builds as compiler
from experiments.gpu import models
from experiments.report import Report


def launches(report: Report, bench: Bench) -> None:
    command = [sys.executable, "-m", "experiments.gpu.counts"]
    printed = subprocess.check_output(command, env=os.environ | {"TRITON_INTERPRET": "1"})
    found = json.loads(printed)
    for name, peaks in found["peaks"].items():
        report.table("tape", "States for each step").row(name, peaks, ".1f")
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
    table = report.table("builds", "The most that a kernel needs")
    for card, shared in compiler.CARDS.items():
        needs = compiler.needs([(card, name) for name in models.CELLS])
        cells = {
            "Stack for a thread, bytes": max(each["spills"] for each in needs),
            "Shared memory, KB": max(each["shared"] for each in needs) / 1024,
            "The card's shared memory, KB": shared,
        }
        table.column(f"sm_{card}", cells, ".0f")
