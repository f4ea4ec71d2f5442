"""What the modules that learn by gradient descent share."""

import math
from typing import Any

import torch
from torch import nn

from torchdnf.core import guards
from torchdnf.layers.groups import parameter_groups
from torchdnf.training.checkpoints import Resumable


class Descending(Resumable):
    """Adam, with a rate that falls to 0 along a cosine, and clipped gradients."""

    learning_rate: float

    def configure_optimizers(self) -> dict:  # type: ignore[override]
        optimizer = self._optimizer()
        steps = self.trainer.estimated_stepping_batches
        if not 0 < steps < float("inf"):
            return {"optimizer": optimizer}
        schedule = torch.optim.lr_scheduler.LambdaLR(
            optimizer, lambda step: (1 + math.cos(math.pi * min(1, step / steps))) / 2
        )
        return {"optimizer": optimizer, "lr_scheduler": {"scheduler": schedule, "interval": "step"}}

    def optimizer_step(self, *args: Any, **kwargs: Any) -> None:
        """The forward and backward passes run within it, so all their checks share one wait."""
        with guards.together():
            super().optimizer_step(*args, **kwargs)

    def on_before_optimizer_step(self, optimizer: torch.optim.Optimizer) -> None:
        # A field that changes its mind has huge gradients, whose squares can even overflow.
        if self.trainer.gradient_clip_val is None:
            largest = nn.utils.clip_grad_norm_(self.parameters(), 1e6, math.inf)

            def refuse() -> None:
                if not largest.isfinite():
                    raise RuntimeError("the gradients are non-finite, so no weight was changed")

            guards.check(refuse, largest)
            nn.utils.clip_grad_norm_(self.parameters(), 1.0)
        guards.settle()

    def _optimizer(self) -> torch.optim.Optimizer:
        return torch.optim.Adam(self._groups(), self.learning_rate, betas=(0.9, 0.99))

    def _groups(self) -> list[dict[str, Any]]:
        return parameter_groups(self, self.learning_rate)
