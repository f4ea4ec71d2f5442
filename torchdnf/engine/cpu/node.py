"""A whole rollout as one autograd node.

The node knows plain numbers only: taps, gains, slopes, the drive and the first state. Autograd
carries their gradients on to amplitudes and widths, so any kernel trains, a user's own too.
"""

from collections.abc import Callable, Sequence
from concurrent.futures import ThreadPoolExecutor
from typing import Any, NamedTuple

import torch
from torch import Tensor

from torchdnf.core import checks, internals
from torchdnf.core.modules import replaced
from torchdnf.engine.cpu import jobs
from torchdnf.engine.cpu.jobs import Arguments, Course
from torchdnf.engine.cpu.loans import Loan
from torchdnf.engine.cpu.packing import Array
from torchdnf.engine.cpu.replay import replay


def differentiable(
    course: Course,
    given: Arguments,
    loan: Loan,
    generator: torch.Generator | None,
    checkpoint: bool,
) -> tuple[Tensor, ...]:
    """As ``jobs.run_forward``."""
    x, changed = given.x, None
    # As in torch's own steps, a caller may go on to change the input in place, ``x += field(x)``,
    # unless a kernel or a checkpoint has to keep it.
    if x is not None and not checkpoint and not course.plan.model.afferent:
        if course.plan.rk4 or course.span > 1:  # the backward loop reads it
            x = x.clone()
        else:
            x, changed = internals.watched_alias(x)
    call = _Call(course, loan, len(given.state), generator, changed)
    return _Rollout.apply(call, *given._replace(x=x).flat(), *loan.numbers)


class _Call(NamedTuple):
    course: Course
    loan: Loan
    variables: int
    generator: torch.Generator | None
    changed: Callable[[], bool] | None

    def split(self, inputs: Sequence[Any]) -> tuple[Arguments, Sequence[Any]]:
        """Anything that the node has for each input: for the arguments, and for the numbers."""
        count = len(inputs) - len(self.loan.numbers)
        return Arguments.of(inputs[:count], self.variables), inputs[count:]


class _Rollout(torch.autograd.Function):
    @staticmethod
    def forward(ctx: Any, call: _Call, *inputs: Tensor | None) -> Any:
        # Noise is drawn again from the same state, which takes less room than keeping it.
        source = None if call.course.noise is None else call.generator or torch.default_generator
        ctx.call = call._replace(generator=source and source.clone_state())
        given, _ = call.split(inputs)
        tape = jobs.new_tape(call.course, given.state[0])
        ctx.save_for_backward(tape, *inputs)
        ctx.set_materialize_grads(False)
        return jobs.run_forward(call.course, given, call.generator, tape)

    @staticmethod
    def backward(ctx: Any, *of_results: Tensor | None) -> Any:
        call, wanted, (tape, *inputs) = ctx.call, ctx.needs_input_grad[1:], ctx.saved_tensors
        generator = call.generator and call.generator.clone_state()
        present = [gradient for gradient in of_results if gradient is not None]
        if not present:
            return (None,) * (1 + len(inputs))
        batched = any(map(internals.is_batched, present))
        if torch.is_grad_enabled() or batched or not checks.is_eager_cpu(*present):
            return None, *_through_torch(call, inputs, wanted, of_results, generator)
        (given, _), (asked, wanted) = call.split(inputs), call.split(wanted)
        of_given, pairs = jobs.run_backward(call.course, given, generator, tape, of_results, asked)
        found: dict[int, Any] = {}
        for array, gradient in pairs:
            found[id(array)] = found[id(array)] + gradient if id(array) in found else gradient
        return None, *of_given.flat(), *[
            _like(array, found[id(array)]) if want and id(array) in found else None
            for array, want in zip(call.loan.plan.arrays, wanted, strict=True)
        ]  # fmt: skip


def _like(array: Array, by_channel: Array) -> Tensor:
    gradient = by_channel if by_channel.size == array.size else by_channel.sum(0, keepdims=True)
    return torch.from_numpy(gradient.astype(array.dtype).reshape(array.shape))


def _through_torch(
    call: _Call,
    inputs: Sequence[Any],
    wanted: Sequence[bool],
    of_results: Sequence[Tensor | None],
    generator: torch.Generator | None,
) -> list[Tensor | None]:
    """For a gradient that is itself differentiated, batched or traced: the same run in torch."""
    if call.changed is not None and call.changed():
        raise RuntimeError(
            "this derivative of a field needs its input, which has since been changed in place: "
            "pass the field a clone"
        )

    @torch.enable_grad()
    def run() -> tuple[list[Any], tuple[Tensor, ...]]:
        # An input may depend on another, or be the same. Its alias gets only the direct gradient.
        aliases: list[Any] = [t if t is None else t.view_as(t) for t in inputs]
        (given, numbers), plan = call.split(aliases), call.course.plan
        fused = replaced(plan.fused, plan.arrays, numbers)
        return aliases, replay(call.course, fused, given, generator)

    if generator is None:
        aliases, results = run()
    else:  # vmap refuses random numbers, but only in its own thread
        with ThreadPoolExecutor(1) as pool:
            aliases, results = pool.submit(run).result()
    used = [
        (r, g)
        for r, g in zip(results, of_results, strict=True)
        if g is not None and r.requires_grad
    ]
    gradients = iter(
        torch.autograd.grad(
            [result for result, _ in used],
            [alias for alias, want in zip(aliases, wanted, strict=True) if want],
            [gradient for _, gradient in used],
            create_graph=torch.is_grad_enabled(),
            allow_unused=True,
        )
    )
    return [next(gradients) if want else None for want in wanted]
