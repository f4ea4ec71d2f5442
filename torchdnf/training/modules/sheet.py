"""A Hebbian sheet under Lightning."""

from typing import Any

import torch
from torch import Tensor, nn

from torchdnf import metrics
from torchdnf.maps.layers.retina import OnOff
from torchdnf.maps.layers.sheet import HebbianSheet
from torchdnf.training.data.batches import parts
from torchdnf.training.organizing import Organizing


class SheetModule(Organizing):
    """Trains a ``HebbianSheet`` on batches of images, and logs how its orientation map grows.

    After each epoch it logs ``train/selective``, the share of units with a selectivity over 0.5.

    Args:
        sheet: the sheet.
        front: a fixed module that the images pass through first; by default ``OnOff()``.

    Calling it maps images to the sheet's response.
    """

    _TRAINED = "sheet"
    _SCORES = ("train/selective",)

    def __init__(self, sheet: HebbianSheet, front: nn.Module | None = None) -> None:
        super().__init__()
        if not isinstance(sheet, HebbianSheet):
            raise TypeError(f"sheet must be a HebbianSheet, got {sheet!r}")
        self.front = OnOff() if front is None else front
        self.sheet = sheet

    def forward(self, images: Tensor) -> Tensor:
        return self.sheet(self.front(images))

    def training_step(self, batch: Any, batch_idx: int) -> None:
        with torch.no_grad():
            self.log("train/mean_rate", self(parts(batch)[0]).mean(), prog_bar=True)
        self._count_step()

    def on_train_epoch_end(self) -> None:
        if self.sheet.kernel_size > 1:
            selectivity = metrics.orientation_map(self.sheet).selectivity
            self.log("train/selective", float((selectivity > 0.5).double().mean()), sync_dist=True)

    def predict_step(self, batch: Any, batch_idx: int = 0, dataloader_idx: int = 0) -> Tensor:
        return self(parts(batch)[0])

    def _log_scores(self, stage: str, batch: Any, is_first: bool) -> None:
        response = self(parts(batch)[0])
        self.log(f"{stage}/mean_rate", response.mean(), batch_size=len(response), sync_dist=True)
