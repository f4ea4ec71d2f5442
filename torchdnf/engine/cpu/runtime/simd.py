"""A SIMD vector type for numba, with arithmetic that mixes vectors and numbers.

numba's own vectorizer neither keeps a tile of sums in registers nor handles ``exp``. Loads and
stores take a pointer and an offset.
"""

import operator
from collections.abc import Callable
from typing import Any

from llvmlite import ir
from numba import config, types
from numba.core import cgutils, codegen
from numba.extending import lower_builtin, models, register_model, type_callable

from torchdnf.engine.codegen import llvm_math
from torchdnf.engine.cpu.runtime.structs import address, intrinsic

# Those of numba's target, which is not the host where a cache is shared between machines.
_FEATURES: str | None = vars(config)["CPU_FEATURES"]
_FEATURES = codegen.get_host_cpu_features() if _FEATURES is None else _FEATURES
VECTOR_BYTES = 64 if "+avx512f" in _FEATURES else 32

Vector = Any  # for annotations: a value of VectorType inside compiled code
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


def _widen(context: Any, builder: Any, value: Any, kind: Any, vector: VectorType) -> Any:
    if isinstance(kind, VectorType):
        return value
    return llvm_math.splat(builder, context.cast(builder, value, kind, vector.dtype), vector.lanes)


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
def load(typing: Any, array: Any, offset: Any) -> Any:
    vector = VectorType(array.dtype)

    def lower(context: Any, builder: Any, signature: Any, args: Any) -> Any:
        pointer = context.get_value_type(vector).as_pointer()
        place = builder.bitcast(address(context, builder, signature, args), pointer)
        return builder.load(place, align=4)

    return vector(array, offset), lower


@intrinsic
def store(typing: Any, array: Any, offset: Any, vector: Any) -> Any:
    def lower(context: Any, builder: Any, signature: Any, args: Any) -> None:
        place = address(context, builder, signature, args)
        builder.store(args[2], builder.bitcast(place, args[2].type.as_pointer()), align=4)

    return (types.void(array, offset, vector), lower) if vector.dtype == array.dtype else None


@intrinsic
def copy_lanes(typing: Any, to: Any, source: Any, count: Any) -> Any:
    """Copy fewer numbers than a vector holds, and touch no others."""
    vector = VectorType(to.dtype)

    def lower(context: Any, builder: Any, signature: Any, args: Any) -> None:
        kind = context.get_value_type(vector)
        indices = ir.VectorType(_INDEX, vector.lanes)
        limit = llvm_math.splat(builder, builder.trunc(args[2], _INDEX), vector.lanes)
        mask = builder.icmp_signed("<", indices(list(range(vector.lanes))), limit)
        suffix = f"v{vector.lanes}f{vector.dtype.bitwidth}.p0"

        def call(name: str, result: Any, *values: Any) -> Any:
            signature = ir.FunctionType(result, [value.type for value in values])
            function = cgutils.get_or_insert_function(builder.module, signature, f"{name}.{suffix}")
            return builder.call(function, values)

        target = builder.bitcast(args[0], kind.as_pointer())
        origin = builder.bitcast(args[1], kind.as_pointer())
        value = call("llvm.masked.load", kind, origin, _INDEX(4), mask, kind(None))
        call("llvm.masked.store", ir.VoidType(), value, target, _INDEX(4), mask)

    return types.void(to, source, count), lower


@intrinsic
def prefetch(typing: Any, array: Any, offset: Any) -> Any:
    """Ask for a cache line. Any address will do."""

    def lower(context: Any, builder: Any, signature: Any, args: Any) -> None:
        place = builder.bitcast(address(context, builder, signature, args), cgutils.voidptr_t)
        kind = ir.FunctionType(ir.VoidType(), [place.type, _INDEX, _INDEX, _INDEX])
        function = cgutils.get_or_insert_function(builder.module, kind, "llvm.prefetch.p0")
        builder.call(function, [place, _INDEX(0), _INDEX(2), _INDEX(1)])

    return types.void(array, offset), lower


@intrinsic
def transpose(typing: Any, to: Any, to_offset: Any, array: Any, offset: Any) -> Any:
    """Copy a square of vectors, transposed. In both arrays every other vector belongs to it."""
    vector = VectorType(array.dtype)
    count = vector.lanes

    def lower(context: Any, builder: Any, signature: Any, args: Any) -> None:
        def places(start: int) -> list[Any]:
            part = signature.replace(args=signature.args[start:])
            base = address(context, builder, part, args[start:])
            base = builder.bitcast(base, context.get_value_type(vector).as_pointer())
            return [builder.gep(base, [_INDEX(2 * row)]) for row in range(count)]

        rows = [builder.load(place, align=4) for place in places(2)]
        half = count // 2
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


