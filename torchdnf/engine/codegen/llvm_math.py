"""The operations of ``ops`` on SIMD vectors, as LLVM instructions.

A ``Vector`` takes Python's operators, so the functions here read as plain formulas. LLVM would call
the C library once for each lane of an ``exp`` or a ``sin``. These are polynomials, and are right to
a few roundings.
"""

import functools
import math
from collections.abc import Callable
from typing import Any

import numpy as np
from llvmlite import ir

from torchdnf.engine.codegen.ops import Expression

_BIT = ir.IntType(1)
_INDEX = ir.IntType(32)
LOG2_E = math.log2(math.e)


class Vector(Expression):
    """A value in a function that is being built. After a comparison its lanes are single bits."""

    __slots__ = ("builder", "kind", "value")

    def __init__(self, builder: Any, value: Any, kind: Any = None) -> None:
        self.builder = builder
        self.value = value
        self.kind = kind or value.type

    def apply(self, op: str, *args: Any, setting: Any = None) -> "Vector":
        return _OPS[op](*[a if isinstance(a, Vector) else self.constant(a) for a in args])

    def like(self, value: Any) -> "Vector":
        return Vector(self.builder, value, self.kind)

    def constant(self, number: float) -> "Vector":
        return self.like(splat(self.builder, self.kind.element(float(number)), self.kind.count))

    @property
    def reals(self) -> Any:
        if self.value.type.element != _BIT:
            return self.value
        return self.builder.select(self.value, self.constant(1).value, self.constant(0).value)

    @property
    def mask(self) -> Any:
        if self.value.type.element == _BIT:
            return self.value
        return self.builder.fcmp_unordered("!=", self.value, self.constant(0).value)

    @property
    def is_single(self) -> bool:
        return isinstance(self.kind.element, ir.FloatType)

    def reduced(self, join: Callable[["Vector", "Vector"], "Vector"]) -> Any:
        """All lanes joined into one number."""
        builder = self.builder
        value = self.reals
        while (half := value.type.count // 2) > 0:
            low = shuffle(builder, value, range(half))
            high = shuffle(builder, value, range(half, 2 * half))
            value = join(Vector(builder, low), Vector(builder, high)).value
        return builder.extract_element(value, _INDEX(0))


def shuffle(builder: Any, value: Any, lanes: range) -> Any:
    return builder.shuffle_vector(value, value, ir.VectorType(_INDEX, len(lanes))(list(lanes)))


def splat(builder: Any, number: Any, lanes: int) -> Any:
    """A vector with the number in every lane."""
    one = builder.insert_element(ir.VectorType(number.type, lanes)(None), number, _INDEX(0))
    return builder.shuffle_vector(one, one, ir.VectorType(_INDEX, lanes)(None))


def larger(a: Vector, b: Vector) -> Vector:
    """A NaN in either shows."""
    return ((a < b) | ~b.equals(b)).choose(b, a)


def _instruction(name: str) -> Callable[..., Vector]:
    return lambda *args: args[0].like(getattr(args[0].builder, name)(*[a.reals for a in args]))


def _comparison(sign: str) -> Callable[..., Vector]:
    return lambda a, b: a.like(a.builder.fcmp_ordered(sign, a.reals, b.reals))


def _logic(name: str) -> Callable[..., Vector]:
    return lambda a, b: a.like(getattr(a.builder, name)(a.mask, b.mask))


def _intrinsic(name: str, *args: Vector) -> Vector:
    first = args[0]
    module = first.builder.module
    kind = first.kind
    full = f"llvm.{name}.v{kind.count}f{32 if first.is_single else 64}"
    function = module.globals.get(full)
    if function is None:
        function = ir.Function(module, ir.FunctionType(kind, [kind] * len(args)), full)
    return first.like(first.builder.call(function, [arg.reals for arg in args]))


def _polynomial(coefficients: tuple[float, ...], x: Vector) -> Vector:
    """By Estrin's scheme, whose chain of dependent steps is shorter than Horner's."""
    terms = [x.constant(value) for value in coefficients]
    while len(terms) > 1:
        pairs = zip(terms[::2], terms[1::2], strict=False)
        joined = [_intrinsic("fmuladd", high, x, low) for low, high in pairs]
        terms = joined + terms[2 * len(joined) :]
        x = x * x
    return terms[0]


@functools.cache
def _fit(function: Callable[[float], float], degree: int) -> tuple[float, ...]:
    """The coefficients of the polynomial that meets a function at Chebyshev's nodes in (-1, 1)."""
    series = np.polynomial.chebyshev.chebinterpolate(np.vectorize(function), degree)
    return tuple(np.polynomial.chebyshev.cheb2poly(series))


def _as_integers(x: Vector) -> Any:
    bits = ir.IntType(32 if x.is_single else 64)
    return x.builder.bitcast(x.reals, ir.VectorType(bits, x.kind.count))


def _rounded(x: Vector, bias: int = 0) -> tuple[Vector, Vector]:
    """The nearest whole number, and a number whose lowest bits hold that plus the bias."""
    rounder = 1.5 * 2.0 ** (23 if x.is_single else 52) + bias
    shifted = x + rounder
    return shifted - rounder, shifted


def _power_of_two(x: Vector) -> tuple[Vector, Vector]:
    """``2**x`` as ``scale * 2**r`` with a small ``r``. Out of range, the scale is 0 or infinite."""
    mantissa, bias = (23, 127) if x.is_single else (52, 1023)
    x = x.call("maximum", -bias).call("minimum", bias + 1)
    whole, shifted = _rounded(x, bias)
    bits = _as_integers(shifted)
    builder = x.builder
    exponent = builder.shl(bits, splat(builder, bits.type.element(mantissa), x.kind.count))
    return x.like(builder.bitcast(exponent, x.kind)), x - whole


def _secant(r: Vector) -> Vector:
    """``(2**r - 1) / r`` for ``|r| <= 1/2``."""
    if r.is_single:
        series = tuple(c * 2**k for k, c in enumerate(_fit(_half_power_slope, 5)))
    else:  # at this degree Taylor's series is as good as the rounding of a fit
        series = tuple(math.log(2) ** k / math.factorial(k) for k in range(1, 14))
    return _polynomial(series, r)


def _half_power_slope(t: float) -> float:
    return math.expm1(math.log(2) * t / 2) / (t / 2)


def exp2(x: Vector) -> Vector:
    scale, r = _power_of_two(x)
    return scale * _intrinsic("fmuladd", _secant(r), r, x.constant(1))


def _expm1(x: Vector) -> Vector:
    scale, r = _power_of_two(x * LOG2_E)
    return (scale < math.inf).choose(scale * (_secant(r) * r) + (scale - 1), scale + r)


def positive_log(x: Vector) -> Vector:
    """``n log 2 + log m``, with a series for the mantissa ``m``. For positive numbers, and NaN."""
    mantissa, terms, dtype = (23, 5, np.float32) if x.is_single else (52, 11, np.float64)
    builder = x.builder
    raw = _as_integers(x)
    lanes = x.kind.count
    lowest = int(np.array(math.sqrt(0.5), dtype).view(f"i{dtype().itemsize}"))
    lowest = splat(builder, raw.type.element(lowest), lanes)
    shift = splat(builder, raw.type.element(mantissa), lanes)
    n = builder.ashr(builder.sub(raw, lowest), shift)
    m = x.like(builder.bitcast(builder.sub(raw, builder.shl(n, shift)), x.kind))
    n = x.like(builder.sitofp(builder.trunc(n, ir.VectorType(_INDEX, lanes)), x.kind))
    s = (m - 1) / (m + 1)  # log m = 2 atanh s
    series = _polynomial(tuple(2 / (2 * k + 1) for k in range(terms)), s * s)
    whole = _intrinsic("fmuladd", n, x.constant(math.log(2)), x - x)
    return _intrinsic("fmuladd", s, series, whole)


def _log(x: Vector) -> Vector:
    usual = (x < math.inf).choose(positive_log(x), x)
    return (x <= 0).choose(x.equals(0).choose(-math.inf, math.nan), usual)


def _log1p(x: Vector) -> Vector:
    """The last term makes up for what the sum has rounded away."""
    total = 1 + x
    return _log(total) + (x.call("abs") < 0.9).choose((x - (total - 1)) / total, 0)


def _with_sign(magnitude: Vector, sign: Vector) -> Vector:
    return _intrinsic("copysign", magnitude, sign)


def _tanh(x: Vector) -> Vector:
    scale, r = _power_of_two(x.call("abs") * (-2 * LOG2_E))
    fall = _intrinsic("fmuladd", scale, _secant(r) * r, scale - 1)  # expm1(-2 |x|)
    return _with_sign(fall / (fall + 2), x)


def _scaled_erfc(t: float) -> float:
    x = 6 * (t + 1) / (5 - 3 * t)
    return math.erfc(x) * math.exp(x * x)


def _erf(x: Vector) -> Vector:
    size = x.call("abs").call("minimum", 6)  # beyond which it is 1
    t = (5 * size - 6) / (3 * size + 6)  # from -1 to 1, with most room for small sizes
    tail = _polynomial(_fit(_scaled_erfc, 9 if x.is_single else 19), t)
    terms = range(6 if x.is_single else 13)
    series = tuple((-1) ** k / math.factorial(k) / (k + 0.5) / math.sqrt(math.pi) for k in terms)
    near_zero = size * _polynomial(series, size * size)  # where the difference would cancel
    return _with_sign((size < 0.5).choose(near_zero, 1 - (-(size * size)).call("exp") * tail), x)


def _atan_ratio(t: float) -> float:
    z = math.sqrt((t + 1) / 2)
    return math.atan(z) / z


def _atan(x: Vector) -> Vector:
    size = x.call("abs")
    z = (size > 1).choose(1 / size, size)
    angle = z * _polynomial(_fit(_atan_ratio, 8 if x.is_single else 18), 2 * z * z - 1)
    return _with_sign((size > 1).choose(math.pi / 2 - angle, angle), x)


def _wave(x: Vector, lead: float) -> Vector:
    """``sin(x + lead pi)``. Pi is taken off in short parts, whose multiples are exact."""
    half_turns, _ = _rounded(x * (1 / math.pi) + lead)
    r = x
    left = math.pi
    precisions = (8, 20, 32) if x.is_single else (24, 48)
    for bits in precisions:
        part = round(left * 2**bits) / 2**bits
        r = r - (half_turns - lead) * part
        left = left - part
    r = r - (half_turns - lead) * (left + math.sin(math.pi))  # what math.pi itself lacks
    series = tuple((-1) ** k / math.factorial(2 * k + 1) for k in range(7 if x.is_single else 11))
    sine = r * _polynomial(series, r * r)
    is_far = x.call("abs") > (2**10 if x.is_single else 2**20)
    return _unless(is_far, _is_even(half_turns).choose(sine, -sine), "cos" if lead else "sin", x)


def _unless(is_rare: Vector, usual: Vector, name: str, *args: Vector) -> Vector:
    """Where a formula does not hold, the C library's function of that name. That is slow."""
    builder = usual.builder
    value = usual.reals
    lanes = ir.IntType(usual.kind.count)
    is_needed = builder.icmp_unsigned("!=", builder.bitcast(is_rare.mask, lanes), lanes(0))
    before = builder.block
    with builder.if_then(is_needed, likely=False):
        exact = is_rare.choose(_intrinsic(name, *args), usual).reals
        rare = builder.block
    result = builder.phi(usual.kind)
    result.add_incoming(value, before)
    result.add_incoming(exact, rare)
    return usual.like(result)


def _is_even(x: Vector) -> Vector:
    return (0.5 * x).call("floor").equals(0.5 * x)


def _pow(base: Vector, exponent: Vector) -> Vector:
    size = (exponent * _log(base.call("abs"))).call("exp")
    is_whole = exponent.call("floor").equals(exponent)
    if_negative = _is_even(exponent).choose(size, is_whole.choose(-size, math.nan))
    usual = exponent.equals(0).choose(1, (base < 0).choose(if_negative, size))
    is_finite = (base.call("abs") < math.inf) & (exponent.call("abs") < math.inf)
    return _unless(~is_finite | (base.equals(0) & (exponent < 0)), usual, "pow", base, exponent)


def _single(x: Vector) -> Vector:
    narrow = x.builder.fptrunc(x.reals, ir.VectorType(ir.FloatType(), x.kind.count))
    return x.like(x.builder.fpext(narrow, x.kind))


_OPS: dict[str, Callable[..., Vector]] = {
    **{op: _instruction(f"f{op}") for op in ("add", "sub", "mul", "div", "neg")},
    **{op: functools.partial(_intrinsic, op) for op in ("sqrt", "floor")},
    "abs": functools.partial(_intrinsic, "fabs"),
    "maximum": lambda a, b: (a < b).choose(b, a),
    "minimum": lambda a, b: (b < a).choose(b, a),
    "where": lambda c, a, b: c.like(c.builder.select(c.mask, a.reals, b.reals)),
    "pow": _pow,
    "exp": lambda x: exp2(x * LOG2_E),
    "expm1": _expm1,
    "log": _log,
    "log1p": _log1p,
    "sigmoid": lambda x: 1 / (1 + exp2(x * -LOG2_E)),
    "tanh": _tanh,
    "erf": _erf,
    "sin": lambda x: _wave(x, 0.0),
    "cos": lambda x: _wave(x, 0.5),
    "atan": _atan,
    "single": _single,
    "detach": lambda x: x,
    "spread": lambda x: x,
    "less": _comparison("<"),
    "at_most": _comparison("<="),
    "equal": _comparison("=="),
    "and": _logic("and_"),
    "or": _logic("or_"),
    "not": lambda x: x.like(x.builder.not_(x.mask)),
}
