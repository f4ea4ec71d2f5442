"""A SIMD vector type for numba, with arithmetic that mixes vectors and numbers.

numba's own vectorizer neither keeps a tile of sums in registers nor handles ``exp``. Loads and
stores take flat offsets into contiguous arrays and are not bounds-checked.
"""

import math
import operator
from collections.abc import Callable
from typing import Any

from llvmlite import ir
from numba import extending, types
from numba.core import cgutils
from numba.core.codegen import get_host_cpu_features
from numba.extending import models, overload, register_model

VECTOR_BYTES = 64 if "+avx512f" in get_host_cpu_features() else 32

Vector = Any  # for annotations: a value of VectorType inside compiled code
intrinsic: Any = extending.intrinsic  # its stubs keep the first argument, which callers leave out
_INDEX = ir.IntType(32)


class VectorType(types.Type):
    def __init__(self, dtype: types.Float) -> None:
        self.dtype = dtype
        self.lanes = VECTOR_BYTES * 8 // dtype.bitwidth
        super().__init__(f"Vector({dtype})")


@register_model(VectorType)
class _VectorModel(models.PrimitiveModel):
    def __init__(self, manager: Any, vector: VectorType) -> None:
        element = manager.lookup(vector.dtype).get_value_type()
        super().__init__(manager, vector, ir.VectorType(element, vector.lanes))


def _address(context: Any, builder: Any, signature: Any, args: Any) -> Any:
    array = context.make_array(signature.args[0])(context, builder, args[0])
    return builder.gep(array.data, [context.cast(builder, args[1], signature.args[1], types.intp)])


def _shuffle(builder: Any, value: Any, lanes: list[int]) -> Any:
    return builder.shuffle_vector(value, value, ir.VectorType(_INDEX, len(lanes))(lanes))


def _widen(context: Any, builder: Any, value: Any, kind: Any, vector: VectorType) -> Any:
    if isinstance(kind, VectorType):
        return value
    number = context.cast(builder, value, kind, vector.dtype)
    lane = builder.insert_element(context.get_value_type(vector)(None), number, _INDEX(0))
    return _shuffle(builder, lane, [0] * vector.lanes)


def _lanewise(build: Callable[..., Any], *kinds: Any) -> Any:
    """Type and lower an operation whose operands are vectors, or numbers to broadcast."""
    vector = next(kind for kind in kinds if isinstance(kind, VectorType))

    def lower(context: Any, builder: Any, signature: Any, args: Any) -> Any:
        operands = zip(args, signature.args, strict=True)
        return build(builder, *(_widen(context, builder, *pair, vector) for pair in operands))

    return vector(*kinds), lower


@intrinsic
def lanes(typing: Any, array: Any) -> Any:
    """How many of this array's elements a vector holds."""
    count = VectorType(array.dtype).lanes
    return types.intp(array), lambda context, *_: context.get_constant(types.intp, count)


@intrinsic
def splat(typing: Any, like: Any, number: Any) -> Any:
    """A vector with ``number`` in every lane, in the precision of an array or vector."""
    vector = VectorType(like.dtype)

    def lower(context: Any, builder: Any, signature: Any, args: Any) -> Any:
        return _widen(context, builder, args[1], signature.args[1], vector)

    return vector(like, number), lower


@intrinsic
def peek(typing: Any, array: Any, offset: Any) -> Any:
    """One element, without the test for a negative index that ``array[offset]`` makes."""
    return array.dtype(array, offset), lambda *call: call[1].load(_address(*call))


@intrinsic
def poke(typing: Any, array: Any, offset: Any, number: Any) -> Any:
    def lower(context: Any, builder: Any, signature: Any, args: Any) -> None:
        value = context.cast(builder, args[2], signature.args[2], array.dtype)
        builder.store(value, _address(context, builder, signature, args))

    return types.void(array, offset, number), lower


@intrinsic
def load(typing: Any, array: Any, offset: Any) -> Any:
    vector = VectorType(array.dtype)

    def lower(context: Any, builder: Any, signature: Any, args: Any) -> Any:
        pointer = context.get_value_type(vector).as_pointer()
        address = builder.bitcast(_address(context, builder, signature, args), pointer)
        return builder.load(address, align=4)

    return vector(array, offset), lower


@intrinsic
def store(typing: Any, array: Any, offset: Any, vector: Any) -> Any:
    def lower(context: Any, builder: Any, signature: Any, args: Any) -> None:
        address = _address(context, builder, signature, args)
        builder.store(args[2], builder.bitcast(address, args[2].type.as_pointer()), align=4)

    return (types.void(array, offset, vector), lower) if vector.dtype == array.dtype else None


