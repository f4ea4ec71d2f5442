"""Any cell as a tracker behind an encoder."""

import math
from typing import Any

import torch
from torch import Tensor, nn

from torchdnf.core import guards, observers
from torchdnf.core.dtypes import promoted
from torchdnf.core.modules import in_kind, one_node
from torchdnf.core.resetting import placed
from torchdnf.fields.cell import Cell
from torchdnf.filter.cell import NormalizedFieldCell
from torchdnf.layers.recurrent import Recurrent, takes_velocity
from torchdnf.velocity.sublayers import SublayerCell

_FIRST_GAIN = 0.1
# With a sharper start, the loss of the first wrong guesses drives a field to fall silent.
_FIRST_SHARPNESS = 2.0
_ROUNDING = 1e-6  # a contrast below this share of a frame's level is no contrast


class FieldTracker(Recurrent):
    """Follows a position through evidence of any scale, with any cell. It trains as it comes.

    Each frame of the evidence is standardized over space, multiplied by a learned gain, and held
    for ``steps`` steps. The cell's potential, times a learned sharpness, gives the logits of the
    position. Train it with ``position_loss`` and ``parameter_groups``. Its call is that of
    ``FieldFilter``, so one can replace the other.

    A frame with no contrast gives the cell no input. Where the potential is the same everywhere,
    as at a clamp, the cell's input stands in for it, so that training can revive the field. A
    ``VelocityFieldCell`` starts with no bump, and is read as the mean of its sublayers.

    Args:
        cell: a ``Cell`` with 1 to 3 axes, or any module with its call whose state is the potential
            or has it as ``.u``.
        steps: the steps for which each frame is held.
        batch_first: sequences are ``(B, T, ...)`` and not ``(T, B, ...)``.
        checkpoint, check_finite: as for ``Recurrent``.

    Shape:
        - Input: ``(T, B, C, *space)``. Minus infinity counts as the frame's lowest other value.
        - ``mask``, ``reset``: ``(T, B)`` booleans, as for ``Recurrent``.
        - ``velocity``: ``(T, B, ndim)``, in cells per frame, for a cell that takes one.
        - ``dt``: ``(T, B)``, the time since the frame before, which is 1 by default.
        - Output: log probabilities over space, ``(T, B, C, *space)``, and the cell's last state.

    Examples:
        >>> path = dnf.stimuli.circular_path(10, (24, 24))[:, None, None]
        >>> evidence = 100 * dnf.stimuli.blob(path, (24, 24), 2.0) - 7
        >>> log_p, state = dnf.FieldTracker(dnf.FieldCell())(evidence)
        >>> bool((dnf.decode(log_p.exp(), ndim=2) - path)[-1].norm() < 2)
        True
        >>> dnf.position_loss(log_p, path).backward()
    """

    _minds_clamps = False

    def __init__(
        self,
        cell: nn.Module,
        steps: int = 4,
        batch_first: bool = False,
        *,
        checkpoint: bool = False,
        check_finite: bool | str = "auto",
    ) -> None:
        super().__init__(cell, steps, batch_first, "potential", checkpoint, check_finite)
        like = next(cell.parameters(), torch.empty(0))

        def logarithm(value: float) -> nn.Parameter:
            exact = torch.tensor(math.log(value), dtype=torch.float64, device="cpu")
            return nn.Parameter(placed(exact, like.device, like.dtype))

        self.log_gain = logarithm(_FIRST_GAIN)
        self.log_sharpness = logarithm(_FIRST_SHARPNESS)

    @one_node
    def forward(  # type: ignore[override]
        self,
        evidence: Tensor,
        state: Any = None,
        *,
        mask: Tensor | None = None,
        reset: Tensor | None = None,
        velocity: Tensor | None = None,
        dt: Tensor | None = None,
        generator: torch.Generator | None = None,
    ) -> tuple[Tensor, Any]:
        """Returns the log probability of each place in each frame, and the last state."""
        ndim = self._axes_of(evidence)
        cell = self.cell
        inputs = {}
        if velocity is not None:
            inputs["velocity"] = self._in_own_time(velocity, evidence, ndim)
        with guards.together():
            clip = self._clip(evidence, state, inputs, mask, reset, self._steps_of(dt))
            x = self.log_gain.exp() * _standardized(clip.x)
            if not isinstance(cell, Cell):  # which may have weights in half precision
                x = x.to(self.log_gain.dtype)
            # A velocity field's own first state has a bump, which would compete with the target.
            if isinstance(cell, SublayerCell) and (state is None or reset is not None):
                flat = cell.without_bump()
                if state is None:
                    state = flat.initial_state(x[0])
                if reset is not None:
                    cell = flat
            potential, state = self._run(cell, clip._replace(x=x), state, generator)
        if cell is not self.cell:
            observers.notify(self.cell, x[-1], state)
        if potential.ndim == ndim + 4:
            potential = potential.mean(3)
        heights = potential.flatten(3).to(promoted(potential.dtype))
        given = x.transpose(0, 1) if self.batch_first else x
        if given.shape == potential.shape:
            # A field that is stuck at its clamp passes no gradient, and could never recover.
            is_stuck = heights.amax(3, keepdim=True) == heights.amin(3, keepdim=True)
            heights = torch.where(is_stuck, given.flatten(3), heights)
        log_p = (self.log_sharpness.exp() * heights).log_softmax(3).view(potential.shape)
        return in_kind(log_p, evidence, self), state

    def _axes_of(self, evidence: Tensor) -> int:
        if not isinstance(evidence, Tensor):
            raise TypeError(f"FieldTracker expects a tensor, got {type(evidence).__name__}")
        ndim: Any = getattr(self.cell, "ndim", max(1, evidence.ndim - 3))
        if evidence.ndim < ndim + 3:
            axes = "batch, time" if self.batch_first else "time, batch"
            hint = "; for one channel use evidence[:, :, None]" if evidence.ndim == ndim + 2 else ""
            raise ValueError(
                f"FieldTracker expects ({axes}, channels, *space) with {ndim} spatial axes, got "
                f"{tuple(evidence.shape)}{hint}"
            )
        return ndim

    def _in_own_time(self, velocity: Tensor, evidence: Tensor, ndim: int) -> Tensor:
        """Our cells count time in their own way. Any other gets cells per frame."""
        cell = self.cell
        if not takes_velocity(cell):
            raise ValueError(
                f"{type(cell).__name__} takes no velocity: use a VelocityFieldCell or a FieldFilter"
            )
        shapes = (*evidence.shape[:2], ndim), (*evidence.shape[:3], ndim)
        if velocity.shape not in shapes:
            raise ValueError(f"velocity must be {shapes[0]}, got {tuple(velocity.shape)}")
        if isinstance(cell, SublayerCell):
            return velocity / (self.steps * cell.dt)
        return velocity / self.steps if isinstance(cell, NormalizedFieldCell) else velocity

    def _steps_of(self, dt: Tensor | None) -> Tensor | None:
        """The time that each of a frame's steps covers."""
        if isinstance(dt, Tensor) and isinstance(self.cell, Cell):
            return dt * self.cell.dt
        return dt


def _standardized(evidence: Tensor) -> Tensor:
    """Each frame and channel with a mean of 0 and a deviation of 1, or all but 0 if it is flat."""
    rounding = _ROUNDING
    if evidence.is_floating_point():
        rounding = max(rounding, torch.finfo(evidence.dtype).eps)
    x = evidence.flatten(3).to(promoted(evidence.dtype))
    is_ruled_out = x == -math.inf
    lowest = x.detach().masked_fill(is_ruled_out, math.inf).amin(3, keepdim=True)
    lowest = lowest.masked_fill(lowest == math.inf, 0)
    # The result does not depend on the level or the range, so neither needs a gradient.
    heights = (x - lowest).masked_fill(is_ruled_out, 0)
    span = heights.detach().amax(3, keepdim=True)
    is_flat = span <= rounding * lowest.abs() + 1e-30
    # A flat frame is not blown up, and still passes a gradient to an encoder that starts flat.
    heights = heights / torch.where(is_flat, 1 + lowest.abs() / math.sqrt(rounding), span)
    centered = heights - heights.mean(3, keepdim=True)
    variance = centered.square().mean(3, keepdim=True).masked_fill(is_flat, 1)
    return (centered * variance.rsqrt()).view(evidence.shape)
