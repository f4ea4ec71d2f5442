"""The record of what an equation did: a list of instructions, and the numbers that they read.

The instructions hold no number and no size. So they are the same from call to call, and are the key
to the compiled code. Each real tensor or Python number that takes part is an *operand*.
"""

import functools
from typing import Any, NamedTuple, NoReturn

import torch
from torch import Tensor

from torchdnf.core import checks
from torchdnf.engine.codegen import axes as axes_
from torchdnf.engine.codegen.axes import Axes, Sizes
from torchdnf.engine.codegen.ops import Expression
from torchdnf.engine.protocol import Untraceable

# An operation, the places of the instructions that it reads, and its setting.
Instruction = tuple[str, tuple[int, ...], Any]
_TESTS = frozenset(["less", "at_most", "equal", "and", "or", "not"])
_KEEP_INTEGERS = frozenset(["add", "sub", "mul", "neg", "abs", "maximum", "minimum", "where"])


class Operand(NamedTuple):
    """A number that the compiled code is given.

    Attributes:
        extent: the shape to see the value in: ``(frames, batch, channels, sublayers, *space)``,
            with 1 for each axis that it is the same along. ``None`` for a single number.
    """

    value: Tensor | float
    extent: tuple[int, ...] | None = None


def against(value: Tensor, axes: int, ndim: int) -> Operand:
    """A tensor that broadcasts against a state with so many ``axes``, after an axis for time."""
    if value.numel() == 1:
        return Operand(value)
    shape = (1,) * (1 + axes - value.ndim) + tuple(value.shape)
    return Operand(value, shape if axes > 2 + ndim else (*shape[:3], 1, *shape[3:]))


class Recording:
    """Collects the instructions of one trace. One that is repeated is kept once."""

    def __init__(self, sizes: Sizes, dtype: torch.dtype, device: torch.device) -> None:
        self.sizes = sizes
        self.dtype = dtype
        self.device = device
        self.instructions: dict[Instruction, int] = {}
        self.operands: list[Operand] = []
        self.is_open = True
        self.refusal = ""
        self._known: dict[Any, int] = {}

    def refuse(self, reason: str) -> NoReturn:
        """End the trace. The reason is also kept, in case the equation catches the exception."""
        self.refusal = self.refusal or reason
        raise Untraceable(reason)

    def add(self, op: str, args: tuple[int, ...] = (), setting: Any = None) -> int:
        return self.instructions.setdefault((op, args, setting), len(self.instructions))

    def operand(self, operand: Operand, key: Any = None) -> int:
        """The instruction that reads it. Operands with the same ``key`` are one."""
        if key is None or key not in self._known:
            self._known[key] = self.add("operand", (), len(self.operands))
            self.operands.append(operand)
        return self._known[key]

    def per_channel(self, weight: Tensor) -> "Value":
        """A kernel's ``(C or 1,)`` weight."""
        extent = (1, 1, weight.shape[0], *[1] * (len(self.sizes) - 2))
        return Value(self, self.operand(Operand(weight, extent), id(weight)), (), self.dtype)

    def value_of(self, given: Any, beside: Axes) -> "Value":
        """A number or a real tensor that broadcasts against these axes, as a traced value."""
        if not isinstance(given, Tensor):
            number = float(given)
            return Value(self, self.operand(Operand(number), (number,)), (), self.dtype)
        shape = tuple(given.shape)
        dtype = given.dtype
        elsewhere = given.device != self.device and (shape or not given.is_cpu)
        if elsewhere or dtype.is_complex or given.is_sparse or not checks.is_eager(given):
            raise Untraceable("its equation reads a tensor of another kind, or on another device")
        if not shape:
            return Value(self, self.operand(Operand(given), id(given)), (), dtype)
        if dtype == torch.float64 and self.dtype != torch.float64:
            raise Untraceable("its equation reads a float64 tensor, and its state is float32")
        axes = axes_.of_tensor(self.sizes, beside, shape)
        operand = Operand(given, (1, *axes_.extent(self.sizes, axes)))
        return Value(self, self.operand(operand, (id(given), operand.extent)), axes, dtype)


class Value(Expression):
    """The result of an instruction, with the axes and the dtype that it would have in torch."""

    __slots__ = ("axes", "dtype", "index", "recording")

    def __init__(self, recording: Recording, index: int, axes: Axes, dtype: torch.dtype) -> None:
        self.recording = recording
        self.index = index
        self.axes = axes
        self.dtype = dtype

    @property
    def shape(self) -> torch.Size:
        return torch.Size(axes_.shape_of(self.recording.sizes, self.axes))

    def apply(self, op: str, *args: Any, setting: Any = None) -> "Value":
        recording = self.recording
        axes = self.axes
        values = [a if type(a) is Value else recording.value_of(a, axes) for a in args]
        for value in values:
            if value.axes and value.axes != axes:
                axes = axes_.broadcast(axes, value.axes)
        places = tuple([value.index for value in values])
        dtype = torch.bool if op in _TESTS else _result_dtype(recording, op, args)
        if dtype == torch.float32 and recording.dtype != torch.float32:
            rounded = tuple([recording.add("single", (place,)) for place in places])
            exact = recording.add(op, rounded, setting)
            return Value(recording, recording.add("single", (exact,)), axes, dtype)
        return Value(recording, recording.add(op, places, setting), axes, dtype)

    def reduce(self, op: str, axes: Axes) -> "Value":
        """The ``"sum"`` or ``"amax"`` that leaves these axes."""
        recording = self.recording
        index = self.index
        sublayers, space = axes_.covered(recording.sizes, self.axes, axes)
        if op == "amax" and sublayers:
            raise Untraceable("its equation takes a maximum over sublayers")
        if sublayers or space:
            index = recording.add(op, (index,), (sublayers, space))
        counts = op == "sum" and self.dtype == torch.bool
        return Value(recording, index, axes, torch.int64 if counts else self.dtype)

    def with_axes(self, axes: Axes) -> "Value":
        return Value(self.recording, self.index, axes, self.dtype)

    def with_dtype(self, dtype: torch.dtype) -> "Value":
        return Value(self.recording, self.index, self.axes, dtype)


def _result_dtype(recording: Recording, op: str, args: tuple[Any, ...]) -> torch.dtype:
    """That of the state, unless only masks and numbers take part. Then torch has its own rules."""
    args = args[1:] if op == "where" else args
    for arg in args:
        if type(arg) is Value and arg.dtype is recording.dtype:
            return recording.dtype
    tensors = [arg for arg in args if isinstance(arg, Value | Tensor)]
    reals = [t.dtype for t in tensors if t.dtype.is_floating_point and t.shape]
    reals = reals or [t.dtype for t in tensors if t.dtype.is_floating_point]
    if reals:
        dtype = functools.reduce(torch.promote_types, reals)
    elif op not in _KEEP_INTEGERS or any(isinstance(arg, float) for arg in args):
        dtype = torch.get_default_dtype()
    elif len(tensors) == len(args) and all(t.dtype == torch.bool for t in tensors):
        dtype = torch.bool
    else:
        dtype = torch.int64
    is_logic = dtype == torch.bool and op in ("add", "sub", "neg")
    if is_logic or dtype not in (recording.dtype, torch.float32, torch.int64, torch.bool):
        raise Untraceable(f"its equation computes in {dtype}")
    return dtype
