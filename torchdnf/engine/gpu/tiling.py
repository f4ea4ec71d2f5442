"""How a program holds a field: the shape of its tile, its threads, and its products' precision.

The rules follow kernels that were timed on an H200, and what the compiler makes of ours.
"""

import math
from typing import NamedTuple

from torchdnf.engine.gpu.terms import KernelForm

LONGEST_SIDE = {1: 512, 2: 64}  # by the number of axes


class Tiling(NamedTuple):
    """
    Attributes:
        shape: of the tile. Each side is a power of two.
        warps: groups of 32 threads.
        precision: ``"ieee"``, or ``"tf32x3"``, which is as exact and uses the tensor cores.
        holds_bells: whether their matrices stay in registers, or are loaded for each sum.
    """

    shape: tuple[int, ...]
    warps: int
    precision: str = "ieee"
    holds_bells: bool = False

    @property
    def options(self) -> dict[str, int]:
        return {"num_warps": self.warps}


def tiling_of(shape: tuple[int, ...], kernels: tuple[KernelForm, ...], has_tf32: bool) -> Tiling:
    tile = tuple(max(16, 1 << (side - 1).bit_length()) for side in shape)
    if len(tile) == 1:
        return Tiling(tile, 8)
    bells = sum(len(kernel.bells) for kernel in kernels)
    has_lines = any(kernel.has_lines for kernel in kernels)
    warps = 4 if math.prod(tile) <= 1024 else 8
    is_light = max(tile) == 16 or (max(tile) == 32 and bells <= 1 and not has_lines)
    precision = "tf32x3" if has_tf32 and not is_light else "ieee"
    return Tiling(tile, warps, precision, holds_bells=bells <= (4 if max(tile) == 16 else 1))
