"""A map's learning as a recurrent cell."""

import math
from functools import partial
from typing import Any

import torch
from torch import Tensor

from torchdnf.core import checks, guards, hooks, random
from torchdnf.core.backends import full_precision
from torchdnf.core.internals import has_hooks
from torchdnf.core.modules import internal, one_node
from torchdnf.engine import chunking, dispatch, host
from torchdnf.engine.eager.frames import FrameRunner
from torchdnf.engine.protocol import ONE_STEP, Clip, Request, Unsupported
from torchdnf.engine.record import recorded
from torchdnf.engine.spec import Hold, Stepper
from torchdnf.fields.element import Context, Element, Shape, Step
from torchdnf.maps import streams
from torchdnf.maps.base import Map
from torchdnf.maps.streams import MapState

_CHUNK = 2**23  # responses over time that the compiled loops make at once


class MapCell(Element):
    """One step of a map's online learning, with the prototypes in the state.

    Each item of the batch is a stream with a map of its own. A stream starts from the prototypes of
    ``som``, which never changes, and learns as ``som.learn_sequence`` would. Gradients pass through
    the learning, to the samples, the first prototypes and the parameters of a field. Without them
    the streams run in the compiled loops, spread over threads.

    In an ``Architecture`` its input is any shape with ``in_features`` units, and one channel.

    Args:
        som: any map.

    Shape:
        - Input: ``(B, in_features)``.
        - Output: the response to the sample, ``(B, 1, *shape)``, as the map gives it just before it
          learns. For a ``FieldMap`` it is the field's rate at the end of the sample's steps.
        - State: a ``maps.MapState``, whose ``prototypes`` are ``(B, *shape, in_features)``.

    Examples:
        >>> layer = dnf.Recurrent(dnf.MapCell(dnf.FieldMap((6, 8), in_features=3)))
        >>> activity, state = layer(torch.rand(100, 4, 3))  # four maps learn side by side
        >>> activity.shape, state.prototypes.shape
        (torch.Size([100, 4, 1, 6, 8]), torch.Size([4, 6, 8, 3]))
    """

    def __init__(self, som: Map) -> None:
        super().__init__()
        if not isinstance(som, Map):
            raise TypeError(f"som must be a map such as FieldMap, got {type(som).__name__}")
        self.som = som

    def initial_state(self, x: Tensor | None = None, *, batch_size: int = 1) -> MapState:
        """A copy of the map for each item of ``x``, or ``batch_size`` copies."""
        return streams.first_state(self.som, batch_size if x is None else x.shape[0])

    @one_node
    def forward(
        self,
        x: Tensor,
        state: MapState | None = None,
        *,
        generator: torch.Generator | None = None,
    ) -> tuple[Tensor, MapState]:
        return self._step(x, state, generator)

    def output_shape(self, shape: Shape) -> Shape:
        if math.prod(shape) != self.som.in_features:
            raise ValueError(f"its map has {self.som.in_features} features")
        return self.som.shape

    @internal
    def describe_run(self, clip: Clip, state: MapState | None) -> tuple[Stepper, MapState]:
        x = clip.frame(0).x if clip.timed else clip.x
        inputs = clip.inputs
        if inputs or not isinstance(x, Tensor) or x.shape[1:] != (self.som.in_features,):
            given = next(iter(inputs)) if inputs else tuple(getattr(x, "shape", ())) or x
            raise ValueError(
                f"MapCell expects samples of (batch, {self.som.in_features}) in each step, and "
                f"nothing else, got {given}"
            )
        if not torch.compiler.is_compiling() and has_hooks(self.som):
            hooks.warn_if_unheard([self.som], "MapCell follows its rule, and does not call it")
        state = self.initial_state(x) if state is None else streams.checked(self.som, state, x)
        model = Stepper(self._start, self._fresh, lambda state: state.response)
        return model._replace(run=partial(self._run, model)), state

    def channel_count(self, ndim: int) -> int:
        return 1

    def first_state(self, zeros: Tensor, shapes: list[Shape]) -> MapState:
        if zeros.shape[1] != 1:
            raise ValueError(f"a MapCell needs a model with one channel, got {zeros.shape[1]}")
        return self.initial_state(zeros)

    def make_step(self, context: Context) -> Step:
        generator = context.generator
        stepping: streams.Stepping | None = None
        may_stay_packed = not context.gradient and checks.is_eager_cpu(self.som.prototypes)

        def step(inputs: list[Tensor], state: Any, clock: Tensor) -> tuple[Tensor, MapState]:
            nonlocal stepping, may_stay_packed
            x = inputs[0].expand(context.full).flatten(1)
            if has_hooks(self):
                return self(x, state, generator=generator)
            if not (may_stay_packed and len(x)) or x.requires_grad:
                return self._step(x, state, generator)
            if stepping is not None and state is stepping.state:
                stepping.take(x)
            else:
                stepping = self._stepping(x, state, generator)
            if stepping is None:
                may_stay_packed = False
                return self._step(x, state, generator)
            return self._shown(stepping.state.response, x), stepping.state

        return step

    def _stepping(
        self, x: Tensor, state: MapState, generator: torch.Generator | None
    ) -> streams.Stepping | None:
        """After its first sample. ``None`` if the compiled loops cannot run this map."""
        state = self.describe_run(Clip(x, {}), state)[1]
        if torch.is_grad_enabled() and any(tensor.requires_grad for tensor in state):
            return None
        return dispatch.compiled(self, lambda: streams.Stepping(self.som, state, x, generator))

    def _step(
        self, x: Tensor, state: MapState | None, generator: torch.Generator | None
    ) -> tuple[Tensor, MapState]:
        frame = Clip(x, {})
        model, state = self.describe_run(frame, state)
        with guards.together():
            return self._run(model, state, frame, ONE_STEP, generator)

    def _fresh(self, frame: Clip, state: MapState) -> MapState:
        return self.initial_state(frame.x)

    def _start(self, _: MapState, generator: torch.Generator | None) -> Hold:
        def hold(frame: Clip, state: MapState, steps: int) -> tuple[Tensor, MapState]:
            with full_precision(state.prototypes.device):
                x = self.som.in_prototype_units(frame.x)
                for _step in range(steps):
                    state = streams.step(self.som, x, state, generator)
            return self._shown(state.response, frame.x), state

        return hold

    def _shown(self, response: Tensor, x: Tensor) -> Tensor:
        """A half-precision map answers a half-precision input in kind."""
        return response.to(x.dtype) if x.dtype == self.som.prototypes.dtype else response

    def _run(
        self,
        model: Stepper,
        state: MapState,
        clip: Clip,
        request: Request,
        generator: torch.Generator | None,
    ) -> tuple[Any, MapState]:
        given = [clip.x, *state, self.som.prototypes, *self.parameters()]
        is_trained = torch.is_grad_enabled() and any(tensor.requires_grad for tensor in given)
        if not is_trained and host.can_leave(self) and len(state.response) < host.MANY:
            twin, (start, frames) = host.twin(self, (state, clip))
            plain = request._replace(record=None)
            seeded = random.on_host(generator)
            runner = dispatch.choose(*twin.describe_run(frames, start), frames)
            results = runner.run(start, frames, plain, seeded)
            outputs, state = host.moved(results, clip.x.device)
            return recorded(request, outputs), state

        def at_once(state: MapState, clip: Clip, request: Request, _: Any) -> tuple[Any, MapState]:
            responses, state = streams.run_compiled(self.som, state, clip, request.steps, generator)
            responses = self._shown(responses, clip.x)
            return responses[-1] if request.last else recorded(request, responses), state

        def in_loops() -> tuple[Any, MapState]:
            if not checks.is_eager_cpu(*given) or not state.response.numel():
                raise Unsupported("it is not on the CPU, or its batch is empty")
            if is_trained:
                raise Unsupported("it needs a gradient")
            if request.keep != "output":
                raise Unsupported("it records its states")
            frames = max(1, _CHUNK // (state.response.numel() * request.steps))
            span = frames * request.steps
            return chunking.in_chunks(at_once, span, state, clip, request, generator)

        result = dispatch.compiled(self, in_loops)
        return result or FrameRunner(model).run(state, clip, request, generator)
