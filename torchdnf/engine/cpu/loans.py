"""Plans for training, whose numbers are new in every call while all else stays.

Making a plan takes as long as a hundred steps of a small field. So a call borrows one of the same
outline, loads its own numbers, and has it to itself until its graph is freed.
"""

import math
from collections import deque
from collections.abc import Hashable, Sequence

from torch import Tensor

from torchdnf.engine import memo
from torchdnf.engine.cpu.layout import Geometry
from torchdnf.engine.cpu.plan import Fused, Plan

_MOST_SPARE = 4


class Loan:
    """A plan with gradients, and the tensors whose numbers it holds."""

    _shelf: "deque[Plan] | None" = None

    def __init__(
        self, fused: Fused, numbers: Sequence[Tensor], outline: Hashable, geometry: Geometry
    ) -> None:
        if (shelf := memo.find(key := (outline, geometry))) is None:
            small = math.prod(geometry.shape) <= memo.MOST_UNITS
            memo.keep(key, shelf := deque(maxlen=_MOST_SPARE * small))
        try:
            spare = shelf.pop()
        except IndexError:
            spare = None
        fits = spare is not None and spare.load(numbers)
        self.plan: Plan = spare if fits else Plan(fused, numbers, geometry, training=True)
        self.numbers, self._shelf = numbers, shelf

    def __del__(self) -> None:
        if self._shelf is not None and self.plan.reusable:
            self._shelf.append(self.plan)
