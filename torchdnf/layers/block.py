"""A field as a residual block, for a network that is trained already."""

import torch
from torch import Tensor, nn

from torchdnf.core.dtypes import promoted
from torchdnf.core.modules import one_node
from torchdnf.core.resetting import placed
from torchdnf.layers.settle import Settle

_LEAST_VARIANCE = 1e-24  # so that a channel with one value everywhere gives 0, and not NaN


class FieldBlock(Settle):
    """``x + gain * s * Settle(cell)((x - m) / s)``, which starts as the identity.

    ``m`` and ``s`` are the mean and the deviation over space of each item's channel, so the field
    suits activations of any scale. The gain starts at 0, so a network gives the outputs that it
    gave. The first step of training moves the gain, and from then on the cell learns too.

    The arguments are those of ``Settle``.

    Attributes:
        gain: one for each channel of a cell with ``channels``, and else one for all.

    Shape:
        - Input and output: ``(B, C, *space)``, in the same dtype.

    Examples:
        >>> block, x = dnf.FieldBlock(dnf.FieldCell(channels=8)), torch.randn(2, 8, 16, 16)
        >>> torch.equal(block(x), x)
        True
    """

    def __init__(
        self,
        cell: nn.Module,
        steps: int = 8,
        *,
        checkpoint: bool = False,
        check_finite: bool | str = "auto",
    ) -> None:
        super().__init__(cell, steps, checkpoint=checkpoint, check_finite=check_finite)
        channels = getattr(cell, "channels", None) or 1
        if hasattr(cell, "channels_needed"):
            channels = cell.channels_needed()  # type: ignore[operator]
        like = next(cell.parameters(), torch.empty(0))
        zeros = torch.zeros(channels, device="cpu")
        self.gain = nn.Parameter(placed(zeros, like.device, like.dtype))

    @one_node
    def forward(self, x: Tensor, *, generator: torch.Generator | None = None) -> Tensor:
        if not (isinstance(x, Tensor) and x.is_floating_point() and x.ndim >= 3):
            given = f"{x.dtype} {tuple(x.shape)}" if isinstance(x, Tensor) else type(x).__name__
            raise ValueError(f"FieldBlock expects floats as (batch, channels, *space), got {given}")
        space = tuple(range(2, x.ndim))
        exact = x.to(promoted(x.dtype))
        centered = exact - exact.mean(space, keepdim=True)
        deviation = centered.square().mean(space, keepdim=True).clamp(min=_LEAST_VARIANCE).sqrt()
        rate = super().forward(centered / deviation, generator=generator)
        if rate.shape != x.shape:
            raise ValueError(
                f"FieldBlock adds its cell's output to the input, so both need one shape, got "
                f"{tuple(rate.shape)} for {tuple(x.shape)}"
            )
        gain = self.gain.view(-1, *[1] * len(space))
        return x + (gain * deviation * rate).to(x.dtype)
