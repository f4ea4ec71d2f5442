"""Elements that need no input."""

from collections.abc import Sequence
from typing import Any

import torch
from torch import Tensor, nn

from torchdnf import stimuli
from torchdnf.architecture.projections import Convolve
from torchdnf.core import checks
from torchdnf.core.contained import self_contained
from torchdnf.core.grid import Boundary, boundaries, with_axes
from torchdnf.core.kernels import Kernel
from torchdnf.core.modules import internal
from torchdnf.core.parameters import Device, PerChannel, per_channel, stored
from torchdnf.core.random import drawn
from torchdnf.core.resetting import placed
from torchdnf.fields.element import Context, Shape, Step, SteppedElement, spread, trial_count


@self_contained
class Stimulus(SteppedElement):
    """``amplitude * pattern``, while it is on.

    An input for it, in the architecture's dict, takes the place of its pattern.

    Args:
        pattern: ``(*space)``, or a number for a boost to a whole field.
        amplitude: shared, per channel, or ``(trials, channels or 1)``.
        times: pairs ``(on, off)``, both included, or a ``(trials, pairs, 2)`` tensor of them. By
            default it is always on.
    """

    _arity = 0
    pattern: Tensor
    times: Tensor | None

    def __init__(
        self,
        pattern: Tensor | float = 1.0,
        amplitude: PerChannel = 1.0,
        times: Sequence[tuple[float, float]] | Tensor | None = None,
        *,
        device: Device = None,
        dtype: torch.dtype | None = None,
    ) -> None:
        super().__init__()
        self.register_buffer("pattern", torch.atleast_1d(stored("pattern", pattern, device, dtype)))
        like = self.pattern
        checks.sizes("the pattern's shape", like.shape)
        self.amplitude = nn.Parameter(self._as_stored("amplitude", "amplitude", amplitude))
        pairs = None if times is None else self._as_stored("times", "times", times)
        self.register_buffer("times", pairs)

    def fixed_shape(self) -> Shape:
        return tuple(self.pattern.shape)

    def own_channels(self, ndim: int) -> int:
        return self.amplitude.shape[-1] if self.amplitude.ndim else 1

    def trial_count(self) -> int:
        by_trial = [self.amplitude, *([] if self.times is None else [self.times[..., 0]])]
        return trial_count(len(values) for values in by_trial if values.ndim == 2)

    @internal
    def value(self, pattern: Tensor | None) -> Tensor:
        """``(trials or 1, C or 1, *space)``, while it is on."""
        amplitude = with_axes(torch.atleast_2d(self.amplitude), self.pattern.ndim)
        return amplitude * (self._pattern() if pattern is None else pattern)

    @internal
    def spans(self, start: Tensor, dt: Tensor) -> Tensor | None:
        """Its times as first and last steps, ``(trials or 1, pairs, 2)``.

        A time that misses a step by no more than its own rounding counts as on that step.
        """
        if self.times is None:
            return None
        times = self.times.to(dt.dtype) if self.times.ndim == 3 else self.times.to(dt.dtype)[None]
        slack = 1e-3 + 2 * torch.finfo(dt.dtype).eps * (times.abs() + start.abs()) / dt
        steps = (times - start) / dt
        slack = slack.clamp(max=0.4)
        return torch.stack([(steps - slack)[..., 0].ceil(), (steps + slack)[..., 1].floor()], 2)

    def make_step(self, context: Context) -> Step:
        spans = self.spans(context.start, context.dt)
        own = self.value(None).to(context.dt.dtype)

        def step(inputs: list[Tensor], state: Any, clock: Tensor) -> tuple[Tensor, None]:
            value = self.value(inputs[0]).to(own.dtype) if inputs else own
            if spans is None:
                return value, None
            # Weight averaging turns an infinite time into NaN, which so is no limit either.
            off = (clock[:, None] < spans[..., 0]) | (spans[..., 1] < clock[:, None])
            return value * spread(~off.all(1), own.ndim - 1), None

        return step

    def _pattern(self) -> Tensor:
        return self.pattern[None, None]

    def _as_stored(self, name: str, place: str, value: Any) -> Tensor:
        like = self.pattern
        if name == "times":
            pairs = torch.as_tensor(value, dtype=torch.float64, device="cpu")
            pairs = pairs if pairs.numel() else pairs.view(0, 2)
            are_pairs = pairs.shape[-1:] == (2,) and pairs.ndim in (2, 3)
            if not (are_pairs and (pairs[..., 0] <= pairs[..., 1]).all()):
                raise ValueError(f"times must be pairs (on, off) with on <= off, got {value}")
            return placed(pairs, like.device, like.dtype)
        if name == "amplitude" and getattr(value, "ndim", 0) != 2:
            return per_channel(name, value, like.device, like.dtype).detach()
        return stored(name, value, like.device, like.dtype)

    def _place_of(self, name: str, value: Any) -> str | None:
        return name if name == "times" and name in self._buffers else super()._place_of(name, value)

    def _assign(self, name: str, place: str, value: Any) -> None:
        """The number of trials, and of pairs of times, may change."""
        own = getattr(self, place)
        new = self._as_stored(name, place, value)
        if own is not None and new.shape != own.shape and (new.ndim > 1 or name == "times"):
            own.data = new
            own.grad = None
        else:
            super()._assign(name, place, value)


