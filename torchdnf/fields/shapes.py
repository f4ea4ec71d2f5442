"""The shapes that a cell accepts, for its parameters and for its input.

A cell's *extent* is the ``(channels, *space)`` that its parameters fix; 1 leaves an axis free.
"""

import math
from collections.abc import Callable, Sequence
from typing import Any

import torch
from torch import Tensor

from torchdnf.core.dtypes import promoted
from torchdnf.core.parameters import channel_count
from torchdnf.fields.state import state_dtype

Shape = tuple[int, ...]

_AXES = {1: "length", 2: "height, width", 3: "depth, height, width"}


def broadcastable(name: str, given: object, tensor: Tensor, ndim: int) -> Tensor:
    """A parameter that was ``given`` and is now ``tensor``, against ``(B, C, *space)``."""
    if isinstance(given, Sequence) or tensor.ndim not in (0, 1, ndim + 1):
        raise ValueError(
            f"{name} must be a number, a (channels,) tensor or a (channels or 1, "
            f"{_AXES[ndim]}) tensor, got shape {tuple(tensor.shape)}"
        )
    return tensor.view(-1, *[1] * ndim) if tensor.ndim == 1 else tensor


def joint_extent(name: str, so_far: Shape, extent: Shape, channels: int | None) -> Shape:
    count = channel_count([so_far[0], extent[0]])
    if channels not in (None, count):
        raise ValueError(f"{name} has {extent[0]} channels, but channels={channels}")
    try:
        return count, *torch.broadcast_shapes(so_far[1:], extent[1:])
    except RuntimeError as error:
        raise ValueError(
            f"{name} is for a field of size {extent[1:]}, another parameter for {so_far[1:]}"
        ) from error


def of_input(
    cell: str, x: Tensor, extent: Shape, channels: int | None, space: Shape | None
) -> Shape:
    """The checked shape of an input."""
    ndim = len(extent) - 1
    name = f"{cell}(ndim={ndim})"
    if not isinstance(x, Tensor) or x.is_complex():
        raise TypeError(f"{name} expects a real tensor, got {getattr(x, 'dtype', type(x))}")
    shape = tuple(x.shape)
    missing = ndim + 2 - len(shape)
    if missing or 0 in shape[1:]:
        hint = f"; use x[{', '.join(['None'] * missing)}]" if missing in (1, 2) else ""
        if missing == 1 and ndim == 2:
            hint = "; for one item use x[None], and for one channel x[:, None]"
            hint += advice_for_tokens(shape, 1)
        if missing < 0:
            hint = "; for a sequence use Recurrent, and for more axes raise ndim"
        raise ValueError(f"{name} expects (batch, channels, {_AXES[ndim]}), got {shape}{hint}")
    if (channels or extent[0] > 1) and shape[1] != extent[0]:
        hint = "; if they are the last axis, use x.movedim(-1, 1)" if shape[-1] == extent[0] else ""
        raise ValueError(f"{name} has parameters for {extent[0]} channels, got {shape}{hint}")
    if space is None and max(extent[1:]) > 1:
        free = zip(extent[1:], shape[2:], strict=True)
        space = tuple(given if fixed == 1 else fixed for fixed, given in free)
    if space is not None and shape[2:] != space:
        raise ValueError(f"{name} was built for a field of size {space}, got {shape}")
    return shape


def stand_in(cell: object, like: Tensor, batch: int, channels: int, space: Shape | None) -> Tensor:
    """An input with no memory, for a cell that is asked for a state without one."""
    if space is None:
        raise ValueError(
            f"{type(cell).__name__} takes its size from its input: pass an input or a state, or "
            f"build it with shape="
        )
    return like.new_zeros(()).expand(batch, channels, *space)


def advice_for_tokens(shape: Sequence[int], axis: int) -> str:
    """How a transformer's tokens, which lie along ``axis``, become a feature map."""
    side = math.isqrt(shape[axis])
    others = shape[axis] - side**2  # such as a class token, and registers
    grid = "(height, width)"
    patches = "x"
    if others in (0, 1, 2, 5):
        grid = f"({side}, {side})"
        patches = f"x[{':, ' * axis}{others}:]" if others else "x"
    return (
        f". If its last two axes are tokens and features, use "
        f"{patches}.transpose({axis}, {axis + 1}).unflatten({axis + 1}, {grid})"
    )


def with_sublayers(x: Tensor, ndim: int, count: int, plain: Callable[[Tensor], Shape]) -> Shape:
    """The shape of a state with ``count`` sublayers, for an input that may have them too."""
    if isinstance(x, Tensor) and x.ndim == ndim + 3:
        if x.shape[2] not in (1, count):
            raise ValueError(f"expected {count} sublayers on axis 2, got {tuple(x.shape)}")
        x = x[:, :, 0]
    batch, channels, *space = plain(x)
    return batch, channels, count, *space


def of_state(
    cell: object,
    kind: Any,
    x: Tensor | None,
    state: Any,
    shape_for: Callable[[Tensor], Shape],
    parameter: Tensor,
) -> Any:
    """A state that was passed in, checked, and in the dtype that the call needs."""
    if not isinstance(state, tuple) or len(state) != len(kind._fields):
        raise TypeError(
            f"{type(cell).__name__} expects the state that it returned, a "
            f"{kind.__name__}{kind._fields}, got {type(state).__name__}"
        )
    like = state[0] if x is None else x
    expected = shape_for(like)
    if state[0].shape != expected:
        raise ValueError(
            f"the input needs a state of shape {expected}, got {tuple(state[0].shape)}; "
            f"pass state=None to start afresh"
        )
    dtype = promoted(state_dtype(like, parameter), state[0].dtype)
    return kind(*[v if v.dtype == dtype else v.to(dtype) for v in state])
