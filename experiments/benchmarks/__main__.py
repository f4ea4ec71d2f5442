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
    calls,
    choices,
    cross_channel,
    equations,
    field_training,
    files,
    filter_smoothing,
    filter_training,
    inspector,
    maps,
    rollouts,
    saccades,
    scaling,
    sheet,
    triton_kernels,
)
from experiments.benchmarks.timing import Bench
from experiments.report import Report, add_options, panels, reporting

ANY_DEVICE = [
    rollouts.synchronous,
    rollouts.backends,
    rollouts.training,
    field_training.backward,
    cross_channel.cross_channel,
    filter_training.filters,
    maps.batch,
    architectures.cosivina,
]
CPU_ONLY = [
    rollouts.asynchronous,
    equations.equations,
    rollouts.path,
    rollouts.threads,
    rollouts.peak,
    field_training.backward_threads,
    field_training.backward_memory,
    field_training.overheads,
    field_training.many_cells,
    calls.own_loop,
    calls.recording,
    choices.auto,
    filter_smoothing.smoothers,
    maps.online,
    maps.blocks,
    maps.streams,
    sheet.sheet,
    inspector.drawing,
    architectures.one_trial,
    saccades.saccades,
]
LINUX_ONLY = [
    scaling.growth,
    scaling.first_call,
    scaling.stream,
    scaling.two_way,
    scaling.analysis,
    sheet.sheet_growth,
    calls.compiling,
    inspector.inspector,
    inspector.shipped,
    triton_kernels.launches,
    triton_kernels.builds,
    triton_kernels.host,
    files.tables,
    files.long_video,
]


def main(argv: Sequence[str] | None = None) -> None:
    parser = argparse.ArgumentParser("python -m experiments.benchmarks")
    names = [part.__name__ for part in ANY_DEVICE + CPU_ONLY + LINUX_ONLY]
    parser.add_argument("--only", nargs="+", choices=names, default=names)
    parser.add_argument("--device", type=torch.device, default="cpu")
    add_options(parser)
    options = parser.parse_args(argv)
    if options.publish and (options.only != names or options.device.type != "cpu"):
        parser.error("--publish needs every part, on the CPU: several parts fill one table")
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
