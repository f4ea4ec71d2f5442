"""A field as the compiled loops take it. ``engine.plan`` says what a plan is."""

import functools
import math
from collections.abc import Hashable

import numpy as np
import torch
from torch import Tensor

from torchdnf.core.modules import tensors
from torchdnf.core.weights import Weights
from torchdnf.engine.cache import Cache
from torchdnf.engine.codegen.lower import Kind
from torchdnf.engine.codegen.recording import Operand, against
from torchdnf.engine.codegen.trace import Structure
from torchdnf.engine.cpu.bayes import stages as bayes
from torchdnf.engine.cpu.field import forward, stages
from torchdnf.engine.cpu.field.binding import KernelLayout, Kernels, TableLayout, Tables
from torchdnf.engine.cpu.field.jobs import LoopProgram, RolloutSizes
from torchdnf.engine.cpu.field.structs import Model, Room
from torchdnf.engine.cpu.lateral import methods
from torchdnf.engine.cpu.runtime import threads
from torchdnf.engine.cpu.runtime.layout import Geometry
from torchdnf.engine.cpu.runtime.packing import Packed
from torchdnf.engine.formula import Formula, Terms
from torchdnf.engine.plan import Plan, require_channels
from torchdnf.engine.protocol import State, Unsupported
from torchdnf.engine.recipe import History
from torchdnf.engine.spec import Field, Pace

# The places of what a table's layout reads besides its operands.
STEP_SIZE, TIME_CONSTANT, NOISE = range(3)


LoopStructure = Structure | bayes.CpuFilterStructure


class CpuPlan(Plan[bayes.CpuFilterStructure]):
    """For states like this one. It raises ``Unsupported`` if torch has to take the steps.

    Attributes:
        training: whether anything needs a gradient. It may come from a tensor that the equation
            reads, and that is no part of its module.
        has_slow_afferent: whether that kernel is left to torch, in which it is faster.
        tables, kernels: the numbers that it was last bound to.
        sizes: those of each kind of call so far, for ``runner``.
    """

    def __init__(self, field: Field, state: State, cache: Cache, training: bool) -> None:
        grid = field.grid
        u = state[0]
        self.grid = grid
        self.geometry = Geometry.of(grid)
        self.in_turn = field.update != "sync"
        self.shape = u.shape
        self.sizes: dict[Hashable, RolloutSizes] = {}
        self._programs: dict[Hashable, LoopProgram] = {}
        describe_filter = functools.partial(bayes.described, grid=grid, training=training)
        self.formula = Formula(field, state, cache, describe_filter)
        terms = self.formula.terms
        equation = terms.equation
        self.structure = terms.structure
        self.is_filter = equation.filter is not None
        self.is_timed = field.in_time is not None
        self.is_noisy = equation.pace.noise is not None
        self.substeps = equation.pace.substeps

        given = tensors(terms.operands, terms.kernels, equation.pace.sizes, terms.bias)
        if torch.is_grad_enabled() and any(tensor.requires_grad for tensor in given):
            training = True
        self.training = training
        if self.in_turn and (training or equation.integrator == "rk4"):
            raise Unsupported("its units move in turn, with gradients or with rk4")
        if training and any(t.requires_grad for t in tensors(equation.bounds, equation.pace.noise)):
            raise Unsupported("its clamp or its noise needs a gradient")

        self.has_slow_afferent = False
        try:
            self._bind_first(terms)
        except Unsupported:
            if self.structure.afferent is None:
                raise
            self.has_slow_afferent = True
            self.structure = self.structure._replace(afferent=None)
            self._bind_first(terms)
        is_plain = u.ndim == 2 + grid.ndim and not self.formula.has_own_drive
        self.is_direct = is_plain and not self.has_slow_afferent
        threads.loop_of(forward.rollout, self.geometry.precision)
        if self.in_turn:  # which not every equation allows
            self.program(self.tables.layout.kinds, 1)

    def _bind_first(self, terms: Terms[bayes.CpuFilterStructure]) -> None:
        history = self.formula.history
        self.kernel_names = tuple(self._uses(terms.kernels))
        self.kernels = Kernels(self.kernel_layout(terms.kernels, history), self.formula.values)
        layout = self.table_layout(terms.operands, terms.bias, terms.equation.pace, history)
        self.tables = Tables(layout, self.formula.values)

    def table_layout(
        self, operands: list[Operand], bias: Tensor, pace: Pace, history: History
    ) -> TableLayout:
        """The bias and the step sizes take the first places among the operands."""
        first = [against(each, len(self.shape), self.grid.ndim) for each in (bias, *pace.sizes)]
        others = tensors(pace.sizes[0], pace.time_constants[0], pace.noise)
        operands = first + operands[len(first) :]
        fields = self.shape[0], self.shape[1]
        return TableLayout(operands, others, history, self.geometry, fields, self.training)

    def kernel_layout(
        self, kernels: dict[str, Weights], history: History, fields: tuple[int, int] | None = None
    ) -> KernelLayout:
        """The kernels that have taps, in the order of ``kernel_names``."""
        used = [(kernels[name], use) for name, use in self._uses(kernels).items()]
        fields = fields or (self.shape[0], self.shape[1])
        require_channels([weights for weights, _ in used], fields[1])
        return KernelLayout(used, history, self.geometry, fields, self.training)

    def program(
        self,
        kinds: tuple[Kind, ...],
        drives: int,
        backward: bool = False,
        structure: LoopStructure | None = None,
    ) -> LoopProgram:
        """For operands of these kinds. This is where new stages are compiled.

        A filter that changes in time has a ``structure`` for each call, in place of the plan's.
        """
        key = kinds, drives, backward, structure
        if key not in self._programs:
            structure = structure or self.structure
            settings = structure, self.geometry, self.formula.bounds, self.in_turn
            model, packed, room, code = _model(*settings, kinds, drives, backward)
            repeats = 2 * self.geometry.lanes * model.sublayers if self.in_turn else 1
            self._programs[key] = LoopProgram(
                geometry=self.geometry,
                model=model,
                packed=packed,
                room=room,
                kernels=[self.kernel_names.index(name) for name in code.kernels],
                own_cost=repeats * (code.instructions * self.geometry.vectors + 200),
                sums_per_step=repeats * (4 if structure.integrator == "rk4" else 1),
                idle=[],
            )
        return self._programs[key]

    def _uses(self, kernels: dict[str, Weights]) -> dict[str, int]:
        if isinstance(self.structure, bayes.CpuFilterStructure):
            return dict.fromkeys(kernels, methods.TAILS)
        uses = {}
        for name, is_sparse in self.structure.kernels().items():
            if self.in_turn and name != "afferent":
                uses[name] = methods.IN_TURN
            else:
                uses[name] = methods.SPARSE if is_sparse else methods.DENSE
        return uses


@functools.lru_cache(256)
def _model(
    structure: LoopStructure,
    geometry: Geometry,
    bounds: tuple[tuple[float, float] | None, ...],
    in_turn: bool,
    kinds: tuple[Kind, ...],
    drives: int,
    backward: bool,
) -> tuple[Model, Packed, Room, stages.Stages]:
    """The last result is the forward stages."""
    back = None
    if isinstance(structure, bayes.CpuFilterStructure):
        code = bayes.forward(structure)
        if backward:
            back = bayes.backward(structure)
    else:
        untrained = tuple(kind._replace(trained=False) for kind in kinds)
        code = stages.forward(structure, untrained, drives, geometry.precision, in_turn)
        if backward:
            back = stages.backward(structure, kinds, drives, geometry.precision)
    members = code.members
    room = code.room
    if back is not None:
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
