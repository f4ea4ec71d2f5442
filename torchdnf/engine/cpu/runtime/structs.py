"""Pointers and structs for numba, declared as NamedTuples.

numba passes an array as seven words and a tuple of arrays as all of those, which makes both calls
and compilation slow. A struct here is one pointer to 8-byte fields that never change while a loop
runs. Nothing is bounds-checked.
"""

import functools
import operator
import typing
from typing import Annotated, Any

from llvmlite import ir
from numba import extending, types
from numba.core.typing.templates import AttributeTemplate
from numba.extending import lower_builtin, models, register_model, type_callable

# In Python these hold an array, a tensor, or None for a null pointer.
Reals = Annotated[Any, "in the loop's precision"]
Doubles = Annotated[Any, "float64"]
Ints = Annotated[Any, "int64"]
# In Python a function, and in a loop the address of its compiled form, for ``call``.
Code = Annotated[Any, "an address"]

intrinsic: Any = extending.intrinsic  # its stubs keep the first argument, which callers leave out
_WORD = ir.IntType(64)


class PointerType(types.Type):
    def __init__(self, dtype: types.Type) -> None:
        self.dtype = dtype
        super().__init__(f"Pointer({dtype})")


class StructType(types.Type):
    def __init__(self, declaration: Any, dtype: types.Float) -> None:
        self.declaration = declaration
        self.dtype = dtype
        super().__init__(f"{declaration.__module__}.{declaration.__name__}({dtype})")


@functools.cache
def annotations(declared: Any) -> dict[str, Any]:
    return typing.get_type_hints(declared, include_extras=True)


def numba_type(annotation: Any, dtype: types.Float) -> types.Type:
    plain = {int: types.int64, bool: types.int64, Code: types.int64, float: types.float64}
    pointers = {Reals: dtype, Doubles: types.float64, Ints: types.int64}
    if annotation in plain:
        return plain[annotation]
    if annotation in pointers:
        return PointerType(pointers[annotation])
    if members := typing.get_args(annotation):  # ``list[Struct]``, or ``Struct | None``
        member = numba_type(members[0], dtype)
        return PointerType(member) if typing.get_origin(annotation) is list else member
    return StructType(annotation, dtype)


@register_model(PointerType)
class _PointerModel(models.PrimitiveModel):
    def __init__(self, manager: Any, pointer: PointerType) -> None:
        element = manager.lookup(pointer.dtype).get_value_type()
        super().__init__(manager, pointer, element.as_pointer())


@register_model(StructType)
class _StructModel(models.PrimitiveModel):
    def __init__(self, manager: Any, struct: StructType) -> None:
        super().__init__(manager, struct, _WORD.as_pointer())


@extending.infer_getattr
class _Fields(AttributeTemplate):
    key = StructType

    def generic_resolve(self, struct: StructType, name: str) -> Any:  # type: ignore[override]
        annotation = annotations(struct.declaration).get(name)
        return annotation and numba_type(annotation, struct.dtype)


def _keep_small(builder: Any) -> None:
    """Loops over pointers are vectorized by hand. Unrolling them quadruples the time to compile."""
    builder.function.attributes.add("optsize")


@extending.lower_getattr_generic(StructType)
def _read_field(context: Any, builder: Any, struct: StructType, value: Any, name: str) -> Any:
    fields = annotations(struct.declaration)
    _keep_small(builder)
    kind = context.get_value_type(numba_type(fields[name], struct.dtype))
    place = builder.gep(value, [_WORD(list(fields).index(name))])
    field = builder.load(builder.bitcast(place, kind.as_pointer()))
    field.set_metadata("invariant.load", builder.module.add_metadata([]))  # so it leaves loops
    return field


def address(context: Any, builder: Any, signature: Any, args: Any) -> Any:
    """Of the element that a call's first two arguments name: a pointer and an offset."""
    _keep_small(builder)
    return builder.gep(args[0], [context.cast(builder, args[1], signature.args[1], types.intp)])


