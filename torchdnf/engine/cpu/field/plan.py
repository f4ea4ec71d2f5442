"""A field as the loops take it: its traced equation, and a lateral method for each of its kernels.

A plan holds tensors and copies of them, but no module. Without gradients it is kept in the module's
cache, for as long as the module stays as it is.
"""

import copy
import functools
import math
from typing import Any, NamedTuple

import numpy as np
import torch
from torch import Tensor, nn

from torchdnf.core.backends import Operator, convolution, full_precision
from torchdnf.core.grid import Grid
from torchdnf.core.modules import tensors
from torchdnf.engine.cache import Cache
from torchdnf.engine.codegen.lower import Kind
from torchdnf.engine.codegen.recording import against
from torchdnf.engine.codegen.trace import checked_trace
from torchdnf.engine.cpu.bayes import stages as bayes
from torchdnf.engine.cpu.field import stages
from torchdnf.engine.cpu.field.operands import Tables
from torchdnf.engine.cpu.field.structs import Model, Room, workspace
from torchdnf.engine.cpu.lateral import methods
from torchdnf.engine.cpu.lateral.methods import KernelPlan
from torchdnf.engine.cpu.runtime.layout import Geometry
from torchdnf.engine.cpu.runtime.packing import Packed, Words
from torchdnf.engine.protocol import Unsupported
from torchdnf.engine.spec import Field, Filter, Pace


class Plan:
    """For states like this one. It raises ``Unsupported`` if torch has to take the steps.

    Attributes:
        training: whether anything needs a gradient. It may come from a tensor that the equation
            reads, and that is no part of its module.
        weights: each kernel's, the afferent one included.
        afferent: that kernel as an operator, if it is faster in torch.
    """

    def __init__(self, field: Field, state: Any, cache: Cache, training: bool) -> None:
        grid, self.in_turn = field.grid, field.update != "sync"
        self.geometry, u = Geometry.of(grid), state[0]
        self.afferent: Operator | None = None
        self._gains: tuple[float, float] | None = None
        self._last_tables: tuple[Any, Any] = None, None
        self._programs: dict[Any, Program] = {}
        # The kernels stay as they are while the module does, unless they have code of the user's.
        known = not training and cache.is_self_contained(but=field.traced)
        remember = cache.recall if known else lambda _, make: make()
        with full_precision(grid.device):
            equation = field.equation(grid, remember(grid, lambda: field.kernels(grid)))
            self.weights, self.pace, self.bounds = equation.kernels, equation.pace, equation.bounds
            self.filter = equation.filter
            if self.filter is None:
                self.trace: Any = checked_trace(field, equation, state, cache)
            else:
                self.trace = bayes.trace_of(self.filter, grid, training)
                self.weights = bayes.kernels_of(self.filter, grid, training)
        if torch.is_grad_enabled() and not training:
            given = tensors([value for value, _ in self.trace.operands], [*self.weights.values()])
            training = any(tensor.requires_grad for tensor in (*given, *self.pace.sizes))
        self.training = training
        self._check(equation.integrator)

        self.kernels: dict[str, KernelPlan] = {}
        for name, use in self._uses().items():
            try:
                self.kernels[name] = remember(
                    (grid, field.variant, name, use, training),
                    lambda: KernelPlan(self.weights[name], self.geometry, use, training),  # noqa: B023
                )
            except Unsupported:
                if name != "afferent":
                    raise
                self.afferent = convolution(self.weights[name], grid, field.backend)
                self.trace = self.trace._replace(
                    structure=self.trace.structure._replace(afferent=None)
                )
        if any(kernel.channels not in (1, u.shape[1]) for kernel in self.kernels.values()):
            raise Unsupported("one of its kernels has other channels than its state")

        self._bounds = tuple([pair and (*map(float, pair),) for pair in self.bounds])

    def of_filter(self, model: Filter, grid: Grid) -> "Plan":
        """The plan of a filter like its own, which keeps these kernels if it has the same."""
        other, training = copy.copy(self), self.training
        other.filter, other.trace = model, bayes.trace_of(model, grid, training)
        if self.filter is None or model.profiles is not self.filter.profiles:
            other.weights = bayes.kernels_of(model, grid, training)
            other.kernels = {
                name: KernelPlan(weights, self.geometry, methods.TAILS, training)
                for name, weights in other.weights.items()
            }
            vars(other)["_programs"] = {}
        return other

    def _check(self, integrator: str | None) -> None:
        if self.in_turn and (self.training or integrator == "rk4"):
            raise Unsupported("its units move in turn, with gradients or with rk4")
        if self.training and any(t.requires_grad for t in tensors(self.bounds, self.pace.noise)):
            raise Unsupported("its clamp or its noise needs a gradient")

    def _uses(self) -> dict[str, int]:
        if self.filter is not None:
            return dict.fromkeys(self.weights, methods.TAILS)
        uses = {}
        for name, is_sparse in self.trace.structure.kernels().items():
            if self.in_turn and name != "afferent":
                uses[name] = methods.IN_TURN
            else:
                uses[name] = methods.SPARSE if is_sparse else methods.DENSE
        return uses

    def gains(self) -> tuple[float, float]:
        self._gains = self._gains or self.pace.gains()
        return self._gains

    def tables(self, bias: Tensor, pace: Pace, u: Tensor, training: bool) -> Tables:
        """The operands of one run. Without gradients they are mostly those of the last."""
        last_bias, last = self._last_tables
        if bias is last_bias and pace is self.pace:
            return last
        given = [against(each, u, len(self.geometry.shape)) for each in (bias, *pace.sizes)]
        tables = Tables(given + self.trace.operands[len(given) :], self.geometry, training)
        if not self.training and pace is self.pace and isinstance(bias, nn.Parameter):
            self._last_tables = bias, tables
        return tables

    def program(self, kinds: tuple[Kind, ...], drives: int, backward: bool = False) -> "Program":
        """For operands of these kinds. This is where new stages are compiled."""
        source, key = stages if self.filter is None else bayes, (kinds, drives, backward)
        if key not in self._programs:
            settings = self.trace.structure, self.geometry, self._bounds, self.in_turn
            model, packed, room, code = _model(source, *settings, *key)
            kernels = [self.kernels[name] for name in code.kernels]
            cost = sum([k.forward.cost for k in kernels]) * (
                4 if settings[0].integrator == "rk4" else 1
            )
            cost += code.instructions * self.geometry.vectors + 200
            cost *= 2 * self.geometry.lanes * model.sublayers if self.in_turn else 1
            self._programs[key] = Program(self.geometry, model, packed, room, kernels, cost, [])
        return self._programs[key]


