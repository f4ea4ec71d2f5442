"""Forward and backward through a field with a narrow kernel, and what a call costs besides."""

import copy
import math
import statistics
from collections.abc import Callable
from functools import partial
from typing import Any, NamedTuple

import torch
from torch import Tensor

import torchdnf as dnf
from experiments.benchmarks import peers
from experiments.benchmarks.fields import installed
from experiments.benchmarks.timing import Bench, repeated, require_agreement
from experiments.report import Report, seeded


class Workload(NamedTuple):
    shape: tuple[int, ...]
    frames: int
    steps: int
    batch_size: int
    channels: int

    def __str__(self) -> str:
        field = " × ".join(map(str, self.shape)) if self.shape[1:] else f"ring of {self.shape[0]}"
        return (
            f"{field}, {self.frames} frames of {self.steps} steps, "
            f"batch {self.batch_size} of {self.channels} channels"
        )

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


def gradients(layer: dnf.Recurrent, xs: Tensor) -> tuple[Tensor, ...]:
    """Of the sum of squared rates, for the input and every parameter."""
    loss = layer(xs.requires_grad_())[0].square().sum()
    return torch.autograd.grad(loss, [xs, *layer.parameters()])


def race_gradients(bench: Bench, jobs: dict[str, Callable[[], Any]]) -> dict[str, float]:
    """Each one's milliseconds, and the better JAX form's over ours."""
    for name, job in jobs.items():
        for theirs, ours in zip(job(), jobs["torchdnf"](), strict=True):
            require_agreement(name, theirs, ours, 1e-2)
    # Each turn starts with a call that does not count, or whoever follows its own kind would gain.
    turns = {}
    for name, job in jobs.items():
        turns |= {f"before {name}": (job, 1), name: repeated(job, 4)}
    seconds = {name: s for name, s in bench.race(turns, 9).items() if name in jobs}
    measured = {f"{name} (ms)": 1e3 * value for name, value in seconds.items()}
    peer = min((s for name, s in seconds.items() if "JAX" in name), default=None)
    return measured | ({"ratio": peer / seconds["torchdnf"]} if peer else {})


def backward(report: Report, bench: Bench) -> None:
    ratios = []
    for workload in report.size(WORKLOADS, WORKLOADS[3:4]):
        cell, xs = workload.build(bench.device)
        steps_in_torch, _ = workload.build(bench.device)
        steps_in_torch.backend = "separable"
        jobs: dict[str, Callable[[], Any]] = {
            name: partial(gradients, dnf.Recurrent(each, workload.steps), xs)
            for name, each in (("torchdnf", cell), ("torch steps", steps_in_torch))
        }
        if installed("jax"):
            for form in ("FFT", "matrices"):
                jobs[f"JAX {form}"] = peers.jax_gradients(cell, xs, workload.steps, form)
        measured = race_gradients(bench, jobs)
        ratios += [ratio] if (ratio := measured.get("ratio")) else []
        text = f"Forward and backward, {workload}: not behind the better JAX form"
        report.claim(f"backward {workload}", text, measured, ratio and ratio >= 1)
    if ratios:
        mean = statistics.geometric_mean(ratios)
        text = "Forward and backward: at least 2× JAX (geometric mean)"
        report.claim("backward mean", text, mean, mean >= 2)


def backward_threads(report: Report, bench: Bench) -> None:
    for workload in (each for each in WORKLOADS if each.batch_size == 16):
        cell, xs = workload.build()
        job, _ = repeated(partial(gradients, dnf.Recurrent(cell, workload.steps), xs), 10)
        gain = bench.second_thread(job, 15)
        text = f"Forward and backward, {workload}: two threads at least 1.6× one"
        report.claim(f"threads {workload}", text, gain, gain["ratio"] >= 1.6)


def compiling(report: Report, bench: Bench) -> None:
    """``torch.compile`` unrolls the steps in torch, and does without the fused loops."""
    cell, xs = Workload((32, 32), 1, 8, 32, 16).build(bench.device)
    in_torch = copy.deepcopy(cell)
    in_torch.backend = "separable"
    cases = {
        "8 steps of 32 × 32": (dnf.Recurrent(cell, 8), dnf.Recurrent(in_torch, 8), xs),
        "filter, 20 frames of 20 × 20": (
            *[dnf.FieldFilter(backend=name, device=bench.device) for name in ("auto", "separable")],
            torch.randn(20, 8, 1, 20, 20, device=bench.device),
        ),
    }
    for name, (fused, plain, xs) in cases.items():
        layers = {"default": fused, "torch steps": plain, "compiled": torch.compile(fused)}
        jobs = {key: partial(gradients, layer, xs) for key, layer in layers.items()}
        with torch.compiler.config.patch(force_disable_caches=True):
            first = bench.once(jobs["compiled"])
        seconds = bench.race({key: repeated(job, 3) for key, job in jobs.items()})
        measured = {f"{key} (ms)": 1e3 * value for key, value in seconds.items()}
        text = f"`torch.compile`, forward and backward, {name}"
        report.claim(f"compile {name}", text, measured | {"compiling (s)": first}, None)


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
    states = runs["steps"][1] / (4 * side**2 * 10 * frames)
    text = "Kept for the backward pass, besides the input: at most two states per step"
    report.claim("kept", text, states, states <= 2)
    limit = 10.24 * math.log(10.24 * side**2) / math.log(side**2)
    for name in ("steps", "units"):
        ratios = {
            "time": seconds[name] / seconds["base"],
            "memory": runs[name][1] / runs["base"][1],
        }
        text = (
            f"Forward and backward, ten times the {name} of {side} × {side}: at most {limit:.1f}×"
        )
        report.claim(f"backward {name}", text, ratios, max(ratios.values()) <= limit)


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
    ratio = seconds["torchdnf"] / min(seconds["FFT"], seconds["matrices"])
    measured = {"ratio": ratio} | {f"{name} (µs)": 1e6 * s for name, s in seconds.items()}
    text = "One call `cell(x, state)`, 30 × 30: at most 1.5× the faster step by hand"
    report.claim("one call", text, measured, ratio <= 1.5)

    frames = torch.rand(100, 1, 1, 30, 30, generator=seeded(1))
    for name, steps, xs in (("100 frames", 1, frames), ("one held frame", 100, frames[:1])):
        layers = {
            check: dnf.Recurrent(cell, steps, check_finite=check) for check in ("auto", False)
        }
        seconds = bench.race({str(c): repeated(partial(f, xs), 20) for c, f in layers.items()}, 25)
        ratio = seconds["auto"] / seconds["False"]
        text = f"The default checks, 100 steps at 30 × 30, {name}: at most 1.25× the run without"
        measured = {"ratio": ratio, "without (µs)": 1e6 * seconds["False"]}
        report.claim(f"checks {name}", text, measured, ratio <= 1.25)

    ring, xs = WORKLOADS[1].build()
    seconds = bench.race({"ring": (partial(dnf.Recurrent(ring), xs), xs[..., 0].numel())}, 25)
    text = "Microseconds per step of a ring of 360 with a narrow kernel"
    report.claim("narrow ring", text, 1e6 * seconds["ring"], None)
