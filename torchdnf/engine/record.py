"""Applies ``record=``, a function of one frame, to many frames at once."""

import contextlib
from collections.abc import Callable
from typing import Any

import torch
from torch import Tensor

from torchdnf.core import observers
from torchdnf.core.internals import tree_map_only
from torchdnf.engine import purity
from torchdnf.engine.protocol import Request, joined

_FEW_FRAMES = 8  # for which a call each is faster than making sure that one call will do


def recorded(request: Request, outputs: Any) -> Any:
    """What is kept of these frames, for a runner that has them all at once."""
    if request.record is None:
        return outputs
    if len(outputs) > _FEW_FRAMES and not observers.is_watched():
        with contextlib.suppress(Exception):  # if the function is at fault, it will raise again
            return at_once(request.record, outputs)
    return frame_by_frame(request.record, outputs)


def at_once(record: Callable[[Any], Any], outputs: Tensor) -> Any:
    """It raises, and has had no effect, if the function has side effects or reads its values."""
    return purity.computed(lambda: mapped(record, outputs), record)


def mapped(record: Callable[[Any], Any], outputs: Tensor) -> Any:
    """As from ``torch.stack``, no result is a view, which would keep whole frames alive."""
    results = torch.vmap(record)(outputs)
    return tree_map_only(Tensor, lambda t: t.clone(memory_format=torch.contiguous_format), results)


def frame_by_frame(record: Callable[[Any], Any], outputs: Tensor) -> Any:
    return joined(torch.stack, [record(frame) for frame in outputs.unbind()])
