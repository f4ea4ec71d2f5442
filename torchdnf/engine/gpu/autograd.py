"""A rollout as one autograd node. It keeps one state for each step, and computes the rest again."""

from collections.abc import Sequence
from typing import Any

import torch
from torch import Tensor

from torchdnf.core import checks
from torchdnf.core.backends import Lateral, full_precision
from torchdnf.core.internals import is_batched
from torchdnf.core.modules import replaced, tensors
from torchdnf.engine.codegen.emit_torch import evaluate, gradients_of
from torchdnf.engine.gpu.model import Arrays, Moment, Rollout
from torchdnf.engine.gpu.way import Way


def run(way: Way, rollout: Rollout, arrays: Arrays) -> tuple[Tensor, Tensor]:
    """The arrays of the outputs and of the last state. It may overwrite the array ``start``."""
    arrays = arrays | way.weights
    if torch.is_grad_enabled() and any(array.requires_grad for array in arrays.values()):
        return _Node.apply(way, rollout, [*arrays], *arrays.values(), *tensors(way.model.kernels))
    tape = arrays["start"].contiguous()
    return _forward(way, rollout, arrays, tape), tape


def _forward(way: Way, rollout: Rollout, arrays: Arrays, tape: Tensor) -> Tensor:
    frames = len(rollout.starts) - 1 - rollout.first_shown
    output = tape.new_empty(frames, *tape.shape[1:3], len(rollout.program.shown), tape.shape[4])
    given = {name: _packed(array) for name, array in arrays.items()}
    way.run(rollout, given | {"state": tape, "after": tape, "output": output}, backward=False)
    return output


def _packed(array: Tensor) -> Tensor:
    """In one piece, without the copies that ``expand`` stands for."""
    for axis in range(3):
        array = array.narrow(axis, 0, 1) if array.stride(axis) == 0 else array
    return array.detach().contiguous()


class _Node(torch.autograd.Function):
    """Its inputs are the arrays, and then the tensors of the kernels, which only a replay reads."""

    @staticmethod
    def forward(ctx: Any, way: Way, rollout: Rollout, names: list[str], *inputs: Tensor) -> Any:
        arrays = dict(zip(names, inputs, strict=False))
        tape = arrays["start"].new_empty(1 + rollout.starts[-1], *arrays["start"].shape[1:])
        tape[:1] = arrays["start"]
        ctx.call = way, rollout, names
        ctx.save_for_backward(tape, *inputs)
        ctx.set_materialize_grads(False)
        return _forward(way, rollout, arrays, tape), tape[-1:].clone()

    @staticmethod
    def backward(ctx: Any, *of_results: Any) -> Any:
        (way, rollout, names), (tape, *inputs) = ctx.call, ctx.saved_tensors
        wanted, present = ctx.needs_input_grad[3:], tensors(of_results)
        is_plain = checks.is_eager(*present) and not any(map(is_batched, present))
        with full_precision(tape.device):
            if torch.is_grad_enabled() or not is_plain:
                return None, None, None, *_through_torch(ctx.call, inputs, wanted, of_results)
            arrays = dict(zip(names, inputs, strict=False))
            found = _backward(way, rollout, arrays, tape, *of_results)
        gradients = [found.get(name) for name in names] + [None] * (len(inputs) - len(names))
        return None, None, None, *gradients


def _backward(
    way: Way,
    rollout: Rollout,
    arrays: Arrays,
    tape: Tensor,
    of_output: Tensor | None,
    of_last: Tensor | None,
) -> Arrays:
    """Each field adds up its own share of a gradient, so no two programs write to one place."""
    form, (_, *fields, _, units) = rollout.program.form, tape.shape
    trained = {"maps" if kind.per_unit else "numbers" for _, kind in form.operands if kind.trained}
    trained |= {"input"} if form.trains_input else set()
    trained |= set(way.weights) if form.trains_kernels else set()
    found = {n: tape.new_zeros(len(arrays[n]), *fields, *arrays[n].shape[3:]) for n in trained}
    of_state = tape.new_zeros(1, *tape.shape[1:])
    if of_last is not None:
        of_state.copy_(of_last)
    if of_output is None:
        of_output = tape.new_zeros(1, 1, 1, len(rollout.program.shown), units)
    given = {name: _packed(each) for name, each in (arrays | {"output_adjoint": of_output}).items()}
    given |= {f"{name}_adjoint": each for name, each in found.items()}
    way.run(rollout, given | {"state": tape, "after": tape, "state_adjoint": of_state}, True)
    return {n: each.sum_to_size(arrays[n].shape) for n, each in found.items()} | {"start": of_state}


def _through_torch(
    call: Any, inputs: Sequence[Tensor], wanted: Sequence[bool], of_results: Sequence[Any]
) -> list[Tensor | None]:
    """For a gradient that is itself differentiated, batched or traced: the same graph in torch."""
    (way, rollout, names), again = call, torch.is_grad_enabled()
    with torch.enable_grad():
        # An input may depend on another, or be the same. Its alias gets only the direct gradient.
        aliases = [each.view_as(each) for each in inputs]
        own = dict(zip(map(id, tensors(way.model.kernels)), aliases[len(names) :], strict=True))
        results = _replay(way, rollout, dict(zip(names, aliases, strict=False)), own)
    return gradients_of(results, of_results, aliases, wanted, again)


def _replay(
    way: Way, rollout: Rollout, arrays: Arrays, kernels: dict[int, Tensor]
) -> tuple[Tensor, Tensor]:
    program, grid, start = rollout.program, way.model.field.grid, arrays["start"]
    named = dict(zip(program.kernels, replaced(way.model.kernels, kernels), strict=True))
    lateral = Lateral(named, grid, "separable" if way.model.equation.filter else "auto")
    by_time = {name: array.unbind() for name, array in arrays.items()}
    state, outputs = start[0], []

    def computed(roots: Any, moment: Moment) -> Tensor:
        numbers = rollout.floats | moment._asdict()

        def read(location: tuple[str, int]) -> Tensor:
            name, layer = location
            if name in numbers:
                return start.new_full((), numbers[name])
            times = [state] if name == "state" else by_time[name]
            time = moment.step if name in ("white", "turns") else moment.frame
            values = times[time % len(times)][:, :, layer].to(start.dtype)
            return values.unflatten(2, grid.shape if values.shape[2] > 1 else [1] * grid.ndim)

        return torch.stack(evaluate(roots, read, lateral, read(("state", 0))), 2).flatten(3)

    for stage, moment in rollout.stages():
        if stage == "step":
            state = computed(program.new, moment)
        else:
            outputs.append(computed(program.shown, moment))
    return torch.stack(outputs), state[None]
