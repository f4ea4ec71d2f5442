"""Binds a plan to the numbers that its module holds now.

The loops read two kinds of number. *Operands* lie in two tables of ``(frames, batch, channels,
columns)``, with size 1 along each of the first three axes that no operand varies along. In the
second, each entry is a whole plane. *Taps* lie in each kernel's ``KernelPlan``.

A ``SourceLayout`` says where those numbers come from and where they go, and is made once. A
``Binding`` holds a copy of them that never changes, so a backward pass finds those of its own call.
It also leads the sums that the backward loop collects to the gradients of the leaves.
"""

import math
from array import array
from collections.abc import Callable, Iterator, Sequence
from typing import Any, Generic, NamedTuple, TypeVar

import numpy as np
import torch
from torch import Tensor

from torchdnf.core import internals
from torchdnf.core.modules import replaced, tensors
from torchdnf.core.weights import Bell, Separable, Weights
from torchdnf.engine.codegen.lower import columns_of, kind_of
from torchdnf.engine.codegen.recording import Operand
from torchdnf.engine.cpu.lateral.methods import KernelPlan
from torchdnf.engine.cpu.runtime.layout import Geometry
from torchdnf.engine.cpu.runtime.packing import Array, address_of, aligned, as_array
from torchdnf.engine.recipe import History, Recipe

_LARGEST_LOG = 709  # whose exponential is still finite


class _BoundOrigin(NamedTuple):
    """A tensor's ``Origin``. ``place`` is that of its base among the results of the recipe."""

    base: Tensor
    factor: float
    is_log: bool
    place: int | None
    shape: torch.Size
    is_number: bool
    is_trained: bool


class SourceLayout:
    """Where the values of some tensors come from.

    Attributes:
        trained: the leaves that get a gradient through them.
    """

    def __init__(
        self, wanted: Sequence[Tensor], history: History, geometry: Geometry, training: bool
    ) -> None:
        self.geometry = geometry
        self.training = training
        self.sources: list[_BoundOrigin] = []
        self.places: dict[int, int] = {}  # from the id of a tensor to that of its source
        made: list[Tensor] = []
        trained: list[Tensor] = []
        for tensor in {id(tensor): tensor for tensor in wanted}.values():
            base, factor, is_log = history.origin(tensor)
            place = len(made) if history.is_made(base) else None
            is_trained = training and tensor.requires_grad
            if place is not None:
                made.append(base)
            elif is_trained:
                trained.append(base)
            self.places[id(tensor)] = len(self.sources)
            self.sources.append(
                _BoundOrigin(
                    base, factor, is_log, place, tensor.shape, base.numel() == 1, is_trained
                )
            )
        self.recipe = history.recipe(made) if made else None
        if self.recipe is not None and training:
            trained += [leaf for leaf in self.recipe.leaves if leaf.requires_grad]
        self.trained = [*{id(leaf): leaf for leaf in trained}.values()]


Layout = TypeVar("Layout", bound=SourceLayout)


