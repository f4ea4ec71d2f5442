"""Changes of size, by a correlation filter along a ladder of scales (Danelljan et al. 2014)."""

import math

import torch
import torch.nn.functional as F
from torch import Tensor

from torchdnf.core import fallback

_SCALES = 21
_STEP = 1.03
_RATE = 0.025
_MATCH = 0.2
_BINS = 8
_CELL = 4


class SizeFilter:
    """``extent`` is the target's height and width, as shares of the window that it is seen in."""

    def __init__(self, extent: tuple[float, float], device: torch.device) -> None:
        rungs = torch.arange(_SCALES, device=device) - _SCALES // 2
        aspect = math.sqrt(extent[0] / extent[1])
        rows, columns = (_CELL * min(12, max(2, round(6 * a))) for a in (aspect, 1 / aspect))
        zoom = torch.diag(torch.tensor(extent[::-1], device=device)) * _STEP ** rungs[:, None, None]
        self.grid = F.affine_grid(F.pad(zoom, (0, 1)), [_SCALES, 1, rows + 2, columns + 2], False)
        self.taper = torch.hann_window(_SCALES + 2, False, device=device)[1:-1, None]
        self.rungs = rungs
        self.numerator = torch.zeros((), device=device)
        self.denominator = torch.zeros((), device=device)

    def measure(self, image: Tensor, center: tuple[float, float]) -> Tensor:
        """The spectrum of oriented gradients across scales. ``center`` runs from -1 to 1."""
        grid = self.grid + image.new_tensor(center[::-1])
        gray = image[:, :1].add(image[:, 1:2]).add(image[:, 2:]).div(3).expand(_SCALES, -1, -1, -1)
        patches = fallback.grid_sample(gray, grid)
        down = patches[..., 2:, 1:-1] - patches[..., :-2, 1:-1]
        across = patches[..., 1:-1, 2:] - patches[..., 1:-1, :-2]
        angles = torch.arange(_BINS, device=image.device)[:, None, None] * (2 * math.pi / _BINS)
        length = torch.hypot(down, across) + 1e-6
        aligned = ((down * angles.sin() + across * angles.cos()) / length).relu().square().square()
        cells = F.avg_pool2d(length * aligned, _CELL)
        energy = F.avg_pool2d(cells.square().sum(1, keepdim=True), 3, 1, 1, count_include_pad=False)
        return torch.fft.rfft(
            (cells / (energy.sqrt() + 0.01)).clamp(max=0.5).flatten(1) * self.taper, dim=0
        )

    def growth(self, spectrum: Tensor) -> float:
        """By what factor the target is larger than it was; 1 if no scale matches well."""
        response = (self.numerator * spectrum).sum(1) / (self.denominator + 0.01)
        match, rung = (8 * torch.fft.irfft(response, 8 * _SCALES)).max(0)
        return _STEP ** (int(rung) / 8 - _SCALES // 2) if match > _MATCH else 1.0

    def learn(self, spectrum: Tensor, growth: float = 1.0) -> None:
        """``growth`` says on which rung of this spectrum the target is."""
        peak = torch.exp(-0.5 * ((self.rungs - math.log(growth, _STEP)) / 1.1) ** 2)
        goal = torch.fft.rfft(peak)[:, None]
        rate = _RATE if self.numerator.ndim else 1.0
        self.numerator = (1 - rate) * self.numerator + rate * goal * spectrum.conj()
        self.denominator = (1 - rate) * self.denominator + rate * spectrum.abs().square().sum(1)
