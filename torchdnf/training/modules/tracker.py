"""A field that learns to follow a target, by gradient descent."""

import warnings
from collections.abc import Iterator, Mapping, Sequence
from typing import Any

import torch
from torch import Tensor, nn

from torchdnf import metrics
from torchdnf.core import checks
from torchdnf.core.kernels import Gaussian, Uniform
from torchdnf.core.rates import Sigmoid
from torchdnf.engine import health
from torchdnf.engine.protocol import Clip
from torchdnf.fields.amari import FieldCell
from torchdnf.filter.cell import NormalizedFieldCell
from torchdnf.filter.layer import FieldFilter
from torchdnf.layers.recurrent import Recurrent, takes_velocity
from torchdnf.loss import position_loss
from torchdnf.readout import decode
from torchdnf.training.data.batches import parts
from torchdnf.training.modules.descent import Descending
from torchdnf.velocity.sublayers import SublayerCell

_FRAMES_AT_ONCE = 256


class TrackerModule(Descending):
    """Trains a field to keep its bump on a target.

    A batch is ``(frames, positions)``: ``(B, T, C, H, W)`` and ``(B, T, 2)`` in cells. The loss is
    ``position_loss`` on a softmax of the potential. The cell gets the frames as they are, so they
    should be of about unit height; ``FieldTracker`` takes any scale.

    A third part of the batch is a velocity command, ``(B, T, 2)`` in cells per frame, for a cell
    whose ``forward`` takes ``velocity``. A ``VelocityFieldCell`` gets it in its own unit of time.
    That field starts with no bump, is read as the mean of its sublayers, and has a learned gain on
    its input and on the command.

    Args:
        cell: a 2-D cell, or any module with its call whose state has ``.u``; the first channel
            is read. By default a field with 8 parameters.
        steps: the steps per frame.
        encoder: a module applied to each frame first, such as a small CNN. It keeps the size.
        learning_rate: Adam's first rate. It falls to 0 along a cosine over the run.
        target_sigma: the width of the blob in the loss, in cells.

    Calling it maps frames, and a command if there is one, to positions.
    """

    _TRAINED = "cell"

    def __init__(
        self,
        cell: nn.Module | None = None,
        steps: int = 4,
        encoder: nn.Module | None = None,
        learning_rate: float = 0.03,
        target_sigma: float = 1.0,
    ) -> None:
        super().__init__()
        if isinstance(cell, NormalizedFieldCell | FieldFilter):
            raise TypeError("a filter's potential is a belief already: train it with FilterModule")
        self.cell = _trainable_field() if cell is None else cell
        self.encoder = nn.Identity() if encoder is None else encoder
        self.steps = checks.whole("steps", steps)
        self.learning_rate = checks.positive("learning_rate", learning_rate)
        self.target_sigma = checks.positive("target_sigma", target_sigma)
        self.log_sharpness = nn.Parameter(torch.tensor(1.0))
        self._boundary = getattr(self.cell, "boundary", "circular")
        if isinstance(cell, SublayerCell):
            self.input_gain = nn.Parameter(torch.tensor(0.5))
            self.command_gain = nn.Parameter(torch.tensor(1.0))

    def forward(self, frames: Tensor, velocity: Tensor | None = None) -> Tensor:
        return torch.cat([self._position(logits) for logits in self._logits(frames, velocity)], 1)

    def training_step(self, batch: Sequence[Tensor], batch_idx: int) -> Tensor:
        frames, positions, *command = parts(batch)
        logits = torch.cat(list(self._logits(frames, *command)), 1)
        log_p = logits.flatten(2).log_softmax(2).view_as(logits)
        with self._checked_later():
            loss = position_loss(log_p, positions, self.target_sigma, self._boundary)
            health.guard(self.cell, loss, batch)
        self.log("train/loss", loss, prog_bar=True)
        return loss

    def predict_step(self, batch: Any, batch_idx: int = 0, dataloader_idx: int = 0) -> Tensor:
        frames, *rest = parts(batch)
        # A dictionary can hold a command with no positions before it.
        has_key = isinstance(batch, Mapping) and "velocity" in batch
        command = [batch["velocity"]] if has_key else rest[1:2]
        return self(frames, *command) if takes_velocity(self.cell) else self(frames)

    def configure_optimizers(self) -> dict:  # type: ignore[override]
        if not any(p.requires_grad for p in (*self.cell.parameters(), *self.encoder.parameters())):
            raise ValueError("the cell is frozen, as presets are: call cell.requires_grad_() first")
        return super().configure_optimizers()

    @classmethod
    def _warn_of_defaults(cls, given: dict[str, Any]) -> None:
        if "steps" not in given:
            warnings.warn(
                "this checkpoint does not say how many steps a frame takes, so 4 are assumed: pass "
                "steps= as it was trained. The config.yaml of its run has the number",
                stacklevel=4,
            )

    def _log_scores(self, stage: str, batch: Any, is_first: bool) -> None:
        frames, positions, *command = parts(batch)
        found = self(frames, *command)
        error = metrics.tracking_error(found, positions, frames.shape[-2:], self._boundary)
        scores = {f"{stage}/error": error.mean(), f"{stage}/held": (error < 0.1).float().mean()}
        self.log_dict(scores, prog_bar=True, batch_size=len(frames), sync_dist=True)

    def _groups(self) -> list[dict[str, Any]]:
        if isinstance(self.cell, SublayerCell):  # with gains of its own, it bears the full rate
            groups = self._groups_with_slow_presets()
        else:
            groups = super()._groups()
        if len(groups) == 1:  # checkpoints have a group for the global weights, even an empty one
            groups.append({"params": [], "lr": self.learning_rate / 100})
        return groups

    def _logits(self, frames: Tensor, velocity: Tensor | None = None) -> Iterator[Tensor]:
        if frames.ndim != 5:
            raise ValueError(
                f"TrackerModule expects (batch, time, channels, height, width), "
                f"got {tuple(frames.shape)}"
            )
        inputs = self.encoder(frames.flatten(0, 1)).unflatten(0, frames.shape[:2])
        keywords = self._command(frames, velocity)
        state = None
        if isinstance(self.cell, SublayerCell):
            inputs = self.input_gain * inputs
            # Its own first state has a bump on unit 0, which would compete with the target.
            state = self.cell.without_bump().initial_state(inputs[:, 0])
        field = Recurrent(self.cell, self.steps, record="potential", check_finite=False)
        clip = Clip(inputs, keywords, inputs.shape[1], timed=True).map(lambda t: t.transpose(0, 1))
        for piece in clip.split(_FRAMES_AT_ONCE):
            potentials, state = field(piece.x, state, **piece.inputs)
            with self._checked_later():
                health.warn_if_stuck(self.cell, state, outputs=potentials)
            first = potentials[:, :, 0].transpose(0, 1)
            yield self.log_sharpness.exp() * (first.mean(2) if first.ndim == 5 else first)

    def _command(self, frames: Tensor, velocity: Tensor | None) -> dict[str, Tensor]:
        """The keywords that pass it to the cell."""
        expected = (*frames.shape[:2], 2)
        if velocity is not None and velocity.shape != expected:
            raise ValueError(f"the velocity must be {expected}, got {tuple(velocity.shape)}")
        if isinstance(self.cell, SublayerCell):
            velocity = frames.new_zeros(expected) if velocity is None else velocity
            return {"velocity": self.command_gain * velocity / (self.steps * self.cell.dt)}
        if velocity is None:
            return {}
        if takes_velocity(self.cell):
            return {"velocity": velocity}
        name = type(self.cell).__name__
        warnings.warn(f"{name} takes no velocity, so the command is not used", stacklevel=2)
        return {}

    def _position(self, logits: Tensor) -> Tensor:
        belief = logits.flatten(2).softmax(2).view_as(logits)
        return decode(belief, 2, self._boundary)


def _trainable_field() -> FieldCell:
    return FieldCell(
        Gaussian(2.0, sigma=1.3, normalize=True) + Uniform(-0.025),
        afferent=Gaussian(1.4, sigma=0.7, normalize=True),
        rate=Sigmoid(6.0),
        resting=-0.7,
        dt=0.25,
    )
