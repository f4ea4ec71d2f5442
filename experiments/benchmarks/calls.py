"""A field as others call it: in a loop of their own, with a readout, or in a compiled model."""

import copy
from collections.abc import Callable
from functools import partial
from typing import Any

import torch
from torch import Tensor, nn

import torchdnf as dnf
from experiments.benchmarks import cells
from experiments.benchmarks.field_training import after_an_update, named
from experiments.benchmarks.timing import Bench, beside, repeated, require_agreement
from experiments.report import Report, seeded
from experiments.tables import two_digits

STEPS = 50


def gradients(model: Callable[[Tensor], Any], trained: nn.Module, xs: Tensor) -> tuple[Tensor, ...]:
    """Of the sum of squared outputs, for the input and every parameter."""
    outputs = model(xs.requires_grad_())
    loss = (outputs[0] if isinstance(outputs, tuple) else outputs).square().sum()
    return torch.autograd.grad(loss, [xs, *trained.parameters()])


def in_a_loop(cell: nn.Module, xs: Tensor) -> Tensor:
    state = None
    rates = []
    for x in xs:
        rate, state = cell(x, state)
        rates.append(rate)
    return torch.stack(rates)


def by_hand(cell: Any, form: str, xs: Tensor) -> Tensor:
    """The same steps in as few operations as we could find. The kernel is built once."""
    shape = xs.shape[3:]
    axes = tuple(range(2, 2 + len(shape)))
    near, far = (cell.kernel, None) if isinstance(cell, cells.Shunting) else cell.kernel.terms
    offsets = (torch.arange(shape[0]) + shape[0] // 2) % shape[0] - shape[0] // 2
    bell = torch.softmax(-0.5 * (offsets / near.sigma) ** 2, 0)
    bell = bell * (bell > 1e-18)  # so that no product is denormal
    if form == "FFT":
        taps = bell if len(shape) == 1 else bell[:, None] * bell
        spectrum = torch.fft.rfftn(near.amplitude * taps)
    else:
        matrix = bell[(torch.arange(shape[0])[:, None] - torch.arange(shape[0])) % shape[0]]
        scaled = near.amplitude * matrix
    gain = cell.dt / cell.tau
    slope = cell.rate.slope
    u = cell.resting.expand(xs.shape[1:])
    rate = torch.sigmoid(slope * u)
    rates = []
    for drive in xs + cell.resting:
        if form == "FFT":
            total = drive + torch.fft.irfftn(torch.fft.rfftn(rate, dim=axes) * spectrum, shape)
        else:
            total = drive + (rate @ scaled if len(shape) == 1 else matrix @ rate @ scaled)
        goal = (1 - u) * total if far is None else total + far.amplitude * rate.sum(axes, True)
        u = torch.lerp(u, goal, gain)
        rate = torch.sigmoid(slope * u)
        rates.append(rate)
    return torch.stack(rates)


def own_loop(report: Report, bench: Bench) -> None:
    table = report.table("own_loop", "Cell")
    sizes = [((128,), 8), ((30, 30), 1), ((30, 30), 16)]
    for shape, batch_size in report.size(sizes, sizes[1:2]):
        near = dnf.Gaussian(2.0, 1.5, normalize=True)
        kinds = {
            "`FieldCell`": dnf.FieldCell(near + dnf.Uniform(-0.02), ndim=len(shape)),
            "A user's": cells.Shunting(dnf.Gaussian(1.0, 2.0, normalize=True), ndim=len(shape)),
        }
        xs = torch.rand(STEPS, batch_size, 1, *shape, generator=seeded(0))
        for name, cell in kinds.items():
            models = {form: partial(by_hand, cell, form) for form in ("FFT", "matrices")}
            models["ours"] = partial(in_a_loop, cell)
            jobs = {key: partial(gradients, model, cell, xs) for key, model in models.items()}
            for key, job in jobs.items():
                require_agreement(f"the loop by hand, with {key},", job()[0], jobs["ours"]()[0])
            turns = {key: repeated(after_an_update(cell, job), 3) for key, job in jobs.items()}
            seconds = bench.race(turns, 15)
            theirs = min(seconds["FFT"], seconds["matrices"])
            times = {"Ours, µs": seconds["ours"], "By hand, µs": theirs}
            row = f"{name}, {named(shape).lower()}, batch {batch_size}"
            table.row(row, {key: 1e6 * each / STEPS for key, each in times.items()}, two_digits)
            table.embolden(row, min, times)
            table.put(row, "By hand ÷ ours", theirs / seconds["ours"], ".1f")


@torch.no_grad()
def recording(report: Report, bench: Bench) -> None:
    cell = dnf.FieldCell()
    xs = torch.rand(500, 4, 1, 30, 30, generator=seeded(0))
    decode = partial(dnf.decode, ndim=2)
    whole = dnf.Recurrent(cell)
    jobs = {
        "afterwards": lambda: decode(whole(xs)[0]),
        "record": partial(dnf.Recurrent(cell, record=decode), xs),
    }
    seconds = bench.race({name: repeated(job, 3) for name, job in jobs.items()})
    ratio = seconds["afterwards"] / seconds["record"]
    work = "`record=decode`, 500 frames at 30 × 30, batch 4"
    beside(report, "fields", work, "decoding all frames afterwards", ratio)


class Behind(nn.Module):
    """A layer behind a small CNN, which sees each frame of a clip by itself."""

    def __init__(self, layer: Callable[[Tensor], Any], channels: int = 1) -> None:
        super().__init__()
        self.encoder = nn.Sequential(
            nn.Conv2d(3, 8, 3, padding=1), nn.ReLU(), nn.Conv2d(8, channels, 3, padding=1)
        )
        self.layer = layer

    def forward(self, xs: Tensor) -> Any:
        drive = self.encoder(xs.flatten(0, -4))
        return self.layer(drive.unflatten(0, xs.shape[:-3]))


class Looping(nn.Module):
    def __init__(self, cell: nn.Module) -> None:
        super().__init__()
        self.cell = cell

    def forward(self, xs: Tensor) -> Tensor:
        return in_a_loop(self.cell, xs)


def compiling(report: Report, bench: Bench) -> None:
    """What a layer adds is the time of the first call, less that of the CNN compiled alone."""
    users = cells.Shunting(dnf.Gaussian(1.0, 2.0, normalize=True))
    cases = {
        "`Recurrent`, 50 frames": (Behind(dnf.Recurrent(dnf.FieldCell())), (50, 4)),
        "`Recurrent`, 500 frames": (Behind(dnf.Recurrent(dnf.FieldCell())), (500, 1)),
        "`Recurrent` with a user's cell, 50 frames": (Behind(dnf.Recurrent(users)), (50, 4)),
        "`Settle`, 16 channels": (Behind(dnf.Settle(dnf.FieldCell(channels=16)), 16), (32,)),
        "`FieldFilter`, 20 frames": (Behind(dnf.FieldFilter()), (20, 8)),
        "A loop over a cell, 20 frames": (Behind(Looping(dnf.FieldCell())), (20, 8)),
    }
    table = report.table("compiling", "A CNN at 32 × 32, and then")

    def compiled(model: nn.Module, xs: Tensor) -> tuple[Callable[[], Any], float]:
        torch.compiler.reset()
        job = partial(gradients, torch.compile(model, fullgraph=True), model, xs)
        with torch.compiler.config.patch(force_disable_caches=True):
            return job, bench.once(job)

    compiled(Behind(nn.Identity()), torch.rand(2, 3, 8, 8))  # the compiler's own start
    for name, (model, lead) in cases.items():
        xs = torch.rand(*lead, 3, 32, 32, generator=seeded(0))
        jobs: dict[str, Any] = {"Uncompiled": partial(gradients, model, model, xs)}
        expected = jobs["Uncompiled"]()[0]
        encoder = copy.deepcopy(model)
        encoder.layer = nn.Identity()
        _, alone = compiled(encoder, xs)
        jobs["Compiled"], first = compiled(model, xs)
        require_agreement("the compiled model", jobs["Compiled"]()[0], expected, 1e-2)
        turns = {key: repeated(after_an_update(model, job), 3) for key, job in jobs.items()}
        seconds = bench.race(turns, 11)
        table.row(name, {f"{key}, ms": 1e3 * each for key, each in seconds.items()}, two_digits)
        table.put(name, "Compiled ÷ uncompiled", seconds["Compiled"] / seconds["Uncompiled"], ".2f")
        table.put(name, "Compiling that it adds, s", first - alone, ".1f")