class Binding(Generic[Layout]):
    """The values of a layout's tensors: numbers, and arrays for those with several.

    Attributes:
        stamp: the formula's ``values`` when they were read.
        sum_shapes: of the tensors in which the backward loop collects their gradients.
        tokens: gives those of ``autograd``, while a graph still holds them.
    """

    sum_shapes: list[tuple[tuple[int, ...], torch.dtype]]

    def __init__(self, layout: Layout, stamp: object) -> None:
        self.layout = layout
        self.stamp = stamp
        self.tokens: Callable[[], Any] | None = None
        if layout.recipe is not None:
            self._run_recipe(layout.recipe)
        self.values: list[Any] = []
        for base, factor, is_log, place, shape, is_number, _ in layout.sources:
            if place is not None:
                base = self._made[place]
            if is_number:
                value = base.item()
                if is_log:
                    value = math.inf if value > _LARGEST_LOG else math.exp(value)
                self.values.append(factor * value)
                continue
            values = as_array(base, layout.geometry.precision).reshape(shape)
            if is_log or factor != 1:
                with np.errstate(all="ignore"):
                    values = factor * (np.exp(values) if is_log else values)
            self.values.append(values)

    def gradients(self, sums: Sequence[Tensor | None]) -> list[Tensor | None]:
        """From what the backward loop has collected to the gradient of each trained leaf."""
        layout = self.layout
        of_bases: dict[int, Any] = {}
        of_made: dict[int, Any] = {}
        arrays = [None if each is None else each.numpy() for each in sums]
        with np.errstate(all="ignore"):
            for index, gradient in self._of_sources(arrays):
                base, factor, is_log, place, _, _, is_trained = layout.sources[index]
                if not is_trained:
                    continue
                if is_log or factor != 1:
                    gradient = gradient * (self.values[index] if is_log else factor)
                found, key = (of_bases, id(base)) if place is None else (of_made, place)
                gradient = np.asarray(gradient).reshape(base.shape)
                found[key] = np.asarray(found[key] + gradient) if key in found else gradient
        leaves = {key: torch.from_numpy(gradient) for key, gradient in of_bases.items()}
        if of_made and layout.recipe is not None:
            self._through_recipe(layout.recipe, of_made, leaves)
        return [leaves.get(id(leaf)) for leaf in layout.trained]

    def _of_sources(self, sums: list[Any]) -> Iterator[tuple[int, Any]]:
        """The place of each source with its gradient, in its own shape. One may come twice."""
        raise NotImplementedError

    def _run_recipe(self, recipe: Recipe) -> None:
        """In training it runs on copies, whose graph is apart from the caller's."""
        if not self.layout.trained:
            with torch.no_grad():
                self._made = recipe.run(recipe.leaves)
            return
        self._copies = [leaf.detach().clone() for leaf in recipe.leaves]
        for copy, leaf in zip(self._copies, recipe.leaves, strict=True):
            copy.requires_grad_(leaf.requires_grad)
        with torch.enable_grad(), internals.unhooked_saving():
            self._made = recipe.run(self._copies)

    def _through_recipe(
        self, recipe: Recipe, of_made: dict[int, Array], of_leaves: dict[int, Tensor]
    ) -> None:
        """Add what the recipe passes on. Its graph stays, since other calls may share it."""
        pairs = zip(recipe.leaves, self._copies, strict=True)
        copies = {id(leaf): copy for leaf, copy in pairs if copy.requires_grad}
        found = torch.autograd.grad(
            [self._made[place] for place in of_made],
            [*copies.values()],
            [torch.from_numpy(gradient) for gradient in of_made.values()],
            retain_graph=True,
            allow_unused=True,
        )
        for key, gradient in zip(copies, found, strict=True):
            if gradient is not None:
                of_leaves[key] = of_leaves[key] + gradient if key in of_leaves else gradient


class _Varied(NamedTuple):
    """An operand with several numbers: its source, its shape, and where in which table it lies."""

    source: int
    extent: tuple[int, ...]
    per_unit: bool
    columns: slice


class TableLayout(SourceLayout):
    """For ``(batch, channels)`` fields. ``others`` are read too, and lie in no table."""

    def __init__(
        self,
        operands: Sequence[Operand],
        others: Sequence[Tensor],
        history: History,
        geometry: Geometry,
        fields: tuple[int, int],
        training: bool,
    ) -> None:
        given = [value for value, _ in operands if isinstance(value, Tensor)]
        super().__init__([*given, *others], history, geometry, training)
        self.operands = operands
        self.others = [self.places[id(tensor)] for tensor in others]
        self.kinds = tuple([kind_of(operand, training) for operand in operands])
        firsts, number_columns, plane_columns = columns_of(self.kinds)
        self.row = [0.0] * number_columns
        self.shared: list[tuple[int, int]] = []  # the source and the column of a single number
        self.varied: list[_Varied] = []
        for (value, extent), kind, first in zip(operands, self.kinds, firsts, strict=True):
            if isinstance(value, float):
                self.row[first] = value
            elif extent is None or value.numel() == 1:
                self.shared.append((self.places[id(value)], first))
            elif extent[1] in (1, fields[0]) and extent[2] in (1, fields[1]):
                columns = slice(first, first + kind.layers)
                self.varied.append(_Varied(self.places[id(value)], extent, kind.per_unit, columns))
            else:
                raise ValueError(f"a parameter is for {extent[1:3]} fields, not for {fields}")
        number_lead = self._lead(per_unit=False)
        plane_lead = self._lead(per_unit=True)
        self.frames = max(number_lead[0], plane_lead[0])
        self.number_shape = (*number_lead, number_columns)
        self.plane_shape = (*plane_lead, plane_columns, geometry.size) if plane_columns else None
        # Each field has sums of its own, so threads share none.
        self.of_number_shape = (number_lead[0], *fields, number_columns)
        self.of_plane_shape = None
        if any(kind.trained and kind.per_unit for kind in self.kinds):
            self.of_plane_shape = (plane_lead[0], *fields, plane_columns, geometry.size)

    def _lead(self, per_unit: bool) -> tuple[int, ...]:
        """The frames, items and channels of one of the two tables."""
        lead: tuple[int, ...] = (1, 1, 1)
        for operand in self.varied:
            if operand.per_unit == per_unit:
                lead = tuple(map(max, lead, operand.extent))
        return lead


