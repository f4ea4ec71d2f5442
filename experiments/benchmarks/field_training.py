"""Forward and backward through a field with a narrow kernel, and what a call costs besides."""

import statistics
from collections.abc import Callable
from functools import partial
from typing import Any, NamedTuple

import torch
from torch import Tensor, nn

import torchdnf as dnf
from experiments.benchmarks import peers
from experiments.benchmarks.timing import Bench, beside, installed, repeated, require_agreement
from experiments.report import Report, seeded
from experiments.tables import Table, two_digits

RATIO = "JAX ÷ ours"
HELD = "The same with the parameters held"


class Workload(NamedTuple):
    shape: tuple[int, ...]
    frames: int
    steps: int
    batch_size: int
    channels: int

    def __str__(self) -> str:
        return f"{named(self.shape)}, batch {self.batch_size}"

    def build(self, device: torch.device | str = "cpu") -> tuple[dnf.FieldCell, Tensor]:
        """The default field, with the same global weight at every size."""
        kernel = dnf.Gaussian(2.0, 1.5, True) + dnf.Uniform(-0.02 if self.shape[1:] else -0.25)
        cell = dnf.FieldCell(kernel, ndim=len(self.shape), channels=self.channels, device=device)
        size = (self.frames, self.batch_size, self.channels, *self.shape)
        return cell, torch.rand(size, generator=seeded(0)).to(device)


WORKLOADS = [
    Workload((128,), 500, 1, 8, 1),
    Workload((360,), 200, 1, 16, 1),
    Workload((30, 30), 24, 4, 16, 1),
    Workload((30, 30), 100, 1, 1, 1),
    Workload((32, 32), 1, 8, 32, 16),
    Workload((14, 14), 1, 8, 32, 64),
    Workload((64, 64), 100, 1, 8, 1),
]


def named(shape: tuple[int, ...]) -> str:
    return " × ".join(map(str, shape)) if shape[1:] else f"Ring of {shape[0]}"


def gradients(layer: dnf.Recurrent, xs: Tensor) -> tuple[Tensor, ...]:
    """Of the sum of squared rates, for the input and every parameter."""
    loss = layer(xs.requires_grad_())[0].square().sum()
    return torch.autograd.grad(loss, [xs, *layer.parameters()])


def after_an_update(model: nn.Module, job: Callable[[], Any]) -> Callable[[], Any]:
    """As after an optimizer's step, each call finds other numbers. They differ in the last bit."""
    trained = [p for p in model.parameters() if p.is_cpu and p.dtype == torch.float32]
    firsts = [memoryview(p.detach().view(-1).view(torch.int32).numpy()) for p in trained]

    def run() -> Any:
        for bits in firsts:
            bits[0] ^= 1
        return job()

    return run


def race_gradients(
    bench: Bench, jobs: dict[str, Callable[[], Any]], table: Table, row: str, joined: bool = False
) -> None:
    """Fills a row with each one's milliseconds. Of JAX's forms the faster counts.

    With ``joined``, the parameters' gradients are compared as one vector. That is for fields in
    which some of them cancel to nothing but rounding.
    """

    def results(job: Callable[[], Any]) -> list[Tensor]:
        found = [g.cpu() if isinstance(g, Tensor) else torch.tensor(g.__array__()) for g in job()]
        return [found[0], torch.cat([g.flatten() for g in found[1:]])] if joined else found

    for name, job in jobs.items():
        for theirs, ours in zip(results(job), results(jobs["torchdnf"]), strict=True):
            require_agreement(name, theirs, ours, 1e-2)
    # Each turn starts with a call that does not count, or whoever follows its own kind would gain.
    turns = {}
    for name, job in jobs.items():
        turns |= {f"before {name}": (job, 1), name: repeated(job, 4)}
    seconds = {name: s for name, s in bench.race(turns, 9).items() if name in jobs}
    times = {"Ours, ms": seconds["torchdnf"], "Our torch steps, ms": seconds["torch steps"]}
    if forms := [value for name, value in seconds.items() if "JAX" in name]:
        times["JAX, ms"] = min(forms)
    table.row(row, {name: 1e3 * value for name, value in times.items()}, two_digits)
    table.embolden(row, min, times)
    table.put(row, RATIO, min(forms) / seconds["torchdnf"] if forms else None, ".1f")
    if "held" in jobs:
        table.put(row, HELD, min(forms) / seconds["held"] if forms else None, ".1f")


def add_means(table: Table) -> None:
    for column in (RATIO, HELD):
        if ratios := [row[column] for row in table.values.values() if column in row]:
            table.put("Geometric mean", column, statistics.geometric_mean(ratios), ".1f")


