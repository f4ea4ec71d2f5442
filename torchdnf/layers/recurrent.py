"""A cell over a sequence."""

from collections.abc import Callable
from typing import Any

import torch
from torch import Tensor, nn
from torch.utils._pytree import tree_map_only

from torchdnf.core import checks
from torchdnf.engine.protocol import Clip, Request
from torchdnf.fields.cell import Cell
from torchdnf.layers.rollout import check_options, roll_out


class Recurrent(nn.Module):
    """Run a cell over a sequence.

    Args:
        cell: a ``Cell``, or any module that maps ``(x, state)`` to ``(output, state)``.
        steps: the steps for which each frame is held.
        batch_first: sequences are ``(B, T, ...)`` and not ``(T, B, ...)``.
        record: ``"all"`` frames, the ``"last"`` one alone, or a function of each frame's output,
            such as a decoder. The last two keep no history of the field.
        checkpoint: recompute in the backward pass, so that memory grows as the square root of the
            number of steps.
        check_finite: raise at the end if the field diverged, and warn if its steps overshoot.
            ``"auto"`` checks only plain calls on the CPU, where it costs no synchronization.

    Shape:
        - Input: ``(T, B, C, *space)``, or ``None`` with ``length=``. Keyword tensors are sliced
          along time too, and passed to the cell.
        - Output: ``(T, B, C, *space)``, without ``T`` for ``record="last"``, and the last state.

    Examples:
        >>> layer = dnf.Recurrent(dnf.FieldCell(), steps=5, record=lambda r: dnf.decode(r, ndim=2))
        >>> positions, state = layer(torch.rand(20, 4, 1, 16, 16))
        >>> positions.shape
        torch.Size([20, 4, 1, 2])
    """

    def __init__(
        self,
        cell: nn.Module,
        steps: int = 1,
        batch_first: bool = False,
        record: str | Callable[[Any], Any] = "all",
        checkpoint: bool = False,
        check_finite: bool | str = "auto",
    ) -> None:
        super().__init__()
        check_options(cell, steps, check_finite)
        self.cell = cell
        self.steps = int(steps)
        self.batch_first = batch_first
        self.record = (
            record if callable(record) else checks.one_of("record", record, ("all", "last"))
        )
        self.checkpoint = checkpoint
        self.check_finite = check_finite

    def forward(
        self,
        xs: Any = None,
        state: Any = None,
        *,
        length: int | None = None,
        generator: torch.Generator | None = None,
        **inputs: Any,
    ) -> tuple[Any, Any]:
        clip, last = self._clip(xs, inputs, length), self.record == "last"
        record = self.record if callable(self.record) else None
        request = Request(checks.whole("steps", self.steps), last, record, False, self.checkpoint)
        outputs, state = roll_out(self.cell, clip, state, request, generator, self.check_finite)
        if self.batch_first and not last:
            outputs = tree_map_only(Tensor, lambda t: t.transpose(0, 1), outputs)
        return outputs, state

    def extra_repr(self) -> str:
        return f"steps={self.steps}"

    def _clip(self, xs: Any, inputs: dict[str, Any], length: int | None) -> Clip:
        axes = "batch, time" if self.batch_first else "time, batch"
        if not (xs is None or isinstance(xs, Tensor | dict)):
            raise TypeError(f"Recurrent expects a ({axes}, ...) tensor, got {type(xs).__name__}")
        if isinstance(self.cell, Cell) and isinstance(xs, Tensor) and xs.ndim < self.cell.ndim + 3:
            raise ValueError(
                f"Recurrent expects ({axes}, channels, *space) with {self.cell.ndim} spatial axes, "
                f"got {tuple(xs.shape)}; to hold a single input use Settle"
            )
        clip = Clip(xs, {name: value for name, value in inputs.items() if value is not None})
        if any(t.ndim < 1 + self.batch_first for t in clip.tensors()):
            raise ValueError(f"Recurrent slices every tensor along time, so each is ({axes}, ...)")
        if self.batch_first:
            clip = Clip(*clip.map(lambda t: t.transpose(0, 1)))
        lengths = [t.shape[0] for t in clip.tensors()]
        lengths += [] if length is None else [checks.whole("length", length)]
        if not lengths:
            raise ValueError("Recurrent needs length= when there is no input")
        if lengths[0] == 0 or any(other != lengths[0] for other in lengths):
            raise ValueError(f"the inputs need one length in time, of at least 1, got {lengths}")
        return Clip(clip.x, clip.inputs, lengths[0], timed=True)
