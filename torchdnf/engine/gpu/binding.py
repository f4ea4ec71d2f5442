"""Says where each tensor of a call goes, and which program runs it.

A ``RolloutLayout`` holds no value, so a plan can keep it for later calls. The operands lie side by
side in two arrays, ``numbers`` and ``planes``.
"""

import itertools
from collections.abc import Hashable, Iterator, Sequence
from typing import Any, NamedTuple

import torch
from torch import Tensor

from torchdnf.core.grid import with_axes
from torchdnf.core.modules import tensors
from torchdnf.engine.codegen.lower import kind_of
from torchdnf.engine.codegen.recording import Operand, against
from torchdnf.engine.gpu.plan import GpuPlan
from torchdnf.engine.gpu.program import Form, program_of
from torchdnf.engine.gpu.tables import Arrays, Sources, Table
from torchdnf.engine.gpu.way import Way
from torchdnf.engine.protocol import Clip, Request, State
from torchdnf.engine.spec import Course


class Moment(NamedTuple):
    """When a stage runs. ``step`` counts within the rollout, and ``done`` within the frame."""

    frame: int
    step: int
    done: int = 0
    turn: int = 0


class Drive(NamedTuple):
    """What a call adds to its plan. ``fresh`` is the state that its resets start from."""

    x: Tensor | None
    bias: Tensor
    course: Course
    fresh: Sequence[Tensor] = ()


class RolloutLayout:
    """The settings of one kind of call.

    Attributes:
        starts: the first step of each frame, and then the number of steps.
        first_shown: the first frame whose output is kept.
        tables: by the name of each array that is made of several tensors, or of another shape.
        output_shape, last_shape: of the results. Those of several variables stay arrays.
    """

    def __init__(self, way: Way, state: State, clip: Clip, request: Request, drive: Drive) -> None:
        plan = way.plan
        grid = plan.grid
        training = torch.is_grad_enabled()
        course = drive.course
        holds = course.longest or [request.steps * course.pace.substeps] * clip.length
        self.starts = [0, *itertools.accumulate(holds)]
        self.first_shown = clip.length - 1 if request.last else 0
        self._history = plan.history
        self._device = grid.device
        self._starts_on_device: Tensor | None = None

        floats: dict[Hashable, Any] = {}
        stored: dict[Hashable, Operand] = {}
        logs = []
        for key, (value, extent) in _operands(plan, state, drive).items():
            # A number on the CPU counts as plain too, since copying it would make the host wait.
            if isinstance(value, float) or not (value.device == grid.device or value.requires_grad):
                floats[key] = value
                continue
            origin = plan.history.origin(value)  # a kernel does the rest, which saves launches
            stored[key] = Operand(origin.base, extent)
            if origin.is_log:
                logs.append(key)
            if origin.factor != 1:
                floats["factor", key] = origin.factor
        kinds = {key: kind_of(operand, training) for key, operand in stored.items()}
        axes = state.u.ndim
        variables = [against(variable, axes, grid.ndim) for variable in state]
        self.tables = {"start": Table(variables, grid, per_unit=True)}
        if drive.x is not None:
            self.tables["input"] = Table([against(drive.x, axes, grid.ndim)], grid, per_unit=True)
        timed = {"input"} if clip.timed else set()
        in_order = []
        for name, per_unit in (("numbers", False), ("planes", True)):
            own = [stored[key] for key, kind in kinds.items() if kind.per_unit == per_unit]
            if own:
                self.tables[name] = Table(own, grid, per_unit)
                in_order += own
                if self.tables[name].shape[0] > 1:
                    timed.add(name)
        self.tables |= way.tables
        wanted = tensors([each.value for each in in_order + way.operands], way.wanted)
        self._sources = Sources(wanted, plan.history, grid)

        form = Form(
            way.structure,
            tuple(kinds.items()),
            logs=tuple(logs),
            floats=tuple(floats),
            timed=frozenset(timed),
            variables=len(state),
            inputs=0 if drive.x is None else self.tables["input"].shape[3],
            recorded={"output": 0, "u": 1, "state": len(state)}[request.keep],
            turns=plan.turns,
            has_own_times=clip.dt is not None,
            trains_input=training and drive.x is not None and drive.x.requires_grad,
            trains_kernels=training and way.is_trained,
        )
        self.program = program_of(form)
        self._floats = dict(zip(form.arguments()[2:], floats.values(), strict=True))
        self._has_host_tensors = bool(tensors(floats))
        lead = () if request.last else (clip.length,)
        shape = state.u.shape
        self.last_shape = shape if len(state) == 1 else self.tables["start"].shape
        self.output_shape = (*lead, *shape[:2], *grid.shape)
        if request.keep != "output":
            self.output_shape = (*lead, *shape)
        if request.keep == "state" and len(state) > 1:
            self.output_shape = (clip.length - self.first_shown, *self.last_shape[1:])

    def values(self, way: Way) -> tuple[list[Tensor], Arrays]:
        """The tensors of all tables but the state's and the input's, and the way's other arrays."""
        values = self._sources.values()
        count = len(values) - len(way.wanted)
        return values[:count], way.weights(values[count:])

    def arrays(self, inputs: Sequence[Tensor], others: Sequence[str] = ()) -> Arrays:
        """From the tensors of each table in turn, and then the arrays with these other names."""
        arrays = {}
        first = 0
        for name, table in self.tables.items():
            arrays[name] = table.array(inputs[first : first + len(table)])
            first += len(table)
        arrays.update(zip(others, inputs[first:], strict=False))
        return arrays

    def floats(self) -> dict[str, float]:
        """The operands that are plain numbers, by their names in the kernels."""
        if not self._has_host_tensors:
            return self._floats
        values = self._history.evaluated(self._floats)
        return {name: float(value) for name, value in values.items()}

    def starts_on_device(self) -> Tensor:
        """Without a copy from the host, if all frames are equally long."""
        if self._starts_on_device is None:
            options: dict[str, Any] = {"dtype": torch.int32, "device": self._device}
            even = range(0, self.starts[-1] + 1, self.starts[1])
            if self.starts == list(even):
                self._starts_on_device = torch.arange(0, even.stop, even.step, **options)
            else:
                self._starts_on_device = torch.tensor(self.starts, **options)
        return self._starts_on_device

    def stages(self) -> Iterator[tuple[str, Moment]]:
        for frame, (first, end) in enumerate(itertools.pairwise(self.starts)):
            for step, turn in itertools.product(range(first, end), range(self.program.form.turns)):
                yield "step", Moment(frame, step, step - first, turn)
            if frame >= self.first_shown:
                yield "show", Moment(frame, end)


