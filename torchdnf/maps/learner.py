"""A map that learns inside a network, from what passes through its layer."""

from collections import deque
from weakref import WeakKeyDictionary

import torch
import torch.distributed as dist
from torch import Tensor, nn
from torch.utils._python_dispatch import _disable_current_modes
from torch.utils.module_tracker import ModuleTracker

from torchdnf.core import checks, observers
from torchdnf.core.backends import full_precision
from torchdnf.core.resetting import Resettable
from torchdnf.maps import initialization
from torchdnf.maps.base import Map

_FIRST_SAMPLES = 4096
# The prototypes of a layer's last few calls, by the seed that each drew. Activation checkpointing
# rewinds the generator, so a call that it repeats finds its own.
_recent: WeakKeyDictionary[nn.Module, deque[tuple[int, Tensor]]] = WeakKeyDictionary()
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

    def _draw(self, x: Tensor, count: int, generator: torch.Generator) -> Tensor:
        """At most ``count`` of the samples that ``x`` holds, as rows."""
        raise NotImplementedError

    def _prototypes(self, x: Tensor, generator: torch.Generator | None) -> Tensor:
        """The ``(units, features)`` that this call answers with."""
        if self.training and torch.compiler.is_dynamo_compiling():
            return torch.compiler.disable(self._learned)(x, generator)
        if self.training:
            return self._learned(x, generator)
        if checks.is_eager_cpu(x):
            self._is_usable(x)
        if observers.is_watched():
            observers.notify(self.som, self._draw(x.detach(), 1024, torch.Generator(x.device)))
        # A copy, since the map may learn again before a backward pass needs it.
        return self.som.flat_prototypes.clone()

    def _learned(self, x: Tensor, generator: torch.Generator | None) -> Tensor:
        if x.untyped_storage().device.type == "meta" and not torch.compiler.is_compiling():
            return self.som.flat_prototypes
        with _disable_current_modes(), torch.no_grad(), full_precision(x.device):
            if not checks.is_eager():
                raise RuntimeError(
                    f"{type(self).__name__} learns in train(), which cannot be traced, exported "
                    f"or transformed: call eval() first"
                )
            source = "cpu" if generator is None else generator.device
            seed = int(torch.randint(2**62, (), generator=generator, device=source))
            recent = _recent.setdefault(self, deque(maxlen=_RECENT_CALLS))
            if ModuleTracker().is_bw:
                return dict(recent).get(seed, self.som.flat_prototypes.clone())
            self._learn(x.detach(), torch.Generator(x.device).manual_seed(seed))
            recent.append((seed, self.som.flat_prototypes.clone()))
            return recent[-1][1]

    def _learn(self, x: Tensor, generator: torch.Generator) -> None:
        group = dist.group.WORLD if dist.is_available() and dist.is_initialized() else None
        x = x if self._is_usable(x) else x[:0]
        if self._is_new():
            first = self._draw(x, _FIRST_SAMPLES, generator)
            if len(first := first if group is None else _of_all_ranks(first)) == 0:
                return
            self.som.initialize(first, generator=generator)
            for buffer in self.som.buffers(recurse=False) if group else ():
                dist.broadcast(buffer, 0)
        rows = self._draw(x, self.samples, generator)
        self.som.learn(rows, generator=generator, process_group=group)

    def _is_new(self) -> bool:
        som = self.som
        unmeasured = som.scale is not None and som.scale[0] == 0
        return bool(unmeasured or initialization.is_new(som.prototypes, som.samples_seen))

    def _is_usable(self, x: Tensor) -> bool:
        if checks.is_finite([x]) or (self.som.missing and not x.isinf().any()):
            return True
        if x.dtype == torch.float16:  # an overflow, for which a gradient scaler skips the step
            return False
        raise ValueError(
            f"the input of {type(self).__name__} contains NaN or infinity; its map is unchanged"
        )

    def _precise(self, x: Tensor) -> Tensor:
        return x.to(torch.promote_types(self.som.prototypes.dtype, torch.float32))


def some(count: int, weights: Tensor, generator: torch.Generator) -> Tensor:
    """``count`` different places in ``weights``, or all there are, the heavier the likelier."""
    if count >= len(weights):
        return torch.arange(len(weights), device=weights.device)
    waits = torch.empty_like(weights).exponential_(generator=generator)
    return (weights / waits).topk(count, sorted=False).indices


def _of_all_ranks(rows: Tensor) -> Tensor:
    parts = [rows] * dist.get_world_size()
    dist.all_gather_object(parts, rows.cpu())
    return torch.cat(parts).to(rows.device)
