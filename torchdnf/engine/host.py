"""Work that is one long chain of tiny steps runs on the CPU, wherever its module lives.

On a GPU each step would be many launches. Here all that it needs crosses in one copy each way.
"""

from collections.abc import Callable, Sequence
from typing import Any, TypeVar

import torch
from torch import Tensor, nn

from torchdnf.core import checks, observers, random
from torchdnf.core.contained import settings_of
from torchdnf.core.internals import tree_leaves, tree_map_only
from torchdnf.core.modules import Module, shallow_copy, tensors
from torchdnf.engine import health
from torchdnf.engine.cache import cache_of
from torchdnf.engine.protocol import Clip, Request, Runner, State
from torchdnf.engine.record import recorded
from torchdnf.engine.spec import FieldModule

Tree = TypeVar("Tree")
MANY = 16  # maps or samples side by side, from which on their work stays on a device
_CPU = torch.device("cpu")


def can_leave(module: nn.Module) -> bool:
    """Whether it is on a device, and has no hook, function or tensor that is tied to that."""
    cache = cache_of(module) if checks.is_eager() else None
    if cache is None or all(tensor.is_cpu for tensor in cache.tensors):
        return False
    leaves = tree_leaves([settings_of(part) for part in (module, *cache.parts)])
    is_tied = any(callable(value) or isinstance(value, Tensor) for value in leaves)
    return checks.is_eager(*cache.tensors) and not is_tied and not cache.has_hooked_part()


def twin(module: Module, given: Tree) -> tuple[Module, Tree]:
    """A copy of the module on the CPU, and of what it is to be given."""
    own = cache_of(module).tensors
    copies, given = moved((own, given), _CPU)
    return with_tensors(module, dict(zip(map(id, own), copies, strict=True))), given


def moved(tree: Tree, device: torch.device) -> Tree:
    """All its tensors in one copy, but for those that carry a gradient."""
    leaves = {id(t): t for t in tree_leaves(tree) if isinstance(t, Tensor) and t.device != device}
    recording = torch.is_grad_enabled()
    packed = [t for t in leaves.values() if t.numel() and not (recording and t.requires_grad)]
    copies = dict(zip(map(id, packed), _copied(packed, device), strict=True))
    return tree_map_only(Tensor, lambda t: copies[id(t)] if id(t) in copies else t.to(device), tree)


def _copied(given: Sequence[Tensor], device: torch.device) -> list[Tensor]:
    if not given:
        return []
    # With the widest first, each one starts at a multiple of its width.
    order = sorted(given, key=lambda t: -t.element_size())
    flat = [t.detach().reshape(-1) for t in order]
    flat = [t if t.stride() == (1,) else t.new_empty(len(t)).copy_(t) for t in flat]
    whole = torch.cat([t.view(torch.uint8) for t in flat]).to(device)
    parts = dict(zip(map(id, order), whole.split([t.nbytes for t in flat]), strict=True))
    # Views of one block would count a change to any of them as a change to all.
    return [parts[id(t)].view(t.dtype).view(t.shape).clone() for t in given]


def with_tensors(module: Module, copies: dict[int, Tensor]) -> Module:
    """A copy of the module, in which each tensor gives way to the copy under its id."""
    other = shallow_copy(module)
    for part in other.modules():
        for kind in ("_parameters", "_buffers"):
            vars(part)[kind] = {name: copies.get(id(t)) for name, t in vars(part)[kind].items()}
    return other


class HostRunner:
    """For asynchronous updates. ``choose`` gives the runner of a twin, for its state and clip.

    Attributes:
        is_healthy: whether its last run was finite and not silent. The host knows that already, so
            the device need not be asked.
    """

    def __init__(
        self, module: FieldModule, choose: Callable[[FieldModule, State, Clip], Runner]
    ) -> None:
        self.module = module
        self.choose = choose
        self.is_healthy = False

    def run(
        self, state: State, clip: Clip, request: Request, generator: torch.Generator | None
    ) -> tuple[Any, Any]:
        with torch.no_grad():
            module, (start, frames) = twin(self.module, (state, clip))
            runner = self.choose(module, start, frames)
            plain = request._replace(record=None)
            results = runner.run(start, frames, plain, random.on_host(generator))
            is_finite = checks.is_finite(tensors(results))
            self.is_healthy = is_finite and not health.is_silent_preset(module, results[1])
            outputs, state = moved(results, state[0].device)
        observers.notify(self.module, clip.frame(-1).x, state)
        return recorded(request, outputs), state
