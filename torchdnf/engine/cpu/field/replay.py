"""A compiled rollout once more in torch, from the node's own inputs, for second derivatives.

The model's ``derivative`` will not do here. It reads the module, whose parameters may be others by
the time of the backward pass. So torch evaluates the graph that was traced.
"""

from collections.abc import Sequence
from typing import Any

import torch
from torch import Tensor

from torchdnf.core.backends import Lateral, full_precision
from torchdnf.core.grid import Grid
from torchdnf.core.weights import Weights
from torchdnf.engine.codegen.emit_torch import evaluate
from torchdnf.engine.codegen.graph import Node
from torchdnf.engine.codegen.lower import Step, columns_of
from torchdnf.engine.codegen.trace import Structure
from torchdnf.engine.cpu.field.launch import BoundRollout, Variables
from torchdnf.engine.eager.steps import Steps
from torchdnf.engine.eager.timing import select
from torchdnf.engine.protocol import State
from torchdnf.engine.spec import Equation, Pace


def replay(
    rollout: BoundRollout,
    x: Tensor | None,
    start: Variables,
    fresh: Variables,
    aliases: dict[int, Tensor],
    generator: torch.Generator | None,
) -> tuple[Tensor, ...]:
    """What ``launch.run_forward`` returns. ``aliases`` stand in for the tensors with their ids."""
    plan = rollout.plan
    sizes = rollout.sizes
    u = start[0]
    outputs = []
    grid = plan.grid
    own = plan.formula.terms.equation
    with full_precision(u.device):
        model: Any
        if own.filter is None:
            model = _Evaluator(rollout, grid, aliases)
            equation = Equation(model.step, None, {}, own.pace, own.bounds)
        else:
            model = plan.formula.history.evaluated(rollout.filter or own.filter, aliases)
            equation = Equation.of_filter(model.at(0), own.pace)
        steps = Steps(equation, grid, "sync", "auto")
        state = State(*start)
        inputs = _frames(x, u, sizes.frames)
        noises = _frames(rollout.noise, u, sizes.frames)
        for frame, (given, noise) in enumerate(zip(inputs, noises, strict=True)):
            if own.filter is None:
                given = model.begin(frame, given)
            else:
                steps = steps.of_filter(model.at(frame))
            if rollout.resets is not None:
                state = State(*select(rollout.resets[frame] > 0, [*fresh], [*state]))
            count = rollout.drawn[frame] if rollout.drawn else sizes.hold
            parts = None if rollout.counts is None else rollout.counts[frame]
            pace = Pace(substeps=count, sizes=(), time_constants=(), noise=noise, parts=parts)
            state = steps.take(state, given, u.new_zeros(()), 1, pace, generator)
            outputs.append(state[: sizes.recorded] or [model.output(state)])
    kept = outputs[-1] if sizes.last else map(torch.stack, zip(*outputs, strict=True))
    return *kept, *state


def _frames(tensor: Tensor | None, u: Tensor, count: int) -> Sequence[Tensor | None]:
    if tensor is None or tensor.ndim <= u.ndim:
        return [tensor] * count
    return tensor.expand(count, *tensor.shape[1:]).unbind()


def _with_new_profiles(weights: Weights) -> Weights:
    """The node's input is a bell's width, and not the profiles that came with it."""
    terms = [
        term if term.bell is None else term._replace(profiles=term.bell.profiles())
        for term in weights.separable
    ]
    return weights._replace(separable=tuple(terms))


class _Evaluator:
    """Computes the graph of a step on ``(B, C, *space)`` tensors."""

    def __init__(self, rollout: BoundRollout, grid: Grid, aliases: dict[int, Tensor]) -> None:
        plan = rollout.plan
        kinds = rollout.tables.layout.kinds
        assert isinstance(plan.structure, Structure)
        self._step = Step(plan.structure, kinds, plan.structure.sublayers)
        self._grid = grid
        given = [plan.formula.terms.kernels[name] for name in plan.kernel_names]
        kernels = [Weights(each.separable, each.dense) for each in given]
        tree = kernels, rollout.tables.layout.operands
        kernels, operands = plan.formula.history.evaluated(tree, aliases)
        named = dict(zip(plan.kernel_names, map(_with_new_profiles, kernels), strict=True))
        self._lateral = Lateral(named, grid, "auto")
        self._operands = {}
        self._inputs = dict[Any, Tensor]()
        for (value, extent), kind, first in zip(operands, kinds, columns_of(kinds)[0], strict=True):
            value = torch.as_tensor(value, dtype=grid.dtype, device="cpu")
            layers = value.reshape(extent or [1] * (4 + grid.ndim)).unbind(3)
            for column, layer in enumerate(layers, first):
                self._operands["planes" if kind.per_unit else "numbers", column] = layer.unbind()

    def begin(self, frame: int, x: Tensor | None) -> Tensor | None:
        """Take this frame's operands, and return its input after the afferent kernel."""
        self._inputs = {key: each[frame % len(each)] for key, each in self._operands.items()}
        if x is None or self._step.afferent is None:
            return x
        return self._evaluate([self._step.afferent], input=[x.to(self._grid.dtype)])[0]

    def step(self, state: State, drive: Tensor, _: Lateral) -> State:
        layers = self._evaluate(self._step.new, state=state, drive=[drive.expand_as(state.u)])
        new = torch.stack(layers, 2).unflatten(2, (len(state), -1)).unbind(2)
        return type(state)(*[variable.reshape(state.u.shape) for variable in new])

    def output(self, state: State) -> Tensor:
        return self._evaluate([self._step.output], state=state)[0]

    def _evaluate(self, roots: list[Node], **given: Sequence[Tensor]) -> list[Tensor]:
        inputs = dict(self._inputs)
        for name, variables in given.items():
            full = (*variables[0].shape[:2], *self._grid.shape)
            layers = [k for v in variables for k in v.reshape(*full[:2], -1, *full[2:]).unbind(2)]
            inputs |= {(name, index): layer for index, layer in enumerate(layers)}
        return evaluate(roots, inputs.__getitem__, self._lateral, layers[0].expand(full))
