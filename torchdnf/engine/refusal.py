"""What a field refuses to do.

The exact asynchronous update has no gradient, and only asking for one is an error. A field that
insists on Triton is told why no kernel can run it.
"""

from typing import Any

import torch
from torch import Tensor

from torchdnf.core.internals import tree_map_only
from torchdnf.engine.protocol import Clip, Request, Runner, joined
from torchdnf.engine.spec import Field

NO_GRADIENT = (
    'update="async" has no gradient: use update="blocks", or update="random", which is "async" '
    "whenever no gradient is needed"
)
ONLY_IN_PLAIN_CALLS = (
    'update="async" runs only in plain calls: under tracing or torch.func, use update="blocks" or '
    '"random"'
)
TIED_TO_ITS_DEVICE = (
    'update="async" runs on the CPU, and this cell has a hook, a function or an unregistered '
    'tensor that cannot go there: use update="blocks" or "random"'
)


def insist(field: Field, reason: object) -> None:
    """Raise if the field asks for Triton, which cannot run it for this reason."""
    if field.backend == "triton":
        raise ValueError(
            f'backend="triton" cannot run this {type(field.module).__name__}: {reason}. '
            f'"auto" takes Triton wherever it can'
        ) from None


class Refusing:
    """Runs without gradients, and returns results whose backward pass says why."""

    def __init__(self, runner: Runner) -> None:
        self.runner = runner

    def run(
        self, state: Any, clip: Clip, request: Request, generator: torch.Generator | None
    ) -> tuple[Any, Any]:
        record = request.record
        kept = []

        @torch.enable_grad()
        def keep(frame: Tensor) -> tuple[()]:
            """A readout's own parameters do have a gradient."""
            assert record is not None
            kept.append(record(_guarded(frame)))
            return ()

        with torch.no_grad():
            request = request._replace(record=None if record is None else keep)
            outputs, state = self.runner.run(state, clip, request, generator)
        return joined(torch.stack, kept) if kept else _guarded(outputs), _guarded(state)


class _RefuseBackward(torch.autograd.Function):
    @staticmethod
    def forward(ctx: Any, anchor: Tensor, value: Tensor) -> Tensor:
        return value.clone()

    @staticmethod
    def backward(ctx: Any, *gradients: Tensor) -> None:
        raise RuntimeError(NO_GRADIENT)


def _guarded(tree: Any) -> Any:
    anchor = torch.zeros((), requires_grad=True)
    return tree_map_only(Tensor, lambda value: _RefuseBackward.apply(anchor, value), tree)
