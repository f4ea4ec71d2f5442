"""torchvision's data sets."""

from functools import partial
from pathlib import Path
from typing import Any

import torch
from torch import Tensor
from torch.utils.data import default_collate

from torchdnf.core import checks
from torchdnf.training.data.batches import BatchOrder, SeededData

_NAMES = ("MNIST", "FashionMNIST", "CIFAR10", "ImageFolder")


class _Files:
    """Images by their paths and labels, as an ``ImageFolder`` gives them."""

    def __init__(self, samples: list[tuple[str, int]], transform: Any) -> None:
        self.samples = samples
        self.transform = transform

    def __len__(self) -> int:
        return len(self.samples)

    def __getitem__(self, row: int) -> tuple[Tensor, int]:
        from torchvision.datasets.folder import default_loader

        path, label = self.samples[row]
        return self.transform(default_loader(path)), label


def _batch_of(images: Any, epoch: int, rows: Tensor) -> Any:
    return default_collate([images[row] for row in rows.tolist()])


def _loose(root: str) -> list[tuple[str, int]]:
    """The images that lie in no subfolder."""
    from torchvision.datasets.folder import is_image_file

    paths = sorted(Path(root).expanduser().iterdir())
    return [(str(path), -1) for path in paths if is_image_file(path.name) and path.name[0] != "."]


def _by_image(paths: list[str], results: list[Tensor]) -> dict[str, Tensor]:
    return dict(zip(paths, torch.cat(results), strict=False))


class VisionData(SeededData):
    """``(image, label)`` batches in [0, 1], with a share of the training set held out.

    Args:
        name: ``"MNIST"``, ``"FashionMNIST"``, ``"CIFAR10"``, or ``"ImageFolder"`` for a folder
            with one subfolder of images per class. Images outside any subfolder get the label -1.
            They are trained on only if there is no subfolder.
        root: where the data set is, or is downloaded to.
        size: scale and crop the images to this square. A folder's default is 32.
        gray: drop the colors.
        batch_size: per process.
        validation: the share of images that is held out.
        workers: the processes that decode images.
        seed: of the split and of each epoch's order.
    """

    def __init__(
        self,
        name: str = "MNIST",
        root: str = "data",
        size: int | None = None,
        gray: bool = False,
        batch_size: int = 64,
        validation: float = 0.1,
        workers: int = 0,
        seed: int = 0,
    ) -> None:
        super().__init__(batch_size, seed)
        self.name = checks.one_of("name", name, _NAMES)
        self.root = root
        self.gray = gray
        size = 32 if size is None and name == "ImageFolder" else size
        self.size = None if size is None else checks.whole("size", size)
        self.validation = validation
        self.workers = checks.whole("workers", workers, 0)

    def prepare_data(self) -> None:
        try:
            self._open(download=True)
        except (RuntimeError, OSError) as error:
            raise RuntimeError(
                f"cannot find or download {self.name} in {self.root!r}: {error}\n"
                f"DigitsData and PatchesData need no download."
            ) from error

    def setup(self, stage: str) -> None:
        self._images = self._open(download=False)
        self._train, self._held = self._split(len(self._images), self.validation)

    def train_dataloader(self) -> Any:
        return self._loader(self._fetch, self._train, shuffle=True, workers=self.workers)

    def val_dataloader(self) -> Any:
        if len(self._held) == 0:
            return []
        return self._loader(self._fetch, self._held, workers=self.workers)

    def predict_dataloader(self) -> Any:
        """All images, in order."""
        if self.name != "ImageFolder":
            return self._every_row(
                self._loader(self._fetch, len(self._images), workers=self.workers)
            )
        known = self._images.samples
        images = _Files(list(dict.fromkeys([*known, *_loose(self.root)])), self._images.transform)
        loader = self._loader(partial(_batch_of, images), len(images), workers=self.workers)
        own = self._own_share([path for path, _ in images.samples])
        return self._every_row(loader, BatchOrder(partial(_by_image, own)))

    def _fetch(self, epoch: int, rows: Tensor) -> Any:
        return _batch_of(self._images, epoch, rows)

    def _open(self, download: bool) -> Any:
        from torchvision import datasets
        from torchvision.transforms import v2

        steps = [v2.Resize(self.size), v2.CenterCrop(self.size)] if self.size else []
        steps += [v2.Grayscale()] if self.gray else []
        steps += [v2.ToImage(), v2.ToDtype(torch.float32, scale=True), v2.ToPureTensor()]
        if self.name == "ImageFolder":
            if not any(path.is_dir() for path in Path(self.root).expanduser().iterdir()):
                loose = _loose(self.root)
                if not loose:
                    raise FileNotFoundError("it holds no images")
                return _Files(loose, v2.Compose(steps))
            return datasets.ImageFolder(self.root, v2.Compose(steps))
        kind = getattr(datasets, str(self.name))
        return kind(self.root, transform=v2.Compose(steps), download=download)
