"""From spike counts to the evidence for each place."""

import math
from collections.abc import Sequence

import torch
from torch import Tensor, nn

from torchdnf.core import checks, guards, observers
from torchdnf.core.backends import full_precision
from torchdnf.core.derived import exponential
from torchdnf.core.dtypes import promoted
from torchdnf.core.grid import boundaries
from torchdnf.core.modules import in_kind, one_node
from torchdnf.core.resetting import Device, Resettable, placed

_LEAST_RATE = 1e-4  # so that one spike of a neuron that has been silent rules nothing out
_TAILS = 9  # widths, beyond which a Gaussian is lost in the rounding of float64


class TuningCurves(Resettable):
    """How often each neuron fires at each place, and from that the logits for a ``FieldFilter``.

    The logits are each place's Poisson log-likelihood, ``counts @ log(rates) - sum(rates)``, but
    for a term that is the same at all places. Real neurons are neither independent nor Poisson, so
    about half these logits suit a filter better.

    The rates start at 1 everywhere. ``fit`` sets them, and gradients can train them too. With the
    filter's own belief in place of labels, filtering and fitting in turn learns them from few
    labels or none (expectation-maximisation).

    Args:
        neurons: how many.
        shape: the field's.
        sigma: the width in cells by which ``fit`` smooths. With 0 it does not.
        boundary: ``"circular"`` or ``"zeros"``, one value or one per axis.

    Shape:
        - Input: counts, ``(..., neurons)``.
        - Output: logits, ``(..., 1, *shape)``.

    Examples:
        >>> places = torch.arange(2000) % 20
        >>> counts = torch.poisson(3 * torch.eye(20)[places])  # each neuron has a place of its own
        >>> curves = dnf.TuningCurves(20, (20,)).fit(counts, torch.eye(20)[places])
        >>> curves(3 * torch.eye(20)[7]).argmax().item()
        7
    """

    def __init__(
        self,
        neurons: int,
        shape: Sequence[int],
        sigma: float = 1.0,
        boundary: str | Sequence[str] = "circular",
        *,
        device: Device = None,
        dtype: torch.dtype | None = None,
    ) -> None:
        super().__init__()
        self.neurons = checks.whole("neurons", neurons)
        self.shape = checks.sizes("shape", shape)
        self.boundary = boundaries(boundary, checks.axes(len(self.shape)))
        self.sigma = checks.positive("sigma", sigma, or_zero=True)
        flat = torch.zeros(self.neurons, *self.shape, dtype=torch.float64, device="cpu")
        self.log_rates = nn.Parameter(placed(flat, device, dtype))

    @property
    def rates(self) -> Tensor:
        """``(neurons, *shape)``: the expected count in a frame."""
        return exponential(self.log_rates)

    @one_node
    def forward(self, counts: Tensor) -> Tensor:
        counts = self._checked(counts)
        observers.notify(self, None)
        dtype = promoted(counts.dtype, self.log_rates.dtype)
        with full_precision(counts.device):
            log_rates = self.log_rates.flatten(1).to(dtype)
            logits = counts.to(dtype) @ log_rates - log_rates.exp().sum(0)
        return in_kind(logits.unflatten(-1, (1, *self.shape)), counts, self)

    @torch.no_grad()
    def fit(self, counts: Tensor, belief: Tensor) -> "TuningCurves":
        """Set each rate to the mean count of the frames that were spent near its place.

        Every place counts as visited once more, at the neuron's mean rate, so that a rare place
        does not look impossible.

        Args:
            counts: ``(N, neurons)``.
            belief: ``(N, *shape)``, the probability of each place in each frame. For a known
                position it is a narrow blob, and a frame of zeros or with NaN is left out.
        """
        counts = self._checked(torch.as_tensor(counts, device=self.log_rates.device))
        belief = torch.as_tensor(belief, device=self.log_rates.device)
        if counts.ndim != 2 or belief.shape != (len(counts), *self.shape):
            raise ValueError(
                f"fit expects counts of (N, {self.neurons}) and a belief of "
                f"{('N', *self.shape)}, got {tuple(counts.shape)} and {tuple(belief.shape)}"
            )
        dtype = promoted(belief.dtype, self.log_rates.dtype)
        counts = counts.to(dtype)
        belief = belief.flatten(1).to(dtype)
        belief = torch.where(belief.isnan().any(1, keepdim=True), 0, belief)
        guards.settle()
        weights = belief.sum(1)
        if not ((belief >= 0).all() and 0 < weights.sum() < math.inf):
            raise ValueError(
                "belief must hold probabilities, of which some are above 0 in a frame with no NaN. "
                "For a filter's output, pass log_p.exp()"
            )
        with full_precision(counts.device):
            spikes = self._smoothed(counts.T @ belief)
            visits = self._smoothed(belief.sum(0)[None])
            rates = (spikes + (weights @ counts / weights.sum())[:, None]) / (visits + 1)
        self.log_rates.copy_(rates.clamp(min=_LEAST_RATE).log().view_as(self.log_rates))
        return self

    def extra_repr(self) -> str:
        return f"{self.neurons}, shape={self.shape}, sigma={self.sigma}, boundary={self.boundary}"

    def _smoothed(self, maps: Tensor) -> Tensor:
        """Each visit is spread over the places round it, and keeps its weight at an edge too."""
        maps = maps.unflatten(1, self.shape)
        for axis, edge in enumerate(self.boundary, 1):
            maps = _spread(maps.movedim(axis, -1), self.sigma, edge == "circular").movedim(-1, axis)
        return maps.flatten(1)

    def _checked(self, counts: Tensor) -> Tensor:
        """As real numbers. torch can do little with most kinds of unsigned integer."""
        if not isinstance(counts, Tensor) or counts.shape[-1:] != (self.neurons,):
            given = tuple(counts.shape) if isinstance(counts, Tensor) else type(counts).__name__
            raise ValueError(f"TuningCurves expects counts of (..., {self.neurons}), got {given}")
        if not counts.is_floating_point():
            counts = counts.to(promoted(self.log_rates.dtype))

        def refuse() -> None:
            if not (counts.isfinite() & (counts >= 0)).all():
                raise ValueError("counts must be finite, and zero or positive")

        guards.check(refuse, counts, probe=counts.sqrt)
        return counts


def _spread(lines: Tensor, sigma: float, is_ring: bool) -> Tensor:
    """Along the last axis, by a Gaussian that sums to 1 over the places that a sender reaches."""
    size = lines.shape[-1]
    reach = math.ceil(_TAILS * sigma)
    before = min(reach, (size - 1) // 2 if is_ring else size - 1)
    after = min(reach, size // 2 if is_ring else size - 1)
    offsets = torch.arange(-before, after + 1, dtype=lines.dtype, device=lines.device)
    taps = (-0.5 * (offsets / max(sigma, 1e-3)).square()).exp()

    def filtered(values: Tensor) -> Tensor:
        wide = nn.functional.pad(values, (before, after), "circular" if is_ring else "constant")
        total = torch.zeros_like(values)
        for start, tap in enumerate(taps):
            total.addcmul_(wide[..., start : start + size], tap)
        return total

    kept = filtered(lines.new_ones(1, 1, size))
    return filtered(lines.reshape(1, -1, size) / kept).view(lines.shape)
