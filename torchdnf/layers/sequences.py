"""From the arguments of a layer that takes sequences to a checked clip."""

from typing import Any

import torch
from torch import Tensor

from torchdnf.core import checks, guards
from torchdnf.core.modules import tensors
from torchdnf.engine.protocol import Clip, Timing


def clip_of(
    layer: str,
    given: Clip,
    state: Any,
    batch_first: bool,
    length: int | None = None,
) -> Clip:
    """``given`` holds the tensors as they were passed."""
    axes = "batch, time" if batch_first else "time, batch"
    if given.timing is not None:
        for name, value in zip(Timing._fields, given.timing, strict=True):
            _check_kind(name, value, axes)
    if any(t.ndim < 1 + batch_first for t in given.tensors()):
        raise ValueError(f"{layer} slices every tensor along time, so each is ({axes}, ...)")
    clip = given.map(lambda t: t.transpose(0, 1)) if batch_first else given
    lengths = [t.shape[0] for t in clip.tensors()]
    lengths += [] if length is None else [checks.whole("length", length)]
    if not lengths:
        raise ValueError(f"{layer} needs length= when there is no input")
    if lengths[0] == 0 or any(other != lengths[0] for other in lengths):
        hint = "" if clip.timing is None else f"; mask, reset and dt are ({axes})"
        raise ValueError(f"the inputs need one length in time, of at least 1, got {lengths}{hint}")
    clip = clip._replace(length=lengths[0], timed=True)
    return clip if clip.timing is None else _with_checked_timing(clip, clip.timing, state)


def _check_kind(name: str, value: Any, axes: str) -> None:
    if value is None:
        return
    if not isinstance(value, Tensor) or value.ndim != 2:
        got = tuple(value.shape) if isinstance(value, Tensor) else type(value).__name__
        raise ValueError(f"{name} must be a ({axes}) tensor, got {got}")
    if name != "dt" and value.dtype != torch.bool:
        raise TypeError(f"{name} must hold booleans, got {value.dtype}; use {name}.bool()")
    if name == "dt" and (value.dtype == torch.bool or value.is_complex()):
        raise TypeError(f"dt must hold real numbers, got {value.dtype}")


def _with_checked_timing(clip: Clip, timing: Timing, state: Any) -> Clip:
    inputs = tensors(clip.x, *clip.inputs.values())
    sizes = [t.shape[1] for t in inputs if t.ndim > 1] or [len(t) for t in tensors(state) if t.ndim]
    batch = next((size for size in sizes if size != 1), 1)
    for name, value in zip(Timing._fields, timing, strict=True):
        if value is not None and value.shape[1] not in (1, batch):
            hint = "" if sizes else "; pass a state with the larger batch"
            raise ValueError(f"{name} is for a batch of {value.shape[1]}, not {batch}{hint}")
    device = (inputs or tensors(state) or tensors(timing))[0].device
    timing = Timing(*[t if t is None else t.to(device).expand(-1, batch) for t in timing])
    clip, mask = clip._replace(timing=timing), timing.mask

    def blank(t: Tensor) -> Tensor:
        """Padding is often NaN, which would reach the gradients even of a frame that is skipped."""
        if mask is None or not t.is_floating_point() or t.shape[:2] != mask.shape:
            return t
        return torch.where(mask.view(*mask.shape, *[1] * (t.ndim - 2)), t, 0)

    clip = clip.map(blank)
    if clip.dt is not None:
        guards.durations(clip.dt)
    return clip
