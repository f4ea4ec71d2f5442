"""Interleaved timing, so that a noisy machine slows all contenders alike."""

import statistics
import time
from collections.abc import Callable
from dataclasses import dataclass, field
from typing import Any

import torch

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


def require_agreement(name: str, theirs: Any, ours: torch.Tensor, tolerance: float = 2e-3) -> None:
    theirs = theirs if isinstance(theirs, torch.Tensor) else torch.tensor(theirs.__array__())
    gap = (theirs.cpu().view(ours.shape) - ours.cpu()).abs().max() / ours.abs().max().cpu()
    if not gap < tolerance:
        raise RuntimeError(f"{name} disagrees with torchdnf by {gap:.2g} of the largest value")
