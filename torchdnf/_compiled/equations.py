"""What one unit does, for a vector of units. The cells in ``fields`` state the same in torch."""

from torchdnf._compiled.jit import inline
from torchdnf._compiled.layout import ADAPTIVE, AMARI, BINP, Array
from torchdnf._compiled.simd import Vector, clip, exp, if_less, splat

Five = tuple[float, float, float, float, float]


@inline
def five(row: Array) -> Five:
    """Copied out of their array, parameters stay in registers while a loop stores its results."""
    return row[0], row[1], row[2], row[3], row[4]


@inline
def rate(parameters: Five, u: Vector) -> Vector:
    is_sigmoid, slope, offset, low, high = parameters
    scaled = u * slope + offset
    if is_sigmoid:
        return 1 / (1 + exp(0 - scaled))
    return clip(scaled, low, high)


@inline
def derivative(
    equation: int,
    constants: Five,
    u: Vector,
    v: Vector,
    drive: Vector,
    lateral: Vector,
    other: Vector,
) -> tuple[Vector, Vector]:
    """Each variable's rate of change times its time constant."""
    if equation == AMARI:
        return drive + lateral - u, splat(u, 0)
    if equation == ADAPTIVE:
        return drive + lateral - u - constants[2] * v, u - v
    _, _, alpha, beta, gamma = constants
    excited, inhibited = lateral, other
    if equation == BINP:
        excited = if_less(2.4 * lateral, 0.8, 2.4 * lateral, 0.8)
        inhibited = if_less(2 * other, 0.15 + 0.14 * other, 2 * other, 0.15 + 0.14 * other)
    excited, inhibited = if_less(1, excited, 1, excited), if_less(1, inhibited, 1, inhibited)
    i = clip(drive, 0, 1)
    g1 = if_less(0.45, i, 0.18 - 0.18 * i, if_less(0.3, i, 2.5 - 5.33 * i, 1 - 0.33 * i))
    g2 = if_less(0.8, v, 0.5 + 0.5 * v, if_less(0.6, v, 3.5 * v - 1.9, 0.33 * v))
    low = if_less(0.2, excited, 0.62 * excited - 0.175, 0.215 * excited - 0.095)
    h = if_less(0.3, excited, 0.014 * excited + 0.005, low)
    return drive + alpha * excited - beta * inhibited - gamma * g1 * g2, h
