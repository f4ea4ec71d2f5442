"""Frames that are skipped, and states that start afresh, for whatever takes its steps in torch."""

from typing import Any, NamedTuple

import torch
from torch import Tensor

from torchdnf.core import checks
from torchdnf.core.internals import tree_map, tree_map_only
from torchdnf.engine.protocol import Clip
from torchdnf.engine.spec import Hold, Stepper


class Carried(NamedTuple):
    """A state, with what a skipped frame needs besides.

    Attributes:
        output: of the frame before.
        afresh: for a module that has no first state but ``None``, the items that are still at it.
    """

    state: Any
    output: Any = None
    afresh: Tensor | None = None


def select(chosen: Tensor, new: Any, old: Any) -> Any:
    """``new`` for the ``chosen`` items of the batch, and ``old`` for the others."""

    def pick(new: Any, old: Any) -> Any:
        if new is None:
            return None
        if not isinstance(new, Tensor) or new.ndim == 0 or chosen.shape[0] not in (1, new.shape[0]):
            raise ValueError(
                f"mask and reset need outputs and a state of tensors whose first axis is the batch "
                f"of {len(chosen)}, got {tuple(new.shape) if isinstance(new, Tensor) else new!r}"
            )
        return torch.where(chosen.view(-1, *[1] * (new.ndim - 1)), new, old)

    return tree_map(pick, new, old)


def carrying(model: Stepper, hold: Hold) -> Hold:
    """``hold`` for a ``Carried`` state, with each frame's mask and reset."""

    def shown(state: Any, like: Any) -> Any:
        return _zeros(like) if model.output is None else model.output(state)

    def run(frame: Clip, carried: Carried, steps: int) -> tuple[Any, Carried]:
        assert frame.timing is not None
        mask, reset, _ = frame.timing
        state, before, afresh = carried
        if reset is not None and model.fresh is not None:
            state = select(reset, model.fresh(frame, state), state)
        elif reset is not None and state is not None:
            state = select(reset, _zeros(state), state)
            afresh = reset if afresh is None else afresh | reset
        output, new = hold(frame, state, steps)
        if afresh is not None and (not checks.is_eager_cpu(afresh) or afresh.any()):
            output, new = select(afresh, hold(frame, None, steps), (output, new))
        if mask is None:
            return output, Carried(new)
        if state is None:
            state = _zeros(new)
            afresh = torch.ones_like(mask)
        if before is None:
            before = shown(state, output)
        elif reset is not None:
            before = select(reset, shown(state, output), before)
        output, state = select(mask, (output, new), (before, state))
        return output, Carried(state, output, None if afresh is None else afresh & ~mask)

    return run


def _zeros(tree: Any) -> Any:
    return tree_map_only(Tensor, torch.zeros_like, tree)
