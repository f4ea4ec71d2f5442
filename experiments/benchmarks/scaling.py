"""How time and memory grow, and what the first call costs. Each case runs in a new process."""

import json
import os
import subprocess
import sys
import tempfile
import time
from functools import partial
from pathlib import Path

import torch

import torchdnf as dnf
from experiments.benchmarks import rollouts
from experiments.benchmarks.timing import Bench
from experiments.report import Report
from experiments.tables import two_digits

BASE = {"side": 320, "steps": 50, "batch_size": 1}


def in_new_process(case: dict[str, int], **environment: str) -> dict[str, float]:
    command = [sys.executable, "-m", __name__, json.dumps(case)]
    root, env = Path(__file__).parents[2], os.environ | environment
    return json.loads(
        subprocess.run(command, cwd=root, env=env, check=True, stdout=subprocess.PIPE).stdout
    )


def growth(report: Report, bench: Bench) -> None:
    base = in_new_process(BASE)
    for name, change in {
        "units": {"side": 1024},
        "steps": {"steps": 500},
        "batch": {"batch_size": 10},
    }.items():
        large = in_new_process(BASE | change)
        ratios = {
            "Time, ×": large["seconds"] / base["seconds"],
            "Memory, ×": large["MB"] / base["MB"],
        }
        row = f"{name.capitalize()}, in a rollout at 320 × 320"
        report.table("growth", "Ten times the").row(row, ratios, ".1f")
    memory = in_new_process(BASE | {"side": 2048, "steps": 10})["MB"]
    report.table("memory", "Memory").put("A rollout at 2048 × 2048", "MB", memory, ".0f")


def first_call(report: Report, bench: Bench) -> None:
    with tempfile.TemporaryDirectory() as cache:
        cold, warm = (
            in_new_process(BASE | {"side": 30}, NUMBA_CACHE_DIR=cache)["first"] for _ in range(2)
        )
    cells = {"Ever": cold, "In a later process": warm}
    report.table("first-call", "Seconds").row("The first rollout", cells, two_digits)


def stream(report: Report, bench: Bench) -> None:
    found = in_new_process({"chunks": 1000})
    table, row = report.table("stream", "A million frames"), "20 × 20, 7 sublayers"
    table.put(row, "MB more memory after the first tenth", found["growth"], ".1f")
    table.put(row, "Largest error in a frame's total probability", found["drift"], ".0e")


@torch.no_grad()
def _stream(chunks: int) -> dict[str, float]:
    """Chunks of 1,000 frames with no evidence, weak evidence and strong evidence in turn."""
    torch.set_num_threads(1)
    layer, state = dnf.FieldFilter(sublayers=7, boundary="zeros"), None
    before, peaks, drift = peak_megabytes(), [], 0.0
    for chunk in range(chunks):
        log_p, state = layer(torch.randn(1000, 1, 1, 20, 20) * (chunk % 3) ** 4, state)
        drift = max(drift, float((log_p.double().exp().sum((3, 4)) - 1).abs().max()))
        peaks.append(peak_megabytes() - before)
    return {"growth": peaks[-1] - peaks[chunks // 10], "drift": drift}


def two_way(report: Report, bench: Bench) -> None:
    table = report.table("two-way", "Heat maps of 64 × 64")
    for channels, frames in ((17, 120), (17, 1800), (1, 1800)):
        found = in_new_process({"channels": channels, "frames": frames})
        row = f"{channels} of them in {frames:,} frames"
        table.row(row, {"Memory ÷ input": found["memory"], "Time ÷ causal": found["time"]}, ".1f")
    table = report.table("lagged", "17 heat maps with a lag of 8")
    for frames in (180, 1800):
        found = in_new_process({"lagged": frames})
        table.row(f"{frames:,} frames", found, ".0f")


@torch.no_grad()
def _two_way(channels: int, frames: int) -> dict[str, float]:
    torch.set_num_threads(1)
    layers = {way: dnf.FieldFilter(2, 1.0, None, way, "zeros", channels) for way in (False, True)}
    logits = torch.randn(frames, 1, channels, 64, 64)
    layers[True](logits[:3])
    before = peak_megabytes()
    layers[True](logits)
    memory = 1e6 * (peak_megabytes() - before) / logits.nbytes
    jobs = {str(way): (partial(layer, logits), 1) for way, layer in layers.items()}
    seconds = Bench(torch.device("cpu"), False).race(jobs, 3 if logits.numel() > 1e8 else 9)
    return {"memory": memory, "time": seconds["True"] / seconds["False"]}


def _lagged(lagged: int) -> dict[str, float]:
    torch.set_num_threads(1)
    layer = dnf.FieldFilter(boundary="zeros", channels=17)
    list(layer.stream([torch.randn(1, 1, 17, 64, 64)], lag=0))
    before, began = peak_megabytes(), time.perf_counter()
    for _ in layer.stream(torch.randn(30, 1, 17, 64, 64) for _ in range(lagged // 30)):
        pass
    rate = lagged / (time.perf_counter() - began)
    return {"Peak, MB": peak_megabytes() - before, "Frames a second": rate}


def analysis(report: Report, bench: Bench) -> None:
    table = report.table("analysis", "A steady state and six eigenvalues")
    for side in (64, 128, 256):
        found, row = in_new_process({"analyzed": side}), f"{side} × {side}"
        table.row(row, {"Seconds": found["seconds"], "MB": found["MB"]}, ".1f")
        table.put(row, "KB for each unit", 1000 * found["MB"] / side**2, ".1f")


def _analysis(analyzed: int) -> dict[str, float]:
    torch.set_num_threads(1)
    for side in (26, analyzed):  # the first loads the libraries
        kernel = dnf.Gaussian(0.25, 3.0) - dnf.Gaussian(0.07, 6.0)
        cell, center = dnf.FieldCell(kernel, resting=-1.5), torch.full((1, 1, 1, 2), side / 2)
        x = 2 * dnf.stimuli.blob(center, (side, side), 4.0)[0]
        before, began = peak_megabytes(), time.perf_counter()
        dnf.analysis.eigenvalues(cell, x, dnf.analysis.steady_state(cell, x))
    return {"seconds": time.perf_counter() - began, "MB": peak_megabytes() - before}


def peak_megabytes() -> float:
    # getrusage would report the parent's peak if that is higher.
    lines = Path("/proc/self/status").read_text().splitlines()
    return next(int(line.split()[1]) / 1000 for line in lines if line.startswith("VmHWM"))


def _measure(side: int, steps: int, batch_size: int) -> dict[str, float]:
    torch.set_num_threads(1)
    before, times = peak_megabytes(), []
    cell, x = (
        rollouts.field((side, side), sigmoid=True),
        rollouts.stimulus((side, side), batch_size, True),
    )
    for _ in range(6):
        start = time.perf_counter()
        rollouts.ours(cell, x, steps)
        times.append(time.perf_counter() - start)
    return {"first": times[0], "seconds": sorted(times[1:])[2], "MB": peak_megabytes() - before}


if __name__ == "__main__":
    case = json.loads(sys.argv[1])
    jobs = {
        "chunks": _stream,
        "channels": _two_way,
        "lagged": _lagged,
        "side": _measure,
        "analyzed": _analysis,
    }
    print(json.dumps(jobs[next(iter(case))](**case)))
