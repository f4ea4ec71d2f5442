"""``tau du/dt = -u + drive + lateral``."""

from torchdnf.engine.cpu.jit import inline
from torchdnf.engine.cpu.simd import Vector


@inline
def derivative(
    constants: tuple[float, ...], u: Vector, v: Vector, drive: Vector, lateral: Vector, _: Vector
) -> tuple[Vector, Vector]:
    return drive + lateral - u, v


@inline
def adjoint(
    constants: tuple[float, ...], u: Vector, v: Vector, du: Vector, dv: Vector
) -> tuple[Vector, Vector, Vector, Vector]:
    return -1 * du, dv, du, 0 * du