def _across_lanes(vector: Any, join: Callable[..., Any]) -> Any:
    def lower(context: Any, builder: Any, signature: Any, args: Any) -> Any:
        return llvm_math.Vector(builder, args[0]).reduced(join)

    return vector.dtype(vector), lower


@intrinsic
def total(typing: Any, vector: Any) -> Any:
    """The sum of the lanes."""
    return _across_lanes(vector, operator.add)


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


@intrinsic
def clip(typing: Any, x: Any, low: Any, high: Any) -> Any:
    """As ``torch.clamp``: NaN stays NaN."""

    def build(builder: Any, *values: Any) -> Any:
        x, low, high = (llvm_math.Vector(builder, value) for value in values)
        return x.call("maximum", low).call("minimum", high).value

    return _lanewise(build, x, low, high)


@intrinsic
def magnitude(typing: Any, x: Any) -> Any:
    return _lanewise(lambda *value: llvm_math.Vector(*value).call("abs").value, x)


@intrinsic
def exp(typing: Any, x: Any) -> Any:
    """It stops short of the denormal numbers, and so never gives 0."""
    lowest = -115.0 if x.dtype.bitwidth == 32 else -1000.0

    def build(builder: Any, x: Any) -> Any:
        power = llvm_math.Vector(builder, x) * llvm_math.LOG2_E
        return llvm_math.exp2(power.call("maximum", lowest)).value

    return _lanewise(build, x)


@intrinsic
def log(typing: Any, x: Any) -> Any:
    """For positive numbers, and NaN."""
    return _lanewise(lambda *value: llvm_math.positive_log(llvm_math.Vector(*value)).value, x)


@intrinsic
def largest(typing: Any, vector: Any) -> Any:
    """The largest lane."""
    return _across_lanes(vector, lambda a, b: a.call("maximum", b))


def _define(instruction: str, *operators: Callable[..., Any]) -> None:
    def build(builder: Any, a: Any, b: Any) -> Any:
        return getattr(builder, instruction)(a, b, flags=("contract",))

    def result(a: Any, b: Any) -> Any:
        return next((kind for kind in (a, b) if isinstance(kind, VectorType)), None)

    def lower(context: Any, builder: Any, signature: Any, args: Any) -> Any:
        return _lanewise(build, *signature.args)[1](context, builder, signature, args)

    for function in operators:
        type_callable(function)(lambda _: result)
        for pair in ((VectorType,) * 2, (VectorType, types.Number), (types.Number, VectorType)):
            lower_builtin(function, *pair)(lower)


_define("fadd", operator.add, operator.iadd)
_define("fsub", operator.sub, operator.isub)
_define("fmul", operator.mul, operator.imul)
_define("fdiv", operator.truediv)

# The bits of x86's control register that take denormal numbers for zero.
FLUSH_DENORMALS = 0x8040


@intrinsic
def swap_float_mode(typing: Any, mode: Any) -> Any:
    """Set this thread's ``FLUSH_DENORMALS`` bits, and return what they were.

    A decaying potential or gradient passes through denormal numbers, on which x86 can be ten times
    slower. On other processors this does nothing.
    """

    def lower(context: Any, builder: Any, signature: Any, args: Any) -> Any:
        if not builder.module.triple.startswith("x86_64"):
            return args[0]
        slot = cgutils.alloca_once(builder, _INDEX)
        place = builder.bitcast(slot, cgutils.voidptr_t)

        def move(instruction: str) -> None:
            kind = ir.FunctionType(ir.VoidType(), [place.type])
            name = f"llvm.x86.sse.{instruction}"
            builder.call(cgutils.get_or_insert_function(builder.module, kind, name), [place])

        move("stmxcsr")
        before = builder.load(slot)
        others = builder.and_(before, _INDEX(~FLUSH_DENORMALS))
        builder.store(builder.or_(others, builder.trunc(args[0], _INDEX)), slot)
        move("ldmxcsr")
        return builder.zext(builder.and_(before, _INDEX(FLUSH_DENORMALS)), args[0].type)

    return types.int64(types.int64), lower
