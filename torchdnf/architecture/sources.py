"""Elements that need no input."""

from collections.abc import Sequence
from typing import Any

import torch
from torch import Tensor, nn

from torchdnf import stimuli
from torchdnf.architecture.element import Context, Element, Shape, Step, spread
from torchdnf.architecture.projections import Convolve
from torchdnf.core import checks
from torchdnf.core.grid import Boundary, boundaries
from torchdnf.core.kernels import Kernel
from torchdnf.core.parameters import Device, PerChannel, per_channel, stored
from torchdnf.core.random import drawn
from torchdnf.core.resetting import placed


class Stimulus(Element):
    """``amplitude * pattern``, while it is on.

    Args:
        pattern: ``(*space)``, or a number for a boost to a whole field.
        amplitude: shared or per channel.
        times: pairs ``(on, off)``, both included. By default it is always on.
    """

    _arity = 0
    pattern: Tensor
    times: Tensor | None

    def __init__(
        self,
        pattern: Tensor | float = 1.0,
        amplitude: PerChannel = 1.0,
        times: Sequence[tuple[float, float]] | None = None,
        *,
        device: Device = None,
        dtype: torch.dtype | None = None,
    ) -> None:
        super().__init__()
        self.register_buffer("pattern", torch.atleast_1d(stored("pattern", pattern, device, dtype)))
        like = self.pattern
        checks.sizes("the pattern's shape", like.shape)
        self.amplitude = per_channel("amplitude", amplitude, like.device, like.dtype)
        if times is not None and any(len(pair) != 2 or not pair[0] <= pair[1] for pair in times):
            raise ValueError(f"times must be pairs (on, off) with on <= off, got {times}")
        pairs = torch.tensor([] if times is None else times, dtype=torch.float64, device="cpu")
        pairs = placed(pairs, like.device, like.dtype).view(-1, 2)
        self.register_buffer("times", None if times is None else pairs)

    def fixed_shape(self) -> Shape:
        return tuple(self.pattern.shape)

    def own_channels(self, ndim: int) -> int:
        return self.amplitude.numel()

    def _pattern(self) -> Tensor:
        return self.pattern

    def make_step(self, context: Context) -> Step:
        ndim, times, slack = self.pattern.ndim, self.times, 1e-3 * context.dt
        value = (spread(self.amplitude, ndim) * self._pattern())[None].to(context.dt.dtype)

        def step(inputs: list[Tensor], state: Any, time: Tensor) -> tuple[Tensor, None]:
            if times is None:
                return value, None
            # Weight averaging turns an infinite time into NaN, which so is no limit either.
            off = (time[:, None] < times[:, 0] - slack) | (times[:, 1] + slack < time[:, None])
            return value * spread(~off.all(1), ndim + 1), None

        return step


class GaussianStimulus(Stimulus):
    """A blob whose ``center`` and ``amplitude`` can be trained.

    Args:
        shape, center, sigma, boundary: as for ``torchdnf.stimuli.blob``.
        normalize: make the amplitude the sum, and not the peak.
        amplitude, times: as for ``Stimulus``.
    """

    def __init__(
        self,
        shape: Sequence[int],
        center: float | Sequence[float],
        sigma: float | Sequence[float],
        amplitude: PerChannel = 1.0,
        times: Sequence[tuple[float, float]] | None = None,
        *,
        boundary: Boundary = "circular",
        normalize: bool = False,
        device: Device = None,
        dtype: torch.dtype | None = None,
    ) -> None:
        shape = checks.sizes("shape", shape)
        super().__init__(1.0, amplitude, times, device=device, dtype=dtype)
        self.pattern = self.pattern.view([1] * len(shape))
        self.center = nn.Parameter(torch.atleast_1d(stored("center", center, device, dtype)))
        self.shape, self.boundary, self.normalize = (
            shape,
            boundaries(boundary, len(shape)),
            normalize,
        )
        self.sigma = tuple(sigma) if isinstance(sigma, Sequence) else sigma
        self._pattern()

    def fixed_shape(self) -> Shape:
        return self.shape

    def _pattern(self) -> Tensor:
        blob = stimuli.blob(self.center, self.shape, self.sigma, boundary=self.boundary)
        return blob / blob.sum().clamp(min=1e-30) if self.normalize else blob


class Noise(Element):
    """``amplitude / sqrt(dt)`` times standard normal numbers, fresh in each step.

    Args:
        shape: of the field.
        kernel: smooths the noise, which correlates it in space.
        boundary: for the kernel.
    """

    _arity = 0
    amplitude: Tensor

    def __init__(
        self,
        shape: Sequence[int],
        amplitude: PerChannel = 1.0,
        kernel: Kernel | None = None,
        *,
        boundary: Boundary = "circular",
        device: Device = None,
        dtype: torch.dtype | None = None,
    ) -> None:
        super().__init__()
        self.shape = checks.sizes("shape", shape)
        self.register_buffer(
            "amplitude", per_channel("amplitude", amplitude, device, dtype).detach()
        )
        self.smooth = None if kernel is None else Convolve(kernel, boundary).to(self.amplitude)

    def fixed_shape(self) -> Shape:
        return self.shape

    def own_channels(self, ndim: int) -> int:
        return self.amplitude.numel()

    def make_step(self, context: Context) -> Step:
        like, ndim = context.dt, len(self.shape)
        if checks.is_eager_cpu(self.amplitude) and not self.amplitude.any():
            silence = like.new_zeros(1, 1, *self.shape)  # a batch of one, so what follows is cheap
            return lambda inputs, state, time: (silence, None)
        scale = spread(self.amplitude, ndim) * like.rsqrt()
        smooth = None if self.smooth is None else self.smooth.heard_step(context)
        where: Any = {"generator": context.generator, "device": like.device, "dtype": like.dtype}

        def step(inputs: list[Tensor], state: Any, time: Tensor) -> tuple[Tensor, None]:
            white = scale * drawn(torch.randn, context.full, **where)
            return (white, None) if smooth is None else smooth([white], None, time)

        return step
