"""The cheapest lateral method for some kernels, or ``None`` where torch would be faster."""

import math

from torchdnf.engine.cpu.lateral import products, taps
from torchdnf.engine.cpu.lateral.method import Couplings, Method
from torchdnf.engine.cpu.lateral.spectra import Spectra
from torchdnf.engine.cpu.lateral.stencils import Stencils
from torchdnf.engine.cpu.layout import Geometry

# Multiplications per unit and step, above which torch's FFT is faster: without gradients, and with.
_MOST_TAPS, _MOST_TAPS_BACK = 1100, 4400
# Up to this many, no other method can win, or repay the factoring of dense taps.
_FEW_TAPS, _FEW_DENSE_TAPS = 24, 81
# A sheet has transforms from this side up, for kernels of up to this many separable terms.
_LEAST_SIDE, _MOST_TERMS = 16, 24


class Methods:
    """With ``tails``, the logarithm of a sum is taken. Then every tap that is not zero matters, and
    a transform's rounding would drown them, which leaves the stencils.
    """

    def __init__(
        self, couplings: Couplings, geometry: Geometry, channels: int, training: bool, tails: bool
    ) -> None:
        self._couplings, self._geometry, self._channels = couplings, geometry, channels
        self._stencils = stencils = Stencils(couplings, geometry, channels, training, tails)
        self._spectra: Spectra | None = None
        self._factors: taps.Factors | None = None
        dense = any(coupling.weights.dense for coupling in couplings)
        self._few = tails or stencils.taps <= (_FEW_DENSE_TAPS if dense else _FEW_TAPS)
        self._most_products = _MOST_TAPS // (geometry.height + geometry.width)
        sheet = len(geometry.shape) == 2 and min(geometry.shape) >= _LEAST_SIDE
        if sheet and not tails and stencils.taps > _FEW_DENSE_TAPS:
            spectra = Spectra(couplings, geometry, training)
            if spectra.cost < stencils.cost and self._factor(max(_MOST_TERMS, self._most_products)):
                self._spectra = spectra
        self.can_go_back = tails or self._spectra is not None or stencils.taps <= _MOST_TAPS_BACK

    @property
    def reusable(self) -> bool:
        """Stencils take new taps in place. The factors of the other methods are made anew."""
        return self._factors is None

    def reload(self) -> bool:
        return self._stencils.reload()

    def forward(self, sources: int, falls_silent: bool) -> Method | None:
        """``falls_silent`` says that a source can be exactly zero, which the products exploit."""
        if self._few:
            return self._regardless(backward=False)
        cost = (self._spectra or self._stencils).cost
        if self._spectra is None and self._stencils.taps > _MOST_TAPS:
            cost = math.inf
        # Dense taps count as one term here, since factoring them is what may not be worth it.
        least = sum(len(w.separable) + len(w.dense) for w, *_ in self._couplings)
        least = len(self._couplings) if self._geometry.height == 1 else least
        promising = falls_silent or products.full_cost(least, self._geometry) < cost
        most = self._most_products if cost == math.inf else max(_MOST_TERMS, self._most_products)
        if promising and (factors := self._factor(most)):
            alone = products.full_cost(len(factors.routes), self._geometry) < cost
            if alone or falls_silent:
                rival = None if alone else self._regardless(backward=False)
                return products.method(factors, self._geometry, sources, rival)
        return self._regardless(backward=False) if cost < math.inf else None

    def asynchronous(self, sources: int) -> Method:
        factors = self._factor(math.inf)
        assert factors is not None
        return products.method(factors, self._geometry, sources, None)

    def backward(self) -> Method:
        return self._regardless(backward=True)

    def _regardless(self, backward: bool) -> Method:
        """The method whose cost does not depend on the activity."""
        if self._spectra is None or self._factors is None:
            return self._stencils.method(backward)
        return self._spectra.method(self._factors, backward)

    def _factor(self, most: float) -> taps.Factors | None:
        if self._factors is None:
            self._factors = taps.factors(self._couplings, self._geometry, self._channels, most)
        return self._factors
