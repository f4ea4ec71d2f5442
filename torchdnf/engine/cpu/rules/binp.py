"""The back-inhibited population: see ``BINPCell``."""

from torchdnf.engine.cpu.jit import inline
from torchdnf.engine.cpu.simd import Vector, clip, if_less


@inline
def derivative(
    constants: tuple[float, ...],
    u: Vector,
    v: Vector,
    drive: Vector,
    excited: Vector,
    inhibited: Vector,
) -> tuple[Vector, Vector]:
    alpha, beta, gamma, calibrated = constants
    if calibrated:
        excited = if_less(0.8, 2.4 * excited, 0.8, 2.4 * excited)
        steep, shallow = 2 * inhibited, 0.15 + 0.14 * inhibited
        inhibited = if_less(steep, shallow, steep, shallow)
    excited, inhibited = if_less(1, excited, 1, excited), if_less(1, inhibited, 1, inhibited)
    i = clip(drive, 0, 1)
    g1 = if_less(0.45, i, 0.18 - 0.18 * i, if_less(0.3, i, 2.5 - 5.33 * i, 1 - 0.33 * i))
    g2 = if_less(0.8, v, 0.5 + 0.5 * v, if_less(0.6, v, 3.5 * v - 1.9, 0.33 * v))
    low = if_less(0.2, excited, 0.62 * excited - 0.175, 0.215 * excited - 0.095)
    h = if_less(0.3, excited, 0.014 * excited + 0.005, low)
    return drive + alpha * excited - beta * inhibited - gamma * g1 * g2, h
