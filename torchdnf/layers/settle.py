"""A field as a feed-forward layer."""

import warnings
from contextlib import nullcontext
from typing import Any

import torch
from torch import Tensor, nn

from torchdnf.core import checks, guards
from torchdnf.core.internals import tree_map_only
from torchdnf.core.modules import one_node, tensors
from torchdnf.engine.protocol import Clip, Request
from torchdnf.layers.rollout import CellLayer, roll_out

_PIECE = 32  # steps, whose states are looked at together


class Settle(CellLayer):
    """Hold an input for some steps from rest, and return the rate: a field as a feed-forward layer.

    Args:
        cell: the field.
        steps: how many steps it takes, or with ``tol`` the most that it takes.
        tol: stop once no potential in the batch moves by more than this in a step, and warn if the
            steps run out first. A traced or compiled call takes all steps.
        record: return the ``"rate"``, or the ``"potential"``.
        checkpoint, check_finite: as for ``Recurrent``.

    Shape:
        - Input and output: ``(B, C, *space)``.

    Examples:
        >>> model = nn.Sequential(nn.Conv2d(3, 8, 3), dnf.Settle(dnf.FieldCell(channels=8)))
        >>> model(torch.rand(2, 3, 16, 16)).shape
        torch.Size([2, 8, 14, 14])
    """

    tol: float | None = None
    record = "rate"

    def __init__(
        self,
        cell: nn.Module,
        steps: int = 8,
        *,
        tol: float | None = None,
        record: str = "rate",
        checkpoint: bool = False,
        check_finite: bool | str = "auto",
    ) -> None:
        super().__init__(cell, steps, checkpoint, check_finite)
        self.tol = None if tol is None else checks.positive("tol", tol)
        self.record = checks.one_of("record", record, ("rate", "potential"))

    @one_node
    def forward(self, x: Tensor, *, generator: torch.Generator | None = None) -> Tensor:
        if not isinstance(x, Tensor | dict):
            raise TypeError(f"Settle expects a real tensor, got {type(x).__name__}")
        keep = "u" if self.record == "potential" else "output"
        steps = checks.whole("steps", self.steps)
        request = Request(steps, last=True, keep=keep, checkpoint=self.checkpoint)
        state = None
        if self.tol is not None and checks.is_eager(*tensors(x)):
            state = self._nearly_settled(x, request, generator)
            request = request._replace(steps=1)
        rate: Tensor
        with nullcontext() if isinstance(x, Tensor) and x.is_cpu else guards.together():
            rate, _ = self._roll_out(self.cell, Clip(x, {}), state, request, generator)
        return rate

    def extra_repr(self) -> str:
        return f"steps={self.steps}" + ("" if self.tol is None else f", tol={self.tol}")

    def _nearly_settled(self, x: Any, request: Request, generator: torch.Generator | None) -> Any:
        """The state before the first step that is small enough, or else before the last step."""
        state = None
        left = request.steps
        tol = checks.positive("tol", self.tol or 0)
        recording = Request(keep="state", checkpoint=request.checkpoint)
        while True:
            # Each piece repeats the last step of the one before, so that every move is seen.
            clip = Clip(x, {}, length=min(_PIECE, left))
            states, _ = roll_out(self.cell, clip, state, recording, generator, self.check_finite)
            moves = _largest_moves(states)
            small = [step for step, move in enumerate(moves) if move <= tol]
            if moves:
                before = small[0] if small else len(moves) - 1
                state = tree_map_only(Tensor, lambda t, at=before: t[at].clone(), states)
            if small:
                return state
            if left <= _PIECE:
                last = f": a potential still moved by {moves[-1]:.2g} in the last" if moves else ""
                warnings.warn(
                    f"Settle has not reached tol={tol:g} in {request.steps} steps{last}. Give it "
                    f"more steps; a field with noise or a travelling bump never comes to rest",
                    RuntimeWarning,
                    stacklevel=2,
                )
                return state
            left -= _PIECE - 1


@torch.no_grad()
def _largest_moves(states: Any) -> list[float]:
    """From each of some states over time to the next."""
    potentials = [states.u] if hasattr(states, "u") else tensors(states)
    moves = [t.diff(dim=0).abs().flatten(1) for t in potentials if t.is_floating_point()]
    return nn.functional.pad(torch.cat(moves, 1), (0, 1)).amax(1).tolist()
