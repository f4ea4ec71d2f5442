"""Elements with no state: each maps the sum of its inputs to an output within the step."""

import math
from collections.abc import Sequence
from functools import reduce
from typing import Any

import torch
import torch.nn.functional as F
from torch import Tensor

from torchdnf.architecture.element import Context, Element, Shape, Step, spread
from torchdnf.core import checks, hooks, observers
from torchdnf.core.backends import convolution
from torchdnf.core.grid import Boundary, Grid, boundaries, circular_axes
from torchdnf.core.kernels import Kernel, calling, count_channels, weights_of
from torchdnf.core.parameters import Channelwise, Device, PerChannel, per_channel
from torchdnf.engine.choice import loops_exist

# From this many lines up, the compiled transform takes a line in each lane of a vector.
_MANY_LINES = 32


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
        like, (batch, channels, *space) = context.dt, context.full
        grid = Grid(tuple(space), circular_axes(self.boundary, len(space)), like.dtype, like.device)
        observers.notify(self.kernel, None, grid)
        if hooks.is_listened_to(self.kernel):
            call = calling(self.kernel, grid, context.backend)
            return lambda inputs, state, time: (call(inputs[0].expand(context.full)), None)
        weights = weights_of(self.kernel, grid)
        plain = fast = convolution(weights, grid, context.backend)
        compiles = context.backend == "auto" and not context.gradient and checks.is_eager_cpu(like)
        if (
            compiles
            and grid.ndim == 1
            and batch * channels >= _MANY_LINES
            and weights.support
            and loops_exist()
        ):
            from torchdnf.engine.cpu.lateral.lines import line_convolution

            fast = line_convolution(weights, grid) or plain

        def step(inputs: list[Tensor], state: Any, time: Tensor) -> tuple[Tensor, None]:
            (x,) = inputs
            x = x if x.shape[1] == channels else x.expand(-1, channels, *space)
            return (plain if fast is plain or (batch > 1 and len(x) == 1) else fast)(x), None

        return step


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


class Product(Element):
    """The product of its inputs, where every other element takes their sum."""

    _arity, _pointwise = -1, True

    def forward(self, *inputs: Tensor) -> Tensor:
        return reduce(torch.mul, inputs)


class Sum(Element):
    """The sum over some spatial ``axes``, counted from 0. Over all, it has the shape of a node."""

    def __init__(self, axes: int | Sequence[int] | None = None) -> None:
        super().__init__()
        self.axes = None if axes is None else tuple(axes) if isinstance(axes, Sequence) else (axes,)

    def forward(self, x: Tensor) -> Tensor:
        shape = self.output_shape(tuple(x.shape[2:]))
        axes = [2 + axis for axis in self._axes(x.ndim - 2)]
        return (x.sum(axes) if axes else x).reshape(*x.shape[:2], *shape)

    def output_shape(self, shape: Shape) -> Shape:
        return tuple(n for axis, n in enumerate(shape) if axis not in self._axes(len(shape))) or (
            1,
        )

    def _axes(self, ndim: int) -> list[int]:
        if self.axes is not None and not all(-ndim <= axis < ndim for axis in self.axes):
            raise ValueError(f"there are {ndim} axes to sum over, got {self.axes}")
        return sorted({axis % ndim for axis in (range(ndim) if self.axes is None else self.axes)})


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


class Transpose(Element):
    """The spatial axes in reverse order."""

    def forward(self, x: Tensor) -> Tensor:
        return x.permute(0, 1, *range(x.ndim - 1, 1, -1))

    def output_shape(self, shape: Shape) -> Shape:
        return shape[::-1]


class _ToShape(Element):
    def __init__(self, shape: Sequence[int]) -> None:
        super().__init__()
        self.shape = checks.sizes("shape", shape)


class Reshape(_ToShape):
    """The same units in another ``shape``, in row-major order."""

    def forward(self, x: Tensor) -> Tensor:
        return x.reshape(*x.shape[:2], *self.shape)

    def output_shape(self, shape: Shape) -> Shape:
        if math.prod(shape) != math.prod(self.shape):
            raise ValueError(f"{math.prod(shape)} units cannot take the shape {self.shape}")
        return self.shape


class Resize(_ToShape):
    """Linear interpolation to another ``shape``, with the outer edges aligned."""

    def forward(self, x: Tensor) -> Tensor:
        return F.interpolate(x, self.shape, mode=("linear", "bilinear", "trilinear")[x.ndim - 3])

    def output_shape(self, shape: Shape) -> Shape:
        if len(shape) != len(self.shape):
            raise ValueError(f"resizing to {self.shape} keeps the number of axes")
        return self.shape


class Diagonal(Element):
    """Sums a sheet along its diagonals, which adds two coordinates: ``out[i + j] += x[i, j]``.

    Args:
        difference: ``out[i - j + columns - 1]`` instead.
        circular: for a square sheet of two angles: ``i + j`` or ``i - j``, modulo its side.
    """

    def __init__(self, difference: bool = False, circular: bool = False) -> None:
        super().__init__()
        self.difference, self.circular = bool(difference), bool(circular)

    def forward(self, x: Tensor) -> Tensor:
        (rows, columns), (length,) = x.shape[2:], self.output_shape(tuple(x.shape[2:]))
        i, j = torch.arange(rows, device=x.device)[:, None], torch.arange(columns, device=x.device)
        index = (
            i - j + (0 if self.circular else columns - 1) if self.difference else i + j
        ) % length
        return x.new_zeros(*x.shape[:2], length).index_add(2, index.flatten(), x.flatten(2))

    def output_shape(self, shape: Shape) -> Shape:
        if len(shape) != 2 or (self.circular and shape[0] != shape[1]):
            raise ValueError("a diagonal read-out needs a sheet, and if circular a square one")
        return (shape[0] if self.circular else sum(shape) - 1,)
