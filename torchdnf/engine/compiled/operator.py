"""The operators ``torchdnf::roll_out`` and ``torchdnf::roll_back``.

The first runs a field as an uncompiled call would, and keeps the autograd graph of that run. With
its results it returns a *ticket*. The compiled model saves that for its backward pass, in which the
second operator finds the run's graph by it. The graph is freed with the ticket.
"""

import ast
import functools
from collections.abc import Sequence
from typing import Any, NamedTuple, cast

import torch
from torch import Tensor
from torch.autograd.graph import get_gradient_edge, saved_tensors_hooks
from torch.utils.weak import WeakIdKeyDictionary

from torchdnf.core import handles, internals
from torchdnf.core.modules import own_tensors, tensors
from torchdnf.engine import dispatch, host
from torchdnf.engine.protocol import Clip, FieldRunner, Request, Timing
from torchdnf.engine.spec import FieldModule


class CallForm(NamedTuple):
    """All of a call that is no tensor. The operator takes it as text.

    Its tensors are those of the clip, then those of the state, and then the module's.

    Attributes:
        serial: keeps a compiler from merging two calls, each of which draws its own noise.
        clip: the names of its tensors: ``"x"``, those of the inputs, and those of the timing.
        wanted: for each tensor, whether it needs a gradient.
    """

    serial: int
    clip: tuple[str, ...]
    variables: int
    wanted: tuple[bool, ...]
    timed: bool
    single: bool
    variant: str | None
    steps: int
    last: bool
    keep: str
    checkpoint: bool


class _KeptGraph(NamedTuple):
    """Of one run. ``ends`` are the edges of its results."""

    leaves: list[Tensor]
    ends: list[Any]
    is_random: bool


_graphs = WeakIdKeyDictionary()
_CALL = "Tensor handle, Tensor[] given, str form, SymInt length"
_TAGS = torch.Tag.nondeterministic_seeded, torch.Tag.cudagraph_unsafe
torch.library.define(
    "torchdnf::roll_out", f"({_CALL}, SymInt[] shape, ScalarType dtype) -> Tensor[]", tags=_TAGS
)
torch.library.define(
    "torchdnf::roll_back",
    f"({_CALL}, Tensor ticket, Tensor?[] gradients) -> Tensor[]",
    tags=torch.Tag.cudagraph_unsafe,
)


@torch.library.register_kernel("torchdnf::roll_out", None)
def _roll_out(handle: Tensor, given: list[Tensor], text: str, length: int, *_: Any) -> list[Tensor]:
    """The outputs, the last state's variables, and the ticket."""
    ticket = torch.empty(1, dtype=torch.uint8, device="cpu")
    results, graph = _run(handles.module_of(handle), given, _form_of(text), length)
    _graphs[ticket.untyped_storage()] = graph
    return [*results, ticket]


@torch.library.register_kernel("torchdnf::roll_back", None)
def _roll_back(
    handle: Tensor,
    given: list[Tensor],
    text: str,
    length: int,
    ticket: Tensor,
    gradients: list[Tensor | None],
) -> list[Tensor]:
    """A gradient for each tensor that needs one."""
    graph = _graphs.get(ticket.untyped_storage())
    if graph is None:  # the ticket is a copy, which a hook on the saved tensors has made
        graph = _run(handles.module_of(handle), given, _form_of(text), length)[1]
        assert graph is not None
        if graph.is_random:
            raise RuntimeError(
                "a compiled field with noise cannot move its saved tensors elsewhere: keep it out "
                "of save_on_cpu, or out of the graph with torch.compiler.disable"
            )
    with internals.with_autograd():
        found = _gradients(graph.ends, gradients, graph.leaves, create_graph=False)
    return _apart(found, tensors(gradients, given))


@torch.library.register_fake("torchdnf::roll_out")
def _results_like(
    handle: Tensor, given: list[Tensor], text: str, length: int, shape: list[int], dtype: Any
) -> list[Tensor]:
    form = _form_of(text)
    u = given[len(form.clip)]
    count = form.variables if form.keep == "state" else 1
    outputs = [u.new_empty(shape, dtype=dtype) for _ in range(count)]
    state = [u.new_empty(u.shape) for _ in range(form.variables)]
    return [*outputs, *state, handle.new_empty(1, dtype=torch.uint8)]


@torch.library.register_fake("torchdnf::roll_back")
def _gradients_like(handle: Tensor, given: list[Tensor], text: str, *_: Any) -> list[Tensor]:
    return [each.new_empty(each.shape) for each in _wanted(given, _form_of(text))]


def _save(ctx: Any, inputs: Any, output: list[Tensor]) -> None:
    handle, given, ctx.text, ctx.length, *_ = inputs
    ctx.save_for_backward(handle, output[-1], *given)
    ctx.set_materialize_grads(False)


