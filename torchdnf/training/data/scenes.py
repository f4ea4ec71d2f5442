"""What a model of the visual cortex looks at."""

import math
import warnings
from pathlib import Path
from typing import Any

import numpy as np
import torch
import torch.nn.functional as F
from PIL import Image
from torch import Tensor

from torchdnf import stimuli
from torchdnf.core import checks
from torchdnf.readers import images as image_files
from torchdnf.training.data.batches import SeededData, seeded

_HELD_OUT = 64
_STEP = 1.5  # pixels of a photograph for each pixel of a window
_BLUR = 0.6  # in pixels of a photograph, against aliasing
_LONGEST_SIDE = 1024
_MOST_PIXELS = 2**28  # of all photographs, which are kept in memory as bytes


class SceneData(SeededData):
    """Gray ``(1, size, size)`` images in [0, 1]: bars, or windows on photographs at any angle.

    Args:
        images: ``"bars"``, ``"photographs"`` for the two that scikit-learn ships, or a folder of
            your own. Those are shrunk to at most 1,024 pixels a side, or less if they are many.
        size: of an image, in pixels. A window takes every 1.5th pixel of its photograph.
        count: the images in an epoch. Each epoch has new ones.
        batch_size: per process.
        seed: of the images.
    """

    def __init__(
        self,
        images: str = "bars",
        size: int = 36,
        count: int = 10_000,
        batch_size: int = 16,
        seed: int = 0,
    ) -> None:
        super().__init__(batch_size, seed)
        self.images = str(images)
        self.size = checks.whole("size", size)
        self.count = checks.whole("count", count)
        # A window fits any angle inside a square of this side.
        self._side = math.ceil(math.sqrt(2) * _STEP * size) + 2
        self._photos = [] if images == "bars" else _photographs(self.images, self._side)

    def train_dataloader(self) -> Any:
        return self._loader(self._fetch, self.count)

    def val_dataloader(self) -> Any:
        return self._loader(self._fetch_held_out, _HELD_OUT)

    def _fetch_held_out(self, epoch: int, rows: Tensor) -> Tensor:
        return self._fetch(2**31, rows)  # an epoch that training never reaches

    def _fetch(self, epoch: int, rows: Tensor) -> Tensor:
        generator = seeded(self.seed, epoch, int(rows[0]))
        if not self._photos:
            # They are cut from larger images, so that bars cross the edges as often as the middle.
            side = self.size + 12
            bars = stimuli.bars(len(rows), (side, side), generator=generator)
            return bars[..., 6:-6, 6:-6].contiguous()
        squares = torch.stack([self._square(generator) for _ in rows])[:, None] / 255
        angle = 2 * math.pi * torch.rand(len(rows), generator=generator)
        cos = angle.cos()
        sin = angle.sin()
        zero = torch.zeros_like(angle)
        turn = torch.stack([cos, -sin, zero, sin, cos, zero], 1).view(-1, 2, 3)
        sizes = [len(rows), 1, self.size, self.size]
        places = F.affine_grid(turn * (_STEP * self.size / self._side), sizes, align_corners=False)
        return F.grid_sample(squares, places, align_corners=False)

    def _square(self, generator: torch.Generator) -> Tensor:
        def below(limit: int) -> int:
            return int(torch.randint(limit, (), generator=generator))

        photo = self._photos[below(len(self._photos))]
        row, column = (below(length - self._side + 1) for length in photo.shape)
        return photo[row : row + self._side, column : column + self._side]


def _photographs(source: str, least_side: int) -> list[Tensor]:
    """Gray, slightly blurred bytes. One that is smaller than ``least_side`` is enlarged."""
    if source == "photographs":
        from sklearn.datasets import load_sample_images

        photos = map(Image.fromarray, load_sample_images().images)
        return [_prepared(photo, least_side, _LONGEST_SIDE) for photo in photos]
    folder = Path(source).expanduser()
    if not folder.is_dir():
        raise ValueError(f'images must be "bars", "photographs" or a folder, got {source!r}')
    paths, _ = image_files.sort_images(folder, folder.rglob("*"))
    most = _MOST_PIXELS // (2 * least_side) ** 2
    if len(paths) > most:
        warnings.warn(
            f"only {most:,} of the {len(paths):,} images in {folder} are used", stacklevel=3
        )
        paths = [paths[number * len(paths) // most] for number in range(most)]
    longest = min(_LONGEST_SIDE, math.isqrt(_MOST_PIXELS // len(paths)))
    return [_prepared(next(image_files.read_pages(path)), least_side, longest) for path in paths]


def _prepared(photo: Image.Image, least_side: int, longest_side: int) -> Tensor:
    from scipy.ndimage import gaussian_filter

    zoom = max(min(1, longest_side / max(photo.size)), least_side / min(photo.size))
    width, height = (math.ceil(zoom * length) for length in photo.size)
    gray = np.asarray(photo.convert("L").resize((width, height)), np.float32)
    return torch.from_numpy(gaussian_filter(gray, _BLUR).round().astype(np.uint8))
