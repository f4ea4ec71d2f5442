"""What torch's functions and a tensor's methods do to a traced ``Value``.

``FUNCTIONS`` has them by the name that torch gives them, and each takes torch's own arguments. They
are written with the operations of ``ops``, and follow torch in the gradient at a kink too. A name
that is missing here ends the trace, and torch then takes the steps.
"""

import functools
import math
import operator
from collections import namedtuple
from collections.abc import Callable
from typing import Any

import torch

from torchdnf.engine.codegen import axes as axes_
from torchdnf.engine.codegen.recording import Value
from torchdnf.engine.protocol import Untraceable

Extreme = namedtuple("Extreme", ["values", "indices"])
FUNCTIONS: dict[str, Callable[..., Any]] = {}
# These return a view, so a later change in place would reach two tensors.
VIEWS: set[str] = set()


def define(names: str, group: set[str] | None = None) -> Callable[[Any], Any]:
    def register(function: Any) -> Any:
        FUNCTIONS.update(dict.fromkeys(names.split(), function))
        if group is not None:
            group.update(names.split())
        return function

    return register


def _apply(op: str, *args: Any, setting: Any = None) -> Value:
    """For arguments of which any one may be the traced one."""
    for arg in args:
        if type(arg) is Value:
            return arg.apply(op, *args, setting=setting)
    raise Untraceable(f"its equation calls {op} in a way that cannot be traced")


def _unary(op: str) -> Callable[..., Value]:
    return lambda input: input.call(op)


def _binary(op: str, reflected: bool = False) -> Callable[..., Value]:
    if reflected:
        return lambda input, other: _apply(op, other, input)
    return lambda input, other: _apply(op, input, other)


def _scaled(op: str) -> Callable[..., Value]:
    return lambda input, other, alpha=1: _apply(op, input, other if alpha == 1 else alpha * other)


def _logic(op: str) -> Callable[..., Value]:
    def on_masks(*args: Any) -> Value:
        if any(getattr(arg, "dtype", type(arg)) not in (torch.bool, bool) for arg in args):
            raise Untraceable("its equation works on the bits of numbers")
        return _apply(op, *args)

    return on_masks


# Arithmetic and comparisons

for _name in ("neg", "abs", "sqrt", "exp", "expm1", "log", "log1p", "tanh", "erf", "sin", "cos"):
    define(f"{_name} special_{_name}")(_unary(_name))
define("sigmoid special_expit")(_unary("sigmoid"))
define("atan arctan")(_unary("atan"))
define("floor")(_unary("floor"))
define("add")(_scaled("add"))
define("sub subtract")(_scaled("sub"))
define("mul multiply")(_binary("mul"))
define("div divide true_divide")(_binary("div"))
define("rsub __rsub__")(_binary("sub", reflected=True))
define("__rdiv__")(_binary("div", reflected=True))
define("__rpow__")(_binary("pow", reflected=True))
define("lt less")(_binary("less"))
define("gt greater")(_binary("less", reflected=True))
define("le less_equal")(_binary("at_most"))
define("ge greater_equal")(_binary("at_most", reflected=True))
define("eq __eq__")(_binary("equal"))
define("ne")(lambda input, other: ~_apply("equal", input, other))
define("logical_and")(_binary("and"))
define("logical_or")(_binary("or"))
define("logical_not")(_unary("not"))
define("__and__ __rand__")(_logic("and"))
define("__or__ __ror__")(_logic("or"))
define("__invert__")(_logic("not"))
define("square")(lambda input: input * input)
define("reciprocal")(lambda input: 1 / input)
define("rsqrt")(lambda input: 1 / input.call("sqrt"))
define("exp2")(lambda input: (input * math.log(2)).call("exp"))
define("log2")(lambda input: input.call("log") / math.log(2))
define("log10")(lambda input: input.call("log") / math.log(10))
define("tan")(lambda input: input.call("sin") / input.call("cos"))
define("sinh")(lambda input: 0.5 * (input.call("expm1") - (-input).call("expm1")))
define("cosh")(lambda input: 0.5 * (input.call("exp") + (-input).call("exp")))
define("erfc")(lambda input: 1 - input.call("erf"))
define("ceil")(lambda input: -(-input).call("floor"))
define("lerp")(lambda input, end, weight: input + weight * (end - input))
define("addcmul")(lambda input, a, b, value=1: input + (a if value == 1 else value * a) * b)
define("addcdiv")(lambda input, a, b, value=1: input + (a if value == 1 else value * a) / b)
define("masked_fill")(lambda input, mask, value: _apply("where", mask, value, input))
define("where")(lambda condition, input, other: _apply("where", condition, input, other))


