"""``python -m experiments.benchmarks [--only NAME ...] [--device DEVICE] [--out DIR]``."""

import argparse
import json
import os
import sys
import warnings
from collections.abc import Sequence
from pathlib import Path

import torch
from threadpoolctl import threadpool_limits

from experiments.benchmarks import (
    architectures,
    fields,
    files,
    filters,
    inspector,
    kernels,
    learning,
    maps,
    scaling,
    trials,
)
from experiments.benchmarks.timing import Bench
from experiments.report import Report, add_options, panels, reporting

ANY_DEVICE = [
    fields.synchronous,
    fields.backends,
    fields.training,
    learning.backward,
    filters.filters,
    kernels.rollouts,
    maps.batch,
    architectures.cosivina,
]
CPU_ONLY = [fields.asynchronous, fields.path, maps.online, fields.threads, fields.peak]
CPU_ONLY += [learning.backward_threads, learning.backward_memory, learning.overheads]
CPU_ONLY += [architectures.one_trial, trials.saccades]
LINUX_ONLY = [scaling.growth, scaling.first_call, scaling.stream, learning.compiling]
LINUX_ONLY += [inspector.inspector, kernels.builds, files.tables, files.long_video]


def main(argv: Sequence[str] | None = None) -> None:
    parser = argparse.ArgumentParser("python -m experiments.benchmarks")
    names = [part.__name__ for part in ANY_DEVICE + CPU_ONLY + LINUX_ONLY]
    parser.add_argument("--only", nargs="+", choices=names, default=names)
    parser.add_argument("--device", type=torch.device, default="cpu")
    add_options(parser)
    options = parser.parse_args(argv)
    parts = list(ANY_DEVICE)
    if options.device.type == "cpu":
        parts += CPU_ONLY + LINUX_ONLY * (sys.platform == "linux" and not options.quick)
        os.environ.update(JAX_PLATFORMS="cpu", NPROC="1")  # XLA sizes its thread pool by NPROC
        os.environ["XLA_FLAGS"] = "--xla_cpu_multi_thread_eigen=false"
    torch.set_num_threads(1)
    warnings.filterwarnings("ignore", ".* stays silent despite its input")  # only time counts here
    bench = Bench(options.device, options.quick)
    with threadpool_limits(1, "blas"), reporting("benchmarks", options) as report:
        for part in parts:
            if part.__name__ in options.only:
                part(report, bench)
        if bench.steps:
            draw(report, bench.steps)


def draw(report: Report, steps: dict[str, dict[str, float]]) -> None:
    assert isinstance(report.folder, Path)
    (report.folder / "microseconds.json").write_text(json.dumps(steps, indent=2) + "\n")
    figure, (ax,) = panels(1, 1, height=1.5 + 0.25 * len(steps))
    figure.set_figwidth(10)
    labels = [f"{name}: {row['torchdnf']:,.1f} µs" for name, row in steps.items()]
    for peer in dict.fromkeys(name for row in steps.values() for name in row if name != "torchdnf"):
        ratios = [row.get(peer, torch.nan) / row["torchdnf"] for row in steps.values()]
        ax.semilogx(ratios, labels, "o", label=peer)
    ax.axvline(1, color="k")
    ax.invert_yaxis()
    ax.grid(color="0.9")
    ax.set(xlabel="their time over ours", ylabel="workload, and our time per step")
    ax.legend(loc="lower right")
    report.save("speed", figure)


if __name__ == "__main__":
    main()
