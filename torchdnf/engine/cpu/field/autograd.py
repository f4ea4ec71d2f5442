"""A whole rollout as one autograd node.

The node knows plain numbers only: taps, operands, the input and the first state. Autograd carries
their gradients on to amplitudes, widths and time constants, so any kernel trains, a user's own too.
"""

from collections.abc import Callable, Sequence
from concurrent.futures import ThreadPoolExecutor
from typing import Any, NamedTuple

import numpy as np
import torch
from torch import Tensor

from torchdnf.core import checks, internals
from torchdnf.engine import compiler
from torchdnf.engine.codegen.emit_torch import gradients_of
from torchdnf.engine.cpu.field import launch
from torchdnf.engine.cpu.field.launch import Rollout, State
from torchdnf.engine.cpu.field.replay import replay


def differentiable(
    rollout: Rollout,
    x: Tensor | None,
    state: State,
    fresh: State,
    generator: torch.Generator | None,
    checkpoint: bool,
) -> tuple[Tensor, ...]:
    """As ``launch.run_forward``."""
    read = [value for value, _ in rollout.tables.operands if isinstance(value, Tensor)]
    read += [
        tensor for kernel in rollout.plan.kernels.values() for tensor, _ in kernel.copies.values()
    ]
    trained = list({id(tensor): tensor for tensor in read if tensor.requires_grad}.values())
    # As in torch's own steps, a caller may go on to change the input in place, ``x += field(x)``,
    # unless a kernel or a checkpoint has to keep it. torch forbids that for a leaf with a gradient.
    may_change = x is not None and not (x.is_leaf and x.requires_grad)
    if (
        x is not None
        and may_change
        and not checkpoint
        and rollout.plan.trace.structure.afferent is None
    ):
        if rollout.plan.filter is None and rollout.program(backward=True).model.reads_drive:
            x = x.clone()
        else:
            read.append(internals.counter_of(x))
            x = _Unwatched.apply(x) if x.requires_grad else x.data
    call = _Call(rollout, len(state), len(fresh), trained, generator, internals.watch(read))
    return _Rollout.apply(call, x, *state, *fresh, *trained)


class _Unwatched(torch.autograd.Function):
    """The same memory, in a tensor whose change in place autograd does not object to."""

    @staticmethod
    def forward(ctx: Any, x: Tensor) -> Tensor:
        return x.data

    @staticmethod
    def backward(ctx: Any, gradient: Tensor) -> Tensor:
        return gradient


class _Call(NamedTuple):
    """What the node knows besides its inputs.

    Attributes:
        variables, fresh: how many tensors each of the two states has.
        has_changed: whether something that only ``replay`` reads was since changed in place.
    """

    rollout: Rollout
    variables: int
    fresh: int
    trained: list[Tensor]
    generator: torch.Generator | None
    has_changed: Callable[[], bool]

    def split(self, inputs: Sequence[Any]) -> tuple[Any, Sequence[Any], Sequence[Any]]:
        """The input, the state and the fresh state."""
        end = 1 + self.variables
        return inputs[0], inputs[1:end], inputs[end : end + self.fresh]


class _Rollout(torch.autograd.Function):
    @staticmethod
    def forward(ctx: Any, call: _Call, *inputs: Tensor | None) -> Any:
        x, state, fresh = call.split(inputs)
        ctx.call = call._replace(generator=None)
        if (
            call.rollout.noise is not None
        ):  # it is drawn again, which takes less room than keeping it
            source = call.generator or torch.default_generator
            ctx.call = call._replace(generator=source.clone_state())
        tape = launch.new_tape(call.rollout, state)
        ctx.save_for_backward(tape, x, *state, *fresh)
        ctx.set_materialize_grads(False)
        return launch.run_forward(call.rollout, x, state, fresh, call.generator, tape)

    @staticmethod
    def backward(ctx: Any, *of_results: Tensor | None) -> Any:
        call, wanted, (tape, *saved) = ctx.call, ctx.needs_input_grad[1:], ctx.saved_tensors
        generator = call.generator and call.generator.clone_state()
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
                arrays = map(found.others.get, map(id, call.trained))
                others = [
                    None if each is None else torch.from_numpy(np.asarray(each)) for each in arrays
                ]
                return None, found.x, *found.state, *found.fresh, *others
            except compiler.CompilerError as error:
                compiler.failed(error)
        return None, *_through_torch(call, [*saved, *call.trained], wanted, of_results, generator)


def _through_torch(
    call: _Call,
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
