"""Ways to see, and to force, which loops run."""

import contextlib
from unittest import mock

from torchdnf.engine import cache
from torchdnf.engine.cpu.lateral import methods
from torchdnf.engine.cpu.lateral.fft import spectra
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
    """Make one lateral method the cheapest wherever it applies, and list those that were taken."""
    taken, forward, plan = set(), methods.KernelPlan._choose, spectra.Spectra.__init__

    def choose(self, use):
        chosen = forward(self, methods.DENSE if use == methods.SPARSE else use)
        taken.add(chosen.code.__module__.rpartition(".")[2])
        return chosen

    def price(self, *arguments):
        plan(self, *arguments)
        self.cost = 0 if method == "fourier" else 1e9

    cost = -1 if method == "products" else 1e9
    with (
        mock.patch.object(methods.KernelPlan, "_choose", choose),
        mock.patch.object(spectra.Spectra, "__init__", price),
        mock.patch.object(products, "full_cost", lambda *_: cost),
        mock.patch.multiple(methods, _FEW_TAPS=0, _FEW_DENSE_TAPS=0, _LEAST_SIDE=1),
        mock.patch.object(cache.Cache, "recall", lambda self, key, make: make()),
    ):
        yield taken
