"""Data for maps that needs no download."""

import math
import os
from typing import Any

import numpy as np
import torch
from torch import Tensor

from torchdnf.core import checks
from torchdnf.core.kernels import Gaussian
from torchdnf.readers.arrays import open_npy
from torchdnf.stimuli import annulus
from torchdnf.training.data.batches import BatchOrder, SeededData, seeded

Source = str | os.PathLike | np.ndarray | Tensor


class ArrayData(SeededData):
    """Samples along the first axis of an array, or of an ``.npy`` file.

    A file is memory-mapped and read a batch at a time, so it may be larger than memory.

    Args:
        samples: the array or the path.
        labels: whole numbers from 0, one per sample.
        batch_size: per process.
        validation: the share of samples that is held out.
        seed: of the split and of each epoch's order.
    """

    def __init__(
        self,
        samples: Source,
        labels: Source | None = None,
        batch_size: int = 64,
        validation: float = 0.2,
        seed: int = 0,
    ) -> None:
        super().__init__(batch_size, seed)
        self._sources = [samples] if labels is None else [samples, labels]
        counts = [len(_opened(source)) for source in self._sources]
        if counts[0] == 0 or counts[0] != counts[-1]:
            raise ValueError(f"expected some samples and as many labels, got {counts}")
        self._train, self._held = self._split(counts[0], validation)

    def train_dataloader(self) -> Any:
        return self._loader(self._fetch, self._train, shuffle=True)

    def val_dataloader(self) -> Any:
        return self._loader(self._fetch, self._held) if len(self._held) else []

    def predict_dataloader(self) -> Any:
        """All samples, in order."""
        loader = self._loader(self._fetch, len(self._train) + len(self._held))
        is_file = isinstance(self._sources[0], str | os.PathLike)
        return self._every_row(loader, BatchOrder(self._by_file) if is_file else None)

    def _by_file(self, results: list[Tensor]) -> dict[str, Tensor]:
        return {str(self._sources[0]): torch.cat(results)}

    def _fetch(self, epoch: int, rows: Tensor) -> Any:
        # A file is mapped anew for each batch, so that the pages already read do not pile up.
        x, *labels = [torch.as_tensor(_rows(_opened(source), rows)) for source in self._sources]
        if not x.is_floating_point() or (x.dtype == torch.float64 and not self._wants_float64()):
            x = x.to(torch.get_default_dtype())
        return (x, *labels) if labels else x

    def _wants_float64(self) -> bool:
        """It is numpy's default, and a Mac's GPU lacks it, so only such a model gets it."""
        model = getattr(self.trainer, "lightning_module", None)
        held = [] if model is None else [*model.parameters(), *model.buffers()]
        return any(tensor.dtype == torch.float64 for tensor in held)


class DigitsData(ArrayData):
    """The 1,797 handwritten digits that scikit-learn ships, as ``(1, 8, 8)`` images in [0, 1]."""

    def __init__(self, batch_size: int = 64, validation: float = 0.2, seed: int = 0) -> None:
        from sklearn.datasets import load_digits

        digits = load_digits()
        images = torch.tensor(digits.images / 16, dtype=torch.get_default_dtype())[:, None]
        super().__init__(images, torch.tensor(digits.target), batch_size, validation, seed)


class PatchesData(ArrayData):
    """Random ``(1, size, size)`` patches of the two photographs that scikit-learn ships.

    Each has its mean removed and its contrast evened out, so that a map learns edges and not
    brightness. With ``color`` they are ``(3, size, size)`` and left as they are.

    With ``whiten`` the photographs first pass through a center-surround filter, as in the retina.
    The patches then fade toward their edges, only the half with most contrast is kept, and each has
    length 1. On these a map with the cosine distance learns Gabor-like filters.
    """

    def __init__(
        self,
        size: int = 8,
        count: int = 20_000,
        color: bool = False,
        batch_size: int = 64,
        validation: float = 0.1,
        seed: int = 0,
        whiten: bool = False,
    ) -> None:
        from sklearn.datasets import load_sample_images

        photos = torch.tensor(np.stack(load_sample_images().images)).permute(0, 3, 1, 2) / 255
        photos = photos if color else photos.mean(1, keepdim=True)
        if whiten:  # the rim is cut off, where the filter wraps round
            retina = Gaussian(1.0, 0.9, True) - Gaussian(1.0, 2.5, True)
            photos = retina(photos).detach()[..., 8:-8, 8:-8]
        if checks.whole("size", size) > min(photos.shape[2:]):
            raise ValueError(f"size must fit photographs of {tuple(photos.shape[2:])}, got {size}")
        drawn = checks.whole("count", count) * (2 if whiten else 1)
        windows = photos.unfold(2, size, 1).unfold(3, size, 1)
        generator = seeded(seed)
        photo, row, column = (
            torch.randint(windows.shape[axis], (drawn,), generator=generator) for axis in (0, 2, 3)
        )
        patches = windows[photo, :, row, column]
        if whiten:
            patches = _faded(patches)
            lengths, rows = patches.flatten(1).norm(dim=1).topk(count)
            patches = patches[rows] / lengths.clamp(min=1e-12).view(-1, 1, 1, 1)
        elif not color:
            patches = patches - patches.mean((1, 2, 3), keepdim=True)
            patches = patches / (patches.square().mean((1, 2, 3), keepdim=True).sqrt() + 0.03)
        super().__init__(patches, None, batch_size, validation, seed)


class AnnulusData(ArrayData):
    """Points spread evenly over the ring ``0.5 <= |x| < 1`` of the plane (Alecu et al. 2011)."""

    def __init__(
        self, count: int = 20_000, batch_size: int = 100, validation: float = 0.2, seed: int = 0
    ) -> None:
        super().__init__(annulus(count, generator=seeded(seed)), None, batch_size, validation, seed)


class AnglesData(ArrayData):
    """Uniform orientations in ``[-pi/2, pi/2)``, for a map with one feature and ``period=pi``."""

    def __init__(
        self, count: int = 10_000, batch_size: int = 100, validation: float = 0.2, seed: int = 0
    ) -> None:
        turn = torch.rand(checks.whole("count", count), 1, generator=seeded(seed))
        super().__init__(math.pi * (turn - 0.5), None, batch_size, validation, seed)


def _faded(patches: Tensor) -> Tensor:
    """Under a Gaussian window, and with no mean."""
    size = patches.shape[-1]
    bell = torch.exp(-0.5 * ((torch.arange(size) - (size - 1) / 2) / (3 * size / 11)) ** 2)
    window = bell[:, None] * bell
    return (patches - (patches * window).sum((2, 3), keepdim=True) / window.sum()) * window


def _opened(source: Source) -> np.ndarray | Tensor:
    if isinstance(source, np.ndarray | Tensor):
        return source
    return open_npy(source)


def _rows(array: np.ndarray | Tensor, rows: Tensor) -> np.ndarray | Tensor:
    if isinstance(array, Tensor):
        return array[rows]
    return array[rows.numpy()].astype(array.dtype.newbyteorder("="))
