"""From tensors to the arrays that the kernels take, and from an array's gradient back to theirs.

An *array* is ``(time, batch, channels, layers, units)``, with size 1 along each of the first three
axes that it does not vary along. The layers of a state are the sublayers of each of its variables
in turn.
"""

import math
from collections.abc import Sequence

import torch
from torch import Tensor

from torchdnf.core.grid import Grid
from torchdnf.core.modules import tensors
from torchdnf.engine.codegen.recording import Operand
from torchdnf.engine.recipe import History

Arrays = dict[str, Tensor]


class Table:
    """Lays tensors like those of these operands side by side, in at most one launch.

    Args:
        per_unit: whether each layer is a plane, or one number.

    Attributes:
        shape: of the array.
    """

    def __init__(self, operands: Sequence[Operand], grid: Grid, per_unit: bool) -> None:
        values = tensors([operand.value for operand in operands])
        space = grid.shape if per_unit else (1,) * grid.ndim
        self._trained_shapes = [value.shape if value.requires_grad else None for value in values]
        self._extents = [operand.extent or (1,) * (4 + grid.ndim) for operand in operands]
        self._layers = [extent[3] for extent in self._extents]
        lead = [max(extent[axis] for extent in self._extents) for axis in range(3)]
        self._space = space
        self.shape = (*lead, sum(self._layers), math.prod(space))
        self._are_numbers = math.prod(self.shape) == len(values)
        self._have_axes = any(value.ndim for value in values)
        self._broadcasts = sum(value.numel() for value in values) != math.prod(self.shape)
        self._is_whole = len(values) == 1 and not self._broadcasts

    def __len__(self) -> int:
        return len(self._extents)

    def array(self, values: Sequence[Tensor]) -> Tensor:
        if self._is_whole:
            return values[0].reshape(self.shape)
        if self._are_numbers:
            if self._have_axes:
                values = [value.view(()) if value.ndim else value for value in values]
            return torch.stack([*values]).view(self.shape)
        layers = [
            value.reshape(extent) for value, extent in zip(values, self._extents, strict=True)
        ]
        if self._broadcasts:
            layers = [each.expand(*self.shape[:3], -1, *self._space) for each in layers]
        return torch.cat(layers, 3).view(self.shape)

    def gradients(self, of_array: Tensor) -> Sequence[Tensor | None]:
        """From a gradient that each field has its own share of."""
        parts: Sequence[Tensor]
        if self._is_whole:
            parts = [of_array.sum_to_size(self.shape)]
        elif self._are_numbers:
            parts = of_array.sum((0, 1, 2, 4)).unbind()
            if not self._have_axes:
                return parts
        else:
            whole = of_array.sum_to_size(self.shape).view(*self.shape[:4], *self._space)
            parts = whole.split_with_sizes(self._layers, 3)
        return [
            None if shape is None else self._shaped(part, extent, shape)
            for part, extent, shape in zip(parts, self._extents, self._trained_shapes, strict=True)
        ]

    def _shaped(self, part: Tensor, extent: tuple[int, ...], shape: torch.Size) -> Tensor:
        if self._broadcasts:
            part = part.sum_to_size(extent)
        return part if part.shape == shape else part.reshape(shape)


class Sources:
    """Gives the values of some of a history's tensors, from the parameters as they are now."""

    def __init__(self, values: list[Tensor], history: History, grid: Grid) -> None:
        self._grid = grid
        self._recipe = history.recipe(values)
        self._converts = any((v.dtype, v.device) != (grid.dtype, grid.device) for v in values)
        are_leaves = not (self._converts or any(map(history.is_made, values)))
        self._leaves = values if are_leaves else None

    def values(self) -> list[Tensor]:
        if self._leaves is not None:
            return self._leaves
        values = self._recipe.run(self._recipe.leaves)
        if self._converts:
            return [value.to(self._grid.device, self._grid.dtype) for value in values]
        return values
