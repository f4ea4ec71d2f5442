"""Which way runs a call. Nothing here can know what is fastest, so the user's card decides.

The first call of its kind and size checks each way against torch, and times those that agree, as
``cudnn.benchmark`` does. The outcome holds for the rest of the process.
"""

import functools
import warnings
from collections.abc import Callable, Hashable
from typing import NamedTuple

import torch

from torchdnf.core.integrators import State
from torchdnf.core.modules import tensors
from torchdnf.engine import refusal
from torchdnf.engine.codegen.lower import kind_of
from torchdnf.engine.gpu import card
from torchdnf.engine.gpu.each_step import EachStep
from torchdnf.engine.gpu.model import Model
from torchdnf.engine.gpu.one_launch import OneLaunch
from torchdnf.engine.gpu.trial import Trial
from torchdnf.engine.gpu.way import Way
from torchdnf.engine.protocol import Clip, Request

WAYS: tuple[type[Way], ...] = (OneLaunch, EachStep)  # a rule takes the first that works
MOST_SPILLS = 1024
_LARGEST_GAP = 5e-3  # which leaves room for TF32 in torch's own sums
_MOST_TIMED_STEPS = 16


class Choice(NamedTuple):
    """``way`` is ``None`` for the steps in torch."""

    way: type[Way] | None
    explanation: str


_faults: dict[Hashable, str | None] = {}  # for each way and kind of call that has been checked
_fastest: dict[Hashable, Choice] = {}
_warned: set[object] = set()


def choose(model: Model, state: State, clip: Clip, request: Request) -> Choice:
    field, given = model.field, [*model.tensors, *state, *tensors(clip)]
    training = torch.is_grad_enabled() and any(tensor.requires_grad for tensor in given)
    kind = _kind_of_call(model, clip, request, training)
    steps = min(_MOST_TIMED_STEPS, 1 << (clip.length * request.steps).bit_length() - 1)
    size = kind, (state.u.shape[0] * state.u.shape[1]).bit_length(), steps
    by_rule = field.backend == "triton" or torch.are_deterministic_algorithms_enabled()
    if size in _fastest and not by_rule:
        return _fastest[size]

    reasons = [obstacle for way in WAYS if (obstacle := way.obstacle(model))]
    if len(reasons) == len(WAYS):
        refusal.insist(field, ", and ".join(reasons))
    trial = functools.cache(lambda: Trial(field, state, clip, request, training))
    working = []
    for way in [way for way in WAYS if not way.obstacle(model)]:
        if fault := _fault_of(way, kind, model, trial):
            reasons.append(fault)
        elif by_rule or card.is_capturing(field.grid.device):
            return Choice(way, way.name if field.backend == "triton" else f"{way.name}, by rule")
        else:
            working.append(way)
    if not working:
        return Choice(None, f"steps in torch, because {', and '.join(dict.fromkeys(reasons))}")
    _fastest[size] = _timed(working, trial(), steps)
    return _fastest[size]


def _kind_of_call(model: Model, clip: Clip, request: Request, training: bool) -> Hashable:
    """Calls that agree in this run the same kernels on fields of the same shape."""
    field, frame = model.field, clip.frame(0)
    settings = field.grid, field.backend, model.turns, request.keep, training
    operands = tuple(kind_of(operand, training) for operand in model.operands)
    weights = tuple((t.shape, training and t.requires_grad) for t in model.tensors)
    inputs = tuple((t.shape[1:], training and t.requires_grad) for t in tensors(frame))
    given = (frame.x is None, *frame.inputs, *[each is None for each in frame.timing or ()])
    return model.structure, settings, operands, weights, inputs, given


def _fault_of(
    way: type[Way], kind: Hashable, model: Model, trial: Callable[[], Trial]
) -> str | None:
    """Why it must not run such calls, if it does not build, differs from torch, or spills."""
    field, key = model.field, (way, kind)
    if key in _faults:
        return _faults[key]
    unchecked = None if field.backend == "triton" else "its kernels could not be checked yet"
    if card.is_capturing(field.grid.device):
        return unchecked
    try:
        if (gap := trial().gap(way)) is None:
            return unchecked
        if not gap < _LARGEST_GAP:
            raise ArithmeticError(f"it differs from torch by {gap:.1g}")
    except Exception as error:  # a compiler or a driver may raise anything
        _faults[key] = f"{way.name} failed its check"
        _warn(way, model, error)
    else:
        spills = field.backend != "triton" and trial().spills > MOST_SPILLS
        _faults[key] = f"{way.name} would not fit the registers" if spills else None
    return _faults[key]


def _warn(way: type[Way], model: Model, error: Exception) -> None:
    module, grid = model.field.module, model.field.grid
    if (key := (way, type(module), grid)) not in _warned:
        _warned.add(key)
        warnings.warn(
            f"the Triton kernels ({way.name}) for a {type(module).__name__} of {grid.shape} do not "
            f"work on {grid.device}, so it runs in another way, with the same results but perhaps "
            f"more slowly. {type(error).__name__}: {str(error).strip()[-300:]}",
            RuntimeWarning,
            stacklevel=2,
        )


def _timed(ways: list[type[Way]], trial: Trial, steps: int) -> Choice:
    seconds = {way: trial.seconds(way, steps) for way in (*ways, None)}
    names = {way: "steps in torch" if way is None else way.name for way in seconds}
    best = min(seconds, key=seconds.__getitem__)
    times = ", ".join(f"{names[way]} {1000 * time:.3g} ms" for way, time in seconds.items())
    return Choice(best, f"{names[best]}, the fastest in a trial on this device ({times})")
