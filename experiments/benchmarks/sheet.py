"""``HebbianSheet``: beside a plain torch loop of its rule, and as it grows."""

import statistics
import time
from collections.abc import Callable
from multiprocessing import get_context

import torch
import torch.nn.functional as F
from torch import Tensor

import torchdnf as dnf
from experiments.benchmarks.scaling import peak_megabytes
from experiments.benchmarks.timing import Bench, require_agreement
from experiments.report import Report, seeded
from experiments.tables import two_digits

SIDE, WINDOW, BATCH = 48, 13, 16
PLACES = SIDE // 2


class PlainSheet:
    """The rule for this one size. The weights are stored by window, which is unfolded only once."""

    def __init__(self, start: dnf.HebbianSheet, lateral: Callable[[Tensor], Tensor]) -> None:
        blocks = start.weights.view(PLACES, 2, PLACES, 2, -1).transpose(1, 2)
        self.weights = blocks.reshape(PLACES**2, 4, -1)
        self.threshold = start.threshold.clone()
        self.disc = (self.weights[0, 0] > 0).float()
        self.lateral = lateral

    def __call__(self, x: Tensor) -> Tensor:
        windows = x.permute(1, 2, 3, 0).contiguous().unfold(1, WINDOW, 1).unfold(2, WINDOW, 1)
        windows = windows.permute(1, 2, 0, 4, 5, 3).reshape(PLACES**2, -1, len(x))
        drive = (self.weights @ windows).view(PLACES, PLACES, 2, 2, -1).permute(4, 0, 2, 1, 3)
        drive = 1.5 * drive.reshape(-1, 1, SIDE, SIDE) - self.threshold
        y = drive.relu()
        for _ in range(15):
            y = self.lateral(y).add_(drive).relu_()
        by_window = y.view(-1, PLACES, 2, PLACES, 2).permute(1, 3, 2, 4, 0).reshape(-1, 4, len(x))
        self.weights.baddbmm_(by_window, windows.mT, alpha=0.1 / 137).mul_(self.disc)
        self.weights /= self.weights.sum(2, keepdim=True)
        self.threshold += 0.01 * (y[:, 0] - 0.024).sum(0)
        return y


def bell(offsets: Tensor, sigma: float) -> Tensor:
    height = torch.exp(-0.5 * (offsets / sigma) ** 2) / (sigma * (2 * torch.pi) ** 0.5)
    return torch.threshold(height, 1e-9, 0.0)


def with_conv2d() -> Callable[[Tensor], Tensor]:
    """Both Gaussians as channels, one axis at a time."""
    offsets = torch.arange(-14.0, 15)
    taps = torch.stack([bell(offsets, 1.2), bell(offsets, 3.6)])
    across = taps[:, None, None]
    down = (taps * torch.tensor([[1.7], [-1.4]]))[None, :, :, None]
    return lambda y: F.conv2d(F.conv2d(y, across, padding=(0, 14)), down, padding=(14, 0))


def with_matrices() -> Callable[[Tensor], Tensor]:
    offsets = torch.arange(SIDE)[:, None] - torch.arange(SIDE)
    near, far = bell(offsets, 1.2), bell(offsets, 3.6)
    return lambda y: (1.7 * near) @ (y @ near) - (1.4 * far) @ (y @ far)


def sheet(report: Report, bench: Bench) -> None:
    """Each contender learns from the same images, which have passed through ``OnOff``."""
    size = PLACES + WINDOW - 1
    images = dnf.stimuli.bars(report.size(10_000, 32), (size, size), generator=seeded(0))
    batches = dnf.OnOff()(images).split(BATCH)
    ours = dnf.HebbianSheet((SIDE, SIDE), 2, WINDOW, generator=seeded(1))
    peers = {
        "a plain loop with `conv2d`": with_conv2d(),
        "a plain loop with matrices": with_matrices(),
    }
    learners = {name: PlainSheet(ours, lateral) for name, lateral in peers.items()}
    for x in batches[:2]:
        response = ours(x)
        for name, plain in learners.items():
            require_agreement(name, plain(x), response, 0.01)

    # In turns of 25 batches, so that a slow spell of the machine slows all alike.
    learners["torchdnf"] = ours
    seconds = dict.fromkeys(learners, 0.0)
    for start in range(0, len(batches), 25):
        for name, learn in learners.items():
            some = batches[start : start + 25]
            seconds[name] += bench.once(lambda learn=learn, some=some: [*map(learn, some)])
    table = report.table("sheet", f"{len(images):,} images, {SIDE} × {SIDE} units")
    for name, spent in seconds.items():
        table.row(
            name, {"Seconds": spent, "Its time ÷ ours": spent / seconds["torchdnf"]}, two_digits
        )


def sheet_growth(report: Report, bench: Bench) -> None:
    table = report.table("sheet_growth", "Units")
    for side in (64, 128, 256, 512):
        with get_context("spawn").Pool(1) as pool:
            seconds, weights, memory = pool.apply(_learn, [side])
        row = f"{side} × {side}"
        table.put(row, "µs for each unit and batch", 1e6 * seconds / side**2, two_digits)
        table.put(row, "MB of weights", weights, ",.0f")
        table.put(row, "MB at the peak, with the weights", memory, ",.0f")


def _learn(side: int) -> tuple[float, float, float]:
    """The seconds for a batch, and the megabytes of the weights and of all that learning needs."""
    torch.set_num_threads(1)
    size = side // 2 + WINDOW - 1
    x = dnf.OnOff()(dnf.stimuli.bars(BATCH, (size, size), generator=seeded(0)))
    dnf.HebbianSheet((SIDE, SIDE), 2, WINDOW)(x)  # which loads the compiled loops
    before = peak_megabytes()
    layer, times = dnf.HebbianSheet((side, side), 2, WINDOW), []
    for _ in range(13):
        start = time.perf_counter()
        layer(x)
        times.append(time.perf_counter() - start)
    return statistics.median(times[6:]), layer.weights.nbytes / 1e6, peak_megabytes() - before
