"""The runner of a field on a device. What a run keeps and trains decides which way takes it."""

from collections.abc import Callable
from typing import Any

import torch

from torchdnf.core.integrators import State
from torchdnf.engine.cache import Cache
from torchdnf.engine.eager.steps import TorchRunner
from torchdnf.engine.formula import Formula
from torchdnf.engine.gpu import card
from torchdnf.engine.gpu.fused import FusedRunner
from torchdnf.engine.gpu.model import Model
from torchdnf.engine.protocol import Clip, Request, Runner, Unsupported
from torchdnf.engine.spec import Field


class DeviceRunner:
    """It raises ``Unsupported`` if no kernel can run the field.

    Args:
        formula: finds the field's, or makes it.
        report: is told what runs the field.
    """

    is_healthy = False

    def __init__(
        self,
        field: Field,
        state: State,
        cache: Cache,
        formula: Callable[[], Formula],
        report: Callable[[str], None],
    ) -> None:
        if field.update == "async":
            raise Unsupported('its update is "async", which moves one unit at a time')
        if field.backend not in ("auto", "triton"):
            raise Unsupported(f'it has backend="{field.backend}"')
        if field.in_time is not None:
            raise Unsupported("it is a filter with a velocity or a dt")
        if cache.has_hooked_part():
            raise Unsupported("one of its parts has a hook")
        if reason := card.obstacle(field.grid, field.backend == "triton"):
            raise Unsupported(reason)
        self._model = Model(field, state, cache, formula())
        self._report = report
        self._runners: dict[Any, Runner] = {}
        self.noisy = self._model.is_random

    @property
    def largest_gain(self) -> float:
        return self._model.equation.pace.gains()[1]

    def run(
        self, state: State, clip: Clip, request: Request, generator: torch.Generator | None
    ) -> tuple[Any, State]:
        from torchdnf.engine.gpu.choice import choose  # which imports Triton

        model = self._model
        way, explanation = choose(model, state, clip, request)
        if (key := (way, torch.is_grad_enabled())) not in self._runners:
            self._report(explanation)
            if way is None:
                self._runners[key] = TorchRunner(model.field, model.equation)
            else:
                self._runners[key] = FusedRunner(model, way)
        return self._runners[key].run(state, clip, request, generator)
