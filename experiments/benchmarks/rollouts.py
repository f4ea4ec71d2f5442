"""Rollouts of a field with two wide Gaussians, whose widths follow its size."""

import math
import statistics
from collections.abc import Sequence
from functools import partial
from typing import Any

import torch
from torch import Tensor, nn

import torchdnf as dnf
from experiments.benchmarks import peers
from experiments.benchmarks.timing import Bench, beside, installed, require_agreement
from experiments.report import Report, seeded
from experiments.studies import path_integration
from experiments.tables import two_digits

# Shape, batch and steps.
WORKLOADS = [
    ((30, 30), 1, 1000),
    ((128,), 1, 2000),
    ((30, 30), 64, 200),
    ((64, 64), 1, 500),
    ((128, 128), 1, 200),
    ((256, 256), 1, 100),
    ((1024, 1024), 1, 50),
]
# A rectified field falls silent outside its bump, which torchdnf exploits. A sigmoid never does.
INPUTS = ("bump", "noise", "noise, sigmoid")


def field(shape: Sequence[int], sigmoid: bool = False, **options: Any) -> dnf.FieldCell:
    near, far = (share * shape[0] for share in (0.118, 0.4))  # the attention paper's widths
    gain = 1 / (math.sqrt(2 * math.pi) * near) ** len(shape)
    kernel = dnf.Gaussian(2.8 * gain, near) - dnf.Gaussian(1.3 * gain, far)
    rate = dnf.Sigmoid(4.0) if sigmoid else nn.ReLU()
    options |= {"resting": peers.RESTING, "dt": peers.DT}
    return dnf.FieldCell(kernel, ndim=len(shape), rate=rate, **options).requires_grad_(False)


def stimulus(shape: Sequence[int], batch_size: int, noisy: bool) -> Tensor:
    centers = torch.rand(batch_size, 1, len(shape), generator=seeded(0)) * shape[0]
    x = dnf.stimuli.blob(centers, shape, 0.07 * shape[0])
    return dnf.stimuli.add_noise(x, 1.0, generator=seeded(1)).clamp(0, 1) if noisy else x


def ours(cell: dnf.Cell, x: Tensor, steps: int) -> Tensor:
    return dnf.Recurrent(cell, steps, record="last")(x[None])[1].u


def synchronous(report: Report, bench: Bench) -> None:
    loops = {"torch FFT": peers.fft_loop} | (
        {"JAX FFT": peers.jax_loop} if installed("jax") else {}
    )
    for shape, batch_size, steps in report.size(WORKLOADS, WORKLOADS[:2]):
        for kind in INPUTS:
            sigmoid, x = (
                "sigmoid" in kind,
                stimulus(shape, batch_size, "noise" in kind).to(bench.device),
            )
            cell = field(shape, sigmoid, device=bench.device)
            taps = cell.kernel.taps(shape)[0]
            others = {name: loop(taps, x, sigmoid) for name, loop in loops.items()}
            if shape[0] <= 256:  # beyond which matrices are many times slower than an FFT
                others["torch matrices"] = peers.matrix_loop(cell, x, sigmoid)
                if "JAX FFT" in loops:
                    others["JAX matrices"] = peers.jax_matrix_loop(cell, x, sigmoid)
            headline = (shape, batch_size) == WORKLOADS[0][:2]
            if headline:
                others["conv2d"] = peers.conv_loop(taps, x, sigmoid)
            for name, loop in others.items():
                require_agreement(name, loop(20), ours(cell, x, 20))
            if headline and kind == "bump" and not report.quick and installed("canns"):
                others |= {f"canns {m}": peers.canns_loop(30, m) for m in ("normal", "fft", "fast")}
            jobs = {"torchdnf": partial(ours, cell, x)} | others
            seconds = bench.race(
                {name: (partial(job, steps), steps) for name, job in jobs.items()}, 5
            )
            label = " × ".join(map(str, shape)) + f", batch {batch_size}" * (batch_size > 1)
            bench.steps[f"{label}, {kind}"] = {name: 1e6 * s for name, s in seconds.items()}
            print(f"  {label}, {kind}:", {name: round(1e6 * s, 1) for name, s in seconds.items()})
    _summarize(report, bench)


def _summarize(report: Report, bench: Bench) -> None:
    ratios = {
        label: {name: us / row["torchdnf"] for name, us in row.items() if name != "torchdnf"}
        for label, row in bench.steps.items()
    }
    table, labels = report.table("rollouts", "Its time ÷ ours"), list(ratios)
    for label in labels[: len(INPUTS)]:
        table.row(label, ratios[label], two_digits)
    others = [ratios[label] for label in labels[len(INPUTS) :]]
    for name, summary in (("geometric mean", statistics.geometric_mean), ("worst", min)):
        cells = {peer: summary([row[peer] for row in others if peer in row]) for peer in others[0]}
        table.row(f"Other sizes, {name}", cells, two_digits)


