"""``python -m experiments NAME|all [--quick] [--out DIR]``."""

import argparse
import importlib
import itertools
import time
from collections.abc import Sequence
from pathlib import Path

import torch

from experiments.report import Report

NAMES = (
    "attention",
    "local_inhibition",
    "self_organization",
    "binp",
    "velocity",
    "path_integration",
    "mnist",
    "tracker",
)


def main(argv: Sequence[str] | None = None) -> None:
    parser = argparse.ArgumentParser("python -m experiments", description="Rerun an experiment.")
    parser.add_argument(
        "names", nargs="+", choices=(*NAMES, "all"), type=lambda name: name.replace("-", "_")
    )
    parser.add_argument("--quick", action="store_true", help="fewer seeds and shorter runs")
    parser.add_argument("--out", type=Path, default=Path("results"), metavar="DIR")
    parser.add_argument(
        "--data", type=Path, help="for path_integration, an .npz trajectory with t and pos"
    )
    options = parser.parse_args(argv)
    for name in NAMES if "all" in options.names else options.names:
        folders = (options.out / (f"{name}-{n}" if n > 1 else name) for n in itertools.count(1))
        folder = next(folder for folder in folders if not folder.exists())
        folder.mkdir(parents=True)
        print(f"{name} -> {folder}", flush=True)
        report, start = Report(folder, options.quick, options.data), time.perf_counter()
        torch.manual_seed(0)
        try:
            importlib.import_module(f"experiments.{name}").run(report)
        except (OSError, ValueError, ImportError) as error:
            parser.exit(1, f"{name}: {error}\n")
        report.write(time.perf_counter() - start)


if __name__ == "__main__":
    main()
