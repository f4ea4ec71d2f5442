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
from torchdnf.engine.gpu.binding import Moment, RolloutLayout
from torchdnf.engine.gpu.tables import Arrays
from torchdnf.engine.gpu.way import Way


class _KernelCall(NamedTuple):
    """All of a call but its tensors. ``names`` are those of the arrays that need no table."""

    way: Way
    rollout: RolloutLayout
    floats: dict[str, float]
    names: list[str]


def run(
    way: Way, rollout: RolloutLayout, values: list[Tensor], arrays: Arrays
) -> tuple[Tensor, Tensor]:
    """The outputs and the last state, from the ``values`` of the tables and the other arrays."""
    call = _KernelCall(way, rollout, rollout.floats(), [*arrays])
    inputs = [*values, *arrays.values()]
    if torch.is_grad_enabled() and any(tensor.requires_grad for tensor in inputs):
        return _KernelNode.apply(call, *inputs, *way.plan.kernel_leaves)
    return _forward(call, _packed(call.rollout.arrays(inputs, call.names)))


def _forward(call: _KernelCall, arrays: Arrays) -> tuple[Tensor, Tensor]:
    start = arrays["start"]
    output = start.new_empty(call.rollout.output_shape)
    last = start.new_empty(call.rollout.last_shape)
    results = {"output": output.view(_output_array(call)), "last": last.view(start.shape)}
    call.way.run(call.rollout, arrays | results, call.floats, False)
    return output, last


def _output_array(call: _KernelCall) -> tuple[int, ...]:
    """Its shape."""
    _, batch, channels, _, units = call.rollout.tables["start"].shape
    return -1, batch, channels, len(call.rollout.program.shown), units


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


class _KernelNode(torch.autograd.Function):
    """It lays the tables out itself, which is quicker than a node of torch's for each tensor.

    Its last inputs are the leaves of the kernels, which only a replay reads.
    """

    @staticmethod
    def forward(ctx: Any, call: _KernelCall, *inputs: Tensor) -> Any:
        arrays = _packed(call.rollout.arrays(inputs, call.names))
        start = arrays["start"]
        arrays["tape"] = start.new_empty(1 + call.rollout.starts[-1], *start.shape[1:])
        ctx.call = call
        ctx.names = [*arrays]
        ctx.save_for_backward(*arrays.values(), *inputs)
        ctx.set_materialize_grads(False)
        return _forward(call, arrays)

    @staticmethod
    def backward(ctx: Any, *of_results: Any) -> Any:
        saved = ctx.saved_tensors
        wanted = ctx.needs_input_grad[1:]
        present = tensors(of_results)
        is_plain = checks.is_eager(*present) and not any(map(is_batched, present))
        with full_precision(saved[0].device):
            if torch.is_grad_enabled() or not is_plain:
                return None, *_through_torch(ctx.call, saved[len(ctx.names) :], wanted, of_results)
            arrays = dict(zip(ctx.names, saved, strict=False))
            return None, *_backward(ctx.call, arrays, wanted, *of_results)


def _backward(
    call: _KernelCall,
    arrays: Arrays,
    wanted: Sequence[bool],
    of_output: Tensor | None,
    of_last: Tensor | None,
) -> list[Tensor | None]:
    """Each field adds up its own share of a gradient, so no two programs write to one place."""
    start = arrays["start"]
    _, batch, channels, layers, units = start.shape
    if of_output is None:
        of_output = start.new_zeros(1, 1, 1, len(call.rollout.program.shown), units)
    else:
        of_output = of_output.reshape(_output_array(call))
    if of_last is None:
        of_last = call.way.plan.recall("zeros", lambda: start.new_zeros(1, 1, 1, layers, units))
    else:
        of_last = of_last.reshape(start.shape)
    given = arrays | _packed({"output_adjoint": of_output, "last_adjoint": of_last})

    places = {}  # of each trained array's first input
    first = 0
    tables = call.rollout.tables
    for name in (*tables, *call.names):
        count = len(tables[name]) if name in tables else 1
        if any(wanted[first : first + count]):
            places[name] = first
        first += count
    for name in {"start", *places}:
        frames, _, _, *rest = tables[name].shape if name in tables else arrays[name].shape
        new = start.new_empty if name in ("start", "input") else start.new_zeros
        given[f"{name}_adjoint"] = new((frames, batch, channels, *rest))
    given["state_adjoint"] = given["start_adjoint"]
    call.way.run(call.rollout, given, call.floats, True)

    gradients: list[Tensor | None] = [None] * len(wanted)
    for name, first in places.items():
        of_array = given[f"{name}_adjoint"]
        if name in tables:
            gradients[first : first + len(tables[name])] = tables[name].gradients(of_array)
        else:
            gradients[first] = of_array.sum_to_size(arrays[name].shape)
    return gradients


def _through_torch(
    call: _KernelCall, inputs: Sequence[Tensor], wanted: Sequence[bool], of_results: Sequence[Any]
) -> list[Tensor | None]:
    """For a gradient that is itself differentiated, batched or traced: the same graph in torch."""
    again = torch.is_grad_enabled()
    plan = call.way.plan
    with torch.enable_grad():
        # An input may depend on another, or be the same. Its alias gets only the direct gradient.
        aliases = [each.view_as(each) for each in inputs]
        first = len(aliases) - len(plan.kernel_leaves)
        leaves = dict(zip(map(id, plan.kernel_leaves), aliases[first:], strict=True))
        kernels = plan.history.evaluated(plan.kernels, leaves)
        lateral = Lateral(kernels, plan.grid, "separable" if plan.is_filter else "auto")
        results = _replay(call, call.rollout.arrays(aliases, call.names), lateral)
    return gradients_of(results, of_results, aliases, wanted, again)


def _replay(call: _KernelCall, arrays: Arrays, lateral: Lateral) -> tuple[Tensor, Tensor]:
    rollout = call.rollout
    program = rollout.program
    grid = call.way.plan.grid
    start = arrays["start"]
    by_time = {name: array.unbind() for name, array in arrays.items()}
    state = start[0]
    outputs = []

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
    return torch.stack(outputs).view(rollout.output_shape), state.view(rollout.last_shape)
