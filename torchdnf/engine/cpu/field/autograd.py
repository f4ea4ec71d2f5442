"""A whole rollout as one autograd node.

The node knows the input and the first state. For the parameters it takes *tokens*, which stand for
a ``Binding`` and hold no values. A token's gradient is the plain sums that the backward loop
collects, and the token's own node leads those on to amplitudes, widths and time constants. Calls
with the same numbers share their tokens, so a loop over a cell does that work once, and not in
each step. That node keeps nothing that a backward pass frees, so any number of them may cross it.
"""

import weakref
from collections.abc import Callable, Sequence
from concurrent.futures import ThreadPoolExecutor
from typing import Any, NamedTuple

import torch
from torch import Tensor

from torchdnf.core import checks, internals
from torchdnf.engine import compiler
from torchdnf.engine.codegen.emit_torch import gradients_of
from torchdnf.engine.cpu.field import launch
from torchdnf.engine.cpu.field.binding import Kernels, Tables
from torchdnf.engine.cpu.field.launch import BoundRollout, Variables
from torchdnf.engine.cpu.field.replay import replay


def differentiable(
    rollout: BoundRollout,
    x: Tensor | None,
    state: Variables,
    fresh: Variables,
    generator: torch.Generator | None,
    checkpoint: bool,
) -> Sequence[Tensor]:
    """As ``launch.run_forward``."""
    of_tables = _tokens_of(rollout.tables)
    of_kernels = _tokens_of(rollout.kernels)
    # A second derivative does without the tokens, and goes to the leaves themselves.
    trained = [*rollout.tables.layout.trained, *rollout.kernels.layout.trained]
    read = trained.copy()
    # As in torch's own steps, a caller may go on to change the input in place, ``x += field(x)``,
    # unless a kernel or a checkpoint has to keep it. torch forbids that for a leaf with a gradient.
    is_one_step = rollout.sizes.frames * rollout.sizes.hold == 1
    may_change = x is not None and not (x.is_leaf and x.requires_grad)
    if x is not None and may_change and not checkpoint and rollout.plan.structure.afferent is None:
        if is_one_step or _reads_drive(rollout):
            x = x.clone()
        else:
            read.append(internals.counter_of(x))
            x = _Unwatched.apply(x) if x.requires_grad else x.data
    if is_one_step:  # a loop may keep its state in one buffer
        state = [variable.clone() for variable in state]
    has_changed = internals.watch(read)
    call = _LoopCall(rollout, len(state), len(fresh), of_tables, of_kernels, trained, has_changed)
    given = x, *state, *fresh, *of_tables, *of_kernels, *trained
    return _RolloutNode.apply((call, generator), *given)


def _reads_drive(rollout: BoundRollout) -> bool:
    return not rollout.plan.is_filter and launch.backward_program(rollout).model.reads_drive


class _Tokens(list[Tensor]):
    """A list to which there can be a weak reference, so that no module keeps a graph alive."""


def _tokens_of(binding: Tables | Kernels) -> _Tokens:
    tokens = None if binding.tokens is None else binding.tokens()
    if tokens is None:
        trained = binding.layout.trained
        tokens = _Tokens(_Numbers.apply(binding, *trained) if trained else ())
        binding.tokens = weakref.ref(tokens)
    return tokens


class _Numbers(torch.autograd.Function):
    @staticmethod
    def forward(ctx: Any, binding: Tables | Kernels, *trained: Tensor) -> Any:
        ctx.binding = binding
        ctx.set_materialize_grads(False)
        like = trained[0]
        return tuple(
            like.new_empty_strided(shape, (0,) * len(shape), dtype=dtype)
            for shape, dtype in binding.sum_shapes
        )

    @staticmethod
    def backward(ctx: Any, *sums: Tensor | None) -> Any:
        if sums[0] is None:
            return (None,) * len(ctx.needs_input_grad)
        return None, *ctx.binding.gradients(sums)


class _Unwatched(torch.autograd.Function):
    """The same memory, in a tensor whose change in place autograd does not object to."""

    @staticmethod
    def forward(ctx: Any, x: Tensor) -> Tensor:
        return x.data

    @staticmethod
    def backward(ctx: Any, gradient: Tensor) -> Tensor:
        return gradient


