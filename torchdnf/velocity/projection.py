"""From one velocity field to another."""

import torch
from torch import Tensor, nn

from torchdnf.core.backends import convolution, full_precision
from torchdnf.core.grid import Grid, with_axes
from torchdnf.core.modules import one_node
from torchdnf.core.parameters import PerChannel, per_channel
from torchdnf.core.resetting import Resettable, start_from_here
from torchdnf.core.weights import Weights
from torchdnf.fields.state import FieldState
from torchdnf.velocity import calibration
from torchdnf.velocity.cell import VelocityFieldCell


class VelocityProjection(Resettable):
    """The input with which one velocity field follows another, with little lag.

    It passes on the source's bump, led by its motion, and tilts the target's sublayers toward the
    source's mean direction. The two fields need the same shape and ``tau``.

    Args:
        source: the field that leads. It becomes a submodule.
        target: the field that follows, normally with ``resting=0``.
        amplitude: alpha_t in the paper.

    Attributes:
        direction_gain: mu in the paper, computed for these two fields.

    Shape:
        - Input: the source's state.
        - Output: ``(B, C, target.sublayers, *shape)``.

    Examples:
        >>> a, b = dnf.VelocityFieldCell((64,)), dnf.VelocityFieldCell((64,), resting=0.0)
        >>> rate, state = b(dnf.VelocityProjection(a, b)(a.initial_state()))
    """

    directions: Tensor

    def __init__(
        self, source: VelocityFieldCell, target: VelocityFieldCell, amplitude: PerChannel = 2.0
    ) -> None:
        super().__init__()
        if source.shape != target.shape:
            raise ValueError(f"the fields need one shape, got {source.shape} and {target.shape}")
        like = source.dt
        self.register_buffer("directions", target.directions.cpu().clone())
        with torch.no_grad(), torch.device("cpu"):
            self.source = calibration.plain_copy(source)
            follower = calibration.plain_copy(target)
            self.source.resting.fill_(1)
            self.amplitude = per_channel("amplitude", amplitude, "cpu", self.source.dt.dtype)
            self.source.bump = calibration.settled(self.source, None)
            rest = self.source.initial_state()
            follower.bump = calibration.settled(follower, None)
            eta = calibration.gain_for(follower, self._bump(rest.u)[:, :, None])
            ratio = (self.source.shift / follower.shift).nan_to_num(0, 0, 0).view(-1)
            mu = ratio * eta / (target.response_slope.cpu() * self.source.energy(rest)[0])
        self.source = source
        self.direction_gain = nn.Parameter(mu)
        start_from_here(self)
        self.to(like.device, like.dtype)

    @one_node
    def forward(self, state: FieldState) -> Tensor:
        source = self.source
        u = source.checked_state(None, state).u
        with full_precision(u.device):
            motion = torch.stack([moment.flatten(2).sum(2) for moment in source.moments(u)[1:]], 2)
            tilt = self.direction_gain[:, None] * motion @ self.directions.T.to(u.dtype)
            return self._bump(u)[:, :, None] + source.unit_area * with_axes(tilt, source.ndim)

    def _bump(self, u: Tensor) -> Tensor:
        source = self.source
        scale = self.amplitude * self.source.unit_area
        kernel = source.kernel
        grid = Grid.under(u, source.boundary)
        terms = [kernel.term(grid, scale).plus(Weights(uniform=(-scale * kernel.mean(grid),)))]
        terms += [kernel.term(grid, -scale * source.shift.view(-1), i) for i in range(grid.ndim)]
        pairs = zip(terms, source.moments(u), strict=True)
        return torch.stack([convolution(w, grid, source.backend)(f) for w, f in pairs]).sum(0)
