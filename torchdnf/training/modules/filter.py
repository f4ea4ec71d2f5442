"""A filter and its encoder, which learn to follow a position."""

import math
import warnings
from collections.abc import Mapping, Sequence
from typing import Any, NamedTuple

import torch
from torch import Tensor, nn

from torchdnf.core import checks, guards
from torchdnf.core.grid import circular_axes, wrap
from torchdnf.engine.protocol import ONE_STEP, Clip
from torchdnf.fields.state import FieldState
from torchdnf.filter.cell import NormalizedFieldCell
from torchdnf.filter.layer import FieldFilter
from torchdnf.layers.rollout import roll_out
from torchdnf.loss import position_loss
from torchdnf.plot import summaries
from torchdnf.readout import credible_region, decode
from torchdnf.training.data.batches import parts
from torchdnf.training.modules.descent import Following
from torchdnf.training.predictions import run_filter

_POWERS = [10 ** (step / 20) for step in range(-26, 7)]  # from 0.05 to 2
_LEAST_RANGE = 0.2  # of the field, below which positions are suspected of being in other units


class _Labelled(NamedTuple):
    """``(B, T, C, *space)`` log probabilities, ``(B, T, C, ndim)`` places, and which are known."""

    log_p: Tensor
    places: Tensor
    known: Tensor


