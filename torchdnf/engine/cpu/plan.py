"""From a rule to the model that the loops read, and from their tallies back to its gradients."""

import functools
import importlib
import math
import weakref
from collections.abc import Hashable, Iterator, Sequence
from types import ModuleType
from typing import Any, NamedTuple

import numpy as np
from torch import Tensor

from torchdnf.core.modules import replaced
from torchdnf.core.parameters import channel_count
from torchdnf.core.weights import Weights
from torchdnf.engine.cpu import asynchronous, rates, steps
from torchdnf.engine.cpu.filters import Filter, Unsuitable, fill_columns
from torchdnf.engine.cpu.layout import CONSTANTS, Geometry, Model
from torchdnf.engine.cpu.packing import Array, Packed, aligned, as_array
from torchdnf.engine.cpu.workspace import workspace
from torchdnf.engine.description import Bounds, Rule


class Fused(NamedTuple):
    """All that the loops need of a field. A plan takes it with arrays in place of its tensors."""

    rule: Rule
    afferent: Weights | None
    gains: Sequence[Tensor]  # for each variable, the step over its time constant
    bounds: Sequence[Bounds]
    rk4: bool
    asynchronous: bool


@functools.cache
def rule_named(name: str) -> ModuleType:
    return importlib.import_module(f"{__package__}.rules.{name}")


class Plan:
    """A field as the forward loop reads it, or ``Unsuitable``. It holds no tensor or module.

    ``numbers`` are the distinct tensors in ``fused``, of which it keeps copies in ``arrays``.
    """

    def __init__(
        self, fused: Any, numbers: Sequence[Tensor], geometry: Geometry, training: bool
    ) -> None:
        counts = [t.shape[0] for t in numbers if t.ndim and t is not fused.rule.mix]
        self.arrays = [as_array(number, geometry.precision) for number in numbers]
        self.fused = fused = replaced(fused, numbers, self.arrays)
        self.geometry, self.rule = geometry, rule_named(fused.rule.name)
        self.asynchronous, self.rk4, channels = fused.asynchronous, fused.rk4, channel_count(counts)
        trainable = hasattr(self.rule, "adjoint") or hasattr(self.rule, "step_back")
        per_unit = any(math.prod(np.shape(value)[1:]) > 1 for value in fused.rule.constants)
        if per_unit or (training and not trainable) or (self.asynchronous and self.rk4):
            raise Unsuitable
        self.filters = [Filter(fused.rule, geometry, channels, training, self.asynchronous)]
        if fused.afferent is not None:
            self.filters.append(Filter.of(fused.afferent, geometry, channels, training))
        self.reusable = all(part.reusable for part in self.filters)
        ndim = len(geometry.shape)
        # As (C or 1, *space or ones).
        self.gains = [g.reshape(-1, *(g.shape[-ndim:] or [1] * ndim)) for g in fused.gains]
        self.model = self._with_dynamics(self.filters[0].model)
        self._fill()
        self.packed = Packed(self.model, geometry.precision)
        self.idle: dict[Hashable, Any] = {}  # what ``jobs`` has made of it, and no call is using

        # Of one field's step at the most, in vector multiplications.
        self.cost = sum(part.forward.cost for part in self.filters)
        self.cost += 40 * self.model.layers * geometry.vectors + 200
        self.cost *= 2 * geometry.lanes * self.model.sublayers if self.asynchronous else 1
        self.cost *= 4 if self.rk4 else 1

    @property
    def largest_gain(self) -> float:
        return float(self.gains[0].max())

    def load(self, numbers: Sequence[Tensor]) -> bool:
        """Take other numbers of the same outline. ``False`` if they need a plan of their own."""
        for own, number in zip(self.arrays, numbers, strict=True):
            own[...] = as_array(number, own.dtype)
        self._fill()
        return all(part.reload() for part in self.filters)

    def _fill(self) -> None:
        model, geometry = self.model, self.geometry
        for index, gain in enumerate(self.gains):
            if model.gain_size == geometry.lanes:
                model.gains[:, index] = gain.reshape(-1, 1)
            else:
                whole = np.broadcast_to(gain, (len(gain), *geometry.shape))
                model.gains[:, index] = geometry.maps(whole)
        fill_columns(model.constants, self.fused.rule.constants)
        if model.clamped:
            bounds = [pair or (-np.inf, np.inf) for pair in self.fused.bounds]
            model.bounds[:] = bounds[:1] * model.sublayers + bounds[1:]

    def _with_dynamics(self, model: Model) -> Model:
        geometry, precision = self.geometry, self.geometry.precision
        per_unit = any(gain.size > len(gain) for gain in self.gains)
        gain_size = geometry.size if per_unit else geometry.lanes
        layers = model.sublayers + len(self.gains) - 1
        step, advance = getattr(self.rule, "step", None), None
        if step is None and self.asynchronous:
            step, advance = asynchronous.step, asynchronous.advance_for(self.rule)
        elif step is None:
            step, advance = steps.rk4 if self.rk4 else steps.euler, steps.advance_for(self.rule)
        return model._replace(
            layers=layers,
            gather=getattr(self.rule, "gather", model.gather),
            afferent=self.filters[1].model if self.filters[1:] else None,
            gains=aligned(precision, model.channels, len(self.gains), gain_size),
            gain_size=gain_size,
            constants=np.zeros((model.channels, CONSTANTS), precision),
            clamped=any(self.fused.bounds),
            bounds=np.array([(-np.inf, np.inf)] * layers, precision),
            advance=advance,
            step=step,
        )

    def work(self) -> Packed:
        model, (own, *afferent) = self.model, self.filters
        return workspace(
            self.geometry,
            model,
            own.forward,
            states=getattr(self.rule, "STATES", steps.RK4_STATES * self.rk4),
            order=model.sublayers * model.height * model.width * self.asynchronous,
            afferent=afferent[0].work() if afferent else None,
        )


