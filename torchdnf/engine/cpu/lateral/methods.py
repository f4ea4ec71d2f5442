"""Chooses the cheapest lateral method for a kernel, forward and backward."""

import functools
import math
from typing import Any

import torch
from torch import Tensor

from torchdnf.core.parameters import channel_count
from torchdnf.core.weights import Separable, Weights
from torchdnf.engine.cpu.lateral import taps
from torchdnf.engine.cpu.lateral.direct.stencils import Stencils
from torchdnf.engine.cpu.lateral.fft.spectra import Spectra
from torchdnf.engine.cpu.lateral.method import Method
from torchdnf.engine.cpu.lateral.separable import products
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
_TOO_WIDE = "its kernel is so wide that torch's FFT is faster"

# What is known of a kernel's use. A source that is *sparse* can be exactly zero, which the products
# exploit. With *tails* the logarithm of the sum is taken, so every tap that is not zero matters.
DENSE, SPARSE, TAILS, IN_TURN = range(4)


class KernelPlan:
    """A copy of a kernel's taps, with the methods that apply them.

    Attributes:
        copies: each tensor of the taps with its copy, by the tensor's id.
    """

    def __init__(self, weights: Weights, geometry: Geometry, use: int, training: bool) -> None:
        self._geometry, self.copies = geometry, dict[int, tuple[Tensor, Array]]()
        separable = [Separable(self._copy(s), (*map(self._copy, p),)) for s, p in weights.separable]
        self._taps = Weights((*separable,), (*map(self._copy, weights.dense),))
        self.channels = channel_count(len(array) for _, array in self.copies.values())
        self._stencils = Stencils(self._taps, geometry, self.channels, training, use == TAILS)
        self._spectra: Spectra | None = None
        self._factors: taps.Factors | None = None
        self._most_products = _MOST_TAPS // (geometry.height + geometry.width)

        count = self._stencils.taps
        is_sheet = len(geometry.shape) == 2 and min(geometry.shape) >= _LEAST_SIDE
        if is_sheet and use in (DENSE, SPARSE) and count > _FEW_DENSE_TAPS:
            spectra = Spectra(self._taps, geometry, training)
            most = max(_MOST_TERMS, self._most_products)
            if spectra.cost < self._stencils.cost and self._factor(most):
                self._spectra = spectra
        if training and use != TAILS and self._spectra is None and count > _MOST_TAPS_BACK:
            raise Unsupported(_TOO_WIDE)
        self.forward = self._packed(self._choose(use))

    @functools.cached_property
    def backward(self) -> Method:
        return self._packed(self._for_any_source(backward=True))

    def gradients(self, accumulated: Array) -> list[tuple[Tensor, Tensor]]:
        """From what the backward method has added up for each channel, for the trained tensors."""
        tensors = {
            id(copy): tensor for tensor, copy in self.copies.values() if tensor.requires_grad
        }
        sums: dict[int, Array] = {}
        for copy, gradient in self.backward.gradients(accumulated) if tensors else ():
            if id(copy) in tensors:
                gradient = gradient if gradient.size == copy.size else gradient.sum(0)
                sums[id(copy)] = sums.get(id(copy), 0) + gradient.reshape(copy.shape)
        return [(tensors[key], torch.from_numpy(total)) for key, total in sums.items()]

    def _choose(self, use: int) -> Method:
        geometry, count = self._geometry, self._stencils.taps
        if use == IN_TURN:
            return products.method(self._factor(math.inf), geometry, None)
        if use == TAILS or count <= (_FEW_DENSE_TAPS if self._taps.dense else _FEW_TAPS):
            return self._for_any_source(backward=False)
        cost, most = (self._spectra or self._stencils).cost, max(_MOST_TERMS, self._most_products)
        if self._spectra is None and count > _MOST_TAPS:
            cost, most = math.inf, self._most_products
        # Dense taps count as one term here, since factoring them is what may not be worth it.
        terms = 1 if geometry.height == 1 else len(self._taps.separable) + len(self._taps.dense)
        is_promising = use == SPARSE or products.full_cost(terms, geometry) < cost
        if is_promising and (factors := self._factor(most)):
            if products.full_cost(factors.terms, geometry) < cost:
                return products.method(factors, geometry, None)
            if use == SPARSE:
                return products.method(factors, geometry, self._for_any_source(backward=False))
        if cost == math.inf:
            raise Unsupported(_TOO_WIDE)
        return self._for_any_source(backward=False)

    def _for_any_source(self, backward: bool) -> Method:
        """The method whose cost does not depend on the activity."""
        if self._spectra is None or self._factors is None:
            return self._stencils.method(backward)
        return self._spectra.method(self._factors, backward)

    def _factor(self, most: float) -> Any:
        if self._factors is None:
            self._factors = taps.factors(self._taps, self._geometry, self.channels, most)
        return self._factors

    def _packed(self, method: Method) -> Method:
        precision, tables = self._geometry.precision, method.tables
        tables = tables if isinstance(tables, Packed) else Packed(tables, precision)
        code: Any = jit.compiled(method.code, precision)
        return method._replace(code=code, tables=tables)

    def _copy(self, tensor: Tensor) -> Any:
        if id(tensor) not in self.copies:
            self.copies[id(tensor)] = tensor, as_array(tensor, self._geometry.precision)
        return self.copies[id(tensor)][1]
