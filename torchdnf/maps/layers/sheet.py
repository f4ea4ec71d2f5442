"""A cortex: many bumps that learn at once, each on its own part of the image."""

from collections.abc import Sequence
from typing import Any

import torch
import torch.distributed as dist
from torch import Tensor, nn

from torchdnf.core import checks, guards, random
from torchdnf.core.backends import full_precision
from torchdnf.core.dtypes import promoted
from torchdnf.core.kernels import Gaussian
from torchdnf.core.modules import internal, one_node
from torchdnf.core.resetting import Device
from torchdnf.engine import health
from torchdnf.fields.amari import FieldCell
from torchdnf.layers.settle import Settle
from torchdnf.maps import initialization
from torchdnf.maps.layers import learner
from torchdnf.maps.layers.windows import Windows, band_size

_GAIN = 1.5
_FIRST_THRESHOLD = 0.15
_THRESHOLD_RATE = 0.01  # for each image
_MOST_IMAGES = 64  # a larger batch moves the thresholds as this many do, or they overshoot
_KEPT_BYTES = 2**25  # of earlier calls' weights, for activation checkpointing


class HebbianSheet(Settle):
    """A field whose units each learn a receptive field on a window of the input, with no labels.

    A unit's input is ``1.5 w·x - threshold``, where ``x`` is a disc of the image. The field
    settles from rest, and its rate ``y`` is the output. In ``train()`` a call then learns, with
    sums over the batch::

        w += learning_rate / (pixels in a disc) * sum(y x), and then w /= sum(|w|)
        threshold += 0.01 * sum(y - target_rate)

    This is GCAL (Stevens et al. 2013) with fixed lateral weights and batches. Behind ``OnOff`` it
    grows oriented fields, in a map with pinwheels. The units are spread evenly over the places
    where the window fits the input, so neighbors may share a place.

    Args:
        shape: the rows and columns of units.
        in_channels: of the input.
        kernel_size: the width of a unit's disc, in pixels.
        cell: any 2-D cell. By default a frozen, rectified field with a Mexican hat and edges.
        steps: that the field takes for each image.
        learning_rate: of the weights, for each image.
        target_rate: the mean response that each unit's threshold seeks, which keeps all units in
            use. With ``None`` the thresholds stay as they are.
        generator: draws the first weights.

    Attributes:
        weights: a ``(*shape, in_channels, kernel_size, kernel_size)`` buffer.
        threshold: a ``shape`` buffer.
        samples_seen: how many images it has learned from.

    Shape:
        - Input: ``(B, in_channels, H, W)``, of any size that holds a window.
        - Output: ``(B, 1, *shape)``, differentiable in the input.

    Examples:
        >>> front, sheet = dnf.OnOff(), dnf.HebbianSheet((24, 32), in_channels=2, kernel_size=13)
        >>> sheet(front(dnf.stimuli.bars(16, (24, 28)))).shape
        torch.Size([16, 1, 24, 32])
        >>> int(sheet.samples_seen)
        16
    """

    weights: Tensor
    threshold: Tensor
    samples_seen: Tensor
    # Whether the processes are known to have the same weights.
    _is_shared = False

    def __init__(
        self,
        shape: Sequence[int],
        in_channels: int,
        kernel_size: int,
        cell: nn.Module | None = None,
        *,
        steps: int = 16,
        learning_rate: float = 0.1,
        target_rate: float | None = 0.024,
        generator: torch.Generator | None = None,
        device: Device = None,
        dtype: torch.dtype | None = None,
    ) -> None:
        super().__init__(_cortex(device, dtype) if cell is None else cell, steps)
        self.shape = checks.sizes("shape", shape)
        if len(self.shape) != 2:
            raise ValueError(f"shape must be (rows, columns), got {shape!r}")
        if getattr(self.cell, "ndim", 2) != 2:
            raise ValueError(f"a sheet needs a cell with ndim=2, got ndim={self.cell.ndim}")
        self.in_channels = checks.whole("in_channels", in_channels)
        self.kernel_size = checks.whole("kernel_size", kernel_size)
        self.learning_rate = checks.positive("learning_rate", learning_rate, or_zero=True)
        self.target_rate = target_rate
        if target_rate is not None:
            self.target_rate = checks.positive("target_rate", target_rate)
        self.check_finite = False  # ``forward`` checks, and knows whether the input is to blame
        sizes = (*self.shape, in_channels, kernel_size, kernel_size)
        self.register_buffer("weights", torch.empty(sizes, device=device, dtype=dtype))
        self.register_buffer("threshold", self.weights.new_empty(self.shape))
        self.register_buffer("samples_seen", self.weights.new_empty((), dtype=torch.int64))
        self._start(generator)

    def reset_parameters(self) -> None:
        """Forget all that it has learned, and draw new first weights."""
        super().reset_parameters()
        self._start(None)

    @one_node
    def forward(self, x: Tensor, *, generator: torch.Generator | None = None) -> Tensor:
        self._require_images(x)
        if self.training and torch.compiler.is_dynamo_compiling():
            return torch.compiler.disable(self._respond_and_learn)(x, generator)
        if self.training:
            return self._respond_and_learn(x, generator)
        # A copy, since the sheet may learn again before a backward pass needs the weights.
        weights = self.weights.clone() if x.requires_grad else self.weights
        windows = Windows(x, self.shape, self.kernel_size)
        response = self._respond(x, windows, weights, self.threshold, generator)
        if x.dtype != torch.float16:
            guards.check(lambda: self._require_finite(x, response), x, response)
        return _like(response, x)

    def extra_repr(self) -> str:
        names = ("shape", "in_channels", "kernel_size", "steps", "learning_rate", "target_rate")
        return ", ".join(f"{name}={getattr(self, name)}" for name in names)

    @internal
    def signed_fields(self, stride: int = 1) -> Tensor:
        """Each ``stride``-th unit's receptive field: ``(rows, columns, channels, size, size)``.

        An even number of channels is taken for those of ``OnOff``, and gives ON minus OFF. Any
        other gives the weights less their mean.
        """
        weights = self.weights[::stride, ::stride].to(promoted(self.weights.dtype))
        if self.in_channels % 2 == 0:
            on, off = weights.chunk(2, dim=2)
            return on - off
        disc = self._disc()
        return (weights - weights.sum((3, 4), keepdim=True) / disc.sum()) * disc

    def _respond(
        self,
        x: Tensor,
        windows: Windows,
        weights: Tensor,
        threshold: Tensor,
        generator: torch.Generator | None,
    ) -> Tensor:
        dtype = promoted(weights.dtype)
        with full_precision(x.device):
            drive = _GAIN * windows.products(x.to(dtype), weights.to(dtype)) - threshold
        return super().forward(drive[:, None], generator=generator)

    def _respond_and_learn(self, x: Tensor, generator: torch.Generator | None) -> Tensor:
        weights = self.weights
        threshold = self.threshold
        learns = False
        with learner.learning(self, x):
            if checks.is_eager(x):  # or else it has no values to learn from
                seed = random.seed_from(generator)
                learns = not learner.is_repeated()
                if learns:
                    self._share()
                    learner.remember(self, seed, weights, threshold, room=_KEPT_BYTES)
                weights, threshold = learner.recall(self, seed)
        windows = Windows(x, self.shape, self.kernel_size)
        response = self._respond(x, windows, weights, threshold, generator)
        if learns:
            with learner.learning(self, x):
                self._learn(x.detach(), response.detach(), windows, weights, threshold)
        return _like(response, x)

    def _learn(
        self, x: Tensor, response: Tensor, windows: Windows, weights: Tensor, threshold: Tensor
    ) -> None:
        """``weights`` and ``threshold`` are copies, so the buffers can serve as the workspace."""
        if x.dtype == torch.float16 and not checks.is_finite([x]):
            # An overflow, for which a gradient scaler skips the step.
            x = x[:0]
            response = response[:0]
        dtype = promoted(weights.dtype)
        rates = response[:, 0].to(dtype)
        totals = rates.sum(0) + guards.flagged(~x.isfinite().all())
        count = torch.full_like(self.samples_seen, len(x))
        try:
            windows.correlate(x.to(dtype), rates, self.weights)
            # A fault spreads to all processes here, so that all refuse and none is left waiting.
            if learner.is_distributed():
                for part in (self.weights, totals, count):
                    dist.all_reduce(part)
            share = (_MOST_IMAGES / count.to(dtype)).clamp(max=1)
            disc = self._disc()
            step = disc * (self.learning_rate / disc.sum())
            torch.addcmul(weights, self.weights, step, out=self.weights)
            sums = self._normalize()
            if self.target_rate is not None:
                excess = totals - count.to(dtype) * self.target_rate
                self.threshold += _THRESHOLD_RATE * share * excess
            guards.check(lambda: self._require_finite(x, response, totals, sums), totals, sums)
        except BaseException:
            self.weights.copy_(weights)
            self.threshold.copy_(threshold)
            raise
        # On a device the refusal comes later, and must find no change.
        if (clear := guards.all_clear()) is not None:
            torch.where(clear, self.weights, weights, out=self.weights)
            torch.where(clear, self.threshold, threshold, out=self.threshold)
            count *= clear
        self.samples_seen += count

    def _normalize(self) -> Tensor:
        """Returns what each unit's weights were divided by."""
        units = self.weights.view(self.threshold.numel(), -1)
        sums = units.new_empty(len(units), 1, dtype=promoted(units.dtype))
        count = max(1, band_size(units) // 4 // units.shape[1])
        for weights, total in zip(units.split(count), sums.split(count), strict=True):
            total.copy_(weights.abs().sum(1, keepdim=True, dtype=sums.dtype))
            weights /= total.clamp(min=1e-30)
        return sums

    def _start(self, generator: torch.Generator | None) -> None:
        if generator is None:
            self.weights.uniform_()
        else:
            noise = torch.rand(self.weights.shape, generator=generator, device=generator.device)
            self.weights.copy_(noise)
        self.weights *= self._disc() * torch.exp(-self._squared_radii() / 2)
        self._normalize()
        self.threshold.fill_(_FIRST_THRESHOLD)
        self.samples_seen.zero_()
        self._is_shared = False

    def _share(self) -> None:
        if learner.is_distributed() and not self._is_shared:
            initialization.share(self)
            self._is_shared = True

    def _squared_radii(self) -> Tensor:
        """Of a window's pixels, as shares of the disc's."""
        size = self.kernel_size
        dtype = promoted(self.weights.dtype)
        pixels = torch.arange(size, dtype=dtype, device=self.weights.device)
        offsets = (2 * pixels + 1 - size) / size
        return offsets[:, None] ** 2 + offsets**2

    def _disc(self) -> Tensor:
        squares = self._squared_radii()
        return (squares <= 1).to(squares.dtype)

    def _require_images(self, x: Any) -> None:
        size = self.kernel_size
        if not isinstance(x, Tensor):
            raise TypeError(f"HebbianSheet expects a tensor, got {type(x).__name__}")
        if x.ndim != 4 or x.shape[1] != self.in_channels or min(x.shape[2:]) < size:
            is_raw = x.ndim == 4 and 2 * x.shape[1] == self.in_channels
            raise ValueError(
                f"HebbianSheet expects (batch, {self.in_channels}, height, width), of at least "
                f"{size} x {size}, got {tuple(x.shape)}"
                + ("; put OnOff before it" if is_raw else "")
            )

    def _require_finite(self, x: Tensor, response: Tensor, *learned: Tensor) -> None:
        if not checks.is_finite([x]):
            raise ValueError(
                "the input of HebbianSheet has NaN or infinity; its weights are unchanged"
            )
        health.require_finite(self.cell, response, [])
        if not checks.is_finite(learned):
            raise RuntimeError(
                f"HebbianSheet is unchanged, because this update is not finite: either the input "
                f"overflows {self.weights.dtype}, or another process has NaN in its batch"
            )


def _like(response: Tensor, x: Tensor) -> Tensor:
    return response.to(x.dtype) if x.is_floating_point() else response


def _cortex(device: Device, dtype: torch.dtype | None) -> FieldCell:
    """With ``dt = tau``, each step replaces the potential."""
    excitation = Gaussian(1.7, 1.2, normalize=True, device=device, dtype=dtype)
    inhibition = Gaussian(1.4, 3.6, normalize=True, device=device, dtype=dtype)
    cell = FieldCell(excitation - inhibition, rate=nn.ReLU(), resting=0.0, dt=1.0, boundary="zeros")
    return cell.requires_grad_(False)
