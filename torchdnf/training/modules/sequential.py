"""A stack of layers, with maps and fields among them, that a config file can describe."""

from typing import Any

import torch
import torch.nn.functional as F
from torch import Tensor, nn

from torchdnf.core import checks, guards
from torchdnf.core.dtypes import promoted
from torchdnf.maps.layers.quantizer import MapQuantizer
from torchdnf.training.data.batches import parts
from torchdnf.training.modules.descent import Descending

_OBJECTIVES = "classify", "reconstruct", "detect"


class SequentialModule(Descending):
    """Trains layers that follow each other, to classify, to detect or to reconstruct.

    A ``MapQuantizer`` among them passes on its quantized vectors, and its loss is added.

    Args:
        layers: any modules from one tensor to another.
        objective: ``"classify"`` takes ``(input, label)`` batches and logs ``val/accuracy``.
            ``"reconstruct"`` needs no labels and logs the mean squared ``val/error``.
            ``"detect"`` takes a label for each place: 0, 1, or NaN to leave it out. A place's logit
            is the sum of the output's channels, with a learned gain and bias. It logs the mean
            ``val/average_precision`` of the batches.
        learning_rate: Adam's first rate. It falls to 0 along a cosine over the run.
    """

    _TRAINED = "layers"
    _SCORES = ("val/accuracy", "val/average_precision", "val/error", "train/loss")

    def __init__(
        self, layers: list[nn.Module], objective: str = "classify", learning_rate: float = 0.003
    ) -> None:
        super().__init__()
        self.layers = nn.ModuleList(layers)
        self.objective = checks.one_of("objective", objective, _OBJECTIVES)
        self.learning_rate = checks.positive("learning_rate", learning_rate)
        if objective == "detect":
            self.log_gain = nn.Parameter(torch.tensor(1.0))
            # Most places are negative. With a bias of 0, a field would learn to fall silent.
            self.bias = nn.Parameter(torch.tensor(-3.0))

    def forward(self, x: Tensor) -> Tensor:
        return self._run(x)[0]

    def training_step(self, batch: Any, batch_idx: int) -> Tensor:
        x, target = self._unpacked(batch)
        with self._checked_later():
            output, commitment = self._run(x)
            loss = self._loss(output, target)
        self.log("train/loss", loss, prog_bar=True)
        return loss + commitment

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
        if self.objective == "detect":
            x = self.log_gain.exp() * x.sum(1) + self.bias
        return x, commitment

    def _unpacked(self, batch: Any) -> tuple[Tensor, Tensor]:
        x, *rest = parts(batch)
        if self.objective == "reconstruct":
            return x, x
        if not rest:
            raise ValueError(
                f"to {self.objective}, a batch must be (inputs, labels); this one has no labels"
            )
        return x, rest[0]

    def _loss(self, output: Tensor, target: Tensor) -> Tensor:
        if self.objective == "classify":
            return F.cross_entropy(output, target)
        if self.objective == "detect":
            logits, labels, known = _by_place(output, target)
            losses = F.binary_cross_entropy_with_logits(logits, labels, reduction="none")
            return (losses * known).sum() / known.sum().clamp(min=1)
        if output.shape != target.shape:
            raise ValueError(
                f"to reconstruct {tuple(target.shape)} the layers must give that shape, "
                f"got {tuple(output.shape)}"
            )
        return F.mse_loss(output, target)

    def _log_scores(self, stage: str, batch: Any, is_first: bool) -> None:
        x, target = self._unpacked(batch)
        with guards.together():
            output = self(x)
        if self.objective == "classify":
            name = "accuracy"
            score = (output.argmax(1) == target).float().mean()
        elif self.objective == "detect":
            name = "average_precision"
            score = _average_precision(*_by_place(output, target))
        else:
            name = "error"
            score = self._loss(output, target)
        self.log(f"{stage}/{name}", score, prog_bar=True, batch_size=len(x), sync_dist=True)


def _by_place(output: Tensor, target: Tensor) -> tuple[Tensor, Tensor, Tensor]:
    """Flat logits, labels with 0 for NaN, and which labels are known."""
    if output.shape != target.shape:
        raise ValueError(
            f"to detect, the layers must give (batch, channels, *space) for labels of "
            f"(batch, *space), got the places {tuple(output.shape)} for {tuple(target.shape)}"
        )
    logits = output.flatten().to(promoted(output.dtype))
    known = ~target.flatten().isnan()
    labels = target.flatten().to(logits.dtype).masked_fill(~known, 0)
    wrong = (labels != 0) & (labels != 1)

    def refuse() -> None:
        if wrong.any():
            raise ValueError(f"to detect, a label must be 0, 1 or NaN, got {labels[wrong][0]:g}")

    guards.check(refuse, labels, probe=lambda: guards.flagged(wrong))
    return logits, labels, known


def _average_precision(logits: Tensor, labels: Tensor, known: Tensor) -> Tensor:
    """The mean, over the true places, of the precision among all places that score as high."""
    ranks, order = (-logits).sort()
    last = torch.searchsorted(ranks, ranks, right=True) - 1  # of the places with the same logit
    precision = labels[order].cumsum(0) / known[order].cumsum(0).clamp(min=1)
    return (precision[last] * labels[order]).sum() / labels.sum().clamp(min=1)