def backends(report: Report, bench: Bench) -> None:
    for side in (30, 64):
        x, jobs = stimulus((side, side), 1, True).to(bench.device), {}
        for backend in ("auto", "conv"):
            cell = dnf.presets.attention(side, update="sync", backend=backend, device=bench.device)
            jobs[backend] = (partial(dnf.Settle(cell, 20), x), 20)
        seconds = bench.race(jobs, 5)
        work, ratio = f"Attention preset, {side} × {side}", seconds["conv"] / seconds["auto"]
        beside(report, "fields", work, '`backend="conv"`', ratio)


def asynchronous(report: Report, bench: Bench) -> None:
    for side, steps in ((30, 300), (64, 30)):
        cell, x = field((side, side), update="async"), stimulus((side, side), 1, False)
        dense = peers.dense_asynchronous(cell.kernel.taps((side, side))[0], x)
        require_agreement("the dense loop", dense(150), ours(cell, x, 150), 0.02)  # orders differ
        jobs = {"ours": partial(ours, cell, x), "dense": dense}
        seconds = bench.race({name: (partial(job, steps), steps) for name, job in jobs.items()})
        work, ratio = f"Asynchronous step, {side} × {side}", seconds["dense"] / seconds["ours"]
        beside(report, "fields", work, "a compiled dense loop", ratio)


def training(report: Report, bench: Bench) -> None:
    shape, steps = report.size(((64, 64), 100), ((16, 16), 5))
    cell, x = (
        field(shape, device=bench.device).requires_grad_(),
        stimulus(shape, 8, True).to(bench.device),
    )

    def gradient(run: Any, steps: int) -> Tensor:
        loss = run(steps).square().mean()
        return torch.stack(torch.autograd.grad(loss, list(cell.kernel.parameters())))

    def conv(steps: int) -> Tensor:
        return peers.conv_loop(cell.kernel.taps(shape)[0], x, False)(steps)

    require_agreement("the conv2d gradient", gradient(conv, 4), gradient(partial(ours, cell, x), 4))
    # Every step of the conv2d loop costs the same, and 100 of them would take minutes.
    jobs = {
        "ours": (partial(gradient, partial(ours, cell, x), steps), steps),
        "conv": (partial(gradient, conv, 5), 5),
    }
    seconds = bench.race(jobs, 3)
    work = "Training with this wide kernel, {} × {}, batch 8".format(*shape)
    beside(report, "fields", work, "a `conv2d` loop", seconds["conv"] / seconds["ours"])


def path(report: Report, bench: Bench) -> None:
    velocity, dt = 0.9 * path_integration.walk(report.size(30_000, 500), 1, 2, 0), None
    if (file := path_integration.recording(report)) is not None:
        t, position = path_integration.read_trajectory(file)
        velocity, dt = (position.diff(dim=0) / t.diff()[:, None]).float()[:, None], t.diff().float()
    lengths = torch.full((len(velocity),), 0.02) if dt is None else dt
    integrate = partial(dnf.PathIntegrator(2, 0.9, 0.02), velocity, dt=dt)
    path = (velocity * lengths[:, None, None]).cumsum(0)
    require_agreement("the plain sum", path, integrate()[0], 0.05)
    pace = float(lengths.sum()) / bench.race({"ours": (integrate, 1)}, 1)["ours"]
    work = f"`PathIntegrator` on {'a generated' if dt is None else 'a recorded'} path"
    beside(report, "fields", work, "real time", pace)


def threads(report: Report, bench: Bench) -> None:
    job = partial(ours, field((30, 30)), stimulus((30, 30), 64, True), 1000)
    bench.second_thread(report, "No gradient, 30 × 30, batch 64", job, 7)


def peak(report: Report, bench: Bench) -> None:
    a, cell, x = torch.rand(768, 768), field((32, 32), sigmoid=True), stimulus((32, 32), 1, True)
    product = 2 * 768**3 / 1e9
    jobs = {
        "torch": (partial(torch.mm, a, a), product),
        "numpy": (partial(a.numpy().__matmul__, a.numpy()), product),
        "ours": (partial(ours, cell, x, 4000), 4000 * 2 * 4 * 32**3 / 1e9),  # four products a step
    }
    speeds = {name: 1 / seconds for name, seconds in bench.race(jobs).items()}
    table = report.table("peak", "GFLOP/s")
    table.row("Whole steps of a dense 32 × 32 field, beside one large product", speeds, two_digits)
