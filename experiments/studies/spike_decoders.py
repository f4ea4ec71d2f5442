"""Two ways from spike counts to a position: tuning curves with a field filter, and a GRU."""

import math
import time
from collections.abc import Iterator, Sequence
from typing import Any, NamedTuple

import torch
from torch import Tensor, nn

import torchdnf as dnf

WINDOW = 40
# Whether each filter is trained, and whether its input differs from sublayer to sublayer.
FILTERS = {
    "Untrained filter": (False, False),
    "Filter, one input": (True, False),
    "Filter": (True, True),
}


class Recording(NamedTuple):
    """``(T, neurons)`` counts, and ``(T, ndim)`` positions in the cells of a field."""

    counts: Tensor
    cells: Tensor
    shape: tuple[int, ...]
    boundary: str
    cell_size: float

    def distance(self, a: Tensor, b: Tensor) -> Tensor:
        """In cells."""
        apart = a - b
        if self.boundary == "circular":
            apart = (apart + self.shape[0] / 2) % self.shape[0] - self.shape[0] / 2
        return apart.norm(dim=-1)

    @torch.no_grad()
    def error(self, decoder: nn.Module, bins: Tensor) -> float:
        """The mean over a contiguous stretch, in the recording's own units."""
        decoded = decoder.eval()(self.counts[bins, None])[:, 0]
        return self.cell_size * float(self.distance(decoded, self.cells[bins]).mean())


def near(data: Recording, cells: Tensor, sigma: float = 0.5) -> Tensor:
    """``(N, *shape)`` probabilities round ``(N, ndim)`` known positions."""
    blobs = dnf.stimuli.blob(cells[:, None], data.shape, sigma, boundary=data.boundary)
    return nn.functional.normalize(blobs.flatten(1), 1).unflatten(1, data.shape)


def curves_of(data: Recording, bins: Tensor) -> dnf.TuningCurves:
    curves = dnf.TuningCurves(data.counts.shape[1], data.shape, boundary=data.boundary)
    return curves.requires_grad_(False).fit(data.counts[bins], near(data, data.cells[bins]))


class Evidence(nn.Module):
    """The logits of tuning curves, with two gains for each neuron to learn."""

    def __init__(self, data: Recording, bins: Tensor) -> None:
        super().__init__()
        self.curves = curves_of(data, bins)
        self.gains = nn.Parameter(torch.full((2, data.counts.shape[1]), 0.5).log())
        self.log_power = nn.Parameter(torch.tensor(0.74).log())

    def forward(self, counts: Tensor) -> Tensor:
        on_spikes, on_rates = self.gains.exp()
        spikes = counts.clamp(min=1) ** self.log_power.exp() * (counts > 0)
        # The curves count each neuron's rate once, where it should count by its gain.
        return self.curves(on_spikes * spikes) + torch.tensordot(1 - on_rates, self.curves.rates, 1)


class FilterDecoder(nn.Module):
    """With ``motion``, the spikes also speak for or against each sublayer's way of moving.

    On a ring they do so place by place, so a neuron can fire ahead of a turning head.
    """

    def __init__(self, data: Recording, bins: Tensor, motion: bool, **options: Any) -> None:
        super().__init__()
        self.maps, self.shape, self.boundary = Evidence(data, bins), data.shape, data.boundary
        self.filter = dnf.FieldFilter(len(data.shape), boundary=data.boundary, **options)
        # The error is least at a belief's median, to which the mean of a sharper one is nearer.
        self.log_sharpness = nn.Parameter(torch.zeros(()))
        basis = torch.full((1, 1), 0.3)
        if data.boundary == "circular":
            angles = (
                torch.arange(7)[:, None] * torch.arange(*self.shape) * 2 * math.pi / self.shape[0]
            )
            basis = 0.1 * torch.cat([angles.cos(), angles[1:].sin()])
        self.register_buffer("basis", basis)
        size = (data.counts.shape[1], self.filter.cell.sublayers, len(basis))
        self.motion = nn.Parameter(torch.zeros(size)) if motion else None

    def belief(self, counts: Tensor) -> Tensor:
        logits = self.maps(counts)
        if self.motion is not None:
            more = torch.einsum("tbn,nkh->tbkh", counts.sqrt(), self.motion) @ self.basis
            logits = (logits.flatten(3) + more).unflatten(3, self.shape)[:, :, None]
        log_p = self.filter(logits)[0].flatten(2)
        return (self.log_sharpness.exp() * log_p).softmax(2).unflatten(2, self.shape)

    def forward(self, counts: Tensor) -> Tensor:
        return dnf.decode(self.belief(counts), len(self.shape), self.boundary)

    def loss(self, data: Recording, rows: Tensor) -> Tensor:
        return data.distance(self(data.counts[rows]), data.cells[rows]).mean()