class Reversed:
    """A plan as the backward loop reads it."""

    def __init__(self, plan: Plan) -> None:
        self.plan, rule = weakref.proxy(plan), plan.rule  # which keeps this, in ``idle``
        self._methods, members = zip(*[part.backward() for part in plan.filters], strict=True)
        forward = [plan.model, plan.model.afferent]
        self._models = [m._replace(**more) for m, more in zip(forward, members, strict=False) if m]
        self.tally_size = sum(model.tallies + model.plain_tallies for model in self._models)
        self.packed = plan.packed.changed(
            **members[0],
            afferent=self._models[1] if members[1:] else None,
            gather_back=getattr(rule, "gather_back", rates.gather_back),
            advance_back=steps.advance_back_for(rule) if hasattr(rule, "adjoint") else None,
            step_back=getattr(rule, "step_back", steps.rk4_back if plan.rk4 else steps.euler_back),
            replays=plan.rk4,
        )

    def work(self, span: int) -> Packed:
        geometry, methods = self.plan.geometry, [part.forward for part in self.plan.filters]
        own, *afferent = zip(self._models, methods, self._methods, strict=True)
        return workspace(
            geometry,
            *own,
            states=getattr(self.plan.rule, "STATES_BACK", steps.RK4_STATES_BACK * self.plan.rk4),
            segment=span - 1,
            afferent=workspace(geometry, *afferent[0]) if afferent else None,
        )

    def gradients(self, tallies: Array, of_gains: Array | None) -> Iterator[tuple[Array, Array]]:
        """Given ``(C, tally_size)``, and ``(C, layers, *space or ones)`` if its own gains ran."""
        for part, model, method in zip(self.plan.filters, self._models, self._methods, strict=True):
            count = model.tallies + model.plain_tallies
            yield from part.gradients(method, tallies[:, :count])
            tallies = tallies[:, count:]
        if of_gains is None:
            return
        sublayers = self.plan.model.sublayers
        variables = of_gains[:, :sublayers], of_gains[:, sublayers:]
        for given, gain, tally in zip(
            self.plan.fused.gains, self.plan.gains, variables, strict=False
        ):
            shared = [1 + axis for axis in range(1, gain.ndim) if gain.shape[axis] == 1]
            if tally[0].size > gain[0].size:
                tally = tally.sum((1, *shared), keepdims=True)
            yield given, tally[:, 0] / (gain + (gain == 0))
