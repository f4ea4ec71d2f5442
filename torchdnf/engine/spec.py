"""How a model describes itself to the engine.

A ``Field`` is a cell with an equation, which the engine can step in torch, trace and compile. Any
other model is a ``Stepper``, which takes its own steps. Both live for one call.
"""

import math
from collections.abc import Callable, Sequence
from typing import Any, ClassVar, NamedTuple

import torch
from torch import Tensor, nn

from torchdnf.core.backends import Lateral, Operator
from torchdnf.core.grid import Grid
from torchdnf.core.modules import internal
from torchdnf.core.parameters import Tunable
from torchdnf.core.weights import Separable, Weights
from torchdnf.engine import slips
from torchdnf.engine.protocol import Clip, Run, State, Timing

UPDATES = ("sync", "async", "blocks", "random")

Bounds = tuple[Tensor, Tensor] | None
# Holds a frame for some steps: from the frame, the state and the steps to the output and a state.
Hold = Callable[[Clip, Any, int], tuple[Any, Any]]


class Pace(NamedTuple):
    """How far a step goes. For a given ``dt``, the tensors start with its axes.

    Attributes:
        substeps: into how many parts a step is divided.
        sizes: of a part, for each variable, which also has ``time_constants``.
        noise: the deviation of the noise in the drive of a part.
        parts: for each item of the batch, where some take fewer than ``substeps``.
    """

    substeps: int
    sizes: Sequence[Tensor]
    time_constants: Sequence[Tensor]
    noise: Tensor | None = None
    parts: Tensor | None = None

    def largest_gain(self) -> float:
        """The longest step of the potential, in time constants."""
        return float((self.sizes[0].detach() / self.time_constants[0].detach()).max())


class Course(NamedTuple):
    """A clip's timing, as a loop over all its frames takes it. The tensors are ``(frames, B)``.

    Attributes:
        counts: the parts of steps that each item takes, if they differ. A skipped frame has none.
        resets: where the state starts afresh.
        longest: the most parts that any item has in each frame, if the frames differ in that.
    """

    pace: Pace
    counts: Tensor | None = None
    resets: Tensor | None = None
    longest: list[int] | None = None


class Filter(NamedTuple):
    """A Bayes filter. Its units do not act each by itself, so it is not traced.

    The first axis of its tensors holds *rows*: one for each channel, or one for all. With a ``dt``
    there is one for each channel of each item in each frame.

    Attributes:
        profiles: for each axis, the ``(rows, sublayers, taps)`` weights of each sublayer's kernel.
        table: ``(rows, sublayers, sublayers)``, which mixes the sublayers.
        scale: ``(rows, sublayers, *space)``, by which each unit is multiplied, if any.
        floor: ``(rows,)``, which is added to the prediction.
        lead: the frames, items and channels that the rows stand for.
        lowest: stands for the logarithm of zero.
        step: in torch. It takes all this, ``u``, the drive, and a function to apply the kernels.
        variant: ``"causal"``; ``"transposed"``, which runs from the future to the past; or
            ``"unnormalized"``, whose state keeps the likelihood of its last frame as its sum.
        travel: ``(frames, B, C, ndim, *space)`` cells by which each unit's mass moves in a step.
            Any of these axes but that of the components may have size 1.
    """

    profiles: Sequence[Tensor]
    table: Tensor
    scale: Tensor | None
    floor: Tensor
    lead: tuple[int, int, int]
    lowest: float
    step: Callable[["Filter", Tensor, Tensor, Operator], Tensor]
    variant: str = "causal"
    travel: Tensor | None = None

    def at(self, frame: int) -> "Filter":
        """For that frame alone."""
        frames, items, channels = self.lead
        model = self
        if self.travel is not None:
            model = self._replace(travel=self.travel[frame % len(self.travel), None])
        if frames == 1:
            return model
        rows = slice(frame * items * channels, (frame + 1) * items * channels)
        return model._replace(
            profiles=[profile[rows] for profile in self.profiles],
            table=self.table[rows],
            scale=None if self.scale is None else self.scale[rows],
            floor=self.floor[rows],
            lead=(1, items, channels),
        )

    def mirrored_profiles(self) -> list[Tensor]:
        """An even count of taps is a whole ring, whose last offset is its own opposite."""
        flipped = [profile.flip(2) for profile in self.profiles]
        return [taps if taps.shape[2] % 2 else taps.roll(-1, 2) for taps in flipped]

    @staticmethod
    def output(state: State) -> Tensor:
        return state.u.logsumexp(2)