@define("sign sgn")
def sign(input: Value) -> Value:
    return cast(input > 0, input.dtype) - cast(input < 0, input.dtype)


@define("heaviside")
def heaviside(input: Value, values: Any) -> Value:
    return input.equals(0).choose(values, cast(input > 0, input.dtype))


@define("pow")
def power(input: Any, exponent: Any) -> Value:
    """Small whole powers are products, which are many times faster."""
    if type(exponent) in (int, float):
        if abs(exponent) == 0.5:
            return input.call("sqrt") if exponent > 0 else 1 / input.call("sqrt")
        if abs(exponent) in range(1, 9):
            product = functools.reduce(
                operator.mul, [input] * (int(abs(exponent)) - 1), 1.0 * input
            )
            return product if exponent > 0 else 1 / product
    return _apply("pow", input, exponent)


# Bounds. The setting of an operation is the share of the gradient that passes on the bound.


@functools.cache
def _share_on_bound(is_tensor: bool) -> float:
    """That of ``clamp``, which differs between versions of torch."""
    with torch.inference_mode(False), torch.enable_grad():
        with torch.autograd.graph.saved_tensors_hooks(torch.detach, torch.detach):
            x = torch.zeros((), device="cpu", requires_grad=True)
            clamped = x.clamp(min=x.detach()) if is_tensor else x.clamp(min=0.0)
        return float(torch.autograd.grad(clamped, x)[0])


def _bounded(op: str, x: Any, bound: Any, share: float) -> Value:
    """The operation passes on a NaN in its first argument only."""
    if type(bound) is not Value:
        return _apply(op, x, bound, setting=share)
    if type(x) is not Value:
        return _apply(op, bound, x, setting=1 - share)
    return bound.equals(bound).choose(_apply(op, x, bound, setting=share), bound)


@define("clamp clip")
def clamp(input: Any, min: Any = None, max: Any = None) -> Value:
    for op, bound in (("maximum", min), ("minimum", max)):
        if bound is not None:
            input = _bounded(op, input, bound, _share_on_bound(hasattr(bound, "ndim")))
    return input


define("clamp_min")(lambda input, min: clamp(input, min=min))
define("clamp_max")(lambda input, max: clamp(input, max=max))
define("maximum")(lambda input, other: _bounded("maximum", input, other, 0.5))
define("minimum")(lambda input, other: _bounded("minimum", input, other, 0.5))


# Activations


@define("relu")
def relu(input: Value) -> Value:
    return input.call("maximum", 0.0, setting=0)


@define("hardtanh")
def hardtanh(input: Value, min_val: float = -1.0, max_val: float = 1.0) -> Value:
    return input.call("maximum", min_val, setting=0).call("minimum", max_val, setting=0)


@define("softplus")
def softplus(input: Value, beta: float = 1.0, threshold: float = 20.0) -> Value:
    scaled = input * beta
    soft = scaled.call("minimum", threshold, setting=1).call("exp").call("log1p")
    return (scaled > threshold).choose(input, soft * (1 / beta))


@define("elu")
def elu(input: Value, alpha: float = 1.0) -> Value:
    return (input > 0).choose(input, alpha * input.call("minimum", 0.0, setting=1).call("expm1"))


