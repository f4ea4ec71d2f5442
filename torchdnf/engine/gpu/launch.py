"""From lines of source to a Triton kernel, and from arrays to its launch."""

import functools
import hashlib
import linecache
from collections.abc import Mapping, Sequence
from contextlib import nullcontext
from dataclasses import dataclass
from types import ModuleType
from typing import Any, NamedTuple

import numpy as np
import torch
import triton
import triton.language as tl
from torch import Tensor

from torchdnf.engine.codegen.emit_triton import Source
from torchdnf.engine.gpu import lateral

INTERPRETED = not isinstance(lateral.ring_sum, triton.JITFunction)
# In a pass a thread takes one unit at a time, so that even a long equation fits its registers. The
# interpreter has none, and takes as long for a small tile as for a large one.
TILE = 4096 if INTERPRETED else 256
# One stage, since prefetching takes shared memory. No fused multiply-adds, so that a value which
# is computed twice is the same both times, and the unit that held a maximum is found again.
_OPTIONS = {"num_stages": 1, "enable_fp_fusion": False}
_AXES = ("time", "item", "channel", "layer")

_FIND_FIELD = [
    "field = tl.program_id(0).to(tl.int64)",
    "item = field // channels",
    "channel = field % channels",
    "part = tl.program_id(1)",
    "parts = tl.num_programs(1)",
]


class TritonKernel(NamedTuple):
    """Its parameters are each of the ``arrays`` with its strides, and then the ``others``."""

    function: Any
    arrays: tuple[str, ...]
    others: tuple[str, ...]
    options: dict[str, Any]


def kernel(
    name: str, source: Source, others: Sequence[str], *libraries: ModuleType, **options: Any
) -> TritonKernel:
    """The source may call the functions of ``lateral`` and of the other ``libraries``."""
    arrays = tuple(sorted(source.arrays))
    others = ("channels", "units", *others)
    parameters = []
    lines = list(_FIND_FIELD)
    for array in arrays:
        parameters += [array, *[f"{array}_{axis}_stride" for axis in _AXES]]
        offset = f"item * {array}_item_stride + channel * {array}_channel_stride"
        lines.append(f"{array}_at = {array} + ({offset})")
        lines.append(f"{array}_time = tl.cast({array}_time_stride, tl.int64)")
        lines.append(f"{array}_layer = tl.cast({array}_layer_stride, tl.int64)")
    parameters += others
    # One binary serves every size and address, so the one that was checked is the one that runs.
    head = f"@triton.jit(do_not_specialize={parameters})\ndef {name}({', '.join(parameters)}):"
    text = "\n    ".join([head, *lines, *source.lines]) + "\n"
    return TritonKernel(
        _loaded(text, lateral, *libraries)[name], arrays, others, _OPTIONS | options
    )


@functools.lru_cache(1024)
def _loaded(source: str, *libraries: ModuleType) -> dict[str, Any]:
    # Triton reads a function's source through ``inspect``, which looks in this cache.
    path = f"<torchdnf kernel {hashlib.sha256(source.encode()).hexdigest()[:16]}>"
    linecache.cache[path] = len(source), None, source.splitlines(keepends=True), path
    names = {name: getattr(each, name) for each in libraries for name in each.__all__}
    names |= {"__name__": __name__, "triton": triton, "tl": tl}
    exec(compile(source, path, "exec"), names)
    return names


@dataclass
class Launch:
    """A kernel with its arguments, which can be started many times.

    Attributes:
        binary: what Triton has compiled, once it has been started on a card.
    """

    kernel: TritonKernel
    programs: tuple[int, int, int]
    values: list[Any]
    binary: Any = None

    def place_of(self, name: str) -> int:
        """Where among the ``values`` that argument is."""
        return self.kernel.function.arg_names.index(name)


def bound(
    kernel: TritonKernel,
    like: Tensor,
    arrays: Mapping[str, Tensor],
    others: Mapping[str, Any],
    parts: int = 1,
) -> Launch:
    """For as many fields and units as the array ``like`` has, with ``parts`` programs for each."""
    _, batch, channels, _, units = like.shape
    values: list[Any] = []
    for name in kernel.arrays:
        array = arrays[name]
        values += (array, *_strides(array.shape, array.stride()))
    values += (channels, units, *[others[name] for name in kernel.others[2:]])
    return Launch(kernel, (batch * channels, parts, 1), values)


def call(function: Any, programs: tuple[int, int, int], *values: Any, **options: Any) -> None:
    """Start a kernel that was written by hand."""
    start(Launch(TritonKernel(function, (), (), _OPTIONS | options), programs, [*values]))


@functools.lru_cache(1024)
def _strides(shape: tuple[int, ...], strides: tuple[int, ...]) -> list[int]:
    """An axis of size 1 serves all frames, items or channels."""
    return [stride if size > 1 else 0 for size, stride in zip(shape[:4], strides, strict=False)]


def start(launch: Launch) -> bool:
    """Start it, and return whether it is starved of registers."""
    kernel = launch.kernel
    values = launch.values
    if INTERPRETED:
        interpret(kernel.function, launch.programs, values)
        return False
    with torch.cuda.device(values[0].device) if values[0].is_cuda else nullcontext():
        if launch.binary is None:
            launch.binary = kernel.function[launch.programs](*values, **kernel.options)
        else:  # Triton need not look at each argument again to find the binary
            launch.binary[launch.programs](*values)
    binary = launch.binary
    return is_starved(getattr(binary, "n_regs", 0), 4 * getattr(binary, "n_spills", 0))


def is_starved(registers: int, spilled: int) -> bool:
    """From a thread's registers, and the bytes that it keeps in memory for lack of more.

    On an H200, kernels that spill a few KB lost little. But now and then the assembler gives up,
    and leaves a thread 32 or 64 registers. Those kernels were 3 to 8 times slower.
    """
    return registers <= 64 and spilled > 1024


def capability(device: torch.device) -> int:
    """NVIDIA's number for the card's generation, such as 80 for an A100. Other cards have 0."""
    if INTERPRETED:
        return 90
    with torch.cuda.device(device) if device.type == "cuda" else nullcontext():
        target = triton.runtime.driver.active.get_current_target()
    return target.arch if target.backend == "cuda" else 0


def interpret(function: Any, programs: Sequence[int], values: Sequence[Any]) -> None:
    """The interpreter reads the CPU's memory only, and computes the padding of a tile too."""
    arrays = {id(value): value for value in values if isinstance(value, Tensor)}
    copies = {key: array.cpu() for key, array in arrays.items()}
    with np.errstate(all="ignore"):
        function[programs](*[copies.get(id(value), value) for value in values])
    for key, array in arrays.items():
        if copies[key] is not array:
            array.data.copy_(copies[key])