@functools.lru_cache(256)
def _model(
    source: Any,
    structure: Any,
    geometry: Geometry,
    bounds: tuple[tuple[float, float] | None, ...],
    in_turn: bool,
    kinds: tuple[Kind, ...],
    drives: int,
    backward: bool,
) -> tuple[Model, Packed, Room, stages.Stages]:
    """``source`` is the module that has the stages. The last result is its forward ones."""
    untrained = tuple(kind._replace(trained=False) for kind in kinds)
    code = source.forward(structure, untrained, drives, geometry.precision, in_turn)
    members, room, back = code.members, code.room, None
    if backward:
        back = source.backward(structure, kinds, drives, geometry.precision)
        members = members | back.members | {"kernels": len(code.kernels)}
        room = Room(*map(max, room, back.room))
    pairs = np.array([pair or (-math.inf, math.inf) for pair in bounds], geometry.precision)
    model = Model(
        geometry.height,
        geometry.width,
        geometry.stride,
        geometry.size,
        used=geometry.height * geometry.stride,
        inside=geometry.inside(),
        sublayers=structure.sublayers,
        layers=len(bounds) * structure.sublayers,
        drives=drives,
        clamped=any(bounds),
        bounds=pairs.repeat(structure.sublayers, 0),
        **members,
    )
    return model, Packed(model, geometry.precision, (code, back)), room, code


class Program(NamedTuple):
    """A plan with its compiled stages.

    Attributes:
        cost: of one field's step, in vector multiplications.
        idle: workspaces that earlier runs have left, each with what holds its memory.
    """

    geometry: Geometry
    model: Model
    packed: Packed
    room: Room
    kernels: list[KernelPlan]
    cost: float
    idle: list[tuple[int, Words]]

    def take_work(self) -> tuple[int, Words]:
        try:
            return self.idle.pop()
        except IndexError:
            words = Words()
            return self.work(words), words

    def work(self, words: Words, segment: int = 0) -> int:
        return workspace(words, self.geometry, self.model, self.room, self.kernels, segment)
