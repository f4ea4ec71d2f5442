"""What the two ways to run a program have in common."""

import abc
from typing import ClassVar

from torchdnf.engine.gpu.model import Arrays, Model, Rollout


class Way(abc.ABC):
    """Runs the rollouts of one model.

    Attributes:
        weights: the kernels, as arrays whose gradients this way can find.
        spills: the most bytes of registers that a thread of its launches has spilled.
    """

    name: ClassVar[str]
    weights: Arrays

    def __init__(self, model: Model) -> None:
        self.model, self.spills = model, 0

    @staticmethod
    @abc.abstractmethod
    def obstacle(model: Model) -> str | None:
        """Why it cannot run the model."""

    @abc.abstractmethod
    def run(self, rollout: Rollout, arrays: Arrays, backward: bool) -> None:
        """Fill ``after`` and ``output``. Or, ``backward``, add to each array's ``NAME_adjoint``."""