def _write(context: Any, builder: Any, signature: Any, args: Any) -> Any:
    value = context.cast(builder, args[2], signature.args[2], signature.args[0].dtype)
    builder.store(value, address(context, builder, signature, args))
    return context.get_dummy_value()


def _read(context: Any, builder: Any, signature: Any, args: Any) -> Any:
    return builder.load(address(context, builder, signature, args))


def _is_null(context: Any, builder: Any, signature: Any, args: Any) -> Any:
    return builder.not_(_is_set(context, builder, signature, args))


def _is_set(context: Any, builder: Any, signature: Any, args: Any) -> Any:
    return builder.icmp_unsigned("!=", args[0], args[0].type(None))


def _offsets(pointer: Any, offset: Any) -> bool:
    return isinstance(pointer, PointerType) and isinstance(offset, types.Integer)


type_callable(operator.add)(lambda _: lambda a, b: a if _offsets(a, b) else None)
type_callable(operator.getitem)(lambda _: lambda a, b: a.dtype if _offsets(a, b) else None)
type_callable(operator.setitem)(lambda _: lambda a, b, c: types.none if _offsets(a, b) else None)
for _test in (bool, operator.not_):
    type_callable(_test)(
        lambda _: lambda a: types.boolean if isinstance(a, PointerType | StructType) else None
    )
lower_builtin(operator.add, PointerType, types.Integer)(address)
lower_builtin(operator.getitem, PointerType, types.Integer)(_read)
lower_builtin(operator.setitem, PointerType, types.Integer, types.Any)(_write)
for _kind in (PointerType, StructType):
    lower_builtin(bool, _kind)(_is_set)
    lower_builtin(operator.not_, _kind)(_is_null)


@intrinsic
def null(typing: Any, like: Any) -> Any:
    return like(like), lambda _, __, ___, args: args[0].type(None)


@intrinsic
def as_doubles(typing: Any, pointer: Any) -> Any:
    def lower(context: Any, builder: Any, signature: Any, args: Any) -> Any:
        return builder.bitcast(args[0], ir.DoubleType().as_pointer())

    return PointerType(types.float64)(pointer), lower


def struct_at(declaration: Any) -> Any:
    """A function that sees untyped words as this struct, in its second argument's precision."""

    @intrinsic
    def cast(typing: Any, words: Any, like: Any) -> Any:
        return StructType(declaration, like.dtype)(words, like), lambda _, __, ___, args: args[0]

    return cast


@intrinsic
def call(typing: Any, code: Any, arguments: Any) -> Any:
    """Call a stage with a tuple of pointers, structs and integers. Nothing checks their types."""

    def lower(context: Any, builder: Any, signature: Any, args: Any) -> Any:
        values = [builder.extract_value(args[1], index) for index in range(len(arguments))]
        kind = ir.FunctionType(ir.VoidType(), [value.type for value in values])
        builder.call(builder.inttoptr(args[0], kind.as_pointer()), values)
        return context.get_dummy_value()

    return types.none(code, arguments), lower


@intrinsic
def take_next(typing: Any, counters: Any, index: Any) -> Any:
    """Read a counter that threads share, and add one to it."""

    def lower(context: Any, builder: Any, signature: Any, args: Any) -> Any:
        counter = address(context, builder, signature, args)
        return builder.atomic_rmw("add", counter, _WORD(1), "monotonic")

    return types.int64(counters, index), lower


@intrinsic
def is_raised(typing: Any, flags: Any, index: Any) -> Any:
    """Read a flag that another thread may set."""

    def lower(context: Any, builder: Any, signature: Any, args: Any) -> Any:
        flag = builder.load_atomic(address(context, builder, signature, args), "monotonic", 8)
        return builder.icmp_unsigned("!=", flag, _WORD(0))

    return types.boolean(flags, index), lower
