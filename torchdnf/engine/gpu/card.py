"""What the engine asks of the device that a field lies on."""

import functools
import importlib.util
import time
from collections.abc import Callable

import torch

from torchdnf.core.grid import Grid

_LARGEST_GAP = 5e-3  # which leaves room for TF32 in torch's own sums


class Unchecked(Exception):
    """A check of kernels could not be made. That is no verdict, and the next call tries again."""


def is_card(device: torch.device) -> bool:
    """Whether ``"auto"`` may try Triton's kernels there."""
    return device.type == "cuda"


def is_capturing(device: torch.device) -> bool:
    """Whether a CUDA graph is being recorded, during which the host must not wait for the card."""
    return device.type == "cuda" and torch.cuda.is_current_stream_capturing()


def is_out_of_memory(error: Exception) -> bool:
    """Triton and NVIDIA's libraries say so only in the text of a plain error."""
    texts = "out of memory", "ALLOC_FAILED"
    return isinstance(error, torch.OutOfMemoryError) or any(text in str(error) for text in texts)


def fault_of(device: torch.device, measure_gap: Callable[[], float | None]) -> str | None:
    """Why some kernels must not be used, if they do not build or if they differ from torch.

    Args:
        measure_gap: runs both, and returns how far the results lie apart as a share of their size.
            It returns ``None`` if torch's own results are not finite.
    """
    if is_capturing(device):
        raise Unchecked
    try:
        gap = measure_gap()
    except Exception as error:  # a compiler or a driver may raise anything
        if is_out_of_memory(error):
            raise Unchecked from error
        # A compiler's message is long, and ends with what matters.
        return f"{type(error).__name__}: {str(error).strip()[-300:]}"
    if gap is None:
        raise Unchecked
    return None if gap < _LARGEST_GAP else f"it differs from torch by {gap:.1g}"


def clock(device: torch.device) -> float:
    """The time in seconds, once the device has done all that it was given."""
    if device.type == "cuda":
        torch.cuda.synchronize(device)
    return time.perf_counter()


def obstacle(grid: Grid, asked: bool) -> str | None:
    """Why no kernel can run on this grid. Unless ``asked`` for, kernels run on CUDA only."""
    if not (asked or is_card(grid.device)):
        return "it is not on a CUDA device"
    if not _is_installed():
        return "Triton is not installed"
    from torchdnf.engine.gpu.launch import INTERPRETED  # which imports Triton

    if not (INTERPRETED or is_card(grid.device)):
        return f"it is on {grid.device}, where kernels run only with TRITON_INTERPRET=1"
    if grid.dtype != torch.float32:
        return f"its state is {grid.dtype}, and the kernels are for float32"
    return None


@functools.cache
def _is_installed() -> bool:
    return importlib.util.find_spec("triton") is not None
