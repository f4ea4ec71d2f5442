"""A field as a feed-forward layer."""

import torch
from torch import Tensor, nn

from torchdnf.core import checks
from torchdnf.core.modules import one_node
from torchdnf.core.resetting import Resettable
from torchdnf.engine.protocol import Clip, Request
from torchdnf.layers.rollout import check_options, roll_out


class Settle(Resettable):
    """Hold an input for some steps from rest, and return the rate: a field as a feed-forward layer.

    Args:
        cell: the field.
        steps: how many steps it takes.
        checkpoint, check_finite: as for ``Recurrent``.

    Shape:
        - Input and output: ``(B, C, *space)``.

    Examples:
        >>> model = nn.Sequential(nn.Conv2d(3, 8, 3), dnf.Settle(dnf.FieldCell(channels=8)))
        >>> model(torch.rand(2, 3, 16, 16)).shape
        torch.Size([2, 8, 14, 14])
    """

    def __init__(
        self,
        cell: nn.Module,
        steps: int = 8,
        *,
        checkpoint: bool = False,
        check_finite: bool | str = "auto",
    ) -> None:
        super().__init__()
        check_options(cell, steps, check_finite)
        self.cell, self.steps = cell, steps
        self.checkpoint, self.check_finite = checkpoint, check_finite

    @one_node
    def forward(self, x: Tensor, *, generator: torch.Generator | None = None) -> Tensor:
        if not isinstance(x, Tensor | dict):
            raise TypeError(f"Settle expects a real tensor, got {type(x).__name__}")
        request = Request(checks.whole("steps", self.steps), last=True, checkpoint=self.checkpoint)
        rate: Tensor
        rate, _ = roll_out(self.cell, Clip(x, {}), None, request, generator, self.check_finite)
        return rate

    def extra_repr(self) -> str:
        return f"steps={self.steps}"
