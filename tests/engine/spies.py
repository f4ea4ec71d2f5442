"""Ways to see, and to force, which loops run."""

import contextlib
import math
from unittest import mock

from torchdnf.engine import cache
from torchdnf.engine.cpu.lateral import methods
from torchdnf.engine.cpu.lateral.separable import products
from torchdnf.engine.cpu.runtime import threads


@contextlib.contextmanager
def launches():
    """The names of the loops that ran."""
    names, launch = [], threads.launch
    with mock.patch.object(
        threads, "launch", lambda loop, *rest: names.append(loop.__name__) or launch(loop, *rest)
    ):
        yield names


@contextlib.contextmanager
def only(method):
    """Take one lateral method wherever it applies, and list those that were taken."""
    taken, choose = set(), methods.KernelPlan._choose

    def forced(self, use, training):
        if method == "products" and use != methods.TAILS:
            chosen = products.method(self._factor(math.inf), self._geometry, None)
        else:
            chosen = choose(self, use, True)
        taken.add(
            "tiles" if isinstance(chosen.code, int) else chosen.code.__module__.split(".")[-1]
        )
        return chosen

    def regular(self, use, training):
        weights, geometry, ndim = self._weights, self._geometry, len(self._geometry.shape)
        if (
            method == "tiles"
            and use != methods.TAILS
            and (ndim == 1 or not weights.dense and ndim == 2)
        ):
            return methods.Matrices(weights, geometry, self.channels, training)
        if method == "fourier" and use != methods.TAILS and ndim == 2:
            spectra = methods.Spectra(weights, geometry, training)
            spectra.factors = self._factor(math.inf)
            return spectra
        return methods.Stencils(weights, geometry, self.channels, training, use == methods.TAILS)

    with (
        mock.patch.multiple(methods.KernelPlan, _choose=forced, _for_any_source=regular),
        mock.patch.object(cache.Cache, "recall", lambda self, key, make: make()),
    ):
        yield taken
