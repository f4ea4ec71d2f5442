"""Interleaved timing, so that a noisy machine slows all contenders alike."""

import importlib.util
import statistics
import time
from collections.abc import Callable
from concurrent.futures import ThreadPoolExecutor
from dataclasses import dataclass, field
from functools import partial
from typing import Any

import torch

from experiments.report import Report
from experiments.tables import two_digits

Job = Callable[[], Any]


@dataclass
class Bench:
    device: torch.device
    quick: bool
    # Microseconds per step, by workload and contender.
    steps: dict[str, dict[str, float]] = field(default_factory=dict)

    def once(self, job: Job) -> float:
        start = time.perf_counter()
        job()
        if self.device.type != "cpu":
            torch.accelerator.synchronize()
        return time.perf_counter() - start

    def race(self, jobs: dict[str, tuple[Job, float]], rounds: int = 7) -> dict[str, float]:
        """Each job's median seconds per unit of work, given how many units one call does."""
        for job, _ in jobs.values():
            job()
        times: dict[str, list[float]] = {name: [] for name in jobs}
        for _ in range(1 if self.quick else rounds):
            for name, (job, units) in jobs.items():
                times[name].append(self.once(job) / units)
        return {name: statistics.median(values) for name, values in times.items()}

    def second_thread(self, report: Report, work: str, job: Job, rounds: int) -> None:
        """What it gains for ``job``, and for work that is perfectly parallel."""
        a = torch.rand(500, 500).numpy()

        def ours(count: int) -> None:
            torch.set_num_threads(count)
            job()
            torch.set_num_threads(1)

        def control(count: int) -> None:
            with ThreadPoolExecutor(count) as pool:
                list(pool.map(lambda _: a @ a, range(40)))

        runs = {"torchdnf": ours, "Independent matrix products": control}
        jobs = {f"{name} {n}": (partial(run, n), 1) for name, run in runs.items() for n in (1, 2)}
        seconds = self.race(jobs, rounds)
        gains = {name: seconds[f"{name} 1"] / seconds[f"{name} 2"] for name in runs}
        report.table("threads", "Speed-up from a second thread").row(work, gains, ".1f")


def repeated(job: Job, count: int) -> tuple[Job, int]:
    """For a race of short jobs, each of which would otherwise find the last one's code in cache."""

    def run() -> None:
        for _ in range(count):
            job()

    return run, count


def require_agreement(name: str, theirs: Any, ours: torch.Tensor, tolerance: float = 2e-3) -> None:
    theirs = theirs if isinstance(theirs, torch.Tensor) else torch.tensor(theirs.__array__())
    gap = (theirs.cpu().view(ours.shape) - ours.cpu()).abs().max() / ours.abs().max().cpu()
    if not gap < tolerance:
        raise RuntimeError(f"{name} disagrees with torchdnf by {gap:.2g} of the largest value")


def beside(report: Report, table: str, work: str, peer: str, ratio: float) -> None:
    """A row of a table in which each piece of work has a peer of its own."""
    report.table(table, "Work").row(work, {"Beside": peer, "Its time ÷ ours": ratio}, two_digits)


def installed(name: str) -> bool:
    if (found := importlib.util.find_spec(name)) is None:
        print(f"  {name} is left out: pip install -e '.[benchmarks]' brings it")
    return found is not None
