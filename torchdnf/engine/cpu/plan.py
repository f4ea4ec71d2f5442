"""From a rule to the model that the loops read, and from their tallies back to its gradients."""

import functools
import importlib
import math
from collections.abc import Iterator, Sequence
from types import ModuleType
from typing import Any, NamedTuple

import numpy as np
from torch import Tensor

from torchdnf.core.weights import Weights
from torchdnf.engine.cpu import asynchronous, rates, steps
from torchdnf.engine.cpu.filters import Filter, Unsuitable, fill_columns
from torchdnf.engine.cpu.layout import CONSTANTS, Geometry, Model
from torchdnf.engine.cpu.packing import Array, Packed, aligned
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
    """A field as the forward loop reads it, or ``Unsuitable``. It holds no tensor or module."""

    def __init__(self, fused: Any, geometry: Geometry, channels: int, training: bool) -> None:
        self.geometry, self.fused, self.rule = geometry, fused, rule_named(fused.rule.name)
        self.asynchronous, self.rk4 = fused.asynchronous, fused.rk4
        trainable = hasattr(self.rule, "adjoint") or hasattr(self.rule, "step_back")
        per_unit = any(math.prod(np.shape(value)[1:]) > 1 for value in fused.rule.constants)
        if per_unit or (training and not trainable) or (self.asynchronous and self.rk4):
            raise Unsuitable
        self.filters = [Filter(fused.rule, geometry, channels, training, self.asynchronous)]
        if fused.afferent is not None:
            self.filters.append(Filter.of(fused.afferent, geometry, channels, training))
        ndim = len(geometry.shape)
        # As (C or 1, *space or ones).
        self.gains = [g.reshape(-1, *(g.shape[-ndim:] or [1] * ndim)) for g in fused.gains]
        self.largest_gain = float(self.gains[0].max())
        self.model = self._with_dynamics(self.filters[0].model)
        self.packed = Packed(self.model, geometry.precision)
        self.idle: dict[int, Packed] = {}  # workspaces that no call is using, by their number

        # Of one field's step at the most, in vector multiplications.
        self.cost = sum(part.forward.cost for part in self.filters)
        self.cost += 40 * self.model.layers * geometry.vectors + 200
        self.cost *= 2 * geometry.lanes * self.model.sublayers if self.asynchronous else 1
        self.cost *= 4 if self.rk4 else 1

    def _with_dynamics(self, model: Model) -> Model:
        geometry, precision = self.geometry, self.geometry.precision
        per_unit = any(gain.size > len(gain) for gain in self.gains)
        gain_size = geometry.size if per_unit else geometry.lanes
        gains = aligned(precision, model.channels, len(self.gains), gain_size)
        for index, gain in enumerate(self.gains):
            whole = (len(gain), *geometry.shape)
            each = geometry.maps(np.broadcast_to(gain, whole)) if per_unit else gain.reshape(-1, 1)
            gains[:, index] = each
        constants = np.zeros((model.channels, CONSTANTS), precision)
        fill_columns(constants, self.fused.rule.constants)
        bounds = [pair or (-np.inf, np.inf) for pair in self.fused.bounds]
        step, advance = getattr(self.rule, "step", None), None
        if step is None and self.asynchronous:
            step, advance = asynchronous.step, asynchronous.advance_for(self.rule)
        elif step is None:
            step, advance = steps.rk4 if self.rk4 else steps.euler, steps.advance_for(self.rule)
        return model._replace(
            layers=model.sublayers + len(self.gains) - 1,
            gather=getattr(self.rule, "gather", model.gather),
            afferent=self.filters[1].model if self.filters[1:] else None,
            gains=gains,
            gain_size=gain_size,
            constants=constants,
            clamped=any(self.fused.bounds),
            bounds=np.array(bounds[:1] * model.sublayers + bounds[1:], precision),
            advance=advance,
            step=step,
        )

    def work(self) -> Packed:
        model, (own, *afferent) = self.model, self.filters
        return workspace(
            self.geometry,
            model,
            own.forward,
            states=steps.RK4_STATES * self.rk4,
            order=model.sublayers * model.height * model.width * self.asynchronous,
            afferent=afferent[0].work() if afferent else None,
        )


class Reversed:
    """A plan as the backward loop reads it."""

    def __init__(self, plan: Plan) -> None:
        self.plan, rule = plan, plan.rule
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
            states=steps.RK4_STATES_BACK * self.plan.rk4,
            segment=span - 1,
            afferent=workspace(geometry, *afferent[0]) if afferent else None,
        )

    def gradients(self, tallies: Array, of_gains: Array) -> Iterator[tuple[Array, Array]]:
        """Given ``(C, tally_size)`` and ``(C, layers, *space or ones)``."""
        for part, model, method in zip(self.plan.filters, self._models, self._methods, strict=True):
            count = model.tallies + model.plain_tallies
            yield from part.gradients(method, tallies[:, :count])
            tallies = tallies[:, count:]
        sublayers = self.plan.model.sublayers
        variables = of_gains[:, :sublayers], of_gains[:, sublayers:]
        for given, gain, tally in zip(
            self.plan.fused.gains, self.plan.gains, variables, strict=False
        ):
            shared = [1 + axis for axis in range(1, gain.ndim) if gain.shape[axis] == 1]
            yield given, tally.sum((1, *shared), keepdims=True)[:, 0] / np.where(gain == 0, 1, gain)