@intrinsic
def transpose(typing: Any, to: Any, to_offset: Any, array: Any, offset: Any) -> Any:
    """Copy a square of vectors, transposed. In both arrays every other vector belongs to it."""
    vector = VectorType(array.dtype)
    count = vector.lanes

    def lower(context: Any, builder: Any, signature: Any, args: Any) -> None:
        def places(start: int) -> list[Any]:
            part = signature.replace(args=signature.args[start:])
            base = _address(context, builder, part, args[start:])
            base = builder.bitcast(base, context.get_value_type(vector).as_pointer())
            return [builder.gep(base, [_INDEX(2 * row)]) for row in range(count)]

        rows, half = [builder.load(place, align=4) for place in places(2)], count // 2
        masks = [[start + k // 2 + k % 2 * count for k in range(count)] for start in (0, half)]
        for _ in range(half.bit_length()):  # so many perfect shuffles are a transpose
            rows = [
                builder.shuffle_vector(rows[k], rows[k + half], ir.VectorType(_INDEX, count)(mask))
                for k in range(half)
                for mask in masks
            ]
        for row, place in zip(rows, places(0), strict=True):
            builder.store(row, place, align=4)

    return types.void(to, to_offset, array, offset), lower


@intrinsic
def first(typing: Any, vector: Any) -> Any:
    return vector.dtype(vector), lambda _, builder, __, args: builder.extract_element(
        args[0], _INDEX(0)
    )


@intrinsic
def total(typing: Any, vector: Any) -> Any:
    """The sum of the lanes."""

    def lower(context: Any, builder: Any, signature: Any, args: Any) -> Any:
        value = args[0]
        while (half := value.type.count // 2) > 0:
            low = _shuffle(builder, value, list(range(half)))
            value = builder.fadd(low, _shuffle(builder, value, list(range(half, 2 * half))))
        return builder.extract_element(value, _INDEX(0))

    return vector.dtype(vector), lower


@intrinsic
def nonzero(typing: Any, vector: Any) -> Any:
    """Whether any lane is not zero. NaN counts, so that a divergence spreads as it should."""

    def lower(context: Any, builder: Any, signature: Any, args: Any) -> Any:
        mask = builder.fcmp_unordered("!=", args[0], args[0].type(None))
        bits = builder.bitcast(mask, ir.IntType(vector.lanes))
        return builder.icmp_unsigned("!=", bits, bits.type(0))

    return types.boolean(vector), lower


@intrinsic
def if_less(typing: Any, a: Any, b: Any, then: Any, otherwise: Any) -> Any:
    """``then if a < b else otherwise``, lane by lane."""

    def build(builder: Any, a: Any, b: Any, then: Any, otherwise: Any) -> Any:
        return builder.select(builder.fcmp_ordered("<", a, b), then, otherwise)

    return _lanewise(build, a, b, then, otherwise)


def _clip(builder: Any, x: Any, low: Any, high: Any) -> Any:
    x = builder.select(builder.fcmp_ordered("<", x, low), low, x)
    return builder.select(builder.fcmp_ordered(">", x, high), high, x)


@intrinsic
def clip(typing: Any, x: Any, low: Any, high: Any) -> Any:
    """As ``torch.clamp``: NaN stays NaN."""
    return _lanewise(_clip, x, low, high)


@intrinsic
def magnitude(typing: Any, x: Any) -> Any:
    def build(builder: Any, x: Any) -> Any:
        name = f"llvm.fabs.v{x.type.count}f{VECTOR_BYTES * 8 // x.type.count}"
        kind = ir.FunctionType(x.type, [x.type])
        return builder.call(cgutils.get_or_insert_function(builder.module, kind, name), [x])

    return _lanewise(build, x)


@intrinsic
def exp(typing: Any, x: Any) -> Any:
    """``2**n * exp(r)`` with a Taylor series for the small remainder ``r``; exact to rounding."""
    bits = x.dtype.bitwidth
    mantissa, bias, limit, degree = (23, 127, 80.0, 7) if bits == 32 else (52, 1023, 700.0, 13)

    def build(builder: Any, x: Any) -> Any:
        def constant(value: float, kind: Any = x.type) -> Any:
            return kind([kind.element(value)] * kind.count)

        def fma(a: Any, b: Any, c: Any) -> Any:
            return builder.fadd(builder.fmul(a, b, flags=("contract",)), c, flags=("contract",))

        x = _clip(builder, x, constant(-limit), constant(limit))
        # Adding this constant rounds to an integer and leaves it in the lowest bits.
        rounder = constant(1.5 * 2**mantissa)
        shifted = fma(x, constant(1 / math.log(2)), rounder)
        n = builder.fsub(shifted, rounder)
        # log(2) in two parts, the first of which multiplies without rounding
        r = fma(n, constant(2.1219444005469058e-4), fma(n, constant(-0.693359375), x))
        series = constant(1 / math.factorial(degree))
        for power in reversed(range(degree)):
            series = fma(series, r, constant(1 / math.factorial(power)))
        integers = ir.VectorType(ir.IntType(bits), x.type.count)
        exponent = builder.add(builder.bitcast(shifted, integers), constant(bias, integers))
        scale = builder.bitcast(builder.shl(exponent, constant(mantissa, integers)), x.type)
        return builder.fmul(series, scale)

    return _lanewise(build, x)


def _define(instruction: str, *operators: Callable[..., Any]) -> None:
    @intrinsic
    def apply(typing: Any, a: Any, b: Any) -> Any:
        def build(builder: Any, a: Any, b: Any) -> Any:
            return getattr(builder, instruction)(a, b, flags=("contract",))

        return _lanewise(build, a, b)

    def implement(a: Any, b: Any) -> Any:
        def call(a: Any, b: Any) -> Any:
            return apply(a, b)

        return call if isinstance(a, VectorType) or isinstance(b, VectorType) else None

    for function in operators:
        overload(function, jit_options={"forceinline": True})(implement)


_define("fadd", operator.add, operator.iadd)
_define("fsub", operator.sub, operator.isub)
_define("fmul", operator.mul, operator.imul)
_define("fdiv", operator.truediv)
