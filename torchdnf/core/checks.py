"""Argument checks, worded the same way everywhere."""

import math
from collections.abc import Collection, Iterable, Sequence
from numbers import Integral, Real
from operator import attrgetter

import torch
from torch import Tensor

from torchdnf.core.internals import is_transformed

_PLAIN = frozenset([Tensor, torch.nn.Parameter])
_IS_META = attrgetter("is_meta")
_IS_CPU = attrgetter("is_cpu")


def one_of(name: str, value: object, options: Collection[str]) -> str:
    if not isinstance(value, str) or value not in options:
        raise ValueError(f"{name} must be one of {', '.join(map(repr, options))}, got {value!r}")
    return value


def whole(name: str, value: object, minimum: int = 1) -> int:
    if isinstance(value, bool) or not isinstance(value, Integral) or int(value) < minimum:
        raise ValueError(f"{name} must be a whole number of at least {minimum}, got {value!r}")
    return int(value)


def positive(name: str, value: float, *, or_zero: bool = False) -> float:
    number = float(value) if isinstance(value, Real | Tensor) else math.nan
    if not math.isfinite(number) or number < 0 or (number == 0 and not or_zero):
        kind = "zero or positive" if or_zero else "positive"
        raise ValueError(f"{name} must be {kind} and finite, got {value!r}")
    return number


def sizes(name: str, value: int | Sequence[int]) -> tuple[int, ...]:
    """A shape of one to three axes; a single number is a line of that length."""
    axes = tuple(value) if isinstance(value, Sequence) else (value,)
    if not 1 <= len(axes) <= 3:
        raise ValueError(f"{name} must have 1 to 3 axes, got {value!r}")
    return tuple(whole(f"each axis of {name}", size) for size in axes)


def axes(ndim: int) -> int:
    if whole("ndim", ndim) > 3:
        raise ValueError(f"ndim must be 1, 2 or 3, got {ndim}")
    return int(ndim)


def ndim_of(ndim: int | None, shape: Sequence[int] | None) -> int:
    """The number of a field's axes: as given, or else that of its ``shape``, or else 2."""
    shape = None if shape is None else sizes("shape", shape)
    if ndim is None:
        return 2 if shape is None else len(shape)
    if shape is not None and len(shape) != axes(ndim):
        raise ValueError(f"shape must have ndim={ndim} axes, got {shape!r}")
    return axes(ndim)


def device(name: str | torch.device) -> torch.device:
    """One that this machine has."""
    try:
        return torch.empty(0, device=name).device
    except (RuntimeError, AssertionError, ImportError) as error:  # torch has no one type for it
        raise ValueError(f"cannot use the device {name!r}: {str(error).splitlines()[0]}") from error


def spatial_axes(name: str, field: Tensor, ndim: int | None) -> int:
    """How many last axes of ``field`` are space: by default all but batch and channels."""
    ndim = field.ndim - 2 if ndim is None else whole("ndim", ndim)
    if not 1 <= ndim <= min(3, field.ndim):
        raise ValueError(
            f"{name} expects (..., *space) with ndim from 1 to 3, got {tuple(field.shape)} and "
            f"ndim={ndim}"
        )
    return ndim


def refuse_bare_map(cell: object) -> None:
    if hasattr(cell, "learn_sequence"):
        name = type(cell).__name__
        raise TypeError(f"a {name} has no state to step: use dnf.MapCell({name}(...)) as the cell")


def is_eager(*tensors: Tensor) -> bool:
    """Whether these hold real values: not traced, compiled, fake, or under ``torch.func``."""
    if torch.compiler.is_compiling() or torch.jit.is_tracing():
        return False
    if is_transformed(*tensors):
        return False
    return _PLAIN.issuperset(map(type, tensors)) and not any(map(_IS_META, tensors))


def is_eager_cpu(*tensors: Tensor) -> bool:
    """Whether these can be read on the host at no cost."""
    return is_eager(*tensors) and all(map(_IS_CPU, tensors))


def is_finite(values: Iterable[Tensor]) -> bool:
    real = (t.detach() for t in values if t.is_floating_point() and t.numel())
    # A finite sum settles it in the fastest pass; one that is not may only have overflowed.
    return all(math.isfinite(t.sum()) or bool(t.isfinite().all()) for t in real)


def can_be_stuck(cell: torch.nn.Module) -> bool:
    """Whether it is a field with a clamp, at which no gradient passes."""
    has_clamp = cell._buffers.get("clamp") is not None and hasattr(cell, "derivative")
    return has_clamp and not torch.compiler.is_compiling()
