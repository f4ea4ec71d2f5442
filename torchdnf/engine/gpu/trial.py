"""Short runs of a field on its own device, to check a way against torch and to time it.

They run on a copy of the module and on a made-up input, and leave every random stream as it was.
So the user's tensors, their hooks and their gradients never take part.

The steps in torch need many times the memory of a kernel. So a trial takes fewer steps than the
call, and if need be fewer items of its batch, until it needs no more memory than the call itself.
"""

from collections.abc import Iterator
from contextlib import contextmanager

import torch
from torch import Tensor

from torchdnf.core import internals, observers, random
from torchdnf.core.backends import full_precision
from torchdnf.core.modules import tensors
from torchdnf.engine import host
from torchdnf.engine.cache import cache_of
from torchdnf.engine.eager.steps import BLOCKS, TorchRunner
from torchdnf.engine.gpu import card
from torchdnf.engine.gpu.fused import FusedRunner
from torchdnf.engine.gpu.plan import GpuPlan
from torchdnf.engine.gpu.way import Way
from torchdnf.engine.protocol import Clip, Request, State, Timing
from torchdnf.engine.spec import Field

_CHECKED_STEPS = 3
_REPEATS = 3
# The memory of torch's steps, in states: at the least, and for each evaluation with gradients.
_STATES_IN_TORCH = 12


