"""How a program holds a field: the shape of its tile, its threads, and its products' precision.

For an H100 or H200 the rules follow small kernels that were timed on the latter. Other cards get
the tilings with which the compiler spills the fewest registers.
"""

import math
from typing import NamedTuple

from torchdnf.engine.gpu.terms import KernelForm

LONGEST_SIDE = {1: 512, 2: 64}  # by the number of axes
_HOPPER = 90
_REGISTERS = 65536  # that the threads of one program share


class Tiling(NamedTuple):
    """The settings of a kernel that holds a field.

    Attributes:
        shape: of the tile. Each side is a power of two.
        warps: groups of 32 threads.
        precision: ``"ieee"``, or ``"tf32x3"``, which is as exact and uses the tensor cores.
        holds_bells: whether their matrices stay in registers, or are loaded for each sum.
        asks_for_registers: whether the assembler is told to use all that a thread can have.
            Left to itself, it may settle for 32 and spill all else.
    """

    shape: tuple[int, ...]
    warps: int
    precision: str = "ieee"
    holds_bells: bool = False
    asks_for_registers: bool = False

    @property
    def options(self) -> dict[str, int]:
        """For Triton's compiler."""
        options = {"num_warps": self.warps}
        if self.asks_for_registers:
            options["maxnreg"] = min(255, _REGISTERS // (32 * self.warps))
        return options


def tiling_of(
    shape: tuple[int, ...], layers: int, kernels: tuple[KernelForm, ...], capability: int
) -> Tiling:
    """For a state with so many ``layers``, on a card as ``launch.capability`` describes it."""
    tile = tuple(max(16, 1 << (side - 1).bit_length()) for side in shape)
    if len(tile) == 1:
        return Tiling(tile, 8)
    bells = sum(len(kernel.bells) for kernel in kernels)
    if max(tile) == 16:
        return Tiling(tile, 4, holds_bells=bells <= 4)

    is_nvidia = capability > 0
    has_few_layers = layers <= 2
    has_one_term = bells <= 1 and not any(kernel.has_lines for kernel in kernels)
    units = math.prod(tile)
    if max(tile) == 32 and has_one_term and has_few_layers:
        return Tiling(tile, 4, "ieee", True, is_nvidia)
    if capability == _HOPPER and has_few_layers:
        return Tiling(tile, 4 if units <= 1024 else 8, "tf32x3", has_one_term, is_nvidia)
    return Tiling(tile, 8 if units <= 2048 else 16, "ieee", False, is_nvidia)
