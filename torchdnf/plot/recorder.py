"""What a model's maps and fields are given, kept in little memory while they are watched."""

from collections.abc import Iterator, Sequence
from contextlib import ExitStack, contextmanager
from typing import Any, NamedTuple

from torch import Tensor, nn

from torchdnf.architecture import Hebbian
from torchdnf.core import observers
from torchdnf.core.grid import Grid
from torchdnf.core.internals import tree_map_only
from torchdnf.core.kernels import Kernel
from torchdnf.core.modules import tensors
from torchdnf.fields.cell import Cell
from torchdnf.filter.cell import NormalizedFieldCell
from torchdnf.filter.layer import FieldFilter
from torchdnf.filter.tuning_curves import TuningCurves
from torchdnf.layers.recurrent import Recurrent
from torchdnf.layers.rollout import ObservedRollout
from torchdnf.layers.settle import Settle
from torchdnf.maps.base import Map
from torchdnf.maps.layers.cell import MapCell
from torchdnf.maps.layers.learner import MapLayer
from torchdnf.maps.layers.sheet import HebbianSheet
from torchdnf.plot.examples import Examples

_MOST_SAMPLES = 5000
_MOST_EXAMPLES = 2000
_MOST_VALUES = 2**23  # of one map's samples, or of one sequence


class ModuleCall(NamedTuple):
    """A module that was called with a tensor, and perhaps with more, such as a state."""

    module: nn.Module
    x: Tensor
    args: tuple[Any, ...] = ()
    kwargs: dict[str, Any] | None = None


class Recorder:
    """Of each field, the first item of its last call. Of each map, its first samples.

    Attributes:
        calls: for each layer, the calls that it ran within, from the outermost to its own.
        inputs: for the cell of a ``Settle``, the model's own input to its last call, for one item.
        examples: for a map, those of its samples whose images or labels are known.
    """

    def __init__(self, model: nn.Module) -> None:
        self.model = model
        self._parts = set(model.modules())
        self.samples: dict[Map, list[Tensor]] = {}
        self.fields: dict[nn.Module, tuple[Tensor | None, Any]] = {}
        self.sequences: dict[nn.Module, ObservedRollout] = {}
        self.grids: dict[nn.Module, Grid] = {}
        self.curves: set[nn.Module] = set()
        self.calls: dict[nn.Module, list[ModuleCall]] = {}
        self.inputs: dict[nn.Module, Tensor] = {}
        self.examples: dict[Map, Examples] = {}
        self.sheets: set[nn.Module] = set()
        self._running: list[ModuleCall | None] = []
        self._batch: list[object] = []
        # The maps that need no more examples from this batch, or that learn from parts of items.
        self._served: set[Map] = set()

    def wants_samples(self) -> bool:
        return any(self._room(som) > 0 for som in self.model.modules() if isinstance(som, Map))

    @contextmanager
    def watching(self, batch: Sequence[object] = ()) -> Iterator[None]:
        """``batch`` holds the images and the labels of what the model is given, if it has any."""
        self._batch = list(batch)
        self._served.clear()
        with ExitStack() as stack:
            stack.callback(self._batch.clear)
            stack.enter_context(observers.eagerly())
            stack.enter_context(observers.observing(self._see))
            # No hook goes on a cell or inside a map, where it would turn off the fast paths.
            owners = [part for part in self._parts if isinstance(part, MapLayer | MapCell)]
            uncalled = [owner.som for owner in owners]
            for part in self.model.modules():
                if part not in uncalled and any(map(_is_layer, part.modules())):
                    stack.enter_context(
                        part.register_forward_pre_hook(self._enter, with_kwargs=True)
                    )
                    stack.enter_context(part.register_forward_hook(self._leave, always_call=True))
            yield

    def _enter(self, module: nn.Module, args: tuple[Any, ...], kwargs: dict[str, Any]) -> None:
        x = args[0] if args else None
        if not (isinstance(x, Tensor) and x.is_floating_point() and x.numel()):
            self._running.append(None)
            return
        # Our own layers also run without their state, mask or generator.
        call = ModuleCall(module, x.detach())
        if not _is_layer(module):
            call = call._replace(args=_detached(args[1:]), kwargs=_detached(kwargs))
        self._running.append(call)
        if isinstance(module, HebbianSheet):
            self.sheets.add(module)
        if isinstance(module, MapLayer) and x[0].numel() != module.som.in_features:
            self._served.add(module.som)
        if isinstance(module, Settle):
            outermost = next(call.x for call in self._running if call)
            if outermost.shape != x.shape and len(outermost) == len(x):
                self.inputs[module.cell] = outermost[0].clone()
        if _is_layer(module) and module not in self.calls:
            self.calls[module] = [call for call in self._running if call]

    def _leave(self, *_: Any) -> None:
        if self._running:
            self._running.pop()

    def _see(self, module: nn.Module, x: Tensor | None, state: Any) -> None:
        if module not in self._parts:  # such as a copy that works on the host
            return
        if isinstance(module, Map) and x is not None:
            room = self._room(module)
            if len(x) and room > 0:
                self.samples.setdefault(module, []).append(x[:room].detach().clone())
                self._keep_examples(module, x)
        elif isinstance(module, TuningCurves):
            self.curves.add(module)
        elif isinstance(module, Kernel):
            self.grids[module] = state
        elif isinstance(state, ObservedRollout):
            self.sequences[module] = _first_sequence(state)
        elif isinstance(module, Cell | NormalizedFieldCell | Hebbian) and len(state[0]):
            self.fields[module] = _first((x, state))

    def _keep_examples(self, som: Map, x: Tensor) -> None:
        """A sample for each item of the batch is taken to be in the order of the batch."""
        before = self.examples.get(som)
        if som in self._served or (before is not None and len(before.samples) >= _MOST_EXAMPLES):
            return
        outermost = [call.x for call in self._running if call][:1]
        found = Examples.of(x, [*self._batch, *outermost])
        if found is not None:
            self.examples[som] = found if before is None else before.joined(found)
            if self._batch:
                self._served.add(som)

    def _room(self, som: Map) -> int:
        most = min(_MOST_SAMPLES, _MOST_VALUES // som.in_features + 1)
        return most - sum(map(len, self.samples.get(som, ())))


def _is_layer(module: nn.Module) -> bool:
    return isinstance(module, Settle | Recurrent | FieldFilter | MapLayer | Map)


def _detached(tree: Any) -> Any:
    return tree_map_only(Tensor, Tensor.detach, tree)


def _first(tree: Any) -> Any:
    return tree_map_only(Tensor, lambda t: (t[:1] if t.ndim else t).detach().clone(), tree)


def _first_sequence(rollout: ObservedRollout) -> ObservedRollout:
    clip = rollout.clip
    start = _first(rollout.start)
    size = sum(part.numel() for part in tensors(start))
    length = min(clip.length, max(1, _MOST_VALUES // max(size, 1024)))
    first = clip.map(lambda t: (t[:length, :1] if t.ndim > 1 else t[:length]).detach().clone())
    return ObservedRollout(first._replace(length=length), start, rollout.steps)
