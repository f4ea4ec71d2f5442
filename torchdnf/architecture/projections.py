"""Elements with no state: each maps the sum of its inputs to an output within the step."""

import math
from collections.abc import Sequence
from functools import reduce
from typing import Any

import torch
import torch.nn.functional as F
from torch import Tensor, nn

from torchdnf.core import checks, hooks, observers
from torchdnf.core.backends import Operator, convolution
from torchdnf.core.contained import is_replaced, self_contained
from torchdnf.core.grid import Boundary, Grid, boundaries, circular_axes
from torchdnf.core.internals import has_hooks
from torchdnf.core.kernels import Kernel, calling, count_channels, weights_of
from torchdnf.core.modules import internal
from torchdnf.core.parameters import Channelwise, Device, PerChannel, per_channel, stored
from torchdnf.core.weights import Weights
from torchdnf.engine import dispatch
from torchdnf.fields.element import ANY_NUMBER, Context, Element, Shape, Step, spread

# From this many lines up, the compiled transform takes a line in each lane of a vector.
MANY_LINES = 32


@self_contained
class Convolve(Element):
    """Convolution with a kernel. A bare kernel in an architecture stands for the circular one."""

    def __init__(self, kernel: Kernel, boundary: Boundary = "circular") -> None:
        super().__init__()
        if not isinstance(kernel, Kernel):
            raise TypeError(f"kernel must be a Kernel, got {kernel!r}")
        self.kernel = kernel
        self.boundary = boundary if isinstance(boundary, str) else tuple(boundary)

    def forward(self, x: Tensor) -> Tensor:
        return self.kernel(x, self.boundary)

    def output_shape(self, shape: Shape) -> Shape:
        boundaries(self.boundary, len(shape))
        count_channels(self.kernel, len(shape))
        return shape

    def make_step(self, context: Context) -> Step:
        like = context.dt
        batch, channels, *space = context.full
        grid = Grid(tuple(space), circular_axes(self.boundary, len(space)), like.dtype, like.device)
        observers.notify(self.kernel, None, grid)
        if has_hooks(self) or is_replaced(self, "forward"):
            return lambda inputs, state, clock: (self(inputs[0].expand(context.full)), None)
        if hooks.is_listened_to(self.kernel):
            call = calling(self.kernel, grid, context.backend)
            return lambda inputs, state, clock: (call(inputs[0].expand(context.full)), None)
        weights = weights_of(self.kernel, grid)
        plain = convolution(weights, grid, context.backend)
        fast = plain
        compiles = context.backend == "auto" and not context.gradient and checks.is_eager_cpu(like)
        if compiles and grid.ndim == 1 and batch * channels >= MANY_LINES and weights.support:
            fast = dispatch.compiled(self, lambda: _by_transforms(weights, grid)) or plain

        def step(inputs: list[Tensor], state: Any, clock: Tensor) -> tuple[Tensor, None]:
            (x,) = inputs
            x = x if x.shape[1] == channels else x.expand(-1, channels, *space)
            if fast is plain:  # as in an export, whose batch must stay free
                return plain(x), None
            is_shared = batch > 1 and len(x) == 1  # by all trials, so it is too few lines
            return plain(x) if is_shared else fast(x), None

        return step


def _by_transforms(weights: Weights, grid: Grid) -> Operator:
    from torchdnf.engine.cpu.lateral.fft.lines import line_convolution

    return line_convolution(weights, grid)


@self_contained
class Scale(Element):
    """Multiplication by ``amplitude``. A bare number in an architecture stands for this."""

    _pointwise = True
    own_channels = Channelwise.own_channels

    def __init__(
        self,
        amplitude: PerChannel = 1.0,
        *,
        device: Device = None,
        dtype: torch.dtype | None = None,
    ) -> None:
        super().__init__()
        self.amplitude = per_channel("amplitude", amplitude, device, dtype)

    def forward(self, x: Tensor) -> Tensor:
        return spread(self.amplitude, x.ndim - 2) * x


@self_contained
class Dense(Element):
    """A weight from every unit of its input to every unit of its output.

    Args:
        weight: ``(receivers, senders)``, as in ``nn.Linear``. Units count in row-major order.
        shape: of the output, a line by default.
    """

    def __init__(
        self,
        weight: Tensor,
        shape: Sequence[int] | None = None,
        *,
        device: Device = None,
        dtype: torch.dtype | None = None,
    ) -> None:
        super().__init__()
        self.weight = nn.Parameter(stored("weight", weight, device, dtype))
        if self.weight.ndim != 2:
            raise ValueError(f"weight must be (receivers, senders), got {tuple(self.weight.shape)}")
        self.shape = checks.sizes("shape", len(self.weight) if shape is None else shape)
        if math.prod(self.shape) != len(self.weight):
            raise ValueError(f"{len(self.weight)} receivers cannot take the shape {self.shape}")

    def forward(self, x: Tensor) -> Tensor:
        return (x.flatten(2) @ self.weight.T.to(x.dtype)).unflatten(2, self.shape)

    def output_shape(self, shape: Shape) -> Shape:
        if math.prod(shape) != self.weight.shape[1]:
            raise ValueError(f"its weights are for {self.weight.shape[1]} senders")
        return self.shape


@self_contained
class Product(Element):
    """The product of its inputs, where every other element takes their sum."""

    _arity = ANY_NUMBER
    _pointwise = True

    def forward(self, *inputs: Tensor) -> Tensor:
        return reduce(torch.mul, inputs)


