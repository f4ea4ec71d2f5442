"""The speed of training on your device, and a table for each model, to paste into a report.

python -m experiments.gpu cuda|mps|simulator [--only speed|models] [--models NAME ...] ...
"""

import argparse
import importlib.metadata
import os
import platform
import sys
import warnings
from collections.abc import Sequence
from contextlib import ExitStack
from functools import partial
from unittest import mock

import torch

import torchdnf as dnf
from experiments.gpu import models, simulator, speed
from experiments.tables import Table
from torchdnf.core import checks
from torchdnf.engine.gpu import card

_LARGEST_GAP = 1e-4


def table_of(name: str, device: torch.device, options: argparse.Namespace) -> Table:
    table = Table(name)
    for side in options.sides:
        for work in ("inference", "training"):
            row, training = f"Side {side}, {work}", work == "training"
            with warnings.catch_warnings(record=True) as caught:
                warnings.simplefilter("always", RuntimeWarning)
                try:
                    cells = _measured(name, side, training, device, options)
                except Exception as error:  # which is just what a report is for
                    cells = {"Correct": "no", "Runs as": " ".join(repr(error).split())[:200]}
            for warning in caught:
                print(f"{name}, {row}: {warning.message}\n")
                if "Triton" in str(warning.message):
                    cells["Correct"] = "no"
            for column, value in cells.items():
                table.put(row, column, value, "" if isinstance(value, str) else ".3g")
    return table


def _measured(
    name: str, side: int, training: bool, device: torch.device, options: argparse.Namespace
) -> dict[str, str | float]:
    layer = models.layer_of(name, side).to(device)
    short = models.inputs_of(layer, side, min(3, options.frames), min(2, options.batch))
    reference = models.layer_of(name, side, "separable").double()
    right = models.run(reference, {key: t.double() for key, t in short.items()}, training)
    ours = models.run(layer, {key: t.to(device) for key, t in short.items()}, training)
    gap = models.largest_gap(ours, right)

    inputs = models.inputs_of(layer, side, options.frames, options.batch)
    inputs = {key: t.to(device).requires_grad_(training) for key, t in inputs.items()}
    job = partial(models.run, layer, inputs, training)
    seconds, peak = speed.seconds(job, device, options.repeats), models.peak_bytes(job, device)
    # Another layer, since this one has prepared its call with the kernels.
    job = partial(models.run, models.layer_of(name, side).to(device), inputs, training)
    with mock.patch.object(card, "is_card", lambda _: False):
        plain = speed.seconds(job, device, options.repeats)
        plain_peak = models.peak_bytes(job, device)
    with torch.set_grad_enabled(training):
        explained = dnf.explain(layer, inputs.pop("x"), **inputs)
    cells: dict[str, str | float] = {
        "Correct": "yes" if gap < _LARGEST_GAP else "no",
        "Largest gap": gap,
        "Time ÷ plain steps": seconds / plain,
    }
    if peak is not None and plain_peak is not None:
        cells |= {"Peak, MB": peak / 2**20, "Plain peak, MB": plain_peak / 2**20}
    return cells | {"Runs as": explained.partition(": ")[2].partition(", the fastest")[0]}


def _versions(device: torch.device) -> str:
    name = torch.cuda.get_device_name(device) if device.type == "cuda" else device.type
    name = "a simulated device, whose time is its launches" if name == "card" else name
    installed = {each.name: each.version for each in importlib.metadata.distributions()}
    listed = [f"{each} {installed.get(each, 'is not installed')}" for each in ("torch", "triton")]
    return f"torchdnf {dnf.__version__}, {', '.join(listed)}, {platform.platform()}, on {name}"


def main(argv: Sequence[str] | None = None) -> int:
    parser = argparse.ArgumentParser("python -m experiments.gpu")
    parser.add_argument("device", help="such as cuda, cuda:1, mps or simulator")
    parser.add_argument("--only", choices=["speed", "models"])
    parser.add_argument("--models", nargs="+", choices=models.CELLS, default=list(models.CELLS))
    sizes = {"sides": [30, 56, 128], "frames": 24, "batch": 16, "repeats": 5}
    for option in sizes:
        parser.add_argument(f"--{option}", type=int, nargs="+" if option == "sides" else None)
    options = parser.parse_args(argv)
    with ExitStack() as stack:
        if options.device == "simulator":  # on which Triton's interpreter is slow
            if os.environ.get("TRITON_INTERPRET") != "1":  # which Triton reads when it is imported
                parser.error("the simulator needs TRITON_INTERPRET=1, which scripts/gpu sets")
            device = simulator.register()
            sizes = {"sides": [8], "frames": 2, "batch": 1, "repeats": 1}
            stack.enter_context(simulator.simulating()).float64 = True
            stack.enter_context(simulator.with_triton())
        else:
            try:
                device = checks.device(options.device)
            except ValueError as error:
                parser.error(str(error))
        vars(options).update({key: getattr(options, key) or size for key, size in sizes.items()})
        print(f"{_versions(device)}\n")
        if options.only != "models":
            is_quick = device.type == "card"
            print(speed.of_fields(device, options.repeats, is_quick).markdown(), flush=True)
            print(speed.of_configs(device, is_quick).markdown(), flush=True)
        if options.only == "speed":
            return 0
        print(f"{options.frames} frames, batch {options.batch}\n")
        tables = []
        for name in options.models:
            tables.append(table_of(name, device, options).markdown())
            print(tables[-1], flush=True)
    return int(any("| no |" in table for table in tables))


if __name__ == "__main__":
    sys.exit(main())