def _backward(ctx: Any, gradients: list[Tensor | None]) -> tuple[Any, ...]:
    handle, ticket, *given = ctx.saved_tensors
    form = _form_of(ctx.text)
    if torch.is_grad_enabled():  # a second derivative, which only the backend "eager" allows
        given = [each.view_as(each) for each in given]
        module = _with_tensors(handles.module_of(handle), given, form)
        results, is_random = _results(module, given, form, ctx.length)
        if is_random:
            raise RuntimeError("a compiled field with noise has no second derivative")
        found = _gradients(results, gradients[:-1], _wanted(given, form), create_graph=True)
    else:
        roll_back = torch.ops.torchdnf.roll_back
        found = roll_back(handle, given, ctx.text, ctx.length, ticket, gradients[:-1])
    left = iter(found)
    return None, [next(left) if flag else None for flag in form.wanted], None, None, None, None


torch.library.register_autograd("torchdnf::roll_out", _backward, setup_context=_save)


@functools.lru_cache(1024)
def _form_of(text: str) -> CallForm:
    return CallForm(*ast.literal_eval(text))


def _wanted(given: Sequence[Tensor], form: CallForm) -> list[Tensor]:
    return [each for each, flag in zip(given, form.wanted, strict=True) if flag]


def _run(
    module: FieldModule, given: list[Tensor], form: CallForm, length: int
) -> tuple[list[Tensor], _KeptGraph | None]:
    """The results, which the compiler is free to overwrite, and their graph."""
    is_training = any(form.wanted)
    saved: list[Tensor] = []

    def save(tensor: Tensor) -> Tensor:
        saved.append(tensor.detach())
        return saved[-1]

    with internals.with_autograd(), torch.set_grad_enabled(is_training):
        first = len(form.clip) + form.variables
        own = own_tensors(module)
        is_own = all(map(_can_stand_for, own, given[first:], form.wanted[first:]))
        copied = given[:first] if is_own else given
        leaves = []
        for each, flag in zip(copied, form.wanted, strict=False):
            leaf = each.detach()
            if is_training:  # the compiler may reuse an input's memory before its backward pass
                leaf = leaf.clone()
            leaves.append(leaf.requires_grad_(flag))
        if is_own:
            leaves += own
        else:  # as under ``functional_call``
            module = _with_tensors(module, leaves, form)
        with saved_tensors_hooks(save, lambda tensor: tensor):
            results, is_random = _results(module, leaves, form, length)
        ends = [get_gradient_edge(each) if each.requires_grad else None for each in results]
        results = _apart([each.detach() for each in results], [*saved, *given])
    if not is_training:
        return results, None
    return results, _KeptGraph(_wanted(leaves, form), ends, is_random)


def _can_stand_for(own: Tensor, given: Tensor, is_wanted: bool) -> bool:
    if own is not given and not own.is_set_to(given):
        return False
    return not is_wanted or (own.is_leaf and own.requires_grad and not internals.is_hooked(own))


def _with_tensors(module: FieldModule, given: list[Tensor], form: CallForm) -> FieldModule:
    copies = given[len(form.clip) + form.variables :]
    return host.with_tensors(module, dict(zip(map(id, own_tensors(module)), copies, strict=True)))


def _results(
    module: FieldModule, given: list[Tensor], form: CallForm, length: int
) -> tuple[list[Tensor], bool]:
    """The outputs and the last state, and whether they took random numbers."""
    named = dict(zip(form.clip, given, strict=False))
    x = named.pop("x", None)
    timing = {name: named.pop(name) for name in Timing._fields if name in named}
    clip = Clip(x, named, length, form.timed, Timing(**timing) if timing else None)
    state = module.state_type(*given[len(form.clip) :][: form.variables])
    field, state = module.describe_run(clip, state, form.variant)
    runner = cast(FieldRunner, dispatch.choose(field, state, clip, single=form.single))
    request = Request(steps=form.steps, last=form.last, keep=form.keep, checkpoint=form.checkpoint)
    results = runner.run(state, clip, request, None)
    return tensors(results), field.update != "sync" or runner.noisy


def _gradients(
    ends: list[Any], gradients: Sequence[Tensor | None], leaves: list[Tensor], create_graph: bool
) -> list[Tensor]:
    pairs = [(end, each) for end, each in zip(ends, gradients, strict=True) if each is not None]
    pairs = [(end, each) for end, each in pairs if end is not None]
    found: Sequence[Tensor | None] = [None] * len(leaves)
    if pairs:
        found = torch.autograd.grad(
            [end for end, _ in pairs],
            leaves,
            [gradient for _, gradient in pairs],
            retain_graph=True,
            create_graph=create_graph,
            allow_unused=True,
        )
    matched = zip(found, leaves, strict=True)
    return [torch.zeros_like(leaf) if each is None else each for each, leaf in matched]


def _apart(results: Sequence[Tensor], others: Sequence[Tensor]) -> list[Tensor]:
    """Each with memory of its own, in the layout that the compiler was promised."""
    taken = {each.untyped_storage().data_ptr() for each in others}
    found = []
    for each in results:
        address = each.untyped_storage().data_ptr()
        if address in taken or each.storage_offset() or not each.is_contiguous():
            each = each.clone(memory_format=torch.contiguous_format)
        taken.add(address)
        found.append(each)
    return found
