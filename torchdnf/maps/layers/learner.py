"""Layers that learn inside a network, from what passes through them."""

import math
from collections.abc import Iterator
from contextlib import contextmanager, nullcontext
from weakref import WeakKeyDictionary

import torch
import torch.distributed as dist
from torch import Tensor, nn
from torch.utils.module_tracker import ModuleTracker

from torchdnf.core import checks, guards, hooks, observers, random
from torchdnf.core.backends import full_precision
from torchdnf.core.dtypes import promoted
from torchdnf.core.internals import hook_tables, without_dispatch_modes
from torchdnf.core.resetting import Resettable
from torchdnf.maps import initialization
from torchdnf.maps.base import Map

_FIRST_SAMPLES = 4096
# What a layer's last few calls answered with, by the seed that each drew. Activation checkpointing
# rewinds the generator, so a call that it repeats finds its own.
_recent: WeakKeyDictionary[nn.Module, dict[int, list[Tensor]]] = WeakKeyDictionary()
_RECENT_CALLS = 8


class MapLayer(Resettable):
    """In ``train()`` a call first learns from its input, and then answers with the new map."""

    def __init__(self, som: Map, samples: int | None) -> None:
        super().__init__()
        if not isinstance(som, Map):
            raise TypeError(f"som must be a map such as DSOM or FieldMap, got {som!r}")
        self.som = som
        units = som.alive.numel()
        self.samples = max(128, units) if samples is None else checks.whole("samples", samples)

    def _draw(self, x: Tensor, count: int, seed: int) -> Tensor:
        """At most ``count`` of the samples that ``x`` holds, as rows."""
        raise NotImplementedError

    def _prototypes(self, x: Tensor, generator: torch.Generator | None) -> Tensor:
        """The ``(units, features)`` that this call answers with."""
        if not torch.compiler.is_compiling() and any(hook_tables(self.som)):
            hooks.warn_if_unheard([self.som], f"{type(self).__name__} only reads its prototypes")
        if self.training and torch.compiler.is_dynamo_compiling():
            return torch.compiler.disable(self._learned)(x, generator)
        if self.training:
            return self._learned(x, generator)
        if x.dtype != torch.float16:
            self._require_finite(x)
        if observers.is_watched():
            observers.notify(self.som, self._draw(x.detach(), 1024, 0))
        # A copy, since the map may learn again before a backward pass needs it.
        return self.som.flat_prototypes.clone()

    def _learned(self, x: Tensor, generator: torch.Generator | None) -> Tensor:
        with learning(self, x):
            if not checks.is_eager(x):  # it has no values to learn from
                return self.som.flat_prototypes
            seed = random.seed_from(generator)
            if not is_repeated():
                self._learn(x.detach(), seed)
                remember(self, seed, self.som.flat_prototypes)
            # A call that is repeated may first have been made in ``eval()``, and have no copy.
            return _recent.get(self, {}).get(seed, [self.som.flat_prototypes.clone()])[0]

    def _learn(self, x: Tensor, seed: int) -> None:
        generator = torch.Generator().manual_seed(seed)
        group = dist.group.WORLD if is_distributed() else None
        if x.dtype != torch.float16:
            self._require_finite(x)
        elif self._bad(x).any():  # an overflow, for which a gradient scaler skips the step
            x = x[:0]
        if self.som.is_new():
            guards.settle()
            first = self._draw(x, _FIRST_SAMPLES, seed + 1)
            if group is not None:
                first = _of_all_ranks(first)
            if len(first) == 0:
                return
            self.som.initialize(first, generator=generator)
            if group is not None:
                initialization.share(self.som)
        rows = self._draw(x, self.samples, seed)
        self.som.learn(rows, generator=generator, process_group=group)

    def _bad(self, x: Tensor) -> Tensor:
        return x.isinf() if self.som.missing else ~x.isfinite()

    def _require_finite(self, x: Tensor) -> None:
        def refuse() -> None:
            if not checks.is_finite([x]) and self._bad(x).any():
                name = type(self).__name__
                raise ValueError(f"the input of {name} has NaN or infinity; its map is unchanged")

        probe = (lambda: guards.flagged(x.isinf())) if self.som.missing else None
        guards.check(refuse, x, probe=probe)

    def _precise(self, x: Tensor) -> Tensor:
        return x.to(promoted(self.som.prototypes.dtype))


@contextmanager
def learning(layer: nn.Module, x: Tensor) -> Iterator[None]:
    """The part of a call in which a layer learns. No gradient and no trace goes through it."""
    # Selective checkpointing must not count the operations of learning, which are not repeated.
    unseen = nullcontext() if checks.is_eager() else without_dispatch_modes()
    with unseen, torch.no_grad(), full_precision(x.device), guards.together():
        if not checks.is_eager():
            raise RuntimeError(
                f"{type(layer).__name__} learns in train(), which cannot be traced, exported "
                f"or transformed: call eval() first"
            )
        yield


def is_repeated() -> bool:
    """Whether activation checkpointing is making this call again, for a backward pass."""
    return ModuleTracker().is_bw


def is_distributed() -> bool:
    return dist.is_available() and dist.is_initialized()


def remember(layer: nn.Module, seed: int, *tensors: Tensor, room: float = math.inf) -> None:
    """Keep copies of what a call answers with. Those of earlier calls may take ``room`` bytes."""
    calls = _recent.setdefault(layer, {})
    calls.pop(seed, None)
    if len(calls) == _RECENT_CALLS:
        del calls[next(iter(calls))]
    for kept in reversed(calls.values()):
        room -= sum(tensor.nbytes for tensor in kept)
        if room < 0:
            kept.clear()
    calls[seed] = [tensor.clone() for tensor in tensors]


def recall(layer: nn.Module, seed: int) -> list[Tensor]:
    """Those of the call that drew ``seed``. If the generator was not rewound, those of the last."""
    calls = _recent.get(layer, {})
    kept = calls.get(seed, next(reversed(calls.values()), []))
    if not kept:
        raise RuntimeError(
            f"activation checkpointing repeats a call of {type(layer).__name__} whose weights are "
            f"no longer kept: call backward() before the layer learns again, and before train()"
        )
    return list(kept)


def some(count: int, weights: Tensor, seed: int) -> Tensor:
    """``count`` different places in ``weights``, or all there are, the heavier the likelier."""
    if count >= len(weights):
        return torch.arange(len(weights), device=weights.device)
    waits = -random.uniform(len(weights), seed, weights.device).log()
    return (weights / waits).topk(count, sorted=False).indices.sort().values


def _of_all_ranks(rows: Tensor) -> Tensor:
    parts = [rows] * dist.get_world_size()
    dist.all_gather_object(parts, rows.cpu())
    return torch.cat(parts).to(rows.device)
