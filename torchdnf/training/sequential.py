"""A stack of layers, with maps and fields among them, that a config file can describe."""

from typing import Any

import torch.nn.functional as F
from torch import Tensor, nn

from torchdnf.core import checks, guards
from torchdnf.maps.quantizer import MapQuantizer
from torchdnf.training.batches import parts
from torchdnf.training.descent import Descending


class SequentialModule(Descending):
    """Trains layers that follow each other, as a classifier or as an autoencoder.

    A ``MapQuantizer`` among them passes on its quantized vectors, and its loss is added.

    Args:
        layers: any modules from one tensor to another.
        objective: ``"classify"`` takes ``(input, label)`` batches and logs ``val/accuracy``.
            ``"reconstruct"`` needs no labels and logs the mean squared ``val/error``.
        learning_rate: Adam's first rate. It falls to 0 along a cosine over the run.
    """

    _TRAINED = "layers"

    def __init__(
        self, layers: list[nn.Module], objective: str = "classify", learning_rate: float = 0.003
    ) -> None:
        super().__init__()
        self.layers = nn.ModuleList(layers)
        self.objective = checks.one_of("objective", objective, ("classify", "reconstruct"))
        self.learning_rate = checks.positive("learning_rate", learning_rate)

    def forward(self, x: Tensor) -> Tensor:
        return self._run(x)[0]

    def training_step(self, batch: Any, batch_idx: int) -> Tensor:
        x, target = self._unpacked(batch)
        with self._checked_later():
            output, commitment = self._run(x)
        self.log("train/loss", loss := self._loss(output, target), prog_bar=True)
        return loss + commitment

    def validation_step(self, batch: Any, batch_idx: int, dataloader_idx: int = 0) -> None:
        self._score("val", batch)

    def test_step(self, batch: Any, batch_idx: int, dataloader_idx: int = 0) -> None:
        self._score("test", batch)

    def predict_step(self, batch: Any, batch_idx: int, dataloader_idx: int = 0) -> Tensor:
        return self(parts(batch)[0])

    def _run(self, x: Tensor) -> tuple[Tensor, Tensor]:
        commitment = x.new_zeros(())
        for layer in self.layers:
            if isinstance(layer, MapQuantizer):
                x, _, loss = layer(x)
                commitment = commitment + loss
            else:
                x = layer(x)
        return x, commitment

    def _unpacked(self, batch: Any) -> tuple[Tensor, Tensor]:
        x, *rest = parts(batch)
        if self.objective == "classify" and not rest:
            raise ValueError(
                "to classify, a batch must be (inputs, labels); this one has no labels"
            )
        return x, rest[0] if self.objective == "classify" else x

    def _loss(self, output: Tensor, target: Tensor) -> Tensor:
        if self.objective == "classify":
            return F.cross_entropy(output, target)
        if output.shape != target.shape:
            raise ValueError(
                f"to reconstruct {tuple(target.shape)} the layers must give that shape, "
                f"got {tuple(output.shape)}"
            )
        return F.mse_loss(output, target)

    def _score(self, stage: str, batch: Any) -> None:
        x, target = self._unpacked(batch)
        with guards.together():
            output = self(x)
        if self.objective == "classify":
            name, score = "accuracy", (output.argmax(1) == target).float().mean()
        else:
            name, score = "error", self._loss(output, target)
        self.log(f"{stage}/{name}", score, prog_bar=True, batch_size=len(x), sync_dist=True)