class FilterModule(Following):
    """Trains a ``FieldFilter`` behind any encoder, on sequences with known positions.

    A batch is ``(inputs, positions)``: ``(B, T, ...)`` and ``(B, T, ndim)`` in cells, or with
    several channels ``(B, T, C, ndim)``, with NaN where the position is unknown. A third part may
    be a ``(B, T)`` mask of the frames that exist, and a last one a dictionary with the filter's
    ``velocity`` and ``dt``, batch first. Each validation run logs the mean error in cells, and
    draws the belief with the true path in TensorBoard.

    The position is the center of the belief after a blur and a power, which are both learned, so
    that of two guesses it takes the stronger and not their middle. The loss is the cross-entropy
    between that readout and a narrow blob at the true position.

    A filter tends to be too sure. So during a fit, each validation run also finds the ``power`` of
    the belief that makes the true cells likeliest, and ``belief(calibrated=True)`` applies it. It
    logs as ``coverage`` how often the truth lay in the 90% region, with the power of the run
    before.

    Args:
        filter: to follow several targets, with as many ``channels``.
        encoder: from a batch of frames to their logits: ``(N, *space)``, ``(N, C, *space)``, or
            ``(N, C, sublayers, *space)``; with one channel also ``(N, sublayers, *space)``. Without
            an encoder, the inputs are the logits.
        shape: the field's, for an encoder whose output is flat, such as ``nn.Linear``.
        learning_rate: Adam's first rate. It falls to 0 along a cosine over the run.
        target_sigma: the width of the blob in the loss, in cells.

    Calling it maps inputs to positions.
    """

    _TRAINED = "filter"
    power: Tensor
    # Over a validation run, the log loss at each power. Over the first epoch, the positions' range.
    _losses: Tensor | None = None
    _range: tuple[Tensor, Tensor, Sequence[int]] | None = None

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
        self.filter = filter
        self.encoder = nn.Identity() if encoder is None else encoder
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
        self.register_buffer("power", torch.ones((), **like))

    def __setstate__(self, state: dict[str, Any]) -> None:
        super().__setstate__(state)
        if "power" not in self._buffers:  # as in an earlier release
            self.register_buffer("power", self.log_sharpness.detach().new_ones(()))

    def _load_from_state_dict(self, saved: dict[str, Any], prefix: str, *rest: Any) -> None:
        if prefix + "log_sharpness" in saved:
            saved.setdefault(prefix + "power", torch.ones_like(self.power))
        super()._load_from_state_dict(saved, prefix, *rest)

    def forward(
        self,
        inputs: Tensor,
        mask: Tensor | None = None,
        *,
        velocity: Tensor | None = None,
        dt: Tensor | None = None,
    ) -> Tensor:
        log_p = self._filtered(inputs, mask=mask, velocity=velocity, dt=dt)
        return self._position(self._readout(log_p)).squeeze(2)

    def belief(
        self,
        inputs: Tensor,
        mask: Tensor | None = None,
        *,
        velocity: Tensor | None = None,
        dt: Tensor | None = None,
        calibrated: bool = False,
    ) -> Tensor:
        """Log probabilities: ``(B, T, *space)``, or with several channels ``(B, T, C, *space)``."""
        log_p = self._filtered(inputs, mask=mask, velocity=velocity, dt=dt)
        return (_raised(log_p, self.power) if calibrated else log_p).squeeze(2)

    def training_step(self, batch: Sequence[Tensor], batch_idx: int) -> Tensor:
        with self._checked_later():
            labelled = self._labelled(batch, draw=self._draws_in_training(batch_idx))
            loss, _, _ = self._score(labelled)
        if self.current_epoch == 0:
            self._widen_range(labelled)
        self.log("train/loss", loss, prog_bar=True)
        return loss

    def predict_step(
        self, batch: Sequence[Tensor] | Tensor, batch_idx: int = 0, dataloader_idx: int = 0
    ) -> Tensor:
        if not self._is_part_of_a_sequence(batch_idx, dataloader_idx):
            inputs, _, options = _unpacked(batch)
            return self(inputs, **options)
        log_p = self._filtered_in_sequence(
            self.filter, self._evidence, batch, batch_idx, dataloader_idx
        )
        return self._position(self._readout(log_p)).squeeze(2)

    def on_train_epoch_end(self) -> None:
        if self._range is None:
            return
        low, high, shape = self._range
        self._range = None
        shares = (high - low).cpu() / torch.tensor(shape)
        if (shares > 0).any() and (shares.max() < _LEAST_RANGE or shares.max() > 2):
            spans = " x ".join(f"{span:.3g}" for span in (high - low).tolist())
            sizes = " x ".join(map(str, shape))
            warnings.warn(
                f"the positions span {spans} cells, and the field has {sizes}. If they are in "
                f"other units, such as metres or degrees, set the data's cell_size",
                stacklevel=2,
            )

    def on_validation_epoch_start(self) -> None:
        is_fitting = self.trainer.state.fn == "fit" and not self.trainer.sanity_checking
        self._losses = torch.zeros(len(_POWERS), device=self.device) if is_fitting else None

    def on_validation_epoch_end(self) -> None:
        if self._losses is not None:
            losses = self.trainer.strategy.reduce(self._losses, reduce_op="sum")
            self._losses = None
            if losses.any():
                self.power.fill_(_POWERS[int(losses.argmin())])

    def _log_scores(self, stage: str, batch: Any, is_first: bool) -> None:
        with guards.together():
            labelled = self._labelled(batch, draw=is_first)
            log_p, places, known = labelled
            loss, error, count = self._score(labelled)
            cells = self._cells(places, log_p.shape[3:])

            def at_the_truth(values: Tensor) -> Tensor:
                return (values.flatten(3).gather(3, cells)[..., 0] * known).sum()

            region = credible_region(_raised(log_p, self.power).exp(), 0.9, log_p.ndim - 3)
        if stage == "val" and self._losses is not None:
            self._losses -= torch.stack([at_the_truth(_raised(log_p, each)) for each in _POWERS])
        scores = {f"{stage}/loss": loss, f"{stage}/error": error}
        self.log_dict(scores, prog_bar=True, batch_size=int(count), sync_dist=True)
        coverage = at_the_truth(region) / count.clamp(min=1)
        self.log(f"{stage}/coverage", coverage, batch_size=int(count), sync_dist=True)

    def _filtered(self, inputs: Tensor, **options: Tensor | None) -> Tensor:
        """``(B, T, C, *space)``."""
        given = {key: t for key, t in options.items() if t is not None}
        return run_filter(self.filter, self._logits(inputs), None, given)[0]

    def _evidence(self, batch: Any) -> tuple[Tensor, dict[str, Tensor]]:
        inputs, _, options = _unpacked(batch)
        return self._logits(inputs), options

    def _logits(self, inputs: Tensor) -> Tensor:
        """``(B, T, C, sublayers or 1, *space)``."""
        cell = self.filter.cell
        given = self.encoder(inputs.flatten(0, 1))
        space = self.shape or tuple(given.shape[1:][-cell.ndim :])
        maps, rest = divmod(math.prod(given.shape[1:]), math.prod(space))
        channels = len(cell.shift)
        flat = self.shape is not None and given.ndim == 2
        if cell.channels is None and not flat and given.ndim == cell.ndim + 3:
            channels = given.shape[1]
        elif cell.channels is None and channels == 1 and maps != cell.sublayers and not flat:
            channels = maps  # which share the filter's parameters
        has_space = flat or (given.shape[-cell.ndim :] == space and given.ndim <= cell.ndim + 3)
        has_maps = rest == 0 and maps in (channels, channels * cell.sublayers)
        if not (len(space) == cell.ndim and has_space and has_maps):
            raise ValueError(
                f"the encoder gives {tuple(given.shape[1:])} for a frame, but the filter needs "
                f"{channels} field of {self.shape or f'{cell.ndim} axes'}, once or for each of its "
                f"{cell.sublayers} sublayers. For a flat output, set shape, and for several "
                f"targets the filter's channels"
            )
        return given.reshape(*inputs.shape[:2], channels, -1, *space)

    def _labelled(self, batch: Sequence[Tensor], draw: bool) -> _Labelled:
        inputs, positions, options = _unpacked(batch)
        log_p = self._filtered(inputs, **options)
        mask = options.get("mask")
        expected = (*log_p.shape[:3], log_p.ndim - 3)
        plain = (*expected[:2], expected[3]) if expected[2] == 1 else expected
        if positions is None or positions.shape not in (plain, expected):
            raise ValueError(
                f"the positions must be {plain}, got {getattr(positions, 'shape', None)}. For "
                f"several targets, set the filter's channels"
            )
        positions = positions.reshape(expected)
        known = ~positions.isnan().any(3)
        if mask is not None:
            known = known & mask[..., None]
        if draw:
            shown = slice(None) if mask is None else mask[0]
            belief = log_p[0, shown, 0].detach().exp()
            path = positions[0, shown, 0]
            self._draw(
                "belief", lambda: summaries.of_belief(belief, path, self.filter.cell.boundary)
            )
        return _Labelled(log_p, positions.to(log_p.dtype).masked_fill(~known[..., None], 0), known)

    def _score(self, labelled: _Labelled) -> tuple[Tensor, Tensor, Tensor]:
        """The mean loss and the mean error of the positions that are known, and how many."""
        log_p, places, known = labelled
        boundary = self.filter.cell.boundary
        near = self._readout(log_p)
        positions = places.masked_fill(~known[..., None], math.nan)
        loss = position_loss(near, positions, self.target_sigma, boundary)
        offsets = list((self._position(near.detach()) - places).unbind(3))
        for axis, ring in enumerate(circular_axes(boundary, len(offsets))):
            if ring:
                offsets[axis] = wrap(offsets[axis], log_p.shape[3 + axis])
        errors = torch.stack(offsets, 3).norm(dim=3)
        count = known.sum()
        return loss, (errors * known).sum() / count.clamp(min=1), count

    def _widen_range(self, labelled: _Labelled) -> None:
        places = labelled.places.flatten(0, 2)
        unknown = ~labelled.known.reshape(-1, 1)
        low = places.masked_fill(unknown, math.inf).amin(0)
        high = places.masked_fill(unknown, -math.inf).amax(0)
        if self._range is not None:
            low = low.minimum(self._range[0])
            high = high.maximum(self._range[1])
        self._range = low, high, labelled.log_p.shape[3:]

    def _cells(self, places: Tensor, shape: Sequence[int]) -> Tensor:
        """The index of the unit that is nearest to each place."""
        index: Any = 0
        for axis, ring in enumerate(circular_axes(self.filter.cell.boundary, len(shape))):
            cell = places[..., axis, None].round().long()
            size = shape[axis]
            index = index * size + (cell % size if ring else cell.clamp(0, size - 1))
        return index

    def _readout(self, log_p: Tensor) -> Tensor:
        frames = FieldState(log_p.flatten(0, 2)[:, None, None])
        blurred, _ = roll_out(self.blur, Clip(None, {}), frames, ONE_STEP)
        return _raised(blurred.view(log_p.shape), self.log_sharpness.exp())

    def _position(self, log_p: Tensor) -> Tensor:
        return decode(log_p.exp(), self.filter.cell.ndim, self.filter.cell.boundary)


def _unpacked(batch: Any) -> tuple[Tensor, Tensor | None, dict[str, Tensor]]:
    """The inputs, the positions, and the filter's further arguments."""
    options = {}
    if isinstance(batch, Mapping):
        options = {key: batch[key] for key in ("velocity", "dt", "mask") if key in batch}
        batch = {key: value for key, value in batch.items() if key not in options}
    inputs, *rest = parts(batch)
    if rest and isinstance(rest[-1], Mapping):
        options |= rest.pop()
    if len(rest) > 2 or not options.keys() <= {"velocity", "dt", "mask"}:
        raise ValueError(
            "a batch holds inputs, positions, perhaps a mask, and perhaps a dictionary with a "
            f"velocity and a dt, got {1 + len(rest)} tensors and the keys {list(options)}"
        )
    if len(rest) == 2:
        options["mask"] = rest[1]
    return inputs, rest[0] if rest else None, options


def _raised(log_p: Tensor, power: Tensor | float) -> Tensor:
    return (power * log_p.flatten(3)).log_softmax(3).view(log_p.shape)
