"""A tracker for real video, which learns from recorded evidence."""

from collections.abc import Sequence
from typing import Any

import torch
from torch import Tensor, nn

from torchdnf.core import checks, guards, random
from torchdnf.core.dtypes import promoted
from torchdnf.filter.layer import FieldFilter
from torchdnf.loss import position_loss
from torchdnf.plot import summaries
from torchdnf.training.data.batches import parts
from torchdnf.training.data.video import VideoData
from torchdnf.training.modules.descent import Following
from torchdnf.video.cues import SIDE
from torchdnf.video.follower import Follower, changed, default_encoder, overlap

# Guesses are made this much worse in training, so that the outline learns to doubt them.
_SHAKE = 0.07
# A real clip's weight in the outline's loss, beside a puppet's: it shows one object many times.
_REAL_WEIGHT = 0.15


class VideoModule(Following):
    """Trains what ``Tracker(checkpoint=...)`` and ``torchdnf track --checkpoint`` run.

    From the batches of ``VideoData``, an encoder and a ``FieldFilter`` learn which hill of the
    evidence is the target, and a small outline learns where each of its four edges is. Validation
    logs ``held``, the share of frames with the belief's peak in the true box, and ``overlap``,
    beside that of the guess which the outline starts from. It draws views with the belief.

    After ``Trainer.predict``, ``predictions_by_file["boxes"]`` has each clip's ``(frames, 4)``
    boxes in pixels, as ``Tracker`` finds them from the first label alone.

    Args:
        filter: 2-D, with ``boundary="zeros"``. By default it has five sublayers.
        encoder: from ``(N, 9, 32, 32)`` evidence to ``(N, 1, 32, 32)``, which adds to the logits.
        learning_rate: Adam's first rate. It falls to 0 along a cosine over the run.
    """

    _TRAINED = "filter"
    _SCORES = ("val/overlap", "train/loss")

    def __init__(
        self,
        filter: FieldFilter | None = None,
        encoder: nn.Module | None = None,
        learning_rate: float = 0.01,
    ) -> None:
        super().__init__()
        filter = FieldFilter(2, 1.5, boundary="zeros") if filter is None else filter
        self.follower = Follower(filter, default_encoder() if encoder is None else encoder)
        self.learning_rate = checks.positive("learning_rate", learning_rate)

    @property
    def filter(self) -> FieldFilter:
        return self.follower.filter

    @property
    def encoder(self) -> nn.Module:
        return self.follower.encoder

    def forward(self, evidence: Tensor, guess: Tensor, carry: Tensor) -> tuple[Tensor, Tensor]:
        """The log belief and the box in each frame but the first, from which a window starts."""
        follower = self.follower
        later = evidence[:, 1:].flatten(0, 1)
        beliefs = []
        guess = guess.to(promoted(guess.dtype))
        lead = (len(evidence), -1)
        state = follower.start(guess[:, 0])
        for time, logits in enumerate(follower.logits(later).unflatten(0, lead).unbind(1), 1):
            log_p, state = follower.step(logits, state, carry[:, time])
            beliefs.append(log_p)
        change = follower.outline(later, guess[:, 1:].flatten(0, 1)).unflatten(0, lead)
        return torch.stack(beliefs, 1), changed(guess[:, 1:], change)

    def training_step(self, batch: Sequence[Tensor], batch_idx: int) -> Tensor:
        evidence, truth, guess, *rest = parts(batch)
        shake = random.drawn(torch.randn, guess.shape, generator=None, device=guess.device)
        shake[..., :2] *= 0.3
        shaken = changed(guess, _SHAKE * shake)
        with self._checked_later():
            scores, _ = self._scores([evidence, truth, shaken, *rest], draw=False)
        self.log("train/loss", scores["loss"], prog_bar=True)
        return scores["loss"]

    def predict_step(
        self, batch: Sequence[Tensor], batch_idx: int = 0, dataloader_idx: int = 0
    ) -> Tensor:
        evidence, _, guess, carry, *_ = parts(batch)
        return self(evidence, guess, carry)[1]

    def on_predict_end(self) -> None:
        """The batches hold views that follow the labels, so each clip is also tracked for real."""
        super().on_predict_end()
        data = getattr(self.trainer, "datamodule", None)
        if isinstance(data, VideoData) and hasattr(self, "predictions_by_file"):
            self.predictions_by_file["boxes"] = data.tracked_by(self)

    def on_save_checkpoint(self, checkpoint: dict[str, Any]) -> None:
        super().on_save_checkpoint(checkpoint)
        data = getattr(self._trainer, "datamodule", None)
        checkpoint["backbone"] = getattr(data, "backbone", None)

    def _log_scores(self, stage: str, batch: Any, is_first: bool) -> None:
        with guards.together():
            scores, count = self._scores(parts(batch), draw=is_first)
        # Even with no label, and so no weight: all processes must log the same names.
        named = {f"{stage}/{name}": value for name, value in scores.items()}
        self.log_dict(named, prog_bar=True, batch_size=int(count), sync_dist=True)

    def _scores(self, batch: Sequence[Tensor], draw: bool) -> tuple[dict[str, Tensor], Tensor]:
        evidence, truth, guess, carry, pictures, real = batch
        log_p, boxes = self(evidence, guess, carry)
        truth = truth[:, 1:].to(boxes)
        guess = guess[:, 1:].to(boxes)
        if draw:
            shown = [part[:, -1].detach().cpu() for part in (pictures, log_p.exp(), truth, boxes)]
            self._draw("belief", lambda: summaries.of_views(*shown))
        known = ((truth[..., :2] >= 0) & (truth[..., :2] <= SIDE - 1)).all(2)  # and so not NaN
        truth = torch.where(known[..., None], truth, guess)
        centers = truth[..., :2].masked_fill(~known[..., None], torch.nan)
        surprise = position_loss(log_p, centers, 0.8, "zeros")
        best = log_p.flatten(2).argmax(2)
        overlaps = overlap(boxes, truth)
        peak = torch.stack([best // SIDE, best % SIDE], 2)

        def mean(values: Tensor, weights: Tensor | float = 1.0) -> Tensor:
            return (values * known * weights).sum() / (known * weights).sum().clamp(min=1e-6)

        guessed = overlap(guess, truth)  # where the guess has strayed, there is no edge to find
        missed = 1 - mean(overlaps, torch.where(real, _REAL_WEIGHT, 1.0)[:, None] * (guessed > 0.3))
        return {
            "loss": 0.1 * surprise + missed,
            "held": mean(((peak - truth[..., :2]).abs() <= truth[..., 2:] / 2).all(2)),
            "overlap": mean(overlaps),
            "guess_overlap": mean(guessed),
        }, known.sum()