@define("gelu")
def gelu(input: Value, approximate: str = "none") -> Value:
    if approximate == "tanh":
        inner = math.sqrt(2 / math.pi) * (input + 0.044715 * input * input * input)
        return 0.5 * input * (1 + inner.call("tanh"))
    return 0.5 * input * (1 + (input * math.sqrt(0.5)).call("erf"))


@define("prelu")
def prelu(input: Value, weight: torch.Tensor) -> Value:
    return leaky_relu(input, weight.view(-1, *[1] * (len(input.axes) - 2)))


@define("leaky_relu")
def leaky_relu(input: Value, negative_slope: Any = 0.01) -> Value:
    return (input > 0).choose(input, input * negative_slope)


@define("dropout")
def dropout(input: Value, p: float = 0.5, training: bool = True) -> Value:
    if training and p:
        raise Untraceable("its equation draws random numbers")
    return input


define("relu6")(lambda input: hardtanh(input, 0.0, 6.0))
define("selu")(lambda input: 1.0507009873554805 * elu(input, 1.6732632423543772))
define("celu")(lambda input, alpha=1.0: alpha * elu(input / alpha))
define("silu")(lambda input: input * input.call("sigmoid"))
define("mish")(lambda input: input * softplus(input, threshold=40.0).call("tanh"))
define("log_sigmoid")(lambda input: -softplus(-input, threshold=40.0))
define("hardsigmoid")(lambda input: hardtanh(input + 3, 0.0, 6.0) / 6)
define("hardswish")(lambda input: input * hardtanh(input + 3, 0.0, 6.0) / 6)
define("softsign")(lambda input: input / (1 + input.call("abs")))
define("tanhshrink")(lambda input: input - input.call("tanh"))
define("softshrink")(lambda input, lambd=0.5: relu(input - lambd) - relu(-input - lambd))
define("hardshrink")(lambda input, lambd=0.5: (input.call("abs") <= lambd).choose(0.0, input))
define("threshold _threshold")(lambda x, threshold, value: (x <= threshold).choose(value, x))


# Reductions


def _dims(x: Value, dim: Any) -> tuple[int, ...]:
    if isinstance(dim, int):
        return (dim,)
    return tuple(dim or range(len(x.axes)))


@define("sum")
def total(input: Value, dim: Any = None, keepdim: bool = False) -> Value:
    return input.reduce("sum", _dims(input, dim), keepdim)[0]


@define("mean")
def mean(input: Value, dim: Any = None, keepdim: bool = False) -> Value:
    result, count = input.reduce("sum", _dims(input, dim), keepdim)
    return result / count


@define("amax")
def amax(input: Value, dim: Any = None, keepdim: bool = False) -> Value:
    return input.reduce("amax", _dims(input, dim), keepdim)[0]


@define("amin")
def amin(input: Value, dim: Any = None, keepdim: bool = False) -> Value:
    return -amax(-input, dim, keepdim)


def _places(x: Value, dim: int) -> torch.Tensor:
    """Each element's index along an axis."""
    recording, later = x.recording, len(x.axes) - 1 - dim % len(x.axes)
    places = torch.arange(x.shape[dim], dtype=recording.dtype, device=recording.device)
    return places.view(-1, *[1] * later)


@define("argmax")
def argmax(input: Value, dim: int, keepdim: bool = False) -> Value:
    behind = input < amax(input, dim, keepdim=True)
    return amin(behind.choose(math.inf, _places(input, dim)), dim, keepdim).with_dtype(torch.int64)


@define("max")
def largest(input: Any, dim: Any = None, keepdim: bool = False) -> Value | Extreme:
    """Along an axis, the first of several equal units gets the whole gradient."""
    if dim is None:
        return amax(input)
    if not isinstance(dim, int):
        return _bounded("maximum", input, dim, 0.5)
    first = argmax(input, dim, keepdim=True).equals(_places(input, dim))
    counted = first | ~input.equals(input)  # so that a NaN shows
    return Extreme(total(counted.choose(input, 0.0), dim, keepdim), argmax(input, dim, keepdim))


