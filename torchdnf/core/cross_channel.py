"""A kernel between channels."""

import math

import torch
from torch import Tensor, nn

from torchdnf.core import checks
from torchdnf.core.contained import self_contained
from torchdnf.core.grid import Grid, center
from torchdnf.core.kernels import Kernel
from torchdnf.core.resetting import Device, placed
from torchdnf.core.weights import Weights, resize

_KNOT_SPACING = 2


@self_contained
class CrossChannel(Kernel):
    """Free taps from each channel to each channel, so that one feature can support another.

    All taps start at 0. It adds to other kernels, which act within each channel.

    Args:
        channels: of the field.
        radius: the taps reach this many cells each way.
        ndim: the number of spatial axes, 1 to 3.
        symmetric: any two units act on each other with the same weight.
        radial: a weight depends on the distance alone. It is linear between knots that lie 2 cells
            apart, and 0 beyond ``radius``. A wide kernel then has few parameters.

    Attributes:
        weight: ``(receivers, senders, *offsets)``, with offsets as in ``Learned``. With ``radial``
            it is ``(receivers, senders, knots)``. ``taps`` gives the weights that take effect.

    Examples:
        >>> kernel = dnf.CrossChannel(2, radius=1, ndim=1)
        >>> kernel.weight.data[1, 0, 2] = 1  # from channel 0 to channel 1, one cell further on
        >>> kernel(torch.tensor([[[1.0, 0.0, 0.0], [0.0, 0.0, 0.0]]])).detach()
        tensor([[[0., 0., 0.],
                 [0., 1., 0.]]])
    """

    def __init__(
        self,
        channels: int,
        radius: int = 3,
        ndim: int = 2,
        symmetric: bool = False,
        radial: bool = False,
        *,
        device: Device = None,
        dtype: torch.dtype | None = None,
    ) -> None:
        super().__init__()
        self.channels = checks.whole("channels", channels)
        self.radius = checks.whole("radius", radius, 0)
        self.ndim = checks.axes(ndim)
        self.symmetric = bool(symmetric)
        self.radial = bool(radial)
        knots = math.ceil(radius / _KNOT_SPACING) + 1
        each = [knots] if radial else [2 * radius + 1] * ndim
        zeros = torch.zeros(channels, channels, *each, device="cpu")
        self.weight = nn.Parameter(placed(zeros, device, dtype))

    def own_channels(self, ndim: int) -> int:
        if ndim != self.ndim:
            raise ValueError(
                f"this CrossChannel has ndim={self.ndim}, but the field has {ndim} spatial axes: "
                f"build it with ndim={ndim}"
            )
        return self.channels

    def weights_on(self, grid: Grid) -> Weights:
        self.own_channels(grid.ndim)
        support = tuple(min(2 * self.radius + 1, reach) for reach in grid.reach)
        weight = self.weight.to(grid.dtype)
        taps = self._between_knots(weight, grid) if self.radial else resize(weight, support)
        if self.symmetric:
            taps = (taps + _mirrored(taps).transpose(0, 1)) / 2
        # With one channel it is an ordinary kernel, which the compiled loops can take.
        return Weights(cross=(taps,)) if self.channels > 1 else Weights(dense=(taps[0],))

    def extra_repr(self) -> str:
        flags = "".join(f", {name}=True" for name in ("symmetric", "radial") if getattr(self, name))
        return f"{self.channels}, radius={self.radius}, ndim={self.ndim}{flags}"

    def _between_knots(self, weight: Tensor, grid: Grid) -> Tensor:
        offsets = [grid.offsets(axis, self.radius) for axis in range(grid.ndim)]
        squares = torch.stack(torch.meshgrid(*offsets, indexing="ij")).square().sum(0)
        knots = torch.arange(weight.shape[2], device=grid.device)[:, None]
        shares = (1 - (squares.sqrt().flatten() / _KNOT_SPACING - knots).abs()).relu()
        taps = weight @ (shares * (squares.flatten() <= self.radius**2))
        return taps.unflatten(2, squares.shape)


def connects_channels(kernel: object) -> bool:
    parts = kernel.modules() if isinstance(kernel, Kernel) else ()
    return any(isinstance(part, CrossChannel) and part.channels > 1 for part in parts)


def _mirrored(taps: Tensor) -> Tensor:
    """With each offset negated. On a ring of even length, the farthest is its own negative."""
    space = tuple(range(2, taps.ndim))
    shifts = [2 * center(length) + 1 - length for length in taps.shape[2:]]
    return taps.flip(space).roll(shifts, space)