@self_contained
class GaussianStimulus(Stimulus):
    """A blob whose ``center`` and ``amplitude`` can be trained.

    Args:
        shape, center, sigma, boundary: as for ``torchdnf.stimuli.blob``. ``center`` may be
            ``(trials, ndim)``.
        normalize: make the amplitude the sum, and not the peak.
        amplitude, times: as for ``Stimulus``.
    """

    def __init__(
        self,
        shape: Sequence[int],
        center: float | Sequence[float],
        sigma: float | Sequence[float],
        amplitude: PerChannel = 1.0,
        times: Sequence[tuple[float, float]] | Tensor | None = None,
        *,
        boundary: Boundary = "circular",
        normalize: bool = False,
        device: Device = None,
        dtype: torch.dtype | None = None,
    ) -> None:
        shape = checks.sizes("shape", shape)
        super().__init__(1.0, amplitude, times, device=device, dtype=dtype)
        self.pattern = self.pattern.view([1] * len(shape))
        self.shape = shape
        self.boundary = boundaries(boundary, len(shape))
        self.normalize = normalize
        self.sigma = tuple(sigma) if isinstance(sigma, Sequence) else sigma
        self.center = nn.Parameter(self._as_stored("center", "center", center))
        self._pattern()

    def fixed_shape(self) -> Shape:
        return self.shape

    def trial_count(self) -> int:
        centers = len(self.center) if self.center.ndim == 2 else 1
        return trial_count([super().trial_count(), centers])

    def _pattern(self) -> Tensor:
        blob = stimuli.blob(self.center, self.shape, self.sigma, boundary=self.boundary)
        blob = blob.view(-1, 1, *self.shape)
        total = blob.sum(list(range(2, blob.ndim)), keepdim=True)
        return blob / total.clamp(min=1e-30) if self.normalize else blob

    def _as_stored(self, name: str, place: str, value: Any) -> Tensor:
        new = super()._as_stored(name, place, value)
        if name != "center":
            return new
        on_a_line = len(self.shape) == 1 and new.ndim == 1 and len(new) > 1
        new = new[:, None] if on_a_line and isinstance(value, Tensor) else torch.atleast_1d(new)
        if new.ndim > 2 or new.shape[-1] != len(self.shape):
            raise ValueError(
                f"a field of size {self.shape} needs centers ({len(self.shape)},) or "
                f"(trials, {len(self.shape)}), got {tuple(new.shape)}"
            )
        return new

    def _assign(self, name: str, place: str, value: Any) -> None:
        if name == "center" and self._as_stored(name, place, value).ndim < self.center.ndim:
            value = self._as_stored(name, place, value).expand_as(self.center)
        super()._assign(name, place, value)


@self_contained
class Noise(SteppedElement):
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
        like = context.dt
        ndim = len(self.shape)
        if checks.is_eager_cpu(self.amplitude) and not self.amplitude.any():
            silence = like.new_zeros(1, 1, *self.shape)  # a batch of one, so what follows is cheap
            return lambda inputs, state, clock: (silence, None)
        scale = spread(self.amplitude, ndim) * like.rsqrt()
        smooth = None if self.smooth is None else self.smooth.heard_step(context)
        where: Any = {"generator": context.generator, "device": like.device, "dtype": like.dtype}

        def step(inputs: list[Tensor], state: Any, clock: Tensor) -> tuple[Tensor, None]:
            white = scale * drawn(torch.randn, context.full, **where)
            return (white, None) if smooth is None else smooth([white], None, clock)

        return step
