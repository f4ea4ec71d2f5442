"""Which way runs a call. Nothing here can know what is fastest, so the user's card decides.

The first call of its kind and size checks each way against torch, and times those that agree, as
``cudnn.benchmark`` does. The outcome holds for the rest of the process.
"""

import functools
import warnings
from collections.abc import Callable, Hashable
from typing import NamedTuple

import torch

from torchdnf.core.modules import tensors
from torchdnf.engine import refusal
from torchdnf.engine.gpu import card
from torchdnf.engine.gpu.each_step import EachStep
from torchdnf.engine.gpu.one_launch import OneLaunch
from torchdnf.engine.gpu.plan import GpuPlan
from torchdnf.engine.gpu.trial import Trial
from torchdnf.engine.gpu.way import Way
from torchdnf.engine.protocol import Clip, Request, State
from torchdnf.engine.spec import Field

WAYS: tuple[type[Way], ...] = (OneLaunch, EachStep)  # a rule takes the first that works
_UNCHECKED = "its kernels could not be checked yet"
_MOST_TIMED_STEPS = 16


class WayChoice(NamedTuple):
    """``way`` is ``None`` for the steps in torch."""

    way: type[Way] | None
    explanation: str


_faults: dict[Hashable, str | None] = {}  # for each way and kind of call that has been checked
_fastest: dict[Hashable, WayChoice] = {}
_warned: set[object] = set()


def choose(
    plan: GpuPlan, describe: Callable[[], Field], state: State, clip: Clip, request: Request
) -> WayChoice:
    """``describe`` gives the field, which only a trial or an error needs."""
    training = torch.is_grad_enabled() and (
        plan.is_trained or any(tensor.requires_grad for tensor in tensors(state, clip))
    )
    kind = _kind_of_call(plan, clip, request, training)
    steps = min(_MOST_TIMED_STEPS, 1 << (clip.length * request.steps).bit_length() - 1)
    size = kind, (state.u.shape[0] * state.u.shape[1]).bit_length(), steps
    is_asked = plan.backend == "triton"
    by_rule = is_asked or torch.are_deterministic_algorithms_enabled()
    if size in _fastest and not by_rule:
        return _fastest[size]

    trial = functools.cache(lambda: Trial(describe(), state, clip, request, training))
    reasons = []
    working = []
    for way in WAYS:
        if reason := way.obstacle(plan) or _fault_of(way, kind, plan, describe, trial):
            reasons.append(reason)
        elif by_rule or card.is_capturing(plan.grid.device):
            return WayChoice(way, way.name if is_asked else f"{way.name}, by rule")
        else:
            working.append(way)
    if not working:
        why = ", and ".join(dict.fromkeys(reasons))
        refusal.insist(describe(), why)
        return WayChoice(None, f"steps in torch, because {why}")
    try:
        fastest = _timed(working, trial(), steps)
    except RuntimeError as error:
        if not card.is_out_of_memory(error):
            raise
        return WayChoice(working[0], f"{working[0].name}, by rule, since a trial lacked memory")
    if _UNCHECKED not in reasons:
        _fastest[size] = fastest
    return fastest


def _kind_of_call(plan: GpuPlan, clip: Clip, request: Request, training: bool) -> Hashable:
    """Calls that agree in this run the same kernels on fields of the same shape."""
    lead = 1 + clip.timed
    inputs = tuple([(t.shape[lead:], training and t.requires_grad) for t in tensors(clip)])
    given = (clip.x is None, *clip.inputs, *[each is None for each in clip.timing or ()])
    varies = clip.length > 1 and bool(clip.inputs or clip.timing)
    return plan.kind, request.keep, training, clip.timed, varies, inputs, given


def _fault_of(
    way: type[Way],
    kind: Hashable,
    plan: GpuPlan,
    describe: Callable[[], Field],
    trial: Callable[[], Trial],
) -> str | None:
    """Why it must not run such calls, if it does not build, differs from torch, or is starved."""
    key = way, kind
    if key in _faults:
        return _faults[key]
    is_asked = plan.backend == "triton"
    try:
        cause = card.fault_of(plan.grid.device, lambda: trial().gap(way))
    except card.Unchecked:
        return None if is_asked else _UNCHECKED
    _faults[key] = None
    if cause is not None:
        _faults[key] = f"{way.name} failed its check ({cause})"
        _warn(way, describe(), cause)
    elif trial().is_starved and not is_asked:
        _faults[key] = f"{way.name} would not fit the registers"
    return _faults[key]


def _warn(way: type[Way], field: Field, cause: str) -> None:
    name = type(field.module).__name__
    grid = field.grid
    key = way, type(field.module), grid
    if key not in _warned:
        _warned.add(key)
        warnings.warn(
            f"the Triton kernels ({way.name}) for a {name} of {grid.shape} do not work on "
            f"{grid.device}, so they are not used. {cause}",
            RuntimeWarning,
            stacklevel=2,
        )


def _timed(ways: list[type[Way]], trial: Trial, steps: int) -> WayChoice:
    seconds = {way: trial.seconds(way, steps) for way in (*ways, None)}
    names = {way: "steps in torch" if way is None else way.name for way in seconds}
    best = min(seconds, key=seconds.__getitem__)
    times = ", ".join(f"{names[way]} {1000 * time:.3g} ms" for way, time in seconds.items())
    return WayChoice(best, f"{names[best]}, the fastest in a trial on this device ({times})")
