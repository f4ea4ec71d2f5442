"""Functions over space or over sublayers: sums, maxima, and those that are made of them."""

import dataclasses
import math
from collections import namedtuple
from collections.abc import Callable
from typing import Any

import torch

from torchdnf.engine.codegen import axes as axes_
from torchdnf.engine.codegen.functions.elementwise import bounded, clamp
from torchdnf.engine.codegen.functions.shapes import dims_of
from torchdnf.engine.codegen.functions.table import define
from torchdnf.engine.codegen.recording import Value
from torchdnf.engine.protocol import Untraceable

Extreme = namedtuple("Extreme", ["values", "indices"])


@dataclasses.dataclass
class PartialSum:
    """A sum over some axes of space, as in ``u.sum(-1).sum(-1)``. Only another sum can take it.

    Attributes:
        source: the terms.
        axes: those that are left.
        divisor: the number of terms that means have covered so far.
    """

    source: Value
    axes: axes_.Axes
    divisor: int

    def __getattr__(self, name: str) -> Any:
        raise Untraceable(axes_.PART_OF_SPACE)

    def __float__(self) -> float:  # which is asked of an argument that is not a ``Value``
        raise Untraceable(axes_.PART_OF_SPACE)


def _sum(x: Value | PartialSum, dim: Any, keepdim: bool, is_mean: bool) -> Any:
    source, divisor = (x.source, x.divisor) if isinstance(x, PartialSum) else (x, 1)
    axes, count = axes_.without(source.recording.sizes, x.axes, dims_of(x, dim), keepdim)
    divisor *= count if is_mean else 1
    if 0 < axes_.count_in_space(axes) < axes_.count_in_space(source.axes):
        return PartialSum(source, axes, divisor)
    result = source.reduce("sum", axes)
    return result / divisor if is_mean or divisor > 1 else result


@define("sum")
def total(input: Value, dim: Any = None, keepdim: bool = False) -> Value:
    return _sum(input, dim, keepdim, is_mean=False)


@define("mean")
def mean(input: Value, dim: Any = None, keepdim: bool = False) -> Value:
    return _sum(input, dim, keepdim, is_mean=True)


@define("amax")
def amax(input: Value, dim: Any = None, keepdim: bool = False) -> Value:
    axes, _ = axes_.without(input.recording.sizes, input.axes, dims_of(input, dim), keepdim)
    return input.reduce("amax", axes)


@define("amin")
def amin(input: Value, dim: Any = None, keepdim: bool = False) -> Value:
    return -amax(-input, dim, keepdim)


def _places(x: Value, dim: int) -> torch.Tensor:
    """Each element's index along an axis."""
    recording = x.recording
    later = len(x.axes) - 1 - dim % len(x.axes)
    places = torch.arange(x.shape[dim], dtype=recording.dtype, device=recording.device)
    return places.view(-1, *[1] * later)


@define("argmax")
def argmax(input: Value, dim: int, keepdim: bool = False) -> Value:
    is_top = input.equals(amax(input, dim, keepdim=True)) | ~input.equals(input)  # NaN is highest
    return amin(is_top.choose(_places(input, dim), math.inf), dim, keepdim).with_dtype(torch.int64)


@define("max")
def largest(input: Any, dim: Any = None, keepdim: bool = False) -> Value | Extreme:
    """Along an axis, the first of several equal units gets the whole gradient."""
    if dim is None:
        return amax(input)
    if not isinstance(dim, int):
        return bounded("maximum", input, dim, 0.5)
    first = argmax(input, dim, keepdim=True).equals(_places(input, dim))
    return Extreme(total(first.choose(input, 0.0), dim, keepdim), argmax(input, dim, keepdim))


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
    top = amax(input, dim, keepdim=True)
    top = (top.call("abs") < math.inf).choose(top, 0.0).call("detach")
    result = total((input - top).call("exp"), dim, keepdim).call("log")
    return result + top.with_axes(result.axes)


@define("log_softmax")
def log_softmax(input: Value, dim: int, dtype: None = None, _stacklevel: int = 0) -> Value:
    if dim is None or dtype not in (None, input.dtype):
        raise Untraceable("its equation takes a softmax with no dim, or in another dtype")
    shifted = input - amax(input, dim, keepdim=True).call("detach")
    return shifted - total(shifted.call("exp"), dim, keepdim=True).call("log")


@define("var")
def variance(
    input: Value,
    dim: Any = None,
    unbiased: bool = True,
    keepdim: bool = False,
    correction: Any = None,
) -> Value:
    deviation = input - mean(input, dim, keepdim=True)
    _, count = axes_.without(input.recording.sizes, input.axes, dims_of(input, dim), keepdim)
    squares = total(deviation * deviation, dim, keepdim)
    return squares / max(0, count - (unbiased if correction is None else correction))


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


@define("normalize")
def normalize(
    input: Value, p: float = 2.0, dim: Any = 1, eps: float = 1e-12, **unset: None
) -> Value:
    return input / clamp(norm(input, p, dim, keepdim=True, **unset), min=eps)


def _global_mean(ndim: int) -> Callable[..., Value]:
    def pool(input: Value, output_size: Any) -> Value:
        if output_size not in (1, (1,) * ndim, [1] * ndim):
            raise Untraceable("its equation pools")
        return mean(input, range(-ndim, 0), keepdim=True)

    return pool


for _ndim in (1, 2, 3):
    define(f"adaptive_avg_pool{_ndim}d")(_global_mean(_ndim))
define("softmin")(lambda input, *args, **options: softmax(-input, *args, **options))
define("std")(lambda *args, **options: _root(variance(*args, **options)))
