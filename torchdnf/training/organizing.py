"""What the modules that learn with no gradient share."""

import torch
from torch import nn

from torchdnf.training.checkpoints import Resumable


class Organizing(Resumable):
    """A module whose training step changes buffers, and so needs no optimizer."""

    def __init__(self) -> None:
        super().__init__()
        self.automatic_optimization = False
        # Without an optimizer's steps Lightning saves no checkpoint, and DDP refuses a module
        # with nothing to train. This parameter is there for both, and never changes.
        self.placeholder = nn.Parameter(torch.zeros(()))

    def configure_optimizers(self) -> torch.optim.Optimizer:
        return torch.optim.SGD([self.placeholder], lr=0.0)

    def _count_step(self) -> None:
        self.optimizers().step()  # type: ignore[union-attr]
