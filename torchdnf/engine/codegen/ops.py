"""The operations that act on each unit by itself: the value of each in torch, and its derivative.

All of torch's other functions are written in terms of these, in ``functions``. A comparison gives
0 or 1. The emitters compute the same values, each in its own language.
"""

import math
from collections.abc import Callable
from typing import Any, NamedTuple

import torch
from torch import Tensor


def _operator(op: str, reflected: bool = False) -> Callable[[Any, Any], Any]:
    if reflected:
        return lambda self, other: self.apply(op, other, self)
    return lambda self, other: self.apply(op, self, other)


class Expression:
    """Gives Python's operators to a class that can ``apply`` an operation by its name."""

    __slots__ = ()

    def apply(self, op: str, *args: Any, setting: Any = None) -> Any:
        raise NotImplementedError

    __add__ = _operator("add")
    __radd__ = _operator("add", True)
    __sub__ = _operator("sub")
    __rsub__ = _operator("sub", True)
    __mul__ = _operator("mul")
    __rmul__ = _operator("mul", True)
    __truediv__ = _operator("div")
    __rtruediv__ = _operator("div", True)
    __lt__ = _operator("less")
    __gt__ = _operator("less", True)
    __le__ = _operator("at_most")
    __ge__ = _operator("at_most", True)
    __and__ = _operator("and")
    __or__ = _operator("or")
    equals = _operator("equal")

    def __neg__(self) -> Any:
        return self.apply("neg", self)

    def __invert__(self) -> Any:
        return self.apply("not", self)

    def call(self, op: str, *others: Any, setting: Any = None) -> Any:
        """The operation with this as its first argument."""
        return self.apply(op, self, *others, setting=setting)

    def choose(self, then: Any, otherwise: Any) -> Any:
        """``then`` where this holds, and ``otherwise`` elsewhere."""
        return self.apply("where", self, then, otherwise)


class Op(NamedTuple):
    """An entry of the table.

    Attributes:
        in_torch: from tensors, and then the setting if it has one, to the value.
        derivative: from the adjoint of the result, the result and the arguments to the adjoint of
            each argument, or ``None`` for an argument that has none. Comparisons have none at all.
        cost: about how many simple instructions the value takes.
    """

    in_torch: Callable[..., Tensor]
    derivative: Callable[..., tuple[Any, ...]] | None = None
    cost: int = 1


def _mask(compare: Callable[..., Tensor]) -> Op:
    return Op(lambda *args: compare(*args).to(args[0].dtype))


def _bound(extreme: Callable[[Tensor, Tensor], Tensor], first_wins: Callable[..., Any]) -> Op:
    """The setting is the share of the gradient that the first argument gets in a tie."""

    def in_torch(a: Tensor, b: Tensor, share: float) -> Tensor:
        if share in (0, 1):  # a share of 0 times an infinite slope would be NaN
            return torch.where(a == b, a if share else b, extreme(a, b))
        return torch.where(a == b, share * a + (1 - share) * b, extreme(a, b))

    def derivative(g: Any, y: Any, a: Any, b: Any) -> tuple[Any, Any]:
        if y.setting == 0:
            to_first = first_wins(a, b).choose(g, 0)
        elif y.setting == 1:
            to_first = first_wins(b, a).choose(0, g)
        else:
            to_first = first_wins(b, a).choose(0, a.equals(b).choose(y.setting * g, g))
        return to_first, g - to_first

    return Op(in_torch, derivative)


def _of_power(g: Any, y: Any, base: Any, exponent: Any) -> tuple[Any, Any]:
    of_base = exponent.equals(0).choose(0, g * exponent * base.call("pow", exponent - 1))
    of_exponent = (base.equals(0) & (exponent >= 0)).choose(0, g * y * base.call("log"))
    return of_base, of_exponent


def _of_erf(g: Any, y: Any, x: Any) -> tuple[Any]:
    return (g * (2 / math.sqrt(math.pi)) * (-(x * x)).call("exp"),)


OPS: dict[str, Op] = {
    "add": Op(torch.add, lambda g, y, a, b: (g, g)),
    "sub": Op(torch.sub, lambda g, y, a, b: (g, -g)),
    "mul": Op(torch.mul, lambda g, y, a, b: (g * b, g * a)),
    "div": Op(torch.div, lambda g, y, a, b: (g * (1 / b), -(g * y) * (1 / b)), cost=6),
    "neg": Op(torch.neg, lambda g, y, x: (-g,)),
    "abs": Op(torch.abs, lambda g, y, x: ((x > 0).choose(g, (x < 0).choose(-g, 0)),)),
    "maximum": _bound(torch.maximum, lambda a, b: a > b),
    "minimum": _bound(torch.minimum, lambda a, b: a < b),
    "where": Op(
        lambda c, a, b: torch.where(c != 0, a, b),
        lambda g, y, c, a, b: (None, c.choose(g, 0), c.choose(0, g)),
    ),
    "sqrt": Op(torch.sqrt, lambda g, y, x: (0.5 * g / y,), cost=8),
    "pow": Op(torch.pow, _of_power, cost=50),
    "exp": Op(torch.exp, lambda g, y, x: (g * y,), cost=15),
    "expm1": Op(torch.expm1, lambda g, y, x: (g * (y + 1),), cost=15),
    "log": Op(torch.log, lambda g, y, x: (g / x,), cost=25),
    "log1p": Op(torch.log1p, lambda g, y, x: (g / (1 + x),), cost=30),
    "sigmoid": Op(torch.sigmoid, lambda g, y, x: (g * y * (1 - y),), cost=20),
    "tanh": Op(torch.tanh, lambda g, y, x: (g * (1 - y * y),), cost=25),
    "erf": Op(torch.erf, _of_erf, cost=35),
    "sin": Op(torch.sin, lambda g, y, x: (g * x.call("cos"),), cost=20),
    "cos": Op(torch.cos, lambda g, y, x: (-g * x.call("sin"),), cost=20),
    "atan": Op(torch.atan, lambda g, y, x: (g / (1 + x * x),), cost=25),
    "floor": Op(torch.floor),
    "detach": Op(torch.detach, cost=0),
    # Rounds to float32, which torch does to a mask times a number even in a float64 model.
    "single": Op(lambda x: x.float().to(x.dtype), lambda g, y, x: (g,)),
    # Makes a value that all units share into one for each unit.
    "spread": Op(lambda x: x, lambda g, y, x: (g,), cost=0),
    "less": _mask(torch.lt),
    "at_most": _mask(torch.le),
    "equal": _mask(torch.eq),
    "and": _mask(torch.logical_and),
    "or": _mask(torch.logical_or),
    "not": _mask(torch.logical_not),
}