@self_contained
class Sum(Element):
    """The sum over some spatial ``axes``, counted from 0. Over all, it has the shape of a node."""

    def __init__(self, axes: int | Sequence[int] | None = None) -> None:
        super().__init__()
        if not (axes is None or isinstance(axes, Sequence)):
            axes = [axes]
        self.axes = None if axes is None else tuple(axes)

    def forward(self, x: Tensor) -> Tensor:
        shape = self.output_shape(tuple(x.shape[2:]))
        axes = [2 + axis for axis in self.summed_axes(x.ndim - 2)]
        return (x.sum(axes) if axes else x).reshape(*x.shape[:2], *shape)

    def output_shape(self, shape: Shape) -> Shape:
        gone = self.summed_axes(len(shape))
        return tuple(size for axis, size in enumerate(shape) if axis not in gone) or (1,)

    @internal
    def summed_axes(self, ndim: int) -> list[int]:
        if self.axes is not None and not all(-ndim <= axis < ndim for axis in self.axes):
            raise ValueError(f"there are {ndim} axes to sum over, got {self.axes}")
        return sorted({axis % ndim for axis in (range(ndim) if self.axes is None else self.axes)})


@self_contained
class Expand(Element):
    """A new spatial ``axis``, along which the input repeats to fit whatever it feeds."""

    def __init__(self, axis: int) -> None:
        super().__init__()
        self.axis = checks.whole("axis", axis, 0)

    def forward(self, x: Tensor) -> Tensor:
        return x.unsqueeze(2 + self.axis)

    def output_shape(self, shape: Shape) -> Shape:
        if self.axis > len(shape):
            raise ValueError(f"the new axis can be 0 to {len(shape)}, got {self.axis}")
        return checks.sizes("the expanded shape", (*shape[: self.axis], 1, *shape[self.axis :]))


@self_contained
class Transpose(Element):
    """The spatial axes in another order, counted from 0. By default they are reversed."""

    _axes: tuple[int, ...] | None = None

    def __init__(self, axes: Sequence[int] | None = None) -> None:
        super().__init__()
        self._axes = None if axes is None else tuple(axes)

    def forward(self, x: Tensor) -> Tensor:
        return x.permute(0, 1, *[2 + axis for axis in self.order(x.ndim - 2)])

    def output_shape(self, shape: Shape) -> Shape:
        return tuple(shape[axis] for axis in self.order(len(shape)))

    @internal
    def order(self, ndim: int) -> Sequence[int]:
        if self._axes is not None and sorted(self._axes) != list(range(ndim)):
            raise ValueError(f"axes must name each of {ndim} axes once, got {self._axes}")
        return self._axes or range(ndim)[::-1]


class _ToShape(Element):
    def __init__(self, shape: Sequence[int]) -> None:
        super().__init__()
        self.shape = checks.sizes("shape", shape)


@self_contained
class Reshape(_ToShape):
    """The same units in another ``shape``, in row-major order."""

    def forward(self, x: Tensor) -> Tensor:
        return x.reshape(*x.shape[:2], *self.shape)

    def output_shape(self, shape: Shape) -> Shape:
        if math.prod(shape) != math.prod(self.shape):
            raise ValueError(f"{math.prod(shape)} units cannot take the shape {self.shape}")
        return self.shape


@self_contained
class Resize(_ToShape):
    """Linear interpolation to another ``shape``, with the outer edges aligned."""

    def forward(self, x: Tensor) -> Tensor:
        modes = {1: "linear", 2: "bilinear", 3: "trilinear"}
        return F.interpolate(x, self.shape, mode=modes[x.ndim - 2])

    def output_shape(self, shape: Shape) -> Shape:
        if len(shape) != len(self.shape):
            raise ValueError(f"resizing to {self.shape} keeps the number of axes")
        return self.shape


@self_contained
class Diagonal(Element):
    """Sums a sheet along its diagonals, which adds two coordinates: ``out[i + j] += x[i, j]``.

    Args:
        difference: ``out[i - j + columns - 1]`` instead.
        circular: for a square sheet of two angles: ``i + j`` or ``i - j``, modulo its side.
        transposed: the way back, from a line to a square sheet: ``out[i, j] = x[i + j]``.
    """

    transposed = False

    def __init__(
        self, difference: bool = False, circular: bool = False, transposed: bool = False
    ) -> None:
        super().__init__()
        self.difference = bool(difference)
        self.circular = bool(circular)
        self.transposed = bool(transposed)

    def forward(self, x: Tensor) -> Tensor:
        shapes = tuple(x.shape[2:]), self.output_shape(tuple(x.shape[2:]))
        (rows, columns), (length,) = shapes[::-1] if self.transposed else shapes
        i = torch.arange(rows, device=x.device)[:, None]
        j = torch.arange(columns, device=x.device)
        index = i - j if self.difference else i + j
        if self.difference and not self.circular:
            index = index + columns - 1
        index = index % length
        if self.transposed:
            return x[:, :, index]
        return x.new_zeros(*x.shape[:2], length).index_add(2, index.flatten(), x.flatten(2))

    def output_shape(self, shape: Shape) -> Shape:
        if self.transposed:
            if len(shape) != 1 or not (self.circular or shape[0] % 2):
                raise ValueError(
                    "the diagonals of a square are a line, and if not circular an odd one"
                )
            return (shape[0] if self.circular else (shape[0] + 1) // 2,) * 2
        if len(shape) != 2 or (self.circular and shape[0] != shape[1]):
            raise ValueError("a diagonal read-out needs a sheet, and if circular a square one")
        return (shape[0] if self.circular else sum(shape) - 1,)
