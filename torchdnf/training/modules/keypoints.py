"""A field and a filter that learn to correct a keypoint detector."""

from collections.abc import Sequence
from typing import Any

import torch
from torch import Tensor, nn

from torchdnf.core import checks, guards
from torchdnf.core.cross_channel import CrossChannel
from torchdnf.core.rates import SpatialSoftmax
from torchdnf.fields.amari import FieldCell
from torchdnf.filter.layer import FieldFilter
from torchdnf.groups import parameter_groups
from torchdnf.layers.settle import Settle
from torchdnf.loss import position_loss, require_inside
from torchdnf.plot import summaries
from torchdnf.readout import decode
from torchdnf.training.data.batches import parts
from torchdnf.training.modules.descent import Following

_LOWEST = -20.0  # a log probability. However sure the detector is, the field can overrule it.
_CROPS_AT_ONCE = 32


class KeypointModule(Following):
    """Corrects a detector's heat maps by what the body allows, and then by how it moves.

    Each keypoint is a channel of a field, whose radial ``CrossChannel`` learns how far apart the
    parts lie. A two-way ``FieldFilter`` then follows each keypoint over time. Each of the two
    learns from its own cross-entropy to a narrow blob at the label.

    A batch is log heat maps and positions: ``(B, T, keypoints, H, W)`` and ``(B, T, keypoints, 2)``
    in cells, with NaN where there is no label. Validation logs the mean error in cells of the
    detector, of the field and of the whole, and draws the frame that the detector gets most wrong.

    Args:
        keypoints: how many.
        radius: the longest distance between two of them that the field can use, in cells.
        steps: of the field, in each frame.
        video: whether frames follow each other in time. If not, there is no filter.
        learning_rate: AdamW's first rate. It falls to 0 along a cosine over the run.
        weight_decay: of the kernel. More keeps the result nearer to the detector's.
        target_sigma: the width of the blob in the loss, in cells.
        radial: the kernel sees only distances, so the body may turn. With a fixed camera, ``False``
            lets it learn in which direction each part lies from each other.

    Calling it maps log heat maps to positions. Beside those, ``predictions_by_file`` has a
    ``"confidence"``: the share of the belief that lies within two cells of the position.
    """

    _TRAINED = "cell"
    _OPTIONAL = ("radial",)
    radial = True

    def __init__(
        self,
        keypoints: int,
        radius: int = 26,
        steps: int = 6,
        video: bool = True,
        learning_rate: float = 0.05,
        weight_decay: float = 0.3,
        target_sigma: float = 0.7,
        radial: bool = True,
    ) -> None:
        super().__init__()
        self.keypoints = checks.whole("keypoints", keypoints)
        self.radius = radius
        self.steps = checks.whole("steps", steps)
        self.video = bool(video)
        self.learning_rate = checks.positive("learning_rate", learning_rate)
        self.weight_decay = checks.positive("weight_decay", weight_decay, or_zero=True)
        self.target_sigma = checks.positive("target_sigma", target_sigma)
        self.radial = bool(radial)
        kernel = CrossChannel(keypoints, radius, radial=self.radial)
        self.cell = FieldCell(kernel, rate=SpatialSoftmax(), resting=0.0, dt=0.5, boundary="zeros")
        self.cell.resting.requires_grad_(False)  # a softmax takes no notice of it
        self.log_gain = nn.Parameter(torch.zeros(keypoints, 1, 1))
        if video:
            self.filter = FieldFilter(
                2, 1.0, bidirectional=True, boundary="zeros", channels=keypoints, batch_first=True
            )
            self.log_filter_gain = nn.Parameter(torch.zeros(keypoints, 1, 1))

    def forward(self, heat_maps: Tensor) -> Tensor:
        return _positions(self.beliefs(heat_maps)[-1])

    def beliefs(self, heat_maps: Tensor) -> list[Tensor]:
        """The log probabilities of the detector, after the field, and after the filter if any."""
        detected, settled = self._before_the_filter(heat_maps)
        if not self.video:
            return [detected, settled]
        smoothed, _ = self.filter(self.log_filter_gain.exp() * settled.detach())
        return [detected, settled, smoothed]

    def _before_the_filter(self, heat_maps: Tensor) -> tuple[Tensor, Tensor]:
        if heat_maps.ndim != 5 or heat_maps.shape[2] != self.keypoints:
            hint = f"; set keypoints={heat_maps.shape[2]}" if heat_maps.ndim == 5 else ""
            raise ValueError(
                f"KeypointModule expects (batch, time, {self.keypoints} keypoints, height, width), "
                f"got {tuple(heat_maps.shape)}{hint}"
            )
        # A map that is -inf everywhere says nothing, as a flat one does.
        detected = _normalized(heat_maps.to(self.log_gain.dtype).clamp(min=-1e4)).clamp(min=_LOWEST)
        crops = (self.log_gain.exp() * detected).flatten(0, 1).split(_CROPS_AT_ONCE)
        field = Settle(self.cell, self.steps, record="potential")
        potentials = torch.cat([field(x) for x in crops])
        return detected, _normalized(potentials.view(detected.shape))

    def training_step(self, batch: Sequence[Tensor], batch_idx: int) -> Tensor:
        with self._checked_later():
            beliefs, _, _ = self._labelled(batch, draw=self._draws_in_training(batch_idx))
            losses = [
                position_loss(log_p, parts(batch)[1], self.target_sigma, "zeros")
                for log_p in beliefs[1:]
            ]
        loss = torch.stack(losses).sum()
        self.log("train/loss", loss, prog_bar=True)
        return loss

    def predict_step(self, batch: Any, batch_idx: int = 0, dataloader_idx: int = 0) -> Tensor:
        if self.video and self._is_part_of_a_sequence(batch_idx, dataloader_idx):
            log_p = self._filtered_in_sequence(
                self.filter, self._evidence, batch, batch_idx, dataloader_idx
            )
        else:
            log_p = self.beliefs(parts(batch)[0])[-1]
        positions = _positions(log_p)
        self._keep_prediction("confidence", _confidence(log_p, positions), dataloader_idx)
        return positions

    def _evidence(self, batch: Any) -> tuple[Tensor, dict[str, Tensor]]:
        return self.log_filter_gain.exp() * self._before_the_filter(parts(batch)[0])[1], {}

    def _log_scores(self, stage: str, batch: Any, is_first: bool) -> None:
        with guards.together():
            beliefs, labels, known = self._labelled(batch, draw=is_first)
            require_inside(labels, beliefs[0].shape[3:], (False, False))
        stages = {"detector_error": beliefs[0], "field_error": beliefs[1], "error": beliefs[-1]}
        scores = {
            f"{stage}/{name}": _mean((_positions(log_p) - labels).norm(dim=3), known)
            for name, log_p in stages.items()
        }
        self.log_dict(scores, prog_bar=True, batch_size=int(known.sum()), sync_dist=True)

    def _labelled(self, batch: Sequence[Tensor], draw: bool) -> tuple[list[Tensor], Tensor, Tensor]:
        """The beliefs, the labels with 0 for NaN, and which labels are known."""
        heat_maps, labels = parts(batch)
        beliefs = self.beliefs(heat_maps)
        expected = (*heat_maps.shape[:3], 2)
        if labels.shape != expected:
            raise ValueError(f"the positions must be {expected}, got {tuple(labels.shape)}")
        known = ~labels.isnan().any(3)
        places = labels.to(beliefs[0].dtype).masked_fill(~known[..., None], 0)
        if draw:
            # With the 1, a frame with labels comes before one with none, however well it is found.
            misses = (1 + (_positions(beliefs[0]) - places).norm(dim=3)) * known
            worst = int(misses.sum(2).argmax())
            maps = torch.stack([log_p.detach().flatten(0, 1)[worst] for log_p in beliefs])
            shown = maps.exp(), _positions(maps), labels.flatten(0, 1)[worst]
            self._draw("keypoints", lambda: summaries.of_keypoints(*shown))
        return beliefs, places, known

    def _optimizer(self) -> torch.optim.Optimizer:
        return torch.optim.AdamW(self._groups(), self.learning_rate, betas=(0.9, 0.99))

    def _groups(self) -> list[dict[str, Any]]:
        gains = {"params": [*self.parameters(recurse=False)], "weight_decay": 0.0}
        layers = nn.ModuleList(self.children())
        return [*parameter_groups(layers, self.learning_rate, self.weight_decay), gains]


def _normalized(logits: Tensor) -> Tensor:
    return logits.flatten(-2).log_softmax(-1).view(logits.shape)


def _positions(log_p: Tensor) -> Tensor:
    return decode(log_p.exp(), 2, "zeros", radius=2)


def _confidence(log_p: Tensor, positions: Tensor) -> Tensor:
    def is_near(axis: int) -> Tensor:
        cells = torch.arange(log_p.shape[axis - 2], device=log_p.device)
        return (cells - positions[..., axis, None]).abs() < 2.5

    by_row = (log_p.exp() * is_near(1)[..., None, :]).sum(-1)
    return (by_row * is_near(0)).sum(-1).clamp(max=1)


def _mean(values: Tensor, known: Tensor) -> Tensor:
    return (values * known).sum() / known.sum().clamp(min=1)