@define("min")
def smallest(input: Any, dim: Any = None, keepdim: bool = False) -> Value | Extreme:
    result = largest(-input, dim if dim is None or isinstance(dim, int) else -dim, keepdim)
    return Extreme(-result.values, result.indices) if isinstance(result, Extreme) else -result


@define("softmax special_softmax")
def softmax(input: Value, dim: int, dtype: None = None, _stacklevel: int = 0) -> Value:
    if dim is None or dtype not in (None, input.dtype):
        raise Untraceable("its equation takes a softmax with no dim, or in another dtype")
    weights = (input - amax(input, dim, keepdim=True).call("detach")).call("exp")
    return weights * (1 / total(weights, dim, keepdim=True))


@define("logsumexp special_logsumexp")
def logsumexp(input: Value, dim: Any, keepdim: bool = False) -> Value:
    top = amax(input, dim, keepdim=True).call("detach")
    result = total((input - top).call("exp"), dim, keepdim).call("log")
    return result + top.with_axes(result.axes)


@define("log_softmax")
def log_softmax(input: Value, dim: int, dtype: None = None, _stacklevel: int = 0) -> Value:
    if dim is None or dtype not in (None, input.dtype):
        raise Untraceable("its equation takes a softmax with no dim, or in another dtype")
    return input - logsumexp(input, dim, keepdim=True)


@define("var")
def variance(
    input: Value,
    dim: Any = None,
    unbiased: bool = True,
    keepdim: bool = False,
    correction: Any = None,
) -> Value:
    deviation = input - mean(input, dim, keepdim=True)
    squares, count = (deviation * deviation).reduce("sum", _dims(input, dim), keepdim)
    return squares / (count - (unbiased if correction is None else correction))


def _root(x: Value) -> Value:
    """A norm or a deviation of 0 has no gradient in torch, and not an infinite one."""
    is_zero = x.equals(0)
    return is_zero.choose(0.0, is_zero.choose(1.0, x).call("sqrt"))


@define("norm linalg_vector_norm")
def norm(input: Value, p: Any = 2, dim: Any = None, keepdim: bool = False, **unset: None) -> Value:
    if p not in (1, 2, "fro") or any(value is not None for value in unset.values()):
        raise Untraceable("its equation takes an unusual norm")
    if p == 1:
        return total(input.call("abs"), dim, keepdim)
    return _root(total(input * input, dim, keepdim))


define("std")(lambda *args, **options: _root(variance(*args, **options)))


# Shapes and types


def _sizes(given: tuple[Any, ...]) -> tuple[int, ...]:
    return given if isinstance(given[0], int) else tuple(given[0])


@define("view reshape", VIEWS)
def reshape(input: Value, *shape: Any) -> Value:
    return input.with_axes(axes_.reshaped(input.recording.sizes, input.axes, _sizes(shape)))


@define("flatten", VIEWS)
def flatten(input: Value, start_dim: int = 0, end_dim: int = -1) -> Value:
    axes = input.axes
    start, end = start_dim % len(axes), end_dim % len(axes) + 1
    return input.with_axes((*axes[:start], sum(axes[start:end], ()), *axes[end:]))


@define("unflatten", VIEWS)
def unflatten(input: Value, dim: int, sizes: Any) -> Value:
    shape, dim = input.shape, dim % len(input.axes)
    return reshape(input, *shape[:dim], *sizes, *shape[dim + 1 :])


@define("unsqueeze", VIEWS)
def unsqueeze(input: Value, dim: int) -> Value:
    dim %= len(input.axes) + 1
    return input.with_axes((*input.axes[:dim], (), *input.axes[dim:]))