class Settings(NamedTuple):
    hidden: int
    layers: int
    rate: float
    dropout: float
    decay: float


SEARCH = [
    Settings(32, 1, 2e-2, 0.2, 0.1),
    Settings(64, 1, 1e-2, 0.05, 0.1),
    Settings(64, 1, 1e-2, 0.15, 0.5),
    Settings(64, 1, 1e-2, 0.3, 0.1),
    Settings(64, 1, 2e-2, 0.4, 0.03),
    Settings(48, 2, 1e-2, 0.3, 0.1),
    Settings(128, 1, 3e-3, 0.2, 0.01),
    Settings(128, 1, 1e-2, 0.35, 0.1),
]


class GRUDecoder(nn.Module):
    """It reads the roots of the counts, and on a ring gives a direction."""

    def __init__(self, data: Recording, settings: Settings, bidirectional: bool) -> None:
        super().__init__()
        hidden, layers, _, dropout, _ = settings
        self.size, self.ring = data.shape[0], data.boundary == "circular"
        self.gru = nn.GRU(data.counts.shape[1], hidden, layers, bidirectional=bidirectional)
        self.dropout, self.read = nn.Dropout(dropout), nn.Linear(hidden * (1 + bidirectional), 2)

    def forward(self, counts: Tensor) -> Tensor:
        read = self._read(counts)
        if self.ring:
            return torch.atan2(read[..., :1], read[..., 1:]) * (self.size / 2 / math.pi)
        return (self.size - 1) / 2 + read * self.size / 3

    def loss(self, data: Recording, rows: Tensor) -> Tensor:
        if not self.ring:
            known = ~data.cells[rows].isnan().any(2)
            return data.distance(self(data.counts[rows])[known], data.cells[rows][known]).mean()
        # To a point on the unit circle, which it learns better than an angle.
        angle = data.cells[rows] * (2 * math.pi / self.size)
        apart = self._read(data.counts[rows]) - torch.cat([angle.sin(), angle.cos()], 2)
        return apart.norm(dim=2).mean()

    def _read(self, counts: Tensor) -> Tensor:
        return self.read(self.dropout(self.gru(self.dropout(counts.sqrt()))[0]))


def fit(
    decoder: nn.Module,
    data: Recording,
    bins: Tensor,
    groups: Sequence[dict[str, Any]],
    progress: Iterator[float],
    batch_size: int,
) -> float:
    """Train on windows that lie within ``bins``, and return the processor's seconds.

    The rates fall to 0 as ``progress`` goes from 0 to 1.
    """
    starts = bins[: 1 - WINDOW][bins[WINDOW - 1 :] - bins[: 1 - WINDOW] == WINDOW - 1]
    optimizer = torch.optim.AdamW(groups, betas=(0.9, 0.99))
    rates, began = [group["lr"] for group in groups], time.process_time()
    decoder.train()
    for share in progress:
        for group, rate in zip(optimizer.param_groups, rates, strict=True):
            group["lr"] = rate * (1 - share)
        rows = starts[torch.randint(len(starts), (batch_size,))] + torch.arange(WINDOW)[:, None]
        optimizer.zero_grad()
        decoder.loss(data, rows).backward()
        nn.utils.clip_grad_norm_(decoder.parameters(), 10.0)
        optimizer.step()
    return time.process_time() - began


def for_steps(steps: int) -> Iterator[float]:
    return (step / steps for step in range(steps))


def for_seconds(seconds: float) -> Iterator[float]:
    began = time.process_time()
    while (share := (time.process_time() - began) / seconds) < 1:
        yield share


def searched(
    data: Recording, bins: Tensor, held: Sequence[Tensor], two_way: bool, seconds: float, count: int
) -> Settings:
    """The best of the first ``count`` settings on the ``held`` stretches, each fully trained."""

    def error(settings: Settings) -> float:
        gru = trained_gru(data, bins, settings, two_way, seconds)
        return sum(data.error(gru, stretch) for stretch in held)

    return min(SEARCH[:count], key=error)


def trained_gru(
    data: Recording, bins: Tensor, settings: Settings, bidirectional: bool, seconds: float
) -> nn.Module:
    gru = GRUDecoder(data, settings, bidirectional)
    groups = [{"params": gru.parameters(), "lr": settings.rate, "weight_decay": settings.decay}]
    fit(gru, data, bins, groups, for_seconds(seconds), 32)
    return gru
