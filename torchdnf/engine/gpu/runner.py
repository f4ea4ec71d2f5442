"""The runner of a field on a device. What a run keeps and trains decides which way takes it."""

from collections.abc import Callable
from typing import Any

import torch
from torch import nn

from torchdnf.engine.cache import Cache
from torchdnf.engine.eager.steps import TorchRunner
from torchdnf.engine.gpu import card
from torchdnf.engine.gpu.fused import FusedRunner
from torchdnf.engine.gpu.plan import GpuPlan
from torchdnf.engine.gpu.way import Way
from torchdnf.engine.plan import PlanRunner
from torchdnf.engine.protocol import Clip, Request, Runner, State, Unsupported
from torchdnf.engine.spec import Field


def require_kernels(field: Field, cache: Cache) -> None:
    """Raise ``Unsupported`` if no kernel can run the field, whatever its equation is."""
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


class DeviceRunner(PlanRunner[GpuPlan]):
    """``report`` is told what runs the field."""

    def __init__(
        self,
        plan: GpuPlan,
        module: nn.Module,
        dtype: torch.dtype,
        describe: Callable[[], Field],
        report: Callable[[str], None] = lambda _: None,
    ) -> None:
        super().__init__(plan, module, dtype, describe)
        self.noisy = plan.is_random
        self._report = report
        self._runners: dict[tuple[type[Way] | None, bool], Runner] = {}

    @property
    def largest_gain(self) -> float:
        return self.plan.history.evaluated(self.plan.formula.terms.equation.pace).largest_gain()

    def run(
        self, state: State, clip: Clip, request: Request, generator: torch.Generator | None
    ) -> tuple[Any, State]:
        from torchdnf.engine.gpu import choice  # which imports Triton

        way, explanation = choice.choose(self.plan, self._describe, state, clip, request)
        key = way, torch.is_grad_enabled()
        if key not in self._runners:
            self._report(explanation)
            self._runners[key] = self._runner_of(way)
        return self._runners[key].run(state, clip, request, generator)

    def _runner_of(self, way: type[Way] | None) -> Runner:
        if way is None:
            return TorchRunner(self._describe(), self.plan.formula.evaluated().equation)
        return FusedRunner(way(self.plan), self._module, self._dtype, self._describe)
