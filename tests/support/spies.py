"""Ways to see, and to force, which loops run."""

import contextlib
import math
from unittest import mock

from torchdnf.engine.cpu.lateral import methods
from torchdnf.engine.cpu.runtime import threads


@contextlib.contextmanager
def launches():
    """The names of the loops that ran."""
    names, launch = [], threads.launch
    with mock.patch.object(
        threads, "launch", lambda loop, *rest: names.append(loop.__name__) or launch(loop, *rest)
    ):
        yield names


METHODS = {
    "bells": methods.Bells,
    "bands": methods.Stencils,
    "tiles": methods.Matrices,
    "fourier": methods.Spectra,
    "products": None,
}


@contextlib.contextmanager
def only(method):
    """Take one lateral method wherever it applies, and list those that were taken."""
    taken, choose = set(), methods.KernelPlan._choose

    def cheapest(extents, geometry, use, training, fields):
        kind = METHODS[method]
        is_sheet = len(geometry.shape) == 2
        applies = is_sheet if method == "fourier" else kind and kind.costs(extents, geometry)
        kind = kind if applies and use != methods.TAILS else methods.Stencils
        return methods.PlannerChoice(kind, kind, 1.0, math.inf, False)

    def forced(self, use):
        if method == "products" and use != methods.TAILS:
            taken.add(method)
            return choose(self, methods.IN_TURN)
        taken.update(name for name, kind in METHODS.items() if kind is self._choice.forward)
        return choose(self, use)

    with (
        mock.patch.object(methods, "cheapest", cheapest),
        mock.patch.object(methods.KernelPlan, "_choose", forced),
    ):
        yield taken
