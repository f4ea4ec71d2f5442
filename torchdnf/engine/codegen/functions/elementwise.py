"""Functions of single units: arithmetic, comparisons, bounds and activations."""

import functools
import math
import operator
from collections.abc import Callable
from typing import Any

import torch

from torchdnf.engine.codegen.functions.shapes import cast
from torchdnf.engine.codegen.functions.table import define
from torchdnf.engine.codegen.recording import Value
from torchdnf.engine.protocol import Untraceable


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

for _name in ("neg", "abs", "sqrt", "exp", "log", "tanh", "sin", "cos"):
    define(_name)(_unary(_name))
for _name in ("expm1", "log1p", "erf"):
    define(f"{_name} special_{_name}")(_unary(_name))
define("negative")(_unary("neg"))
define("absolute")(_unary("abs"))
define("positive")(lambda input: input)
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
define("ne not_equal")(lambda input, other: ~_apply("equal", input, other))
define("isnan")(lambda input: ~input.equals(input))
define("logical_and")(_binary("and"))
define("logical_or")(_binary("or"))
define("logical_not")(_unary("not"))
define("__and__")(_logic("and"))
define("__or__")(_logic("or"))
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
define("atanh arctanh")(lambda input: 0.5 * (input.call("log1p") - (-input).call("log1p")))
define("ceil")(lambda input: -(-input).call("floor"))
define("addcmul")(lambda input, a, b, value=1: input + (a if value == 1 else value * a) * b)
define("addcdiv")(lambda input, a, b, value=1: input + (a if value == 1 else value * a) / b)
define("masked_fill")(lambda input, mask, value: _apply("where", mask, value, input))
define("where")(lambda condition, input, other: _apply("where", condition, input, other))


@define("sign sgn")
def sign(input: Value) -> Value:
    return cast(input > 0, input.dtype) - cast(input < 0, input.dtype)


@define("trunc fix")
def trunc(input: Value) -> Value:
    return sign(input) * input.call("abs").call("floor")


@define("heaviside")
def heaviside(input: Value, values: Any) -> Value:
    return input.equals(0).choose(values, cast(input > 0, input.dtype))


@define("asinh arcsinh")
def asinh(input: Value) -> Value:
    direction = cast(input >= 0, input.dtype) - cast(input < 0, input.dtype)
    size = direction * input
    is_far = size > 1e9  # where its square may overflow
    near = is_far.choose(1.0, size)
    far = is_far.choose(size, 1.0)
    if_near = (near + near * (near / (1 + (1 + near * near).call("sqrt")))).call("log1p")
    return direction * is_far.choose(far.call("log") + math.log(2), if_near)


@define("lerp")
def lerp(input: Any, end: Any, weight: Any) -> Value:
    """As torch does, it starts from the nearer end."""
    way = end - input
    if isinstance(weight, int | float):
        return input + weight * way if abs(weight) < 0.5 else end - way * (1 - weight)
    is_early = weight.call("abs") < 0.5 if type(weight) is Value else weight.abs() < 0.5
    return _apply("where", is_early, input + weight * way, end - way * (1 - weight))


@define("logit special_logit")
def logit(input: Value, eps: float | None = None) -> Value:
    if eps is not None:
        if not 0 <= eps <= 0.5:
            raise Untraceable("its equation calls logit with an unusual eps")
        input = input.call("maximum", eps, setting=1).call("minimum", 1 - eps, setting=1)
    return (input / (1 - input)).call("log")


@define("logaddexp")
def logaddexp(input: Any, other: Any) -> Value:
    """With no ``maximum`` or ``abs``, whose kink would spoil a second derivative at a tie."""
    is_lower = _apply("less", input, other)
    high = is_lower.choose(other, input)
    low = is_lower.choose(input, other)
    is_endless = high.equals(low) & high.call("abs").equals(math.inf)
    return high + is_endless.choose(0.0, low - high).call("exp").call("log1p")


@define("pow")
def power(input: Any, exponent: Any) -> Value:
    """Small whole powers are products, which are many times faster."""
    if type(exponent) in (int, float):
        if abs(exponent) == 0.5:
            return input.call("sqrt") if exponent > 0 else 1 / input.call("sqrt")
        if abs(exponent) in range(1, 9):
            factor = input if exponent > 0 else 1 / input
            return functools.reduce(operator.mul, [factor] * (int(abs(exponent)) - 1), 1.0 * factor)
    return _apply("pow", input, exponent)


# Bounds. The setting of an operation is the share of the gradient that passes on the bound.


@functools.cache
def _share_on_bound(name: str, is_tensor: bool) -> float:
    """That of ``clamp`` or ``clamp_min``, which differs between versions of torch."""
    with torch.inference_mode(False), torch.enable_grad():
        with torch.autograd.graph.saved_tensors_hooks(torch.detach, torch.detach):
            x = torch.zeros((), device="cpu", requires_grad=True)
            clamped = getattr(x, name)(min=x.detach() if is_tensor else 0.0)
        return float(torch.autograd.grad(clamped, x)[0])


def bounded(op: str, x: Any, bound: Any, share: float) -> Value:
    """The operation passes on a NaN in its first argument only."""
    if isinstance(bound, int | float) and not math.isnan(bound):
        return _apply(op, x, bound, setting=share)
    bound = _traced(bound, x)
    return bound.equals(bound).choose(_apply(op, x, bound, setting=share), bound)


@define("clamp clip")
def clamp(input: Any, min: Any = None, max: Any = None) -> Value:
    return _clamped("clamp", input, min, max)


def _clamped(name: str, input: Any, low: Any, high: Any) -> Value:
    result = input
    for op, bound in (("maximum", low), ("minimum", high)):
        if bound is not None:
            result = bounded(op, result, bound, _share_on_bound(name, _is_tensor(bound)))
    if _is_tensor(low) and _is_tensor(high):  # if they are equal, torch shares no gradient
        input, low, high = (_traced(each, result) for each in (input, low, high))
        untied = (input < low).choose(low, (input > high).choose(high, input))
        result = low.equals(high).choose(untied, result)
    return result


def _traced(given: Any, beside: Value) -> Value:
    return given if type(given) is Value else beside.recording.value_of(given, beside.axes)


def _is_tensor(value: Any) -> bool:
    return isinstance(value, Value | torch.Tensor)


define("clamp_min")(lambda input, min: _clamped("clamp_min", input, min, None))
define("clamp_max")(lambda input, max: _clamped("clamp_min", input, None, max))
define("maximum")(lambda input, other: bounded("maximum", input, other, 0.5))
define("minimum")(lambda input, other: bounded("minimum", input, other, 0.5))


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