class Tables(Binding[TableLayout]):
    """The operands. ``addresses`` are those of the two tables."""

    def __init__(self, layout: TableLayout, stamp: object) -> None:
        super().__init__(layout, stamp)
        geometry = layout.geometry
        row = layout.row.copy()
        for index, column in layout.shared:
            row[column] = self.values[index]
        memory = array(geometry.precision.char, row) * math.prod(layout.number_shape[:3])
        self.numbers = np.ndarray(layout.number_shape, geometry.precision, memory)
        self.planes = (
            aligned(geometry.precision, *layout.plane_shape) if layout.plane_shape else None
        )
        self.addresses = (
            memory.buffer_info()[0],
            0 if self.planes is None else address_of(self.planes),
        )
        for index, extent, per_unit, columns in layout.varied:
            if per_unit:
                self.units(self.planes)[:, :, :, columns] = self.values[index].reshape(extent)
            else:
                self.numbers[..., columns] = self.values[index].reshape(extent[:4])
        self.sum_shapes = [(layout.of_number_shape, torch.float64)]
        if layout.of_plane_shape is not None:
            self.sum_shapes.append(((*layout.of_plane_shape[:4], *geometry.shape), geometry.dtype))

    def other(self, index: int) -> Any:
        return self.values[self.layout.others[index]]

    def units(self, planes: Any) -> Array:
        """A view of a table of planes, without their padding."""
        geometry = self.layout.geometry
        return geometry.units(planes).reshape(*planes.shape[:4], *geometry.shape)

    def _of_sources(self, sums: list[Any]) -> Iterator[tuple[int, Any]]:
        totals = np.add.reduce(sums[0], (0, 1, 2))
        for index, column in self.layout.shared:
            yield index, totals[column]
        for index, extent, per_unit, columns in self.layout.varied:
            if self.layout.sources[index].is_trained:
                own = sums[per_unit][:, :, :, columns]
                alike = tuple(axis for axis in range(own.ndim) if extent[axis] == 1)
                yield index, own.sum(alike, np.float64).reshape(self.values[index].shape)


class KernelLayout(SourceLayout):
    """For some kernels, each with its use, which are applied to ``(batch, channels)`` fields."""

    def __init__(
        self,
        kernels: Sequence[tuple[Weights, int]],
        history: History,
        geometry: Geometry,
        fields: tuple[int, int],
        training: bool,
    ) -> None:
        self.fields = fields
        self.uses = [use for _, use in kernels]
        self.are_rectified = [all(map(history.is_rectified, each.dense)) for each, _ in kernels]
        self.weights = [
            Weights(tuple(_needed_of(term, geometry) for term in each.separable), each.dense)
            for each, _ in kernels
        ]
        super().__init__(tensors(self.weights), history, geometry, training)


class Kernels(Binding[KernelLayout]):
    """The taps. It raises ``Unsupported`` if a kernel is too wide for the loops.

    Attributes:
        cost: of applying each kernel once.
    """

    def __init__(self, layout: KernelLayout, stamp: object) -> None:
        super().__init__(layout, stamp)
        geometry = layout.geometry
        fields = math.prod(layout.fields)
        self.plans: list[KernelPlan] = []
        self.cost = 0.0
        self.sums = 0
        with np.errstate(all="ignore"):
            for index, source in enumerate(layout.sources):
                if source.is_number:
                    number = np.array(self.values[index], geometry.precision)
                    self.values[index] = number.reshape(source.shape)
            arrays = dict(zip(layout.places, self.values, strict=True))
            kernels = replaced(layout.weights, arrays), layout.uses, layout.are_rectified
            for weights, use, is_rectified in zip(*kernels, strict=True):
                plan = KernelPlan(weights, geometry, use, layout.training, fields, is_rectified)
                self.plans.append(plan)
                self.cost += plan.cost
                self.sums += plan.sums
        self.sum_shapes = [((*layout.fields, self.sums), geometry.dtype)]

    def _of_sources(self, sums: list[Any]) -> Iterator[tuple[int, Any]]:
        places = {id(values): index for index, values in enumerate(self.values)}
        # The fields are added up in one order, whichever thread ran each.
        left = np.add.reduce(sums[0], 0, np.float64)
        for plan in self.plans:
            own = left[:, : plan.sums]
            left = left[:, plan.sums :]
            if plan.channels == 1 < len(own):
                own = np.add.reduce(own, 0, keepdims=True)
            for values, gradient in plan.gradients(own):
                if gradient.size != values.size:  # the channels share it
                    gradient = np.add.reduce(gradient, 0)
                yield places[id(values)], gradient.reshape(values.shape)


def _needed_of(term: Separable, geometry: Geometry) -> Separable:
    """A bell needs no profiles, and what it has of the grid becomes arrays at once."""
    if term.bell is None:
        return term
    arrays = {id(each): as_array(each, geometry.precision) for each in term.bell.exponents}
    exponents = replaced(term.bell.exponents, arrays)
    return Separable(term.scale, (), Bell(term.bell.log_sigma, exponents, term.bell.normalize))
