"""A field reads its parts' numbers, and does not call them. Those with hooks it has to call."""

import warnings
from collections.abc import Iterable

from torch import nn
from torch.nn.utils.prune import BasePruningMethod
from torch.nn.utils.spectral_norm import SpectralNorm
from torch.nn.utils.weight_norm import WeightNorm

from torchdnf.core.internals import forget_hooks, has_hooks, hook_tables
from torchdnf.core.modules import Module, shallow_copy

_RECOMPUTING = (BasePruningMethod, WeightNorm, SpectralNorm)


def recompute(module: nn.Module) -> None:
    """Bring a pruned or normed parameter up to date, as a call would."""
    if not has_hooks(module):
        return
    for hook in hook_tables(module)[0].values():
        if isinstance(hook, _RECOMPUTING):
            hook(module, ())


def is_listened_to(module: nn.Module) -> bool:
    """Whether it, or a part of it, has a hook of its own that needs a call."""
    return any(
        not isinstance(hook, _RECOMPUTING)
        for part in module.modules()
        if has_hooks(part)
        for table in hook_tables(part)
        for hook in table.values()
    )


def without_hooks(module: Module) -> Module:
    """A copy that shares the module's tensors."""
    for part in module.modules():
        recompute(part)
    other = shallow_copy(module)
    for part in other.modules():
        forget_hooks(part)
    return other


def warn_if_unheard(parts: Iterable[nn.Module], why: str) -> None:
    for part in filter(is_listened_to, parts):
        warnings.warn(f"the hooks on this {type(part).__name__} do not run: {why}", stacklevel=3)
