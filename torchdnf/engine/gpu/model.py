"""A field, and one call of it, as the kernels take them.

Every tensor becomes an *array*: ``(time, batch, channels, layers, units)``, with size 1 along each
of the first three axes that it does not vary along. The layers of a state are the sublayers of each
of its variables in turn.
"""

import itertools
from collections.abc import Hashable, Iterator
from functools import partial
from typing import Any, NamedTuple

import torch
from torch import Tensor

from torchdnf.core.backends import Operator
from torchdnf.core.grid import Grid
from torchdnf.core.integrators import State
from torchdnf.core.modules import tensors
from torchdnf.core.weights import Weights
from torchdnf.engine.cache import Cache
from torchdnf.engine.codegen.lower import Kind, kind_of
from torchdnf.engine.codegen.recording import Operand, against
from torchdnf.engine.eager.steps import BLOCKS
from torchdnf.engine.formula import Formula
from torchdnf.engine.gpu import bayes, card
from torchdnf.engine.gpu.program import Form, Program, program_of
from torchdnf.engine.protocol import Clip, Request, Unsupported
from torchdnf.engine.spec import Course, Field

Arrays = dict[str, Tensor]


class Moment(NamedTuple):
    """When a stage runs. ``step`` counts within the rollout, and ``done`` within the frame."""

    frame: int
    step: int
    done: int = 0
    turn: int = 0


class Rollout(NamedTuple):
    """All of a call but its arrays.

    Attributes:
        starts: the first step of each frame, and then the number of steps.
        first_shown: the first frame whose output is kept.
        floats: the operands that are plain numbers, by their names in the kernels.
    """

    program: Program
    starts: list[int]
    first_shown: int
    floats: dict[str, float]

    def stages(self) -> Iterator[tuple[str, Moment]]:
        for frame, (first, end) in enumerate(itertools.pairwise(self.starts)):
            for step, turn in itertools.product(range(first, end), range(self.program.form.turns)):
                yield "step", Moment(frame, step, step - first, turn)
            if frame >= self.first_shown:
                yield "show", Moment(frame, end)


