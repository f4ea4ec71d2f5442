"""The kinds of activation checkpointing, as the ``options`` of ``checkpoint``."""

from functools import partial

import pytest
import torch
from torch.utils import checkpoint

POLICY = partial(checkpoint.create_selective_checkpoint_contexts, [torch.ops.aten.addmm.default])
each_checkpointing = pytest.mark.parametrize(
    "options",
    [
        {"use_reentrant": True},
        {"use_reentrant": False},
        {"use_reentrant": False, "context_fn": POLICY},
    ],
    ids=["reentrant", "plain", "selective"],
)
