"""Functions that change a traced value's shape or dtype, or that ask for them."""

from collections.abc import Callable
from typing import Any

import torch

from torchdnf.engine.codegen import axes as axes_
from torchdnf.engine.codegen.functions.table import VIEWS, define
from torchdnf.engine.codegen.recording import Value
from torchdnf.engine.protocol import Untraceable


def dims_of(x: Any, dim: Any) -> tuple[int, ...]:
    if isinstance(dim, bool):  # as in ``u.var(False)``, where it is another argument
        raise Untraceable("its equation passes a flag in the place of an axis")
    if isinstance(dim, int):
        return (dim,)
    return tuple(dim or range(len(x.axes)))


def _sizes(given: tuple[Any, ...]) -> tuple[int, ...]:
    return given if isinstance(given[0], int) else tuple(given[0])


@define("view reshape", VIEWS)
def reshape(input: Value, *shape: Any) -> Value:
    return input.with_axes(axes_.reshaped(input.recording.sizes, input.axes, _sizes(shape)))


@define("flatten", VIEWS)
def flatten(input: Value, start_dim: int = 0, end_dim: int = -1) -> Value:
    axes = input.axes
    start = start_dim % len(axes)
    end = end_dim % len(axes) + 1
    return input.with_axes((*axes[:start], sum(axes[start:end], ()), *axes[end:]))


@define("unflatten", VIEWS)
def unflatten(input: Value, dim: int, sizes: Any) -> Value:
    shape = input.shape
    dim = dim % len(input.axes)
    return reshape(input, *shape[:dim], *sizes, *shape[dim + 1 :])


@define("unsqueeze", VIEWS)
def unsqueeze(input: Value, dim: int) -> Value:
    dim %= len(input.axes) + 1
    return input.with_axes((*input.axes[:dim], (), *input.axes[dim:]))


@define("squeeze", VIEWS)
def squeeze(input: Value, dim: Any = None) -> Value:
    gone = {each % len(input.axes) for each in dims_of(input, dim)}
    return input.with_axes(tuple(a for i, a in enumerate(input.axes) if a or i not in gone))


@define("__getitem__", VIEWS)
def index(input: Value, key: Any) -> Value:
    """Only to add axes, as in ``total[..., None, None]``."""
    parts = key if isinstance(key, tuple) else (key,)
    left = list(input.axes)
    axes = list[tuple[int, ...]]()
    for place, part in enumerate(parts):
        if part is None:
            axes.append(())
        elif part is Ellipsis:
            later = sum(other is not None for other in parts[place + 1 :])
            axes += [left.pop(0) for _ in range(len(left) - later)]
        elif isinstance(part, slice) and part == slice(None):
            axes.append(left.pop(0))
        else:
            raise Untraceable("its equation indexes a tensor")
    return input.with_axes((*axes, *left))


@define("expand_as", VIEWS)
def expand_as(input: Any, other: Any) -> Value:
    if type(input) is not Value:
        input = other.recording.value_of(input, other.axes)
    return expand(input, other.shape)


@define("expand broadcast_to", VIEWS)
def expand(input: Value, *shape: Any) -> Value:
    sizes = tuple(1 if size == -1 else size for size in _sizes(shape))
    wider = axes_.of_tensor(input.recording.sizes, input.axes, sizes)
    return input.with_axes(axes_.broadcast(input.axes, wider))


@define("full_like")
def full_like(input: Value, fill_value: float, dtype: Any = None, device: Any = None) -> Value:
    if (dtype or input.dtype) != input.recording.dtype or device not in (None, _device(input)):
        raise Untraceable("its equation makes a tensor of another kind")
    return input.recording.value_of(fill_value, ()).with_axes(input.axes)


@define("to type_as")
def cast(input: Any, *targets: Any, **named: Any) -> Any:
    for target in (*targets, *named.values()):
        dtype = getattr(target, "dtype", target)
        if type(input) is not Value:
            input = input.to(_device(target), dtype) if type(target) is Value else input.to(target)
        elif dtype == input.dtype:  # torch returns the same tensor
            continue
        elif dtype is torch.bool:
            input = ~input.equals(0)
        elif dtype == input.recording.dtype or (input.dtype, dtype) == (torch.bool, torch.float32):
            input = input.with_dtype(dtype)
        elif dtype != _device(input):
            raise Untraceable(f"its equation converts a tensor to {dtype}")
    return input


def _device(x: Value) -> torch.device:
    return x.recording.device


def _maker(name: str) -> Callable[..., torch.Tensor]:
    def make(x: Value, *args: Any, **options: Any) -> torch.Tensor:
        return getattr(torch.empty(0, dtype=x.dtype, device=_device(x)), name)(*args, **options)

    return make


define("view_as reshape_as", VIEWS)(lambda input, other: reshape(input, other.shape))
define("detach data", VIEWS)(lambda input: input.call("detach").with_dtype(input.dtype))
define("contiguous", VIEWS)(lambda input: input)
define("clone")(lambda input: input.with_axes(input.axes))
define("zeros_like")(lambda input, **options: full_like(input, 0.0, **options))
define("ones_like")(lambda input, **options: full_like(input, 1.0, **options))
define("type")(lambda input, dtype: cast(input, dtype))
define("float")(lambda input: cast(input, torch.float32))
define("double")(lambda input: cast(input, torch.float64))
define("bool")(lambda input: cast(input, torch.bool))
define("shape")(lambda x: x.shape)
define("size")(lambda x, dim=None: x.shape if dim is None else x.shape[dim])
define("ndim dim")(lambda x: len(x.axes))
define("numel")(lambda x: x.shape.numel())
define("__len__")(lambda x: x.shape[0])
define("dtype")(lambda x: x.dtype)
define("is_floating_point")(lambda x: x.dtype.is_floating_point)
define("device")(_device)
for _name in ("new_zeros", "new_ones", "new_full", "new_tensor"):
    define(_name)(_maker(_name))
