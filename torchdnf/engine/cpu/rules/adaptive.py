"""``tau du/dt = -u + drive + lateral - adaptation v`` and ``tau_adaptation dv/dt = u - v``."""

from torchdnf.engine.cpu.jit import inline
from torchdnf.engine.cpu.simd import Vector


@inline
def derivative(
    constants: tuple[float, ...], u: Vector, v: Vector, drive: Vector, lateral: Vector, _: Vector
) -> tuple[Vector, Vector]:
    return drive + lateral - u - constants[0] * v, u - v


@inline
def adjoint(
    constants: tuple[float, ...], u: Vector, v: Vector, du: Vector, dv: Vector
) -> tuple[Vector, Vector, Vector, Vector]:
    return dv - du, -constants[0] * du - dv, du, -1 * du * v