def backward(report: Report, bench: Bench) -> None:
    table = report.table("training", "Field")
    for workload in report.size(WORKLOADS, WORKLOADS[3:4]):
        cell, xs = workload.build(bench.device)
        steps_in_torch, _ = workload.build(bench.device)
        steps_in_torch.backend = "separable"
        jobs: dict[str, Callable[[], Any]] = {
            name: partial(gradients, dnf.Recurrent(each, workload.steps), xs)
            for name, each in (("torchdnf", cell), ("torch steps", steps_in_torch))
        }
        jobs["held"] = jobs["torchdnf"]
        jobs["torchdnf"] = after_an_update(cell, jobs["held"])
        if installed("jax"):
            for form in ("FFT", "matrices"):
                jobs[f"JAX {form}"] = peers.jax_gradients(cell, xs, workload.steps, form)
        sizes = {"Frames": workload.frames, "Steps per frame": workload.steps}
        table.row(workload, sizes | {"Channels": workload.channels}, ".0f")
        race_gradients(bench, jobs, table, str(workload))
    add_means(table)


def backward_threads(report: Report, bench: Bench) -> None:
    for workload in (each for each in WORKLOADS if each.batch_size == 16):
        cell, xs = workload.build()
        job, _ = repeated(partial(gradients, dnf.Recurrent(cell, workload.steps), xs), 10)
        bench.second_thread(report, f"Training, {str(workload).lower()}", job, 15)


def backward_memory(report: Report, bench: Bench) -> None:
    """With a kernel whose width follows the field's, which is the dearer case."""

    def run(side: int, frames: int) -> tuple[Callable[[], Any], float]:
        kernel = dnf.Gaussian(2.0, side / 8, normalize=True) + dnf.Uniform(-18 / side**2)
        layer, xs = dnf.Recurrent(dnf.FieldCell(kernel)), torch.rand(frames, 1, 1, side, side)
        return partial(gradients, layer, xs), kept_for_backward(layer, xs.requires_grad_())

    side, frames = report.size((160, 20), (32, 4))
    cases = {
        "base": (side, frames),
        "steps": (side, 10 * frames),
        "units": (16 * side // 5, frames),
    }
    runs = {name: run(*case) for name, case in cases.items()}
    seconds = bench.race({name: (job, 1) for name, (job, _) in runs.items()})
    for name in ("steps", "units"):
        ratios = {
            "Time, ×": seconds[name] / seconds["base"],
            "Memory, ×": runs[name][1] / runs["base"][1],
        }
        row = f"{name.capitalize()}, in training at {side} × {side}"
        report.table("growth", "Ten times the").row(row, ratios, ".1f")


def kept_for_backward(layer: dnf.Recurrent, xs: Tensor) -> int:
    """In bytes, without the input's own."""
    storages = {}

    def keep(tensor: Tensor) -> Tensor:
        storages[tensor.untyped_storage().data_ptr()] = tensor.untyped_storage()
        return tensor

    with torch.autograd.graph.saved_tensors_hooks(keep, lambda tensor: tensor):
        layer(xs)
    return sum(storage.nbytes() for at, storage in storages.items() if at != xs.data_ptr())


@torch.no_grad()
def overheads(report: Report, bench: Bench) -> None:
    cell, x = dnf.FieldCell(), torch.rand(1, 1, 30, 30, generator=seeded(0))
    state = cell(x)[1]
    jobs = {form: peers.step_by_hand(cell, x, state.u, form) for form in ("FFT", "matrices")}
    for name, job in jobs.items():
        require_agreement(f"the step by hand, with {name},", job()[0], cell(x, state)[0])
    jobs["torchdnf"] = partial(cell, x, state)
    seconds = bench.race({name: repeated(job, 200) for name, job in jobs.items()}, 25)
    ratio = min(seconds["FFT"], seconds["matrices"]) / seconds["torchdnf"]
    peer = "the step by hand in torch, with ready matrices"
    beside(report, "fields", "One call `cell(x, state)`, 30 × 30", peer, ratio)

    frames = torch.rand(100, 1, 1, 30, 30, generator=seeded(1))
    for name, steps, xs in (("100 frames", 1, frames), ("one held frame", 100, frames[:1])):
        layers = {
            check: dnf.Recurrent(cell, steps, check_finite=check) for check in ("auto", False)
        }
        seconds = bench.race({str(c): repeated(partial(f, xs), 20) for c, f in layers.items()}, 25)
        work, ratio = f"100 steps on {name}, 30 × 30", seconds["False"] / seconds["auto"]
        beside(report, "fields", work, "`check_finite=False`", ratio)


@torch.no_grad()
def many_cells(report: Report, bench: Bench) -> None:
    """Each cell has a cache of its own, so their number should not matter."""
    x = torch.rand(1, 1, 32, 32, generator=seeded(0))

    def in_turn(count: int, rounds: int) -> tuple[Callable[[], None], int]:
        cells = [dnf.FieldCell(resting=-0.5 - 0.001 * k) for k in range(count)]
        states = [cell.initial_state(x) for cell in cells]

        def run() -> None:
            for _ in range(rounds):
                states[:] = [cell(x, state)[1] for cell, state in zip(cells, states, strict=True)]

        return run, count * rounds

    seconds = bench.race({"few": in_turn(8, 50), "many": in_turn(200, 2)}, 25)
    work, ratio = "A step among 200 different cells, 32 × 32", seconds["few"] / seconds["many"]
    beside(report, "fields", work, "a step among 8", ratio)
