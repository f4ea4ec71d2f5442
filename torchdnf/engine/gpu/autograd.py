"""A rollout as one autograd node. It keeps one state for each step, and computes the rest again."""

from collections.abc import Sequence
from typing import Any, NamedTuple

import torch
from torch import Tensor

from torchdnf.core import checks
from torchdnf.core.backends import Lateral, full_precision
from torchdnf.core.internals import is_batched
from torchdnf.core.modules import tensors
from torchdnf.engine.codegen.emit_torch import evaluate, gradients_of
from torchdnf.engine.gpu.binding import Arrays, Moment, Rollout
from torchdnf.engine.gpu.way import Way


class _Call(NamedTuple):
    """All of a call but its tensors. ``names`` are those of its arrays."""

    way: Way
    rollout: Rollout
    floats: dict[str, float]
    names: list[str]


def run(way: Way, rollout: Rollout, arrays: Arrays) -> tuple[Tensor, Tensor]:
    """The arrays of the outputs and of the last state."""
    call = _Call(way, rollout, rollout.floats(), [*arrays])
    if torch.is_grad_enabled() and any(array.requires_grad for array in arrays.values()):
        return _Node.apply(call, *arrays.values(), *way.plan.kernel_leaves)
    return _forward(call, arrays)


def _forward(call: _Call, arrays: Arrays) -> tuple[Tensor, Tensor]:
    rollout = call.rollout
    start = arrays["start"]
    _, batch, channels, _, units = start.shape
    frames = len(rollout.starts) - 1 - rollout.first_shown
    output = start.new_empty(frames, batch, channels, len(rollout.program.shown), units)
    last = start.new_empty(start.shape)
    call.way.run(rollout, _packed(arrays) | {"output": output, "last": last}, call.floats, False)
    return output, last


def _packed(arrays: Arrays) -> Arrays:
    """The units of each array must lie in a row. Its other axes may have any strides."""
    packed = dict(arrays)
    for name, array in arrays.items():
        if array.stride(4) != 1 and array.shape[4] > 1:
            for axis in range(3):  # the copies that ``expand`` stands for are left out
                if array.stride(axis) == 0:
                    array = array.narrow(axis, 0, 1)
            packed[name] = array.contiguous()
    return packed


class _Node(torch.autograd.Function):
    """Its inputs are the arrays, and then the leaves of the kernels, which only a replay reads."""

    @staticmethod
    def forward(ctx: Any, call: _Call, *inputs: Tensor) -> Any:
        arrays = dict(zip(call.names, inputs, strict=False))
        start = arrays["start"]
        tape = start.new_empty(1 + call.rollout.starts[-1], *start.shape[1:])
        ctx.call = call
        ctx.save_for_backward(tape, *inputs)
        ctx.set_materialize_grads(False)
        return _forward(call, arrays | {"tape": tape})

    @staticmethod
    def backward(ctx: Any, *of_results: Any) -> Any:
        tape, *inputs = ctx.saved_tensors
        names = ctx.call.names
        wanted = ctx.needs_input_grad[1:]
        present = tensors(of_results)
        is_plain = checks.is_eager(*present) and not any(map(is_batched, present))
        with full_precision(tape.device):
            if torch.is_grad_enabled() or not is_plain:
                return None, *_through_torch(ctx.call, inputs, wanted, of_results)
            arrays = dict(zip(names, inputs, strict=False))
            trained = [name for name, is_wanted in zip(names, wanted, strict=False) if is_wanted]
            found = _backward(ctx.call, arrays | {"tape": tape}, trained, *of_results)
        return None, *map(found.get, names), *[None] * (len(inputs) - len(names))


def _backward(
    call: _Call,
    arrays: Arrays,
    trained: list[str],
    of_output: Tensor | None,
    of_last: Tensor | None,
) -> Arrays:
    """Each field adds up its own share of a gradient, so no two programs write to one place."""
    tape = arrays["tape"]
    _, batch, channels, layers, units = tape.shape
    if of_output is None:
        of_output = tape.new_zeros(1, 1, 1, len(call.rollout.program.shown), units)
    if of_last is None:
        of_last = tape.new_zeros(1, 1, 1, layers, units)
    given = _packed(arrays | {"output_adjoint": of_output, "last_adjoint": of_last})
    found = {"start": tape.new_empty(1, batch, channels, layers, units)}
    given["state_adjoint"] = found["start"]
    for name in trained:
        if name != "start":
            frames, _, _, *rest = arrays[name].shape
            new = tape.new_empty if name == "input" else tape.new_zeros
            found[name] = given[f"{name}_adjoint"] = new((frames, batch, channels, *rest))
    call.way.run(call.rollout, given, call.floats, True)
    return {name: found[name].sum_to_size(arrays[name].shape) for name in trained}


def _through_torch(
    call: _Call, inputs: Sequence[Tensor], wanted: Sequence[bool], of_results: Sequence[Any]
) -> list[Tensor | None]:
    """For a gradient that is itself differentiated, batched or traced: the same graph in torch."""
    again = torch.is_grad_enabled()
    plan = call.way.plan
    with torch.enable_grad():
        # An input may depend on another, or be the same. Its alias gets only the direct gradient.
        aliases = [each.view_as(each) for each in inputs]
        leaves = dict(zip(map(id, plan.kernel_leaves), aliases[len(call.names) :], strict=True))
        kernels = plan.history.evaluated(plan.kernels, leaves)
        lateral = Lateral(kernels, plan.grid, "separable" if plan.is_filter else "auto")
        results = _replay(call, dict(zip(call.names, aliases, strict=False)), lateral)
    return gradients_of(results, of_results, aliases, wanted, again)


def _replay(call: _Call, arrays: Arrays, lateral: Lateral) -> tuple[Tensor, Tensor]:
    rollout = call.rollout
    program = rollout.program
    grid = call.way.plan.grid
    start = arrays["start"]
    by_time = {name: array.unbind() for name, array in arrays.items()}
    state, outputs = start[0], []

    def computed(roots: Any, moment: Moment) -> Tensor:
        numbers = call.floats | moment._asdict()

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
        if program.drive and moment.step == rollout.starts[moment.frame]:
            by_time["drive"] = (computed(program.drive, moment),)
        if stage == "step":
            state = computed(program.new, moment)
        else:
            outputs.append(computed(program.shown, moment))
    return torch.stack(outputs), state[None]
