"""What the fast paths of the CPU and of a GPU have in common.

A *plan* is all that depends on a field's structure, and on no parameter's value. It holds no
module, so the module's cache can keep it, for as long as its ``Formula`` holds. A runner joins a
plan to its module for one call of a layer.
"""

from collections.abc import Callable, Iterable
from typing import Any, Generic, TypeVar

import torch
from torch import nn

from torchdnf.core.grid import Grid
from torchdnf.core.modules import tensors
from torchdnf.core.weights import Weights
from torchdnf.engine.formula import FilterStructure, Formula
from torchdnf.engine.protocol import Clip, Request, State, Unsupported
from torchdnf.engine.spec import Field


class Plan(Generic[FilterStructure]):
    grid: Grid
    formula: Formula[FilterStructure]
    is_direct: bool  # whether an input can be taken as it comes, with no call of the field


AnyPlan = TypeVar("AnyPlan", bound=Plan[Any])


class PlanRunner(Generic[AnyPlan]):
    """A ``Runner`` that follows a plan.

    Args:
        dtype: of the outputs.
        describe: gives the field, which only a call that is not direct has to ask for.
    """

    def __init__(
        self, plan: AnyPlan, module: nn.Module, dtype: torch.dtype, describe: Callable[[], Field]
    ) -> None:
        self.plan = plan
        self._module = module
        self._dtype = dtype
        self._describe = describe

    def run(
        self, state: State, clip: Clip, request: Request, generator: torch.Generator | None
    ) -> tuple[Any, State]:
        raise NotImplementedError


def require_channels(kernels: Iterable[Weights], channels: int) -> None:
    for weights in kernels:
        given = tensors(weights.dense, [(term.scale, term.profiles) for term in weights.separable])
        if any(len(tensor) not in (1, channels) for tensor in given):
            raise Unsupported("one of its kernels has other channels than its state")
