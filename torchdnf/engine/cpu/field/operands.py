"""Lays an equation's operands out in the two tables that the loops read, and reads their gradients.

A table is ``(frames, batch, channels, columns)``, with size 1 along each of the first three axes
that no operand varies along. In the table of maps, each entry is a whole map.
"""

from array import array
from collections.abc import Sequence
from typing import Any

import numpy as np
from torch import Tensor

from torchdnf.engine.codegen.lower import columns_of, kind_of
from torchdnf.engine.codegen.recording import Operand
from torchdnf.engine.cpu.runtime.layout import Geometry
from torchdnf.engine.cpu.runtime.packing import Array, aligned, as_array


class Tables:
    """A copy of the operands. With ``training``, those that require a gradient will get one."""

    def __init__(self, operands: Sequence[Operand], geometry: Geometry, training: bool) -> None:
        self.operands, self._geometry = operands, geometry
        self.kinds = tuple([kind_of(operand, training) for operand in operands])
        self._first, *widths = columns_of(self.kinds)
        row, varied, leads = [0.0] * widths[0], [], [(1, 1, 1), (1, 1, 1)]
        for (value, extent), kind, column in zip(operands, self.kinds, self._first, strict=True):
            if isinstance(value, float):
                row[column] = value
            elif extent is None or value.numel() == 1:
                row[column] = value.item()
            else:
                varied.append((as_array(value, geometry.precision).reshape(extent), kind, column))
                leads[kind.per_unit] = tuple(map(max, leads[kind.per_unit], extent))  # type: ignore[assignment]
        self.numbers = np.empty((*leads[0], widths[0]), geometry.precision)
        self.numbers[:] = array(geometry.precision.char, row)
        self.maps = (
            aligned(geometry.precision, *leads[1], widths[1], geometry.size) if widths[1] else None
        )
        self._extents = [values.shape for values, *_ in varied]
        for values, kind, column in varied:
            if kind.per_unit:
                self._units(self.maps)[:, :, :, column : column + kind.layers] = values
            else:
                self.numbers[..., column : column + kind.layers] = values.reshape(values.shape[:4])

    def require_fit(self, full: tuple[int, int, int]) -> None:
        """``full`` are the frames, the batch and the channels of a rollout."""
        for extent in self._extents:
            if any(size not in (1, whole) for size, whole in zip(extent, full, strict=False)):
                raise ValueError(f"a parameter is for {extent[1:3]} fields, not for {full[1:]}")

    def new_adjoints(self, batch: int, channels: int) -> tuple[Array, Array | None]:
        """Zeros for the gradient of each table. Each field has its own, so threads share none."""
        of_numbers = np.zeros((len(self.numbers), batch, channels, self.numbers.shape[3]))
        if self.maps is None or not any(kind.trained and kind.per_unit for kind in self.kinds):
            return of_numbers, None
        shape = len(self.maps), batch, channels, *self.maps.shape[3:]
        return of_numbers, aligned(self._geometry.precision, *shape)

    def gradients(self, of_numbers: Array, of_maps: Array | None) -> list[tuple[Tensor, Array]]:
        """Each trained operand with its gradient."""
        totals, found = of_numbers.sum((0, 1, 2)).astype(self._geometry.precision), []
        for operand, kind, column in zip(self.operands, self.kinds, self._first, strict=True):
            value, extent = operand
            if not (kind.trained and isinstance(value, Tensor)):
                continue
            if extent is None or value.numel() == 1:
                found.append((value, totals[column : column + 1].reshape(value.shape)))
                continue
            table = self._units(of_maps) if kind.per_unit else of_numbers
            own = table[:, :, :, column : column + kind.layers]
            shared = tuple(axis for axis in range(own.ndim) if extent[axis] == 1)
            found.append((value, own.sum(shared, np.float64).reshape(value.shape)))
        return found

    def _units(self, maps: Any) -> Array:
        return self._geometry.units(maps).reshape(*maps.shape[:4], *self._geometry.shape)
