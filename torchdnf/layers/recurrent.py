"""A cell over a sequence."""

import inspect
from collections.abc import Callable
from contextlib import nullcontext
from typing import Any

import torch
from torch import Tensor, nn

from torchdnf.core import checks, guards
from torchdnf.core.internals import tree_map_only
from torchdnf.core.modules import one_node
from torchdnf.engine.dispatch import describes_itself
from torchdnf.engine.protocol import Clip, Request, Timing
from torchdnf.fields.shapes import advice_for_tokens
from torchdnf.layers.rollout import CellLayer, clip_of

# What the engine keeps of a frame, for each ``record``.
_KEPT = {"all": "output", "last": "output", "state": "state", "potential": "u"}


class Recurrent(CellLayer):
    """Run a cell over a sequence.

    Args:
        cell: a ``Cell``, or any module that maps ``(x, state)`` to ``(output, state)``.
        steps: the steps for which each frame is held.
        batch_first: sequences are ``(B, T, ...)`` and not ``(T, B, ...)``.
        record: ``"all"`` frames, the ``"last"`` one alone, a function of each frame's output, such
            as a decoder, the ``"state"`` after each frame, or that state's ``"potential"``. The
            second and the third keep no history of the field. A function with no side effects is
            mapped over many frames at once.
        checkpoint: recompute in the backward pass, so that memory grows as the square root of the
            number of steps.
        check_finite: raise at the end if the field diverged, and warn if its steps overshoot.
            ``"auto"`` skips traced calls. On a GPU it waits once, and skips that warning.

    Shape:
        - Input: ``(T, B, C, *space)``, or ``None`` with ``length=``. Keyword tensors are sliced
          along time too, and passed to the cell.
        - ``mask``: ``(T, B)`` booleans. Where false the frame is skipped: the state stays, and the
          output repeats.
        - ``reset``: ``(T, B)`` booleans. Where true the state starts afresh before the frame.
        - ``dt``: ``(T, B)``, the time that each of a frame's steps covers. A cell of your own whose
          ``forward`` takes any of these three receives it, like any other keyword.
        - Output: ``(T, B, C, *space)``, without ``T`` for ``record="last"``, and the last state.
          With ``record="state"`` the first is of the state's type, with ``T`` before each variable.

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
        super().__init__(cell, steps, checkpoint, check_finite)
        self.batch_first = batch_first
        self.record = record if callable(record) else checks.one_of("record", record, _KEPT)

    @one_node
    def forward(
        self,
        xs: Any = None,
        state: Any = None,
        *,
        length: int | None = None,
        generator: torch.Generator | None = None,
        mask: Tensor | None = None,
        reset: Tensor | None = None,
        dt: Tensor | None = None,
        **inputs: Any,
    ) -> tuple[Any, Any]:
        """Returns what ``record`` keeps of the outputs, and the last state."""
        is_on_cpu = isinstance(xs, Tensor) and xs.is_cpu  # where no check has to wait
        with nullcontext() if is_on_cpu else guards.together():
            clip = self._clip(xs, state, inputs, mask, reset, dt, length)
            return self._run(self.cell, clip, state, generator)

    def extra_repr(self) -> str:
        return f"steps={self.steps}"

    def _clip(
        self,
        xs: Any,
        state: Any,
        inputs: dict[str, Any],
        mask: Tensor | None,
        reset: Tensor | None,
        dt: Tensor | None,
        length: int | None = None,
    ) -> Clip:
        given = self._given(xs, inputs, Timing(mask, reset, dt))
        return clip_of("Recurrent", given, state, self.batch_first, length)

    def _run(
        self, cell: nn.Module, clip: Clip, state: Any, generator: torch.Generator | None
    ) -> tuple[Any, Any]:
        last = self.record == "last"
        record = self.record if callable(self.record) else None
        keep = "output" if callable(self.record) else _KEPT[self.record]
        request = Request(checks.whole("steps", self.steps), last, record, keep, self.checkpoint)
        outputs, state = self._roll_out(cell, clip, state, request, generator)
        if self.batch_first and not last:
            outputs = tree_map_only(Tensor, lambda t: t.transpose(0, 1), outputs)
        return outputs, state

    def _given(self, xs: Any, inputs: dict[str, Any], timing: Timing) -> Clip:
        axes = "batch, time" if self.batch_first else "time, batch"
        cell = self.cell
        if not (xs is None or isinstance(xs, Tensor | dict)):
            raise TypeError(f"Recurrent expects a ({axes}, ...) tensor, got {type(xs).__name__}")
        ndim = getattr(cell, "ndim", None) if hasattr(cell, "describe_run") else None
        if ndim is not None and isinstance(xs, Tensor) and xs.ndim < ndim + 3:
            advice = advice_for_tokens(xs.shape, 2) if xs.ndim == 4 and ndim == 2 else ""
            raise ValueError(
                f"Recurrent expects ({axes}, channels, *space) with {ndim} spatial axes, "
                f"got {tuple(xs.shape)}; to hold a single input use Settle{advice}"
            )
        inputs = {name: value for name, value in inputs.items() if value is not None}
        ours: dict[str, Any] = {}
        for name, value in zip(Timing._fields, timing, strict=True):
            if value is not None and _takes(cell, name):
                inputs[name] = value
            elif value is not None:
                ours[name] = value
        return Clip(xs, inputs, timing=Timing(**ours) if ours else None)


def takes_velocity(cell: nn.Module) -> bool:
    cell = cell._modules.get("_orig_mod") or cell  # what torch.compile has wrapped
    return "velocity" in inspect.signature(cell.forward).parameters


def _takes(cell: nn.Module, name: str) -> bool:
    """Whether the ``forward`` of a user's cell takes this keyword."""
    if describes_itself(cell):
        return False
    inner = cell._modules.get("_orig_mod")  # what torch.compile has wrapped
    if inner is not None:
        return _takes(inner, name) or (name == "dt" and describes_itself(inner))
    parameters = inspect.signature(cell.forward).parameters.values()
    return any(p.name == name or p.kind is p.VAR_KEYWORD for p in parameters)