class Trial:
    """For a call like this one. A way of ``None`` stands for the steps in torch.

    Attributes:
        is_starved: whether the last run of a way had too few registers to be fast.
    """

    def __init__(
        self, field: Field, state: State, clip: Clip, request: Request, training: bool
    ) -> None:
        self._field = field
        self._training = training
        self._device = field.grid.device
        self._request = request
        self._timed = clip.timed
        self._length = clip.length
        self.is_starved = False
        self._expected: list[Tensor] | None = None
        self._plan: GpuPlan | None = None
        items, self._most_steps = _affordable(field, len(state.u), clip, request, training)

        def first_items(tensor: Tensor, trained: bool = False) -> Tensor:
            return self._copy(tensor[:items], trained)

        with self._apart():
            copies = {id(t): self._copy(t) for t in cache_of(field.module).tensors}
            self._module = host.with_tensors(field.module, copies)
            self._weights = list(copies.values())
            self._state = type(state)(*[first_items(each, training) for each in state])
            self._frame = clip.frame(0).map(first_items)

    def gap(self, way: type[Way]) -> float | None:
        """How far its results lie from torch's, as a share of their size. ``None`` if torch's own
        are not finite."""
        with self._apart():
            self._expected = self._expected or self._results(None)
            sizes = torch.stack([each.norm() for each in self._expected])
            if not sizes.isfinite().all():
                return None
            pairs = zip(self._results(way), self._expected, strict=True)
            gaps = torch.stack([(ours - right).norm() for ours, right in pairs])
            # A gradient that should be 0 is all rounding, so it is held against the others.
            return float((gaps / (sizes + 0.01 * sizes[2:].sum() + 1e-6)).max())

    def seconds(self, way: type[Way] | None, steps: int) -> float:
        """The shortest of a few runs. The first also fills the caches, and does not count."""
        times = []
        with self._apart():
            clip, request = self._call(steps)
            for _ in range(1 + _REPEATS):
                began = card.clock(self._device)
                self._run(way, clip, request, None)
                times.append(card.clock(self._device) - began)
        return min(times[1:])

    def _results(self, way: type[Way] | None) -> list[Tensor]:
        """A generator on the CPU gives every way the same noise and the same turns."""
        groups = self._run(way, *self._call(_CHECKED_STEPS), torch.Generator().manual_seed(0))
        # A floor keeps the units that a filter has ruled out from outweighing all others.
        return [torch.cat([t.flatten() for t in own]).clamp(min=-1e6) for own in groups if own]

    def _run(
        self, way: type[Way] | None, clip: Clip, request: Request, generator: torch.Generator | None
    ) -> list[list[Tensor]]:
        """The outputs, the last state, and the gradients of the inputs and of the weights."""
        field, state = self._module.describe_run(clip, self._state, self._field.variant)
        field = field._replace(update=self._field.update)
        runner = None
        if way is not None:
            if self._plan is None or not self._plan.formula.may_be_kept:
                self._plan = GpuPlan(field, state, cache_of(self._module))
            runner = FusedRunner(way(self._plan), self._module, field.dtype, lambda: field)
        outputs, last = (runner or TorchRunner(field)).run(state, clip, request, generator)
        found = [tensors(outputs), tensors(last)]
        if self._training:
            groups = [*self._state, *tensors(clip)], self._weights
            trained = [[t for t in group if t.requires_grad] for group in groups]
            results = [t for t in tensors(found) if t.requires_grad]
            given = [self._made_up(t) for t in results]
            flat = torch.autograd.grad(results, sum(trained, []), given, materialize_grads=True)
            found += [list(flat[: len(trained[0])]), list(flat[len(trained[0]) :])]
        self.is_starved = runner is not None and runner.way.is_starved
        return [[t.detach() for t in group] for group in found]

    def _call(self, steps: int) -> tuple[Clip, Request]:
        """Of about so many steps, with frames that are held as the user's are."""
        if self._training:
            steps = min(steps, self._most_steps)
        # Without gradients only the frames take memory, so a few are held for longer.
        frames = min(self._length, self._most_steps, max(2, steps // self._request.steps))
        hold = max(1, steps // frames)
        clip = self._frame
        if self._timed:
            clip = clip.map(lambda t: t.expand(frames, *t.shape))._replace(timed=True)
        if clip.timing is not None:  # no frame is skipped, and only the last has a reset
            mask, reset, dt = clip.timing
            if reset is not None:
                reset = torch.zeros_like(reset)
                reset[-1:] = True
            mask = None if mask is None else torch.ones_like(mask)
            clip = clip._replace(timing=Timing(mask, reset, dt))
        if clip.x is not None:
            clip = clip._replace(x=self._made_up(clip.x).requires_grad_(clip.x.requires_grad))
        return clip._replace(length=frames), Request(hold, keep=self._request.keep)

    def _copy(self, tensor: Tensor, trained: bool = False) -> Tensor:
        """Half precision becomes float32, in which the kernels compute."""
        dtype = torch.float32 if tensor.is_floating_point() else tensor.dtype
        own = tensor.detach().to(dtype, copy=True)
        return own.requires_grad_(self._training and (trained or tensor.requires_grad))

    def _made_up(self, like: Tensor) -> Tensor:
        return random.uniform(like.numel(), 0, self._device).view(like.shape)

    @contextmanager
    def _apart(self) -> Iterator[None]:
        streams = torch.random.fork_rng([self._device] if self._device.type == "cuda" else [])
        # A checkpoint around the caller must not see these tensors, which it would not see again.
        unsaved = internals.unhooked_saving()
        with streams, unsaved, observers.unwatched(), torch.inference_mode(False):  # noqa: SIM117
            with torch.set_grad_enabled(self._training), full_precision(self._device):
                yield


def _affordable(
    field: Field, batch: int, clip: Clip, request: Request, training: bool
) -> tuple[int, int]:
    """The items and the steps with which torch's steps need about the memory of the call."""
    steps = clip.length * request.steps
    shown = 1 if request.last else clip.length
    states = 3 + shown  # which the call needs for each item
    each_step = 6  # for a frame's input, its making, and its outputs
    if training:
        states += steps + (clip.length if clip.timed else 1)
        turns = 1 if field.update == "sync" else BLOCKS
        stages = 4 if getattr(field.module, "integrator", None) == "rk4" else 1
        each_step += _STATES_IN_TORCH * turns * stages
    least_steps = min(2, steps)
    items = min(batch, max(1, batch * states // (_STATES_IN_TORCH + each_step * least_steps)))
    return items, max(least_steps, (batch * states // items - _STATES_IN_TORCH) // each_step)
