"""Gates: from the state of the field to each unit's share of learning.

Any function ``gate(rate, state)`` that returns a tensor like ``rate`` can be one. These also run
in the compiled loop.
"""

from typing import Any

from torch import Tensor, nn

from torchdnf.core.contained import self_contained
from torchdnf.core.grid import Boundary
from torchdnf.core.kernels import Kernel
from torchdnf.core.resetting import Resettable


@self_contained
class ExcitationGate(Resettable):
    """``kernel * rate``: the excitation round the bump (Rougier & Detorakis 2011).

    Args:
        kernel: a non-negative kernel. A ``FieldMap`` applies it with its own boundary.
    """

    def __init__(self, kernel: Kernel) -> None:
        super().__init__()
        if not isinstance(kernel, Kernel):
            raise TypeError(f"kernel must be a Kernel, got {kernel!r}")
        self.kernel = kernel

    def forward(self, rate: Tensor, state: Any = None, boundary: Boundary = "zeros") -> Tensor:
        return self.kernel(rate, boundary)


@self_contained
class PotentialGate(nn.Module):
    """The potential ``u``, where it is positive (Alecu et al. 2011)."""

    def forward(self, rate: Tensor, state: Any) -> Tensor:
        return state.u.clamp(min=0)
