"""What a map's samples stand for: the images and the labels of the batches that they came from."""

from typing import NamedTuple

import torch
from torch import Tensor

from torchdnf.core.modules import tensors
from torchdnf.plot import tiles

_SIDE = 48  # of a kept image, in pixels
_LEAST_SIDE = 4


class Examples(NamedTuple):
    """One row for each item of some batches.

    Attributes:
        samples: what the map was given.
        images: small ones, unless there were none or the samples are their pixels.
        labels: whole numbers, and negative for an item that has none.
    """

    samples: Tensor
    images: Tensor | None
    labels: Tensor | None

    @staticmethod
    def of(samples: Tensor, batch: list[object]) -> "Examples | None":
        """``None`` if the batch says nothing about these samples."""
        aligned = [part for part in tensors(batch) if part.ndim and len(part) == len(samples)]
        images = next((found for found in map(_as_images, aligned) if found is not None), None)
        labels = next((part for part in aligned if _are_labels(part)), None)
        if images is not None and _are_pixels_of(images, samples):
            images = None
        if images is None and labels is None:
            return None
        if images is not None:
            images = tiles.thumbnails(images.detach(), _SIDE).to("cpu", copy=True)
        if labels is not None:
            labels = labels.to("cpu", copy=True)
        return Examples(samples.detach().clone(), images, labels)

    def joined(self, later: "Examples") -> "Examples":
        """A batch of another kind, such as one with images of another shape, is left out."""
        if _layout(self) != _layout(later):
            return self
        pairs = zip(self, later, strict=True)
        samples, images, labels = (
            None if first is None or second is None else torch.cat([first, second])
            for first, second in pairs
        )
        assert samples is not None
        return Examples(samples, images, labels)


def _layout(examples: Examples) -> list[torch.Size | None]:
    return [None if part is None else part.shape[1:] for part in examples]


def _as_images(part: Tensor) -> Tensor | None:
    """With the colors first, wherever they were."""
    # Three axes may also be tokens, or a sequence.
    if part.ndim == 3 and (part.dtype == torch.uint8 or part.shape[1] == part.shape[2]):
        part = part[:, None]
    if part.ndim != 4:
        return None
    for images in (part, part.movedim(3, 1)):
        if images.shape[1] in (1, 3) and min(images.shape[2:]) >= _LEAST_SIDE:
            return images
    return None


def _are_labels(part: Tensor) -> bool:
    return part.ndim == 1 and not part.is_floating_point()


def _are_pixels_of(images: Tensor, samples: Tensor) -> bool:
    """Perhaps shifted and scaled. An embedding may have as many numbers as its image by chance."""
    if images.numel() != samples.numel():
        return False
    layouts = images, images.movedim(1, 3)
    rows = torch.stack([part.detach().flatten().float().cpu() for part in (samples, *layouts)])
    return bool((torch.corrcoef(rows.nan_to_num())[0, 1:].abs() > 0.8).any())
