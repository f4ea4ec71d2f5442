"""Chooses the cheapest lateral method for a kernel, forward and backward."""

import math
from collections.abc import Iterator
from typing import Any

from torch import Tensor

from torchdnf.core.parameters import channel_count
from torchdnf.core.weights import Separable, Weights
from torchdnf.engine.cpu.lateral import taps
from torchdnf.engine.cpu.lateral.direct.stencils import Stencils
from torchdnf.engine.cpu.lateral.fft.spectra import Spectra
from torchdnf.engine.cpu.lateral.method import Method
from torchdnf.engine.cpu.lateral.separable import products
from torchdnf.engine.cpu.lateral.separable.matrices import Matrices, sheet_cost
from torchdnf.engine.cpu.runtime import jit
from torchdnf.engine.cpu.runtime.layout import Geometry
from torchdnf.engine.cpu.runtime.packing import Array, Packed, as_array
from torchdnf.engine.protocol import Unsupported

# Multiplications per unit and step, above which torch's FFT is faster: without gradients, and with.
_MOST_TAPS, _MOST_TAPS_BACK = 1100, 4400
# Up to this many, no other method can win, or repay the factoring of dense taps.
_FEW_TAPS, _FEW_DENSE_TAPS = 24, 81
# A sheet has transforms from this side up, for kernels of up to this many separable terms.
_LEAST_SIDE, _MOST_TERMS = 16, 24
# Up to this sum of its sides, a sheet's matrices are as fast as the stencils of a narrow kernel.
_SMALL_SHEET = 68
_MANY_TAPS = 120
_TOO_WIDE = "its kernel is so wide that torch's FFT is faster"

# What is known of a kernel's use. A source that is *sparse* can be exactly zero, which the products
# exploit. With *tails* the logarithm of the sum is taken, so every tap that is not zero matters.
DENSE, SPARSE, TAILS, IN_TURN = range(4)


class KernelPlan:
    """A copy of a kernel's taps, with the methods that apply them.

    Attributes:
        table: the taps that its ``Convolution`` points to, if any.
        copies: each tensor of the taps with its copy, by the tensor's id.
    """

    def __init__(self, weights: Weights, geometry: Geometry, use: int, training: bool) -> None:
        self._geometry, self.copies = geometry, dict[int, tuple[Tensor, Array]]()
        separable = [Separable(self._copy(s), (*map(self._copy, p),)) for s, p in weights.separable]
        self._weights = Weights((*separable,), (*map(self._copy, weights.dense),))
        self.channels = channel_count(len(array) for _, array in self.copies.values())
        self._backward: Method | None = None
        self._factors: taps.Factors | None = None
        self._most_products = _MOST_TAPS // (geometry.height + geometry.width)
        self._regular = self._for_any_source(use, training)
        self.table = self._regular.table if isinstance(self._regular, Matrices) else None
        self.forward = self._packed(self._choose(use, training))

    def backward(self) -> Method:
        self._backward = self._backward or self._packed(self._regular.method(backward=True))
        return self._backward

    def gradients(self, sums: Array) -> Iterator[tuple[Tensor, Array]]:
        """From each channel's sums to the gradients of the trained tensors. One may come twice."""
        tensors = {id(copy): tensor for tensor, copy in self.copies.values()}
        for copy, gradient in self.backward().gradients(sums):
            if tensors[id(copy)].requires_grad:
                gradient = gradient if gradient.size == copy.size else gradient.sum(0)
                yield tensors[id(copy)], gradient.reshape(copy.shape)

    def _for_any_source(self, use: int, training: bool) -> Any:
        """The cheapest of the methods whose cost does not depend on the activity."""
        weights, geometry, ndim = self._weights, self._geometry, len(self._geometry.shape)
        suits_matrices = use != TAILS and (ndim == 1 or (ndim == 2 and not weights.dense))
        if suits_matrices and (ndim == 1 or geometry.height + geometry.width <= _SMALL_SHEET):
            return Matrices(weights, geometry, self.channels, training)
        best: Any = Stencils(weights, geometry, self.channels, training, use == TAILS)
        is_sheet = ndim == 2 and min(geometry.shape) >= _LEAST_SIDE
        if is_sheet and use != TAILS and best.taps > _FEW_DENSE_TAPS:
            spectra = Spectra(weights, geometry, training)
            most = max(_MOST_TERMS, self._most_products)
            if spectra.cost < best.cost and (factors := self._factor(most)):
                best, spectra.factors = spectra, factors
        if suits_matrices and sheet_cost(len(weights.separable), geometry) < best.cost:
            return Matrices(weights, geometry, self.channels, training)
        return best

    def _choose(self, use: int, training: bool) -> Method:
        """Going forward, the products may be cheaper: always, or while most units are silent."""
        geometry, regular = self._geometry, self._regular
        if use == IN_TURN:
            return products.method(self._factor(math.inf), geometry, None)
        count = 0 if isinstance(regular, Spectra) or use == TAILS else regular.taps
        if training and count > _MOST_TAPS_BACK:
            raise Unsupported(_TOO_WIDE)
        # In training the factors are made anew in each call, which only a wide kernel repays.
        repays = use == SPARSE and geometry.height == 1 and count > _MANY_TAPS
        if use == TAILS or (training and not repays and count <= _MOST_TAPS):
            return regular.method(backward=False)
        if 0 < count <= (_FEW_DENSE_TAPS if self._weights.dense else _FEW_TAPS):
            return regular.method(backward=False)
        cost, most = regular.cost, max(_MOST_TERMS, self._most_products)
        if count > _MOST_TAPS:
            cost, most = math.inf, self._most_products
        # Dense taps count as one term here, since factoring them is what may not be worth it.
        terms = 1 if geometry.height == 1 else len(self._weights.separable + self._weights.dense)
        is_promising = use == SPARSE or products.full_cost(terms, geometry) < cost
        if is_promising and (factors := self._factor(most)):
            if products.full_cost(factors.terms, geometry) < cost:
                return products.method(factors, geometry, None)
            if use == SPARSE:
                return products.method(factors, geometry, regular.method(backward=False))
        if cost == math.inf:
            raise Unsupported(_TOO_WIDE)
        return regular.method(backward=False)

    def _factor(self, most: float) -> Any:
        if self._factors is None:
            self._factors = taps.factors(self._weights, self._geometry, self.channels, most)
        return self._factors

    def _packed(self, method: Method) -> Method:
        if isinstance(method.code, int):
            return method
        precision, tables = self._geometry.precision, method.tables
        tables = tables if isinstance(tables, Packed) else Packed(tables, precision)
        code: Any = jit.compiled(method.code, precision)
        return method._replace(code=code, tables=tables)

    def _copy(self, tensor: Tensor) -> Any:
        if id(tensor) not in self.copies:
            self.copies[id(tensor)] = tensor, as_array(tensor, self._geometry.precision)
        return self.copies[id(tensor)][1]
