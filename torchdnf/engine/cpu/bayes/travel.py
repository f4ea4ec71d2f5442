"""A velocity, which may differ from unit to unit. ``filter.motion.moved`` is the same in torch."""

import math

from torch import Tensor

from torchdnf.core.grid import Grid
from torchdnf.engine.codegen.recording import Operand
from torchdnf.engine.cpu.field.structs import NUMBERS, NUMBERS_ADJOINT, Model, Work
from torchdnf.engine.cpu.runtime.jit import helper, inline
from torchdnf.engine.cpu.runtime.memory import fill
from torchdnf.engine.cpu.runtime.structs import Reals, as_doubles

# Its columns among the numbers. A field counts as a volume here, whose first axes may have size 1.
# The first three groups have a number for each axis, starting from the last.
_SIZES = 0
_RINGS = 3
_STRIDES = 6
_COMPONENT = 9
_LAST = 10
_VALUES = 11
_FARTHEST = 1e9


def operands(travel: Tensor, grid: Grid) -> list[Operand]:
    """From ``(frames, B, C, ndim, *space)`` cells."""
    own = travel.shape[4:][::-1]
    missing = 3 - grid.ndim
    strides = [math.prod(own[:axis]) if size > 1 else 0 for axis, size in enumerate(own)]
    header = [*grid.shape[::-1], *[1] * missing, *grid.circular[::-1], *[0] * missing]
    header += [*strides, *[0] * missing, math.prod(own), grid.ndim - 1]
    extent = *travel.shape[:3], grid.ndim * math.prod(own), *[1] * grid.ndim
    return [*[Operand(float(number)) for number in header], Operand(travel, extent)]


@helper
def along(
    model: Model,
    work: Work,
    first: int,
    back: int,
    fetches: bool,
    to: Reals,
    planes: Reals,
    before: Reals,
) -> None:
    """Move ``planes`` along the axis that lies ``back`` before the last. ``first`` is its column.

    Each unit sends its mass to where it lands, or else ``fetches`` from there. Either is the
    adjoint of the other. When used as one, ``before`` holds what the other was given, and the
    velocity gets its gradient.
    """
    header = work.rows[NUMBERS] + first
    width = int(header[_SIZES])
    rows = int(header[_SIZES + 1])
    depth = int(header[_SIZES + 2])
    size = int(header[_SIZES + back])
    is_ring = header[_RINGS + back] != 0
    apart = (1, model.stride, rows * model.stride)[back]
    by_x = int(header[_STRIDES])
    by_y = int(header[_STRIDES + 1])
    by_z = int(header[_STRIDES + 2])
    component = _VALUES + (int(header[_LAST]) - back) * int(header[_COMPONENT])
    length = model.layers * model.size
    fill(to, length, 0.0)
    for z in range(depth):
        for y in range(rows):
            for x in range(width):
                column = component + z * by_z + y * by_y + x * by_x
                whole = math.floor(header[column]) if abs(header[column]) < _FARTHEST else 0
                share = header[column] - whole
                place = (x, y, z)[back]
                lower = (_landing(place + whole, size, is_ring) - place) * apart
                upper = (_landing(place + whole + 1, size, is_ring) - place) * apart
                slope = 0.0
                for i in range((z * rows + y) * model.stride + x, length, model.size):
                    if fetches:
                        to[i] = (1 - share) * planes[i + lower] + share * planes[i + upper]
                    else:
                        to[i + lower] += (1 - share) * planes[i]
                        to[i + upper] += share * planes[i]
                    if before:
                        here, there = (before, planes) if fetches else (planes, before)
                        slope += here[i] * (there[i + upper] - there[i + lower])
                if before:
                    as_doubles(work.rows[NUMBERS_ADJOINT])[first + column] += slope


@inline
def _landing(place: int, size: int, is_ring: bool) -> int:
    if 0 <= place < size:
        return place
    return place % size if is_ring else min(max(place, 0), size - 1)
