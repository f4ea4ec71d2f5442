"""What the two ways to run a program have in common."""

import abc
from typing import Any, ClassVar

from torch import Tensor

from torchdnf.engine.codegen.recording import Operand
from torchdnf.engine.gpu.plan import GpuPlan
from torchdnf.engine.gpu.tables import Arrays, Table


class Way(abc.ABC):
    """Runs the rollouts of one plan, in one call of a layer.

    Attributes:
        structure: the plan's. It has no afferent kernel if this way leaves that to torch.
        tables, operands: arrays of the kernels' weights, and what those are made of.
        wanted: the tensors of which ``weights`` makes the other such arrays.
        is_trained: whether any of those needs a gradient.
        is_starved: whether one of its launches had too few registers to be fast.
    """

    name: ClassVar[str]

    def __init__(self, plan: GpuPlan) -> None:
        self.plan = plan
        self.structure = plan.structure
        self.wanted: list[Tensor] = []
        self.tables: dict[str, Table] = {}
        self.operands: list[Operand] = []
        self.is_trained = False
        self.is_starved = False

    @staticmethod
    @abc.abstractmethod
    def obstacle(plan: GpuPlan) -> str | None:
        """Why it cannot run the plan."""

    @abc.abstractmethod
    def weights(self, values: list[Tensor]) -> Arrays:
        """From the values that the ``wanted`` tensors have now."""

    @abc.abstractmethod
    def run(self, rollout: Any, arrays: Arrays, floats: dict[str, float], back: bool) -> None:
        """Go from ``start`` to ``last``, and fill ``output`` and the ``tape``, if there is one.

        On the way ``back`` it fills ``state_adjoint``, which is that of ``start``, and
        ``input_adjoint``. It adds to the other arrays named ``NAME_adjoint``, which are zero.
        """
