"""Square windows on frames. Pixel ``k`` covers ``[k, k + 1)``; points are (row, column)."""

from typing import Any, NamedTuple

import numpy as np
import torch
import torch.nn.functional as F
from torch import Tensor

from torchdnf.core import fallback


def as_rgb(frame: Any) -> np.ndarray:
    """``(height, width, 3)`` bytes."""
    frame = frame.convert("RGB") if hasattr(frame, "convert") else frame
    pixels = frame.numpy(force=True) if isinstance(frame, Tensor) else np.asarray(frame)
    pixels = pixels[..., None] if pixels.ndim == 2 else pixels
    if pixels.ndim == 3 and pixels.shape[2] > 4 and len(pixels) in (1, 3):
        pixels = pixels.transpose(1, 2, 0)
    if pixels.ndim != 3 or pixels.shape[2] not in (1, 3, 4) or pixels.size == 0:
        raise ValueError(
            f"a frame must be (height, width) or (height, width, 3), got {pixels.shape}"
        )
    if pixels.dtype != np.uint8:
        if pixels.dtype.kind != "f" or not 0 <= pixels.min() <= pixels.max() <= 1:
            raise ValueError(f"a frame must hold uint8, or floats in [0, 1], got {pixels.dtype}")
        pixels = (255 * pixels).round().astype(np.uint8)
    return np.broadcast_to(pixels[..., :3], (*pixels.shape[:2], 3))


class Window(NamedTuple):
    top: int
    left: int
    side: int

    @classmethod
    def around(cls, center: np.ndarray, side: float) -> "Window":
        side = max(8, round(side))
        return cls(round(center[0] - side / 2), round(center[1] - side / 2), side)

    def moved(self, by: list[int]) -> "Window":
        return Window(self.top + by[0], self.left + by[1], self.side)

    def crop(self, frame: np.ndarray, pixels: int) -> Tensor:
        """``(1, 3, pixels, pixels)`` in [0, 1]. Beyond the frame its edge repeats."""
        count = min(self.side, 3 * pixels)  # a huge window is thinned before it is smoothed
        steps = ((np.arange(count) + 0.5) * self.side / count).astype(int)
        rows = (self.top + steps).clip(0, len(frame) - 1)
        columns = (self.left + steps).clip(0, frame.shape[1] - 1)
        strip = frame[rows, columns[0] : columns[-1] + 1]
        image = torch.from_numpy(strip.take(columns - columns[0], 1))[None].permute(0, 3, 1, 2)
        return F.interpolate(image, (pixels, pixels), mode="bilinear", antialias=True) / 255

    def to_pixels(self, cell: np.ndarray, cells: int) -> np.ndarray:
        return np.array([self.top, self.left]) + (cell + 0.5) * self.side / cells

    def to_cells(self, point: np.ndarray, cells: int) -> np.ndarray:
        return (point - [self.top, self.left]) * cells / self.side - 0.5

    def within(self, source: "Window", scale: float = 1.0) -> Tensor:
        """Its zoom and its shift down and across, for maps that show the middle ``1 / scale``."""
        down, across = (
            scale * ((2 * (a - b) + self.side) / source.side - 1)
            for a, b in zip(self[:2], source[:2], strict=True)
        )
        return torch.tensor([self.side / source.side, down, across], dtype=torch.float32)


def carried(maps: Tensor, within: Tensor, beyond: str = "border") -> Tensor:
    """``(B, ..., cells, cells)`` maps of other windows, as they lie in ``(B, 3)`` new ones."""
    flat = maps.flatten(1, -3)
    zoom, down, across = within.to(maps).unbind(1)
    affine = torch.stack([zoom, 0 * zoom, across, 0 * zoom, zoom, down], 1).view(-1, 2, 3)
    grid = F.affine_grid(affine, list(flat.shape), False)
    return fallback.grid_sample(flat, grid, beyond).view_as(maps)
