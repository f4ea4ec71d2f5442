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
from torchdnf.engine.cpu.packing import Array, Packed, aligned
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
        joint, peaks = rule.joint, [c.source for c in rule.couplings if c.weights.peak]
        repeats = joint.sublayers if joint else 1
        sources = repeats + max(coupling.source for coupling in rule.couplings)
        sums = repeats + max(coupling.target for coupling in rule.couplings)
        mix = np.ones((sources, 1), precision) if rule.mix is None else rule.mix
        sublayers = repeats * mix.shape[1]
        if any(peaks) or (peaks and rule.mix is not None):
            raise Unsuitable
        self._curves = list(rule.curves) * sublayers
        self._methods = Methods(rule.couplings, geometry, channels, training, tails=bool(joint))
        if in_turn:
            method: Method | None = self._methods.asynchronous(sources)
        else:
            method = self._methods.forward(sources, not (joint or rule.curves[0].sigmoid))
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
            globals=sources + bool(peaks),
            uniform=np.empty((channels, sums, sources + bool(peaks)), precision),
            convolve=method.stage,
            kernels=method.kernels,
            drives=joint.drives if joint else sublayers,
        )
        if joint:
            size, count = joint.table.shape[1], 0 if joint.maps is None else joint.maps.shape[1]
            self.model = self.model._replace(
                table=np.empty((channels, size), precision),
                table_size=size,
                maps=aligned(precision, channels, count, geometry.size),
                map_count=count,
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
            for weight in weights.peak:
                uniform[:, target, -1] += weight
        if joint := self.rule.joint:
            self.model.table[:] = joint.table
            if joint.maps is not None:
                units = self.geometry.units(self.model.maps)
                units[:] = joint.maps.reshape(len(joint.maps), *units.shape[1:])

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
            "tallies": model.curves + 1 + model.globals + method.tallies + model.table_size,
            "plain_tallies": method.plain_tallies + model.map_count * model.size,
        }

    def gradients(self, method: Method, tallies: Array) -> Gradients:
        """From ``(C, *)`` tallies, in the order that ``tallies.py`` gives."""
        model, curves = self.model, self.model.curves
        for index, curve in enumerate(self._curves):
            yield curve.slope, tallies[:, index]
        for constant in self.rule.constants[:1]:
            yield constant, tallies[:, curves]
        for weights, source, _ in self.rule.couplings:
            yield from ((weight, tallies[:, curves + 1 + source]) for weight in weights.uniform)
            yield from ((weight, tallies[:, curves + model.globals]) for weight in weights.peak)
        rest = tallies[:, curves + 1 + model.globals :]
        yield from method.gradients(rest)
        if joint := self.rule.joint:
            yield joint.table, rest[:, method.tallies : method.tallies + model.table_size]
            if joint.maps is not None:
                maps = rest[:, -model.map_count * model.size :].reshape(len(rest), -1, model.size)
                yield joint.maps, self.geometry.units(maps)


def fill_columns(table: Array, columns: Sequence[Any]) -> None:
    """Each is a number, or has one for each channel."""
    for index, column in enumerate(columns):
        table[:, index] = column.ravel() if isinstance(column, np.ndarray) else column