class _LoopCall(NamedTuple):
    """What the node knows besides its inputs.

    Attributes:
        variables, fresh: how many tensors each of the two states has.
        has_changed: whether something that only ``replay`` reads was since changed in place.
    """

    rollout: BoundRollout
    variables: int
    fresh: int
    of_tables: _Tokens
    of_kernels: _Tokens
    trained: list[Tensor]
    has_changed: Callable[[], bool]

    def split(self, inputs: Sequence[Any]) -> tuple[Any, Sequence[Any], Sequence[Any]]:
        """The input, the state and the fresh state."""
        end = 1 + self.variables
        return inputs[0], inputs[1:end], inputs[end : end + self.fresh]


class _RolloutNode(torch.autograd.Function):
    @staticmethod
    def forward(
        ctx: Any, settings: tuple[_LoopCall, torch.Generator | None], *inputs: Tensor | None
    ) -> Any:
        call, generator = settings
        rollout = call.rollout
        x, state, fresh = call.split(inputs)
        ctx.call = call
        ctx.generator = None
        if rollout.noise is not None:  # it is drawn again, which takes less room than keeping it
            ctx.generator = (generator or torch.default_generator).clone_state()
        tape = launch.empty(state[0], (rollout.sizes.tape_size,))
        ctx.save_for_backward(tape, x, *state, *fresh)
        ctx.set_materialize_grads(False)
        return tuple(launch.run_forward(rollout, x, state, fresh, generator, tape))

    @staticmethod
    def backward(ctx: Any, *of_results: Tensor | None) -> Any:
        call: _LoopCall = ctx.call
        wanted = ctx.needs_input_grad[1:]
        tape, *saved = ctx.saved_tensors
        generator = ctx.generator and ctx.generator.clone_state()
        present = [gradient for gradient in of_results if gradient is not None]
        if not present:
            return (None,) * (1 + len(wanted))
        is_plain = checks.is_eager_cpu(*present) and not any(map(internals.is_batched, present))
        if is_plain and not torch.is_grad_enabled():
            x, state, fresh = call.split(saved)
            try:
                found = launch.run_backward(
                    call.rollout, x, state, fresh, generator, tape, of_results, wanted[: len(saved)]
                )
                sums = found.tables[: len(call.of_tables)] + found.kernels[: len(call.of_kernels)]
                return None, found.x, *found.states, *sums, *[None] * len(call.trained)
            except compiler.CompilerError as error:
                compiler.failed(error)
        tokens = len(call.of_tables) + len(call.of_kernels)
        wanted = *wanted[: len(saved)], *wanted[len(saved) + tokens :]  # tokens get no gradient
        gradients = _through_torch(call, [*saved, *call.trained], wanted, of_results, generator)
        return None, *gradients[: len(saved)], *[None] * tokens, *gradients[len(saved) :]


def _through_torch(
    call: _LoopCall,
    inputs: Sequence[Any],
    wanted: Sequence[bool],
    of_results: Sequence[Tensor | None],
    generator: torch.Generator | None,
) -> list[Tensor | None]:
    """For a gradient that is itself differentiated, batched or traced: the same run in torch."""
    if call.has_changed():
        raise RuntimeError(
            "this derivative of a field needs its input and its parameters, of which one has since "
            "been changed in place: pass the field a clone"
        )

    @torch.enable_grad()
    def run() -> tuple[list[Any], tuple[Tensor, ...]]:
        # An input may depend on another, or be the same. Its alias gets only the direct gradient.
        aliases: list[Any] = [t if t is None else t.view_as(t) for t in inputs]
        others = dict(zip(map(id, reversed(call.trained)), reversed(aliases), strict=False))
        return aliases, replay(call.rollout, *call.split(aliases), others, generator)

    if generator is None:
        aliases, results = run()
    else:  # vmap refuses random numbers, but only in its own thread
        with ThreadPoolExecutor(1) as pool:
            aliases, results = pool.submit(run).result()
    return gradients_of(results, of_results, aliases, wanted, torch.is_grad_enabled())