@define("squeeze", VIEWS)
def squeeze(input: Value, dim: Any = None) -> Value:
    gone = {each % len(input.axes) for each in _dims(input, dim)}
    return input.with_axes(tuple(a for i, a in enumerate(input.axes) if a or i not in gone))


@define("__getitem__", VIEWS)
def index(input: Value, key: Any) -> Value:
    """Only to add axes, as in ``total[..., None, None]``."""
    parts = key if isinstance(key, tuple) else (key,)
    left, axes = list(input.axes), list[tuple[int, ...]]()
    for place, part in enumerate(parts):
        if part is None:
            axes.append(())
        elif part is Ellipsis:
            later = sum(other is not None for other in parts[place + 1 :])
            axes += [left.pop(0) for _ in range(len(left) - later)]
        elif isinstance(part, slice) and part == slice(None):
            axes.append(left.pop(0))
        else:
            raise Untraceable("its equation indexes a tensor")
    return input.with_axes((*axes, *left))


@define("expand_as", VIEWS)
def expand_as(input: Any, other: Any) -> Value:
    if type(input) is not Value:
        input = other.recording.value_of(input, other.axes)
    return expand(input, other.shape)


@define("expand broadcast_to", VIEWS)
def expand(input: Value, *shape: Any) -> Value:
    sizes = tuple(1 if size == -1 else size for size in _sizes(shape))
    wider = axes_.of_tensor(input.recording.sizes, input.axes, sizes)
    return input.with_axes(axes_.broadcast(input.axes, wider))


@define("full_like")
def full_like(input: Value, fill_value: float, dtype: Any = None, device: Any = None) -> Value:
    if (dtype or input.dtype) != input.recording.dtype or device not in (None, _device(input)):
        raise Untraceable("its equation makes a tensor of another kind")
    return input.recording.value_of(fill_value, ()).with_axes(input.axes)


@define("to type_as")
def cast(input: Any, *targets: Any, **named: Any) -> Any:
    for target in (*targets, *named.values()):
        dtype = getattr(target, "dtype", target)
        if type(input) is not Value:
            input = input.to(_device(target), dtype) if type(target) is Value else input.to(target)
        elif dtype is torch.bool:
            input = ~input.equals(0)
        elif dtype == input.recording.dtype or (input.dtype, dtype) == (torch.bool, torch.float32):
            input = input.with_dtype(dtype)
        elif dtype not in (input.dtype, _device(input)):
            raise Untraceable(f"its equation converts a tensor to {dtype}")
    return input


def _device(x: Value) -> torch.device:
    return x.recording.device


def _maker(name: str) -> Callable[..., torch.Tensor]:
    def make(x: Value, *args: Any, **options: Any) -> torch.Tensor:
        return getattr(torch.empty(0, dtype=x.dtype, device=_device(x)), name)(*args, **options)

    return make


define("view_as reshape_as", VIEWS)(lambda input, other: reshape(input, other.shape))
define("detach data", VIEWS)(lambda input: input.call("detach").with_dtype(input.dtype))
define("contiguous", VIEWS)(lambda input: input)
define("clone")(lambda input: input.with_axes(input.axes))
define("zeros_like")(lambda input, **options: full_like(input, 0.0, **options))
define("ones_like")(lambda input, **options: full_like(input, 1.0, **options))
define("float")(lambda input: cast(input, torch.float32))
define("double")(lambda input: cast(input, torch.float64))
define("bool")(lambda input: cast(input, torch.bool))
define("shape")(lambda x: x.shape)
define("size")(lambda x, dim=None: x.shape if dim is None else x.shape[dim])
define("ndim dim")(lambda x: len(x.axes))
define("numel")(lambda x: x.shape.numel())
define("__len__")(lambda x: x.shape[0])
define("dtype")(lambda x: x.dtype)
define("device")(_device)
for _name in ("new_zeros", "new_ones", "new_full", "new_tensor"):
    define(_name)(_maker(_name))