class Model:
    """A formula with the tensors that its module has now.

    It raises ``Unsupported`` if torch has to take the steps.

    Attributes:
        kernels: the terms with taps of each kernel, in the order of the structure's.
        tensors: all that a gradient could reach, besides the state and the clip.
    """

    def __init__(self, field: Field, state: State, cache: Cache, formula: Formula) -> None:
        self.field = field
        terms = formula.evaluated()
        self.equation = equation = terms.equation
        self.operands = terms.operands
        self.structure = terms.structure
        if equation.filter is None:
            self.structure = self.structure._replace(afferent=None)  # torch applies that one
        self.kernels = [_taps_of(terms.kernels[name]) for name in self.structure.kernels()]
        if any(len(t) not in (1, state.u.shape[1]) for t in tensors(self.kernels)):
            raise Unsupported("one of its kernels has other channels than its state")
        self.tensors = tensors(cache.tensors, self.operands, self.kernels)
        self.turns = 1 if field.update == "sync" or equation.integrator is None else BLOCKS
        self.is_random = self.turns > 1 or equation.pace.noise is not None

    def trains_kernels(self) -> bool:
        return torch.is_grad_enabled() and any(t.requires_grad for t in tensors(self.kernels))

    def rollout(
        self,
        state: State,
        clip: Clip,
        request: Request,
        generator: torch.Generator | None,
        afferent: Operator | None,
    ) -> tuple[Rollout, Arrays]:
        field, u, training = self.field, state.u, torch.is_grad_enabled()
        x, bias = field.drive(clip)
        course = field.course_of(clip, self.equation.pace, request.steps, len(u))
        holds = course.longest or [request.steps * course.pace.substeps] * clip.length
        starts = [0, *itertools.accumulate(holds)]

        operands = self._operands(state, clip, bias, course)
        floats = {key: each.value for key, each in operands.items() if _is_float(each, u.device)}
        kinds = {
            key: kind_of(each, training) for key, each in operands.items() if key not in floats
        }
        arrays = _tables([(operands[key], kind) for key, kind in kinds.items()], field.grid)
        arrays |= self._drawn(u, starts[-1], course.pace.noise is not None, generator)
        arrays["start"] = torch.stack(state, 2).reshape(1, *u.shape[:2], -1, *field.grid.shape)
        if x is not None:
            arrays["input"] = self._input(x, u, afferent)
        form = Form(
            self.structure,
            tuple(kinds.items()),
            floats=tuple(floats),  # type: ignore[arg-type]
            variables=len(state),
            inputs=0 if x is None else arrays["input"].shape[3],
            recorded={"output": 0, "u": 1, "state": len(state)}[request.keep],
            turns=self.turns,
            trains_input=training and x is not None and arrays["input"].requires_grad,
            trains_kernels=self.trains_kernels(),
        )
        named = {f"given_{place}": float(value) for place, value in floats.items()}
        rollout = Rollout(program_of(form), starts, (clip.length - 1) * request.last, named)
        return rollout, {name: array.flatten(4) for name, array in arrays.items()}

    def _operands(
        self, state: State, clip: Clip, bias: Tensor, course: Course
    ) -> dict[Hashable, Operand]:
        """By the keys that ``Form`` lists."""
        given: dict[Hashable, Tensor | None] = {"noise": course.pace.noise}
        if self.equation.filter is None:
            given |= dict(enumerate([bias, *course.pace.sizes]))
        for name, by_item in (("counts", course.counts), ("resets", course.resets)):
            given[name] = None if by_item is None else by_item[(..., *[None] * (state.u.ndim - 1))]
        for index, bounds in enumerate(self.equation.bounds):
            given["low", index], given["high", index] = bounds or (None, None)
        if course.resets is not None:
            fresh = self.field.fresh(clip.frame(0), state)
            given |= {("fresh", index): variable for index, variable in enumerate(fresh)}
        ndim, operands = self.field.grid.ndim, dict[Hashable, Operand](enumerate(self.operands))
        return operands | {
            key: against(t, state.u.ndim, ndim) for key, t in given.items() if t is not None
        }

    def _input(self, x: Tensor, u: Tensor, afferent: Operator | None) -> Tensor:
        grid, own = self.field.grid, x.to(u.dtype)
        if afferent is not None:
            own = afferent(own.flatten(0, -grid.ndim - 2)).unflatten(0, x.shape[: -grid.ndim - 1])
        # As in torch's own steps, a caller may go on to change the input: ``x += field(x)``. torch
        # forbids that for a leaf with a gradient.
        if own is x and torch.is_grad_enabled() and not (x.is_leaf and x.requires_grad):
            own = x.clone()
        return _laid_out(against(own, u.ndim, grid.ndim), grid).expand(-1, -1, -1, -1, *grid.shape)

    def _drawn(
        self, u: Tensor, steps: int, noisy: bool, generator: torch.Generator | None
    ) -> Arrays:
        """The white noise and the turns of all steps. A GPU draws each in one launch. The CPU
        draws step by step, which gives the numbers that the steps in torch get."""
        source = u.device if generator is None else generator.device
        count, each = (steps, 1) if source.type == "cpu" else (1, steps)
        shape = each, *u.shape[:2], self.structure.sublayers, *self.field.grid.shape
        options: dict[str, Any] = {"generator": generator, "device": source}
        found: dict[str, list[Tensor]] = {}
        for _ in range(count * self.is_random):
            if noisy:
                found.setdefault("white", []).append(torch.randn(shape, dtype=u.dtype, **options))
            if self.turns > 1:
                turns = torch.randint(self.turns, shape, dtype=torch.uint8, **options)
                found.setdefault("turns", []).append(turns)
        joined = {name: own[0] if count == 1 else torch.cat(own) for name, own in found.items()}
        return {name: array.to(u.device) for name, array in joined.items()}


def formula_of(field: Field, state: State, cache: Cache) -> Formula:
    """For states like this one. It raises ``Unsupported`` if torch has to take the steps."""
    # A CUDA graph would go on reading the constants of a formula that the cache has dropped.
    lasting = not card.is_capturing(field.grid.device)
    return Formula(field, state, cache, partial(bayes.described, grid=field.grid), lasting)


def _taps_of(weights: Weights) -> Weights:
    return Weights(tuple(term._replace(bell=None) for term in weights.separable), weights.dense)


def _is_float(operand: Operand, device: torch.device) -> bool:
    """A number on the CPU counts as one too, since copying it would make the host wait."""
    value = operand.value
    return isinstance(value, float) or (value.device != device and not value.requires_grad)


def _laid_out(operand: Operand, grid: Grid) -> Tensor:
    assert isinstance(operand.value, Tensor)
    value = operand.value.to(grid.device, grid.dtype)
    return value.reshape(operand.extent or [1] * (4 + grid.ndim))


def _tables(operands: list[tuple[Operand, Kind]], grid: Grid) -> Arrays:
    """The operands side by side, as the layers of two arrays."""
    tables = {}
    for name, space in (("numbers", [1] * grid.ndim), ("maps", grid.shape)):
        own = [
            _laid_out(each, grid) for each, kind in operands if kind.per_unit == (name == "maps")
        ]
        if own:
            lead = [max(value.shape[axis] for value in own) for axis in range(3)]
            tables[name] = torch.cat([value.expand(*lead, -1, *space) for value in own], 3)
    return tables
