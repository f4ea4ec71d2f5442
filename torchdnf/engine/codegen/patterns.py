"""Recognizes Amari's equation in a trace, for the shortcuts that hold for it alone.

It goes by what the equation did. So a subclass that changes nothing is recognized, and a cell whose
``derivative`` or rate was replaced is not.
"""

import math
from typing import Any, NamedTuple

from torchdnf.engine.codegen.trace import Trace

# A pattern is an operation with patterns for its arguments. A name stands for an operand.
_U = ("state",)
_DRIVE = ("add", ("drive",), "bias")
_SCALED = ("mul", "slope", ("sub", _U, "threshold"))
_RATES = [
    pattern
    for z in (_SCALED, _U)
    for pattern in (
        ("sigmoid", z),
        ("minimum", ("maximum", z, "low"), "high"),
        ("maximum", z, "low"),
        z,
    )
]


class Amari(NamedTuple):
    """``tau du/dt = drive - u + lateral(rate)``, in which each member may be a tensor.

    The rate is a sigmoid of ``slope (u - threshold)``, or else that between two bounds. With no
    slope it is a function of ``u`` itself.
    """

    tau: Any
    is_sigmoid: bool
    slope: Any = None
    threshold: Any = 0.0
    low: Any = -math.inf
    high: Any = math.inf


def as_amari(trace: Trace) -> Amari | None:
    structure = trace.structure
    instructions = trace.structure.instructions

    def matches(place: int, pattern: Any, found: dict[str, Any]) -> bool:
        op, args, setting = instructions[place]
        if isinstance(pattern, int):
            return place == pattern
        if isinstance(pattern, str):
            found[pattern] = trace.operands[setting].value if op == "operand" else None
            return op == "operand"
        if op != pattern[0] or (op in ("maximum", "minimum") and setting != 0):
            return False
        return all(matches(arg, part, found) for arg, part in zip(args, pattern[1:], strict=True))

    if len(structure.results) != 1 or structure.sublayers > 1 or structure.integrator is None:
        return None
    if structure.lateral is None or structure.lateral[0] != structure.output:
        return None
    equation = ("div", ("add", ("sub", _DRIVE, _U), structure.lateral[1]), "tau")
    for rate in _RATES:
        found: dict[str, Any] = {}
        if matches(structure.output, rate, found) and matches(
            structure.results[0], equation, found
        ):
            del found["bias"]
            return Amari(is_sigmoid=rate[0] == "sigmoid", **found)
    return None
