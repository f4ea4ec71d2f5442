"""A filter and its encoder, which learn to follow a position."""

import math
from collections.abc import Sequence
from typing import Any

import torch
from torch import Tensor, nn

from torchdnf.core import checks, guards
from torchdnf.core.grid import circular_axes, wrap
from torchdnf.engine.protocol import ONE_STEP, Clip
from torchdnf.fields.normalized import NormalizedFieldCell
from torchdnf.fields.state import FieldState
from torchdnf.layers.filter import FieldFilter
from torchdnf.layers.rollout import roll_out
from torchdnf.plot import summaries
from torchdnf.readout import decode
from torchdnf.training.batches import parts
from torchdnf.training.descent import Following


class FilterModule(Following):
    """Trains a ``FieldFilter`` behind any encoder, on sequences with known positions.

    A batch is ``(inputs, positions)``, and perhaps a ``(B, T)`` mask of the frames that exist:
    ``(B, T, ...)`` and ``(B, T, ndim)`` in cells, with NaN where the position is unknown. Each
    validation run logs the mean error in cells, and draws the belief with the true path in
    TensorBoard.

    The position is the center of the belief after a blur and a power, which are both learned, so
    that of two guesses it takes the stronger and not their middle. The loss is the cross-entropy
    between that readout and a narrow blob at the true position.

    Args:
        filter: with one channel.
        encoder: from a batch of frames to their logits: ``(N, *space)``, ``(N, 1, *space)`` or
            ``(N, sublayers, *space)``. Without one, the inputs are the logits.
        shape: the field's, for an encoder whose output is flat, such as ``nn.Linear``.
        learning_rate: Adam's first rate. It falls to 0 along a cosine over the run.
        target_sigma: the width of the blob in the loss, in cells.

    Calling it maps inputs to positions.
    """

    _TRAINED = "filter"

    def __init__(
        self,
        filter: FieldFilter,
        encoder: nn.Module | None = None,
        shape: Sequence[int] | None = None,
        learning_rate: float = 0.03,
        target_sigma: float = 0.5,
    ) -> None:
        super().__init__()
        if not isinstance(filter, FieldFilter):
            raise TypeError(f"filter must be a FieldFilter, got {type(filter).__name__}")
        self.filter, self.encoder = filter, nn.Identity() if encoder is None else encoder
        self.shape = None if shape is None else checks.sizes("shape", shape)
        if self.shape is not None and len(self.shape) != filter.cell.ndim:
            raise ValueError(f"shape must have the filter's {filter.cell.ndim} axes, got {shape}")
        self.learning_rate = checks.positive("learning_rate", learning_rate)
        self.target_sigma = checks.positive("target_sigma", target_sigma)
        # A still sublayer with no input is a blur that loses nothing at an edge.
        like: Any = {"device": filter.cell.shift.device, "dtype": filter.cell.shift.dtype}
        self.blur = NormalizedFieldCell(filter.cell.ndim, 0.8, 1, filter.cell.boundary, **like)
        self.blur.coupling_logits.requires_grad_(False)
        self.log_sharpness = nn.Parameter(torch.zeros((), **like))

    def forward(self, inputs: Tensor, mask: Tensor | None = None) -> Tensor:
        return self._position(self._readout(self.belief(inputs, mask)))

    def belief(self, inputs: Tensor, mask: Tensor | None = None) -> Tensor:
        """Log probabilities, ``(B, T, *space)``."""
        logits = self._logits(inputs)
        if self.filter.batch_first:
            return self.filter(logits, mask=mask)[0][:, :, 0]
        log_p, _ = self.filter(logits.transpose(0, 1), mask=None if mask is None else mask.T)
        return log_p[:, :, 0].transpose(0, 1)

    def training_step(self, batch: Sequence[Tensor], batch_idx: int) -> Tensor:
        unseen = not (self.trainer.enable_validation and any(self.trainer.num_val_batches))
        with self._checked_later():
            loss, _, _ = self._score(batch, draw=unseen and batch_idx == 0)
        self.log("train/loss", loss, prog_bar=True)
        return loss

    def predict_step(
        self, batch: Sequence[Tensor] | Tensor, batch_idx: int = 0, dataloader_idx: int = 0
    ) -> Tensor:
        inputs, *rest = parts(batch)
        return self(inputs, *rest[1:])

    def _log_scores(self, stage: str, batch: Sequence[Tensor], draw: bool) -> None:
        with guards.together():
            loss, error, count = self._score(batch, draw)
        scores = {f"{stage}/loss": loss, f"{stage}/error": error}
        self.log_dict(scores, prog_bar=True, batch_size=int(count), sync_dist=True)

    def _logits(self, inputs: Tensor) -> Tensor:
        """``(B, T, 1, sublayers or 1, *space)``."""
        cell, given = self.filter.cell, self.encoder(inputs.flatten(0, 1))
        space = self.shape or tuple(given.shape[1:][-cell.ndim :])
        layers, rest = divmod(math.prod(given.shape[1:]), math.prod(space))
        flat = self.shape is not None and given.ndim == 2
        fits = flat or (given.shape[-cell.ndim :] == space and given.ndim <= cell.ndim + 2)
        if len(space) != cell.ndim or not fits or rest or layers not in (1, cell.sublayers):
            raise ValueError(
                f"the encoder gives {tuple(given.shape[1:])} for a frame, but the filter needs a "
                f"field of {self.shape or f'{cell.ndim} axes'}, once or for each of its "
                f"{cell.sublayers} sublayers. For a flat output, set shape"
            )
        return given.reshape(*inputs.shape[:2], 1, layers, *space)

    def _score(self, batch: Sequence[Tensor], draw: bool) -> tuple[Tensor, Tensor, Tensor]:
        """The mean loss and the mean error of the frames whose position is known, and how many."""
        inputs, positions, *mask = parts(batch)
        log_p = self.belief(inputs, *mask)
        if positions.shape != (expected := (*log_p.shape[:2], log_p.ndim - 2)):
            raise ValueError(f"the positions must be {expected}, got {tuple(positions.shape)}")
        known = ~positions.isnan().any(2) & (mask[0] if mask else True)
        places = positions.to(log_p.dtype).masked_fill(~known[..., None], 0)
        near = self._readout(log_p)
        decoded = self._position(near.detach())
        squares = torch.zeros_like(known, dtype=log_p.dtype)
        for axis, ring in enumerate(circular_axes(self.filter.cell.boundary, places.shape[2])):
            size, place = log_p.shape[2 + axis], places[..., axis, None]
            if not ring:
                self._require_inside(place, axis, size)
            cells = torch.arange(size, device=place.device).expand(*known.shape, -1)
            apart = torch.cat([cells, decoded[..., axis, None]], 2) - place
            apart = (wrap(apart, size) if ring else apart).square()
            weights = (apart[..., :-1] / (-2 * self.target_sigma**2)).softmax(2)
            near = (near * weights[(..., *[None] * (near.ndim - 3))]).sum(2)
            squares = squares + apart[..., -1]
        if draw:
            shown = mask[0][0] if mask else slice(None)
            belief, boundary = log_p[0, shown].detach().exp(), self.filter.cell.boundary
            self._draw("belief", lambda: summaries.of_belief(belief, positions[0, shown], boundary))
        count = known.sum()
        loss, error = ((t * known).sum() / count.clamp(min=1) for t in (-near, squares.sqrt()))
        return loss, error, count

    def _readout(self, log_p: Tensor) -> Tensor:
        frames = FieldState(log_p.flatten(0, 1)[:, None, None])
        blurred, _ = roll_out(self.blur, Clip(None, {}), frames, ONE_STEP)
        return (self.log_sharpness.exp() * blurred.flatten(1)).log_softmax(1).view(log_p.shape)

    def _position(self, log_p: Tensor) -> Tensor:
        return decode(log_p.exp(), self.filter.cell.ndim, self.filter.cell.boundary)
