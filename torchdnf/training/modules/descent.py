"""What the modules that learn by gradient descent share."""

import math
from collections.abc import Callable
from contextlib import AbstractContextManager
from typing import Any

import torch
from matplotlib.figure import Figure
from torch import Tensor, nn

from torchdnf.core import guards
from torchdnf.groups import FRAGILE_RATE, grouped, is_fragile_preset, parameter_groups
from torchdnf.plot import summaries
from torchdnf.training import writers
from torchdnf.training.checkpoints import Resumable


class Descending(Resumable):
    """Adam, with a rate that falls to 0 along a cosine, and clipped gradients."""

    learning_rate: float
    _saved_sizes: list[int] | None = None  # of the optimizer's groups, in a checkpoint

    def __init__(self) -> None:
        super().__init__()
        self._checks: list[guards.Guard] = []

    def __setstate__(self, state: dict[str, Any]) -> None:
        super().__setstate__({"_checks": []} | state)

    def configure_optimizers(self) -> dict:  # type: ignore[override]
        optimizer = self._optimizer()

        def factor(step: int) -> float:
            # Asking sooner would make Lightning build the loader before a resumed run's place in it
            # is known.
            steps = self.trainer.estimated_stepping_batches if step else 1
            return (1 + math.cos(math.pi * min(1, step / steps))) / 2 if steps > 0 else 1.0

        schedule = torch.optim.lr_scheduler.LambdaLR(optimizer, factor)
        return {"optimizer": optimizer, "lr_scheduler": {"scheduler": schedule, "interval": "step"}}

    def on_load_checkpoint(self, checkpoint: dict[str, Any]) -> None:
        super().on_load_checkpoint(checkpoint)
        states = checkpoint.get("optimizer_states")
        if self._trainer is not None and states:
            self._saved_sizes = _sizes(states[0]["param_groups"])

    def on_before_optimizer_step(self, optimizer: torch.optim.Optimizer) -> None:
        # A field that changes its mind has huge gradients, whose squares can even overflow.
        if self.trainer.gradient_clip_val is None:
            largest = nn.utils.clip_grad_norm_(self.parameters(), 1e6, math.inf)
            nn.utils.clip_grad_norm_(self.parameters(), 1.0)
            if getattr(self.trainer.precision_plugin, "scaler", None) is None:  # which skips steps
                with self._checked_later():
                    guards.check(lambda: _require_finite(largest), largest)
        guards.settle(self._checks)

    def on_train_batch_end(self, *_: Any) -> None:
        guards.settle(self._checks)

    def _checked_later(self) -> AbstractContextManager[None]:
        """On a device a step's checks share one wait, just before the weights change."""
        return guards.postponed(self._checks)

    def _optimizer(self) -> torch.optim.Optimizer:
        return torch.optim.Adam(self._groups(), self.learning_rate, betas=(0.9, 0.99))

    def _groups(self) -> list[dict[str, Any]]:
        rate = self.learning_rate
        # A run that was saved with fewer kinds of cell in the slow group resumes as it was.
        for earlier in (grouped(self, rate, 0.0, [], rate), self._groups_with_slow_presets()):
            if _sizes(earlier) == self._saved_sizes:
                return earlier
        return parameter_groups(self, rate)

    def _groups_with_slow_presets(self) -> list[dict[str, Any]]:
        presets = [part for part in self.modules() if is_fragile_preset(part)]
        return grouped(
            self, self.learning_rate, 0.0, presets, min(self.learning_rate, FRAGILE_RATE)
        )


class Following(Descending):
    """A module that follows a position, and draws its belief for the first validation batch."""

    _RESULT = "positions"

    def _draws_in_training(self, batch_idx: int) -> bool:
        """With no validation, the first batch of each epoch is drawn."""
        validates = self.trainer.enable_validation and any(self.trainer.num_val_batches)
        return batch_idx == 0 and not validates

    def _draw(self, tag: str, figure: Callable[[], Figure]) -> None:
        if found := writers.writers_of(self.trainer):
            summaries.log(found, tag, figure(), self.global_step)


def _sizes(groups: list[dict[str, Any]]) -> list[int]:
    return [len(group["params"]) for group in groups if group["params"]]


def _require_finite(largest: Tensor) -> None:
    if not largest.isfinite():
        raise RuntimeError("the gradients are non-finite, so no weight was changed")
