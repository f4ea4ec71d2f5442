"""Two ways to keep to one hill of the evidence: a field set by hand, and a trained filter."""

from typing import Any, Protocol

import torch
import torch.nn.functional as F
from torch import Tensor, nn

from torchdnf import stimuli
from torchdnf.core.internals import tree_map_only
from torchdnf.core.kernels import Gaussian, Uniform
from torchdnf.fields.amari import FieldCell
from torchdnf.layers.recurrent import Recurrent
from torchdnf.video.cues import SIDE
from torchdnf.video.follower import Follower
from torchdnf.video.target import CELLS, RIM_CELLS, Target, View, bump_near
from torchdnf.video.window import Window, carried


class Attention(Protocol):
    """``start`` and ``step`` return ``(CELLS, CELLS)`` activity, and a state."""

    needs_cues: bool

    def start(self, view: View) -> tuple[Tensor, Any]: ...

    def step(self, view: View, state: Any, before: Window) -> tuple[Tensor, Any]: ...

    def outline(self, view: View, target: Target) -> None: ...


class FieldAttention:
    needs_cues = False

    def __init__(self, cell: nn.Module | None, steps: int) -> None:
        field = _field() if cell is None else cell
        self._field = Recurrent(field, steps, record="last", check_finite=False)
        self._gain = _expectation() if cell is None else 1.0

    def start(self, view: View) -> tuple[Tensor, Any]:
        return self._settle(view, None)

    def step(self, view: View, state: Any, before: Window) -> tuple[Tensor, Any]:
        def carry(maps: Tensor) -> Tensor:
            if maps.shape[-2:] != (CELLS, CELLS):
                return maps
            return carried(maps[None, None], view.window.within(before)[None])[0, 0]

        return self._settle(view, tree_map_only(Tensor, carry, state))

    def outline(self, view: View, target: Target) -> None:
        """The box keeps its first shape."""

    def _settle(self, view: View, state: Any) -> tuple[Tensor, Any]:
        frames = 3 if state is None else 1  # from rest, a bump needs longer to reach its height
        drive = self._gain * F.pad(view.scores, [RIM_CELLS] * 4)
        rate, state = self._field(drive.expand(frames, 1, 1, -1, -1), state)
        return rate[0, 0], state


class TrainedAttention:
    needs_cues = True

    def __init__(self, follower: Follower) -> None:
        self._follower = follower.to("cpu", torch.float32).eval().requires_grad_(False)

    def start(self, view: View) -> tuple[Tensor, Any]:
        self._frames = 0
        state = self._follower.start(torch.full((1, 2), (SIDE - 1) / 2))
        return self.step(view, state, view.window)

    def step(self, view: View, state: Any, before: Window) -> tuple[Tensor, Any]:
        assert view.evidence is not None
        logits = self._follower.logits(view.evidence[None])
        carry = view.window.within(before, CELLS / SIDE)[None]
        log_p, state = self._follower.step(logits, state, carry)
        return bump_near(view.scores, log_p[0]), state

    def outline(self, view: View, target: Target) -> None:
        assert view.evidence is not None
        self._frames += 1
        if self._frames % 2:  # the outline changes slowly, and every second frame is enough
            return
        guess = target.in_cells(view.window)[None]
        target.reshape(self._follower.outline(view.evidence[None], guess)[0].double().numpy())


def _field() -> FieldCell:
    """Self-excitation a little above the leak, so that a rival must be clearly stronger to win.

    The wide excitation makes it easier for a near rival, which is the target after a fast move.
    """
    kernel = Gaussian(1.35, 1.2, normalize=True) + Gaussian(0.012, 7.0) + Uniform(-0.03)
    return FieldCell(
        kernel, boundary="zeros", rate=nn.ReLU(), resting=-0.07, dt=0.2, clamp=(-0.3, 2.0)
    ).requires_grad_(False)


def _expectation() -> Tensor:
    """The field's gain on the evidence, which is highest where the target's motion leads."""
    middle = torch.full((2,), (CELLS - 1) / 2)
    return 0.36 + 0.24 * stimuli.blob(middle, (CELLS, CELLS), 6.0, boundary="zeros")
