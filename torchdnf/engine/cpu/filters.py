"""The first two stages of a model, its sources and their lateral sums, from a rule's arrays."""

from collections.abc import Sequence
from typing import Any, Self

import numpy as np

from torchdnf.core.rates import IDENTITY
from torchdnf.core.weights import Weights
from torchdnf.engine.cpu import rates
from torchdnf.engine.cpu.lateral.method import Gradients, Method
from torchdnf.engine.cpu.lateral.methods import Methods
from torchdnf.engine.cpu.layout import RATE, Geometry, Model
from torchdnf.engine.cpu.packing import Array, Packed
from torchdnf.engine.cpu.workspace import workspace
from torchdnf.engine.description import Coupling, Rule


class Unsuitable(Exception):
    """The loops cannot run this field, or torch would be faster."""


class Filter:
    """A field's own, or by itself that of an afferent kernel or a gate."""

    def __init__(
        self, rule: Any, geometry: Geometry, channels: int, training: bool, in_turn: bool = False
    ) -> None:
        self.rule, self.geometry, precision = rule, geometry, geometry.precision
        mix = np.ones((len(rule.curves), 1), precision) if rule.mix is None else rule.mix
        (sources, sublayers), sums = mix.shape, 1 + max(c.target for c in rule.couplings)
        self._curves = list(rule.curves) * sublayers
        self._methods = Methods(rule.couplings, geometry, channels, training)
        if in_turn:
            method: Method | None = self._methods.asynchronous(sources)
        else:
            method = self._methods.forward(sources, not rule.curves[0].sigmoid)
        if method is None or (training and not self._methods.can_go_back):
            raise Unsuitable
        self.forward, self.reusable = method, self._methods.reusable
        self.model = Model(
            height=geometry.height,
            width=geometry.width,
            stride=geometry.stride,
            size=geometry.size,
            inside=geometry.inside(),
            channels=channels,
            sublayers=sublayers,
            layers=sublayers,
            curves=len(self._curves),
            rates=np.empty((channels, len(self._curves), RATE), precision),
            mixed=rule.mix is not None,
            mix=mix,
            sources=sources,
            gather=rates.gather,
            sums=sums,
            uniform=np.empty((channels, sums, sources), precision),
            convolve=method.stage,
            kernels=method.kernels,
        )
        self._fill()

    def reload(self) -> bool:
        """After the rule's arrays have changed. ``False`` if they need another method."""
        self._fill()
        return self._methods.reload()

    def _fill(self) -> None:
        table, uniform = self.model.rates, self.model.uniform
        for index, (*numbers, high, closed) in enumerate(self._curves):
            passes_below = np.finfo(table.dtype).tiny if closed else high
            fill_columns(table[:, index], [*numbers, high, passes_below])
        uniform.fill(0)
        for weights, source, target in self.rule.couplings:
            for weight in weights.uniform:
                uniform[:, target, source] += weight

    @classmethod
    def of(cls, weights: Weights, geometry: Geometry, channels: int, training: bool) -> Self:
        return cls(Rule("", (IDENTITY,), (Coupling(weights),)), geometry, channels, training)

    def work(self) -> Packed:
        return workspace(self.geometry, self.model, self.forward)

    def backward(self) -> tuple[Method, dict[str, Any]]:
        """The method, and the members that it adds to the model."""
        method, model = self._methods.backward(), self.model
        return method, {
            "convolve_back": method.stage,
            "kernels_back": method.kernels,
            "tallies": model.curves + 1 + model.sources + method.tallies,
            "plain_tallies": method.plain_tallies,
        }

    def gradients(self, method: Method, tallies: Array) -> Gradients:
        """From ``(C, *)`` tallies, in the order that ``tallies.py`` gives."""
        curves, sources = self.model.curves, self.model.sources
        for index, curve in enumerate(self._curves):
            yield curve.slope, tallies[:, index]
        for constant in self.rule.constants[:1]:
            yield constant, tallies[:, curves]
        for weights, source, _ in self.rule.couplings:
            yield from ((weight, tallies[:, curves + 1 + source]) for weight in weights.uniform)
        yield from method.gradients(tallies[:, curves + 1 + sources :])


def fill_columns(table: Array, columns: Sequence[Any]) -> None:
    """Each is a number, or has one for each channel."""
    for index, column in enumerate(columns):
        table[:, index] = column.ravel() if isinstance(column, np.ndarray) else column
