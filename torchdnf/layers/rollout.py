"""The way of one call, which all layers share: check its arguments, run, and check the result."""

from typing import Any, NamedTuple, cast

import torch
from torch import Tensor, nn

from torchdnf.core import checks, guards, observers
from torchdnf.core.modules import has_own_forward, tensors
from torchdnf.core.resetting import Resettable
from torchdnf.engine import health
from torchdnf.engine.host import HostRunner
from torchdnf.engine.prepared import PreparedCall, prepare
from torchdnf.engine.protocol import Clip, FieldRunner, Request, Runner, Timing
from torchdnf.engine.spec import Field


class ObservedRollout(NamedTuple):
    """What observers are told of a sequence, and from which they can run it again."""

    clip: Clip
    start: Any
    steps: int


class CellLayer(Resettable):
    """The base of the layers that take any cell through its steps."""

    _minds_clamps = True  # whether a field that is stuck at its clamp stops all gradients

    def __init__(
        self, cell: nn.Module, steps: int, checkpoint: bool, check_finite: bool | str
    ) -> None:
        super().__init__()
        check_options(cell, steps, check_finite)
        self.cell = cell
        self.steps = int(steps)
        self.checkpoint = checkpoint
        self.check_finite = check_finite

    def _roll_out(
        self,
        cell: nn.Module,
        clip: Clip,
        state: Any,
        request: Request,
        generator: torch.Generator | None,
    ) -> tuple[Any, Any]:
        outputs, state = roll_out(cell, clip, state, request, generator, self.check_finite)
        if self._minds_clamps and self.check_finite and checks.can_be_stuck(cell):
            health.warn_if_stuck(cell, state, outputs=None if request.last else outputs)
        return outputs, state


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
    if any(t.ndim < (2 if batch_first else 1) for t in tensors(given)):
        raise ValueError(f"{layer} slices every tensor along time, so each is ({axes}, ...)")
    clip = given.map(lambda t: t.transpose(0, 1)) if batch_first else given
    lengths = [t.shape[0] for t in tensors(clip)]
    lengths += [] if length is None else [checks.whole("length", length)]
    if not lengths:
        raise ValueError(f"{layer} needs length= when there is no input")
    if lengths[0] == 0 or any(other != lengths[0] for other in lengths):
        hint = "" if clip.timing is None else f"; mask, reset and dt are ({axes})"
        raise ValueError(f"the inputs need one length in time, of at least 1, got {lengths}{hint}")
    clip = clip._replace(length=lengths[0], timed=True)
    return clip if clip.timing is None else _with_checked_timing(clip, clip.timing, state)


def roll_out(
    cell: nn.Module,
    clip: Clip,
    start: Any,
    request: Request,
    generator: torch.Generator | None = None,
    check_finite: bool | str = False,
) -> tuple[Any, Any]:
    """The outputs, time first, and the last state."""
    call, runner, state = prepare(cell, clip, start)
    if clip.timed and not torch.compiler.is_compiling() and observers.OBSERVERS.get():
        observers.notify(cell, None, ObservedRollout(clip, state, request.steps))
    outputs, state = runner.run(state, clip, request, generator)
    if not check_finite:
        return outputs, state
    # A reset wipes out a divergence, which then shows in the outputs alone.
    is_wiped = clip.timing is not None and clip.timing.reset is not None and not request.record
    results = (state, outputs) if is_wiped else state
    values = tensors(results)
    if check_finite != "auto" or checks.is_eager_cpu(*values):
        if not checks.is_finite(values):
            health.require_finite(cell, results, clip, start)  # which names the cause
        if call.has_pace:
            _warn_of_lost_bump(cell, call, runner, clip, state, request.steps)
    elif not (isinstance(runner, HostRunner) and runner.is_healthy):
        with guards.together():  # the other warnings would take many waits for the device
            health.guard(cell, results, clip, start)
            if call.has_pace and cell.is_preset and checks.is_eager(*state):
                field = _field(cell, clip, state)
                health.warn_if_preset_is_silent(field, clip, state, request.steps)
    return outputs, state


def _warn_of_lost_bump(
    cell: Any, call: PreparedCall, runner: Runner, clip: Clip, state: Any, hold: int
) -> None:
    steps = clip.length * hold
    is_probed = steps >= health.PROBE_STEPS and health.is_probe_due(cell, state, call.values)
    if not (is_probed or call.may_be_silent):
        return
    field = _field(cell, clip, state)
    if not health.warn_if_silenced(field, clip, state):
        if is_probed:
            health.warn_if_stiff(field, cast(FieldRunner, runner), clip, state, steps)
        if cell.is_preset:
            health.warn_if_preset_is_silent(field, clip, state, hold)
    call.may_be_silent = cell.is_preset or health.may_be_silenced(field)


def _field(cell: Any, clip: Clip, state: Any) -> Field:
    return cell.describe_run(clip, state)[0]


def check_options(cell: nn.Module, steps: int, check_finite: bool | str) -> None:
    if not isinstance(cell, nn.Module):
        raise TypeError(f"cell must be a module, got {cell!r}")
    if not has_own_forward(cell):
        checks.refuse_bare_map(cell)
    checks.whole("steps", steps)
    if check_finite not in (True, False, "auto"):
        raise ValueError(f"check_finite must be True, False or 'auto', got {check_finite!r}")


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
    clip = clip._replace(timing=timing)
    mask = timing.mask

    def blank(t: Tensor) -> Tensor:
        """Padding is often NaN, which would reach the gradients even of a frame that is skipped."""
        if mask is None or not t.is_floating_point() or t.shape[:2] != mask.shape:
            return t
        return torch.where(mask.view(*mask.shape, *[1] * (t.ndim - 2)), t, 0)

    clip = clip.map(blank)
    if clip.dt is not None:
        guards.durations(clip.dt)
    return clip
