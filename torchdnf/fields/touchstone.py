"""The ideal response, which real fields are measured against."""

from collections.abc import Sequence

import torch
from torch import Tensor, nn

from torchdnf.core.backends import Lateral
from torchdnf.core.contained import self_contained
from torchdnf.core.kernels import Gaussian
from torchdnf.core.parameters import Device, PerAxis
from torchdnf.fields.cell import Cell
from torchdnf.fields.state import FieldState


@self_contained
class TouchstoneCell(Cell):
    """Answers each input at once with the nearest bump of unit height (Alecu et al. 2011).

    It has no dynamics and no gradient, and runs on rings and tori.

    Args:
        sigma: the width of the bump, in cells.
        ndim, channels, backend, shape: as for ``Cell``.

    Examples:
        >>> x = torch.tensor([[[0.9, 0, 0, 0.6, 0.7, 0.6, 0]]])
        >>> rate, _ = dnf.TouchstoneCell(1.0, ndim=1)(x)
        >>> rate.argmax().item()
        4
    """

    def __init__(
        self,
        sigma: PerAxis = 3.0,
        *,
        ndim: int | None = None,
        channels: int | None = None,
        backend: str = "auto",
        shape: Sequence[int] | None = None,
        device: Device = None,
        dtype: torch.dtype | None = None,
    ) -> None:
        super().__init__(
            Gaussian(1.0, sigma, device=device, dtype=dtype),
            ndim=ndim,
            rate=nn.Identity(),
            dt=1.0,
            channels=channels,
            backend=backend,
            shape=shape,
        )
        self.requires_grad_(False)

    def _jump(self, state: FieldState, drive: Tensor, lateral: Lateral) -> FieldState:
        match = lateral(drive.detach().expand_as(state.u)).flatten(2)
        best = torch.arange(match.shape[2], device=match.device) == match.argmax(2, keepdim=True)
        # A sum that is NaN must show, as it does in every other field.
        return FieldState(lateral((best + 0 * match).view(state.u.shape)))
