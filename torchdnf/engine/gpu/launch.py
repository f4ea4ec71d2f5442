"""From lines of source to a Triton kernel, and from arrays to its launch."""

import functools
import hashlib
import linecache
from collections.abc import Iterable, Sequence
from contextlib import nullcontext
from typing import Any

import numpy as np
import torch
import triton
import triton.language as tl
from torch import Tensor

from torchdnf.engine.gpu import lateral

INTERPRETED = not isinstance(lateral.ring_sum, triton.JITFunction)
# A thread takes one unit at a time, so that even a long equation fits its registers. The
# interpreter has none, and takes as long for a small tile as for a large one.
TILE = 4096 if INTERPRETED else 256
# One stage, since prefetching takes shared memory. No fused multiply-adds, so that a value which
# two passes compute is the same in both, and the unit that held a maximum is found again.
OPTIONS = {"num_warps": 8, "num_stages": 1, "enable_fp_fusion": False}
_AXES = ("time", "item", "channel", "layer")
_TIMES = {"state": "{step}", "after": "{step} + 1", "white": "{step}", "turns": "{step}"}

_FIND_FIELD = [
    "field, part, parts = tl.program_id(0).to(tl.int64), tl.program_id(1), tl.num_programs(1)",
    "item, channel = field // channels, field % channels",
]


def located(arrays: Iterable[str], step: str = "step") -> list[str]:
    """The lines that find this field in each of these arrays, at ``frame`` or at a step."""
    lines = []
    for name in sorted(arrays):
        time = _TIMES.get(name, "frame").format(step=step)
        offset = f"tl.cast({time}, tl.int64) * {name}_time_stride"
        offset += f" + item * {name}_item_stride + channel * {name}_channel_stride"
        lines.append(f"{name}_at = {name} + ({offset})")
        lines.append(f"{name}_layer = tl.cast({name}_layer_stride, tl.int64)")
    return lines


def indented(lines: Iterable[str], depth: int = 1) -> str:
    return "\n".join("    " * depth + line for line in lines)


def function(name: str, parameters: Iterable[str], lines: Iterable[str]) -> str:
    return f"def {name}({', '.join(parameters)}):\n{indented(lines)}\n"


def kernel(
    name: str,
    arrays: Iterable[str],
    others: Iterable[str],
    lines: Iterable[str],
    called: Iterable[str] = (),
) -> Any:
    """Its parameters are each array with its strides, ``channels``, ``units`` and the others.

    The ``called`` functions stay apart from it. Inlined, their addresses would be computed ahead of
    the kernel's loops, and would together outgrow the registers.
    """
    parameters = [each for array in sorted(arrays) for each in (array, *_strides_of(array))]
    parameters += ["channels", "units", *others]
    parts = [f"@triton.jit(noinline=True)\n{each}" for each in called]
    # One binary serves every size and address, so the one that was checked is the one that runs.
    parts.append(f"@triton.jit(do_not_specialize={parameters})")
    return _loaded("\n".join([*parts, function(name, parameters, [*_FIND_FIELD, *lines])]))[name]


@functools.lru_cache(1024)
def _loaded(source: str) -> dict[str, Any]:
    # Triton reads a function's source through ``inspect``, which looks in this cache.
    path = f"<torchdnf kernel {hashlib.sha256(source.encode()).hexdigest()[:16]}>"
    linecache.cache[path] = len(source), None, source.splitlines(keepends=True), path
    names = {name: getattr(lateral, name) for name in lateral.__all__}
    names |= {"__name__": __name__, "triton": triton, "tl": tl}
    exec(compile(source, path, "exec"), names)
    return names


def _strides_of(name: str) -> list[str]:
    return [f"{name}_{axis}_stride" for axis in _AXES]


def arguments(arrays: dict[str, Tensor], like: Tensor) -> dict[str, Any]:
    """For as many fields and units as the array ``like`` has. Each array's units lie in a row."""
    found: dict[str, Any] = {"channels": like.shape[2], "units": like.shape[4]}
    for name, array in arrays.items():
        time, *rest, _ = array.expand(-1, *like.shape[1:3], -1, -1).stride()
        found[name] = array
        found.update(zip(_strides_of(name), (time * (len(array) > 1), *rest), strict=True))
    return found


def start(launched: Any, programs: tuple[int, int], given: dict[str, Any]) -> int:
    """Launch it, and return how many bytes of registers each of its threads spills."""
    values = [given[name] for name in launched.arg_names]
    if INTERPRETED:
        interpret(launched, programs, values)
        return 0
    with torch.cuda.device(values[0].device) if values[0].is_cuda else nullcontext():
        return 4 * getattr(launched[programs](*values, **OPTIONS), "n_spills", 0)


def interpret(launched: Any, programs: tuple[int, int], values: Sequence[Any]) -> None:
    """The interpreter reads the CPU's memory only, and computes the padding of a tile too."""
    arrays = {id(value): value for value in values if isinstance(value, Tensor)}
    copies = {key: array.cpu() for key, array in arrays.items()}
    with np.errstate(all="ignore"):
        launched[programs](*[copies.get(id(value), value) for value in values])
    for key, array in arrays.items():
        if copies[key] is not array:
            array.data.copy_(copies[key])
