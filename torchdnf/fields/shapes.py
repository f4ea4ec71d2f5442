"""The shapes that a cell accepts, for its parameters and for its input.

A cell's *extent* is the ``(channels, *space)`` that its parameters fix; 1 leaves an axis free.
"""

from collections.abc import Sequence

import torch
from torch import Tensor

from torchdnf.core.parameters import channel_count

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
    if (missing := ndim + 2 - len(shape)) or 0 in shape[1:]:
        hint = f"; use x[{', '.join(['None'] * missing)}]" if missing in (1, 2) else ""
        if missing < 0:
            hint = "; for a sequence use Recurrent, and for more axes raise ndim"
        raise ValueError(f"{name} expects (batch, channels, {_AXES[ndim]}), got {shape}{hint}")
    if (channels or extent[0] > 1) and shape[1] != extent[0]:
        raise ValueError(f"{name} has parameters for {extent[0]} channels, got {shape}")
    if space is None and max(extent[1:]) > 1:
        free = zip(extent[1:], shape[2:], strict=True)
        space = tuple(given if fixed == 1 else fixed for fixed, given in free)
    if space is not None and shape[2:] != space:
        raise ValueError(f"{name} was built for a field of size {space}, got {shape}")
    return shape