def _operands(plan: GpuPlan, state: State, drive: Drive) -> dict[Hashable, Operand]:
    """By the keys that ``Form`` lists."""
    terms = plan.formula.terms
    course = drive.course
    axes = state.u.ndim
    given: dict[Hashable, Tensor | None] = {"noise": course.pace.noise}
    if not plan.is_filter:
        given |= dict(enumerate([drive.bias, *course.pace.sizes]))
    for name, by_item in (("counts", course.counts), ("resets", course.resets)):
        given[name] = None if by_item is None else with_axes(by_item, axes - 1)
    for index, bounds in enumerate(terms.equation.bounds):
        given["low", index], given["high", index] = bounds or (None, None)
    given |= {("fresh", index): variable for index, variable in enumerate(drive.fresh)}
    operands = dict[Hashable, Operand](enumerate(terms.operands))
    for key, tensor in given.items():
        if tensor is not None:
            operands[key] = against(tensor, axes, plan.grid.ndim)
    return operands


def variables_of(array: Tensor, count: int, shape: Sequence[int]) -> list[Tensor]:
    """The ``count`` variables in a result, each in this shape."""
    if count == 1:
        return [array]
    layers = array.shape[3] // count
    return [array.narrow(3, k * layers, layers).contiguous().view(shape) for k in range(count)]


def drawn(
    plan: GpuPlan, u: Tensor, steps: int, is_noisy: bool, generator: torch.Generator | None
) -> Arrays:
    """The white noise and the turns of all steps.

    A GPU draws each in one launch. The CPU draws step by step, which gives the numbers that the
    steps in torch get.
    """
    source = u.device if generator is None else generator.device
    draws = steps if source.type == "cpu" else 1
    shape = steps // draws, *u.shape[:2], plan.structure.sublayers, *plan.grid.shape
    options: dict[str, Any] = {"generator": generator, "device": source}
    found: dict[str, list[Tensor]] = {}
    for _ in range(draws):
        if is_noisy:
            found.setdefault("white", []).append(torch.randn(shape, dtype=u.dtype, **options))
        if plan.turns > 1:
            turns = torch.randint(plan.turns, shape, dtype=torch.uint8, **options)
            found.setdefault("turns", []).append(turns)
    joined = {name: own[0] if draws == 1 else torch.cat(own) for name, own in found.items()}
    return {name: array.to(u.device).flatten(4) for name, array in joined.items()}
