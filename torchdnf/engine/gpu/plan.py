"""A field as the Triton kernels take it. ``engine.plan`` says what a plan is."""

import functools
from collections.abc import Callable, Hashable
from typing import Any, TypeVar

import torch

from torchdnf.core.modules import tensors
from torchdnf.core.weights import Weights
from torchdnf.engine.cache import Cache, recall
from torchdnf.engine.codegen.lower import kind_of
from torchdnf.engine.eager.steps import BLOCKS
from torchdnf.engine.formula import Formula
from torchdnf.engine.gpu import bayes
from torchdnf.engine.plan import Plan, require_channels
from torchdnf.engine.protocol import State
from torchdnf.engine.spec import Field

T = TypeVar("T")


class GpuPlan(Plan[bayes.GpuFilterStructure]):
    """For states like this one. It raises ``Unsupported`` if torch has to take the steps.

    Its tensors are only names. The ``history`` computes their values from today's parameters.

    Attributes:
        kernels: the terms with taps of each kernel, by the structure's names.
        kernel_leaves: the parameters and buffers that those are made from.
        layers: of its state, which are the sublayers of all its variables.
        turns: into how many blocks the units of a step are divided.
        is_trained: whether one of its tensors needs a gradient.
        kind: the same object for all plans that run the same kernels on the same grid.
    """

    def __init__(self, field: Field, state: State, cache: Cache) -> None:
        grid = field.grid
        self.grid = grid
        self.backend = field.backend
        self.formula = Formula(field, state, cache, functools.partial(bayes.described, grid=grid))
        self.history = self.formula.history
        terms = self.formula.terms
        equation = terms.equation
        self.structure = terms.structure
        self.layers = len(state) * terms.structure.sublayers
        self.is_filter = equation.filter is not None
        self.kernels = {name: _taps_of(terms.kernels[name]) for name in self.structure.kernels()}
        require_channels(self.kernels.values(), state.u.shape[1])
        self.kernel_leaves = self.history.recipe(tensors(self.kernels)).leaves
        self._has_trained_kernel = any(t.requires_grad for t in tensors(self.kernels))
        self.turns = 1 if field.update == "sync" or equation.integrator is None else BLOCKS
        self.is_random = self.turns > 1 or equation.pace.noise is not None
        self.is_direct = state.u.ndim == 2 + grid.ndim and not self.formula.has_own_drive

        own = tensors(terms)
        self.is_trained = torch.is_grad_enabled() and any(t.requires_grad for t in own)
        operands = tuple(kind_of(operand, self.is_trained) for operand in terms.operands)
        shapes = tuple((t.shape, self.is_trained and t.requires_grad) for t in own)
        self.kind = _token((self.structure, grid, field.backend, self.turns, operands, shapes))
        self._entries: dict[Hashable, Any] = {}

    def recall(self, key: Hashable, make: Callable[[], T]) -> T:
        """What ``make`` returned for this key. It must depend on no parameter's value."""
        return recall(self._entries, key, make)

    def trains_kernels(self) -> bool:
        return self._has_trained_kernel and torch.is_grad_enabled()


def _taps_of(weights: Weights) -> Weights:
    return Weights(weights.separable, weights.dense)


@functools.cache
def _token(description: Hashable) -> object:
    """One object for all equal descriptions, which is quicker to look up than they are."""
    return object()
