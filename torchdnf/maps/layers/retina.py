"""The fixed front end of a model of the visual cortex."""

import torch
from torch import Tensor

from torchdnf.core.dtypes import promoted
from torchdnf.core.kernels import Gaussian
from torchdnf.core.modules import in_kind, one_node
from torchdnf.core.resetting import Device, Resettable

_GAIN = 14.0
_FAINT = 0.11  # an activity well below this is not turned down by the gain control
_POOL_GAIN = 5.45


class OnOff(Resettable):
    """Center-surround cells with gain control, as in the retina and the thalamus.

    With ``d = 14 (center - surround) * image``, an ON cell has ``max(d, 0)`` and an OFF cell
    ``max(-d, 0)``. Each channel ``c`` then becomes ``c / (0.11 + 5.45 pool * c)``, so that a faint
    edge counts nearly as much as a strong one (Stevens et al. 2013). The three blurs are
    renormalized at the edges of the image. Nothing in it learns.

    Attributes:
        center, surround, pool: Gaussians of 0.886, 3.54 and 3 pixels. Assign to their ``sigma``
            for another scale.

    Shape:
        - Input: ``(B, C, H, W)``, with values from about 0 to 1.
        - Output: ``(B, 2 C, H, W)``, with the ON channels first.

    Examples:
        >>> dnf.OnOff()(dnf.stimuli.bars(4, (30, 40))).shape
        torch.Size([4, 2, 30, 40])
    """

    def __init__(self, *, device: Device = None, dtype: torch.dtype | None = None) -> None:
        super().__init__()
        self.center = Gaussian(1.0, 0.886, device=device, dtype=dtype)
        self.surround = Gaussian(1.0, 3.54, device=device, dtype=dtype)
        self.pool = Gaussian(1.0, 3.0, device=device, dtype=dtype)
        self.requires_grad_(False)

    @one_node
    def forward(self, images: Tensor) -> Tensor:
        if images.ndim != 4:
            hint = "; use images[:, None]" if images.ndim == 3 else ""
            raise ValueError(
                f"OnOff expects (batch, channels, height, width), got {tuple(images.shape)}{hint}"
            )
        exact = images.to(promoted(images.dtype))
        contrast = _GAIN * (_blurred(exact, self.center) - _blurred(exact, self.surround))
        cells = torch.cat([contrast, -contrast], 1).relu()
        output = cells / (_FAINT + _POOL_GAIN * _blurred(cells, self.pool))
        return in_kind(output, images, self)


def _blurred(images: Tensor, kernel: Gaussian) -> Tensor:
    """Each pixel's weighted mean over the pixels that exist."""
    ones = images.new_ones(1, 1, *images.shape[2:])
    return kernel(images, "zeros") / kernel(ones, "zeros")