class Equation(NamedTuple):
    """A field on one grid.

    Attributes:
        function: from the state, the drive and the kernels to each variable's rate of change. With
            no ``integrator``, it gives the next state instead.
        kernels: by name. That of the input is ``"afferent"``.
        bounds: for each variable.
        called: from a backend to the operators of the kernels whose hooks need a call, by name.
        is_foreign: whether ``function`` runs code of the user's.
    """

    function: Callable[[State, Tensor, Any], State]
    integrator: str | None
    kernels: dict[str, Weights]
    pace: Pace
    bounds: Sequence[Bounds] = (None,)
    called: Callable[[str], dict[str, Operator]] | None = None
    filter: Filter | None = None
    is_foreign: bool = False

    def apply(self, state: State, drive: Tensor, lateral: Any) -> State:
        """``function`` in torch. The user's code gets copies, which it may change in place."""
        if not self.is_foreign:
            return type(state)(*self.function(state, drive, lateral))
        u = state[0]

        def checked_lateral(rate: Tensor, kernel: str = "kernel") -> Tensor:
            slips.check_source(rate, u)
            return lateral(rate, kernel).contiguous()

        copies = type(state)(*[variable.clone() for variable in state])
        results = self.function(copies, drive.expand_as(u).clone(), checked_lateral)
        return slips.changes_like(results, state)

    @classmethod
    def of_filter(cls, model: Filter, pace: Pace) -> "Equation":
        """In torch, the sublayers are the channels of one kernel."""
        profiles = tuple(profile.flatten(0, 1) for profile in model.profiles)
        kernel = Weights((Separable(model.table.new_ones(1), profiles),))
        count = math.prod(model.profiles[0].shape[:2])

        def step(state: State, drive: Tensor, lateral: Lateral) -> State:
            def spread(rates: Tensor) -> Tensor:
                return lateral(rates.reshape(-1, count, *rates.shape[3:])).reshape(rates.shape)

            return type(state)(model.step(model, state.u, drive, spread))

        return cls(step, None, {"kernel": kernel}, pace, filter=model)


class FieldModule(Tunable):
    """A module that describes itself as a ``Field``."""

    state_type: ClassVar[type[Any]]

    def initial_state(self, x: Tensor | None = None, *, batch_size: int = 1) -> Any:
        raise NotImplementedError

    @internal
    def describe_run(
        self, clip: Clip, state: Any, variant: str | None = None
    ) -> tuple["Field", State]:
        """What the engine runs, and the checked state that it starts from."""
        raise NotImplementedError


class Field(NamedTuple):
    """One field. What is dear to compute is a function, which a cached plan makes needless.

    Attributes:
        dtype: of the outputs.
        drive: from a clip to the input and the bias, which both broadcast against the state, after
            the clip's axis for time. The drive is ``afferent * input + bias + noise``.
        kernels: gives the weights that ``equation`` takes.
        fresh: from a frame and a state to the state that a reset puts in its place.
        output: from a state to its output.
        pace: from ``(..., B)`` times to their pace. A field that has no ``dt`` has none.
        traced: the modules whose code the equation and the output run, and the kernels do not.
        variant: tells apart the fields that one module describes.
        in_time: for a filter that changes from frame to frame, gives that of a clip.
    """

    module: FieldModule
    grid: Grid
    dtype: torch.dtype
    update: str
    backend: str
    drive: Callable[[Clip], tuple[Tensor | None, Tensor]]
    kernels: Callable[[Grid], dict[str, Weights]]
    equation: Callable[[Grid, dict[str, Weights]], Equation]
    fresh: Callable[[Clip, State], State]
    output: Callable[[State], Tensor]
    pace: Callable[[Tensor], Pace] | None
    traced: tuple[nn.Module, ...] = ()
    variant: str | None = None
    in_time: Callable[[Filter, Clip], Filter] | None = None

    @property
    def takes_dt(self) -> bool:
        return self.pace is not None or self.in_time is not None

    def whole_equation(self) -> Equation:
        return self.equation(self.grid, self.kernels(self.grid))

    def pace_of(self, clip: Clip) -> Pace | None:
        """``None`` unless the clip has its own ``dt``."""
        if clip.dt is None or self.pace is None:
            return None
        return self.pace(clip.dt.to(self.grid.dtype))

    def course_of(self, clip: Clip, pace: Pace, steps: int, batch: int) -> Course:
        """``pace`` is the field's own, and each frame is held for ``steps``."""
        if clip.timing is None:
            return Course(pace)
        timing = Timing(*[t if t is None else t.expand(clip.length, batch) for t in clip.timing])
        pace = self.pace_of(clip._replace(timing=timing)) or pace
        counts = None
        longest = None
        if pace.parts is not None:
            counts = steps * pace.parts
            longest = counts.amax(1).tolist()
        if timing.mask is not None:
            counts = timing.mask * (steps * pace.substeps if counts is None else counts)
        return Course(pace, counts, timing.reset, longest)


class Stepper(NamedTuple):
    """A model that takes its own steps. ``start(state, generator)`` begins a run.

    ``fresh`` and ``output`` are as for a ``Field``. A module of the user's has neither. A model
    that can run a whole clip faster than frame by frame does so in ``run``.
    """

    start: Callable[[Any, torch.Generator | None], Hold]
    fresh: Callable[[Clip, Any], Any] | None = None
    output: Callable[[Any], Any] | None = None
    run: Run | None = None
