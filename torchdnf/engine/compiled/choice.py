"""Decides, while ``torch.compile`` traces a model, whether the operator can stand for a field.

The operator runs the real module later, and hands gradients only to the tensors that it was given.
So torch's steps are traced instead if the field's code has side effects, if it trains a tensor from
outside the module, or if the graph has changed something that it reads. A graph makes its changes
only at its end.

Functions that are marked ``assume_constant_result`` are not traced. They run once, for real.
"""

import itertools
import operator as operators
from collections.abc import Callable
from typing import Any

import torch
from torch import Tensor, nn

from torchdnf.core import handles, internals
from torchdnf.core.modules import own_tensors, tensors
from torchdnf.engine import chunking, host, purity, record
from torchdnf.engine.cache import Cache
from torchdnf.engine.compiled.operator import CallForm
from torchdnf.engine.eager.steps import TorchRunner
from torchdnf.engine.protocol import Clip, Request, State, Timing
from torchdnf.engine.spec import Field

_MOST_RECORDED = 2**26  # numbers in the frames that exist at a time, if a function records them
_serials = itertools.count()


class OperatorRunner:
    """It takes the place of ``TorchRunner`` in a graph."""

    def __init__(self, field: Field, single: bool) -> None:
        self._field = field
        self._single = single

    def run(
        self, state: State, clip: Clip, request: Request, generator: torch.Generator | None
    ) -> tuple[Any, Any]:
        if generator is not None:
            return TorchRunner(self._field).run(state, clip, request, generator)
        if request.record is None:
            return self._run(state, clip, request, None)
        frames = max(1, _MOST_RECORDED // state[0].numel())
        return chunking.in_chunks(self._run, frames * request.steps, state, clip, request, None)

    def _run(
        self, state: State, clip: Clip, request: Request, _: torch.Generator | None
    ) -> tuple[Any, Any]:
        field = self._field
        module = field.module
        named = {"x": clip.x, **clip.inputs, **(clip.timing or Timing())._asdict()}
        named = {name: value for name, value in named.items() if value is not None}
        given = [*named.values(), *state, *own_tensors(module)]
        form = CallForm(
            serial=0,
            clip=tuple(named),
            variables=len(state),
            wanted=tuple([torch.is_grad_enabled() and each.requires_grad for each in given]),
            timed=clip.timed,
            single=self._single,
            variant=field.variant,
            steps=operators.index(request.steps),
            last=request.last,
            keep=request.keep,
            checkpoint=bool(request.checkpoint),
        )
        u = state[0]
        shape: tuple[int, ...] = u.shape
        dtype = u.dtype
        if request.keep == "output":
            shape = (*u.shape[:2], *u.shape[-field.grid.ndim :])
            dtype = field.dtype
        shape = shape if request.last else (clip.length, *shape)
        handle = handles.handle_of(module)
        *results, _ = torch.ops.torchdnf.roll_out(
            handle, given, _text_of(*form[1:]), clip.length, shape, dtype
        )
        kind = type(state)
        outputs: Any = kind(*results[: len(state)]) if request.keep == "state" else results[0]
        if request.record is not None:
            outputs = _recorded(request.record, outputs)
        return outputs, kind(*results[-len(state) :])


def can_serve(field: Field, state: State, clip: Clip) -> bool:
    module = field.module
    u = state[0]
    handle = handles.handle_of(module)
    if handle is None or internals.is_under_functorch():
        return False
    if field.backend not in ("auto", "triton") or field.update == "async":
        return False
    if u.numel() == 0 or any(each.shape != u.shape or each.dtype != u.dtype for each in state):
        return False
    if not all(isinstance(each, Tensor) for each in clip.inputs.values()):
        return False
    parts = list(module.modules())
    if any(internals.has_hooks(part) for part in parts[1:]):
        return False
    # The compiler starts anew if anything differs that it has seen, so it is shown the code.
    seen = [getattr(module, "derivative", None), *[part.forward for part in parts]]
    if _is_ours(handle) and seen:
        return _is_unchanged(handle)
    has_resets = clip.timing is not None and clip.timing.reset is not None
    if not _passes_trial(handle, _fixed(u.shape[1:]), u.dtype, u.device, has_resets):
        return False
    with torch.no_grad():
        _exercise(field, state, has_resets)
    return True


def _fixed(shape: Any) -> tuple[int, ...]:
    return tuple([operators.index(size) for size in shape])


def _exercise(field: Field, state: State, has_resets: bool) -> list[Tensor]:
    """Run all code that may be the user's. The first result is the output."""
    equation = field.whole_equation()
    changes = equation.apply(state, torch.zeros_like(state[0]), lambda rate, kernel="": rate * 1)
    fresh = field.fresh(Clip(None, {}), state) if has_resets else ()
    return tensors(field.output(state), changes, fresh, equation.kernels, equation.pace)


def _recorded(function: Callable[[Any], Any], outputs: Tensor) -> Any:
    if _can_map(function, _fixed(outputs.shape[2:]), outputs.dtype, outputs.device):
        return record.mapped(function, outputs)
    return record.frame_by_frame(function, outputs)


@torch.compiler.assume_constant_result
def _text_of(*fields: Any) -> str:
    return repr((next(_serials), *fields))


@torch.compiler.assume_constant_result
def _is_ours(handle: Tensor) -> bool:
    """Whether no code of the user's takes part."""
    module = handles.module_of(handle)
    return not Cache(module).is_open(module.modules())


@torch.compiler.assume_constant_result
def _is_unchanged(handle: Tensor) -> bool:
    parts = [*handles.module_of(handle).modules()]
    spaces = [each for part in parts for each in (part, vars(part), *vars(part).values())]
    changed = internals.changed_in_graph()
    return changed is not None and set(map(id, changed)).isdisjoint(map(id, spaces))


@torch.compiler.assume_constant_result
def _passes_trial(
    handle: Tensor, shape: tuple[int, ...], dtype: Any, device: Any, has_resets: bool
) -> bool:
    """The user's code runs once on a field at zero, in a copy of the module that trains nothing."""
    changed = internals.changed_in_graph()
    try:
        module = handles.module_of(handle)
        twin = host.with_tensors(module, {id(t): t.detach() for t in own_tensors(module)})
        zeros = torch.zeros(1, *shape, dtype=dtype, device=device)
        state = twin.state_type(*[zeros] * len(twin.state_type._fields))
        field, state = twin.describe_run(Clip(None, {}), state)
        called = twin, getattr(twin, "derivative", None)
        with purity.OnlyComputing():
            results, snapshot = purity.watched(lambda: _exercise(field, state, has_resets), called)
    except Exception:  # if the code is at fault, torch's steps will raise it again
        return False
    if changed is None or any(each.requires_grad for each in results):
        return False
    if results[0].shape[1:] != (shape[0], *field.grid.shape) or not _is_unchanged(handle):
        return False
    is_known = all(isinstance(each, nn.Module | Tensor | list | dict | set) for each in changed)
    return is_known and not any(map(snapshot.mentions, changed))


@torch.compiler.assume_constant_result
def _can_map(function: Any, shape: tuple[int, ...], dtype: Any, device: Any) -> bool:
    try:
        record.at_once(function, torch.zeros(2, 1, *shape, dtype=dtype, device=device))
    except Exception:
        return False
    return True
