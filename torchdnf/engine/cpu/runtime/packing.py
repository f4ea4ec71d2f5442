"""From a NamedTuple in Python to the struct that a loop reads."""

import ctypes
import functools
import math
import struct
from array import array
from collections.abc import Callable
from types import FunctionType, NoneType
from typing import Any

import numpy as np
import torch
from numpy.typing import NDArray
from torch import Tensor, nn

from torchdnf.core.dtypes import promoted
from torchdnf.engine.cpu.runtime import jit
from torchdnf.engine.cpu.runtime.structs import annotations

Array = NDArray[Any]
Precision = np.dtype[Any]
_DTYPES = {np.dtype(np.float32): torch.float32, np.dtype(np.float64): torch.float64}


class Packed:
    """A struct, or a list of them, in memory. It keeps alive all that it points to.

    Packing compiles the functions in it. A packed struct may stand for a member of another. Where
    members are bare addresses, ``owner`` is what holds their memory.
    """

    def __init__(self, record: Any, precision: Precision, owner: object = None) -> None:
        self._precision = precision
        self._kept: list[Any] = [record, owner]
        words = [value if type(value) is int else self._word(value) for value in record]
        declaration: Any = type(record)
        self.words = array("q", words if declaration is list else _layout(declaration).pack(*words))
        self.address = self.words.buffer_info()[0]

    def _word(self, value: Any) -> Any:
        if (word := _WORDS.get(type(value))) is not None:
            return word(value)
        if type(value) is FunctionType:
            return jit.compiled(value, self._precision)
        if isinstance(value, tuple | list):
            inner = Packed(value, self._precision)
            self._kept.append(inner)
            return inner.address
        return value.data_ptr() if isinstance(value, Tensor) else value


def compiled(stage: Callable[..., None], record: Any, precision: Precision) -> tuple[int, Packed]:
    """The address of a stage, and the struct that it takes."""
    return jit.compiled(stage, precision), Packed(record, precision)


def address_of(values: Any) -> int:
    """Of an array. It refuses one that is not contiguous."""
    return ctypes.addressof(ctypes.c_char.from_buffer(values)) if values.size else 0


_WORDS: dict[type, Callable[[Any], int]] = {
    Tensor: Tensor.data_ptr,
    nn.Parameter: Tensor.data_ptr,
    np.ndarray: address_of,
    array: lambda words: words.buffer_info()[0],
    Packed: lambda packed: packed.address,
    bool: int,
    NoneType: lambda _: 0,
}


@functools.cache
def _layout(declaration: Any) -> struct.Struct:
    kinds = annotations(declaration).values()
    return struct.Struct("".join("d" if kind is float else "q" for kind in kinds))


def aligned(precision: Precision, *shape: int) -> Array:
    """Zeros that start on a cache line."""
    raw = np.zeros(precision.itemsize * math.prod(shape) + 64, np.uint8)
    return np.ndarray(shape, precision, raw, -address_of(raw) % 64)


def as_array(tensor: Tensor, precision: Precision) -> Array:
    """A copy. Memory that numpy has seen can never be resized, which FSDP does to parameters."""
    if tensor.dtype is _DTYPES[precision] and tensor.is_contiguous() and not tensor.is_neg():
        memory = bytearray(ctypes.string_at(tensor.data_ptr(), tensor.nbytes))
        return np.ndarray(tensor.shape, precision, memory)
    wide = promoted(tensor.dtype)  # numpy has no bfloat16
    tensor = tensor.detach().to(wide, copy=True, memory_format=torch.contiguous_format)
    return tensor.numpy(force=True).astype(precision, copy=False)
