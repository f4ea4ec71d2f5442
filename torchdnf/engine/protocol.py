"""The one way to run anything over time.

A runner takes a state, a ``Clip`` of inputs and a ``Request`` that says what to keep, and returns
outputs and a state. A single step is a run of length one.
"""

from collections.abc import Callable, Iterator
from typing import Any, NamedTuple, Protocol, Self

import torch
from torch import Tensor

from torchdnf.core.internals import tree_map, tree_map_only
from torchdnf.core.modules import tensors


class Unsupported(Exception):
    """A fast path cannot take this call. The text is the reason, as it would follow "because"."""


class Untraceable(Unsupported):
    """The reason lies in the model's equation."""


class State(tuple[Tensor, ...]):
    """A field's variables, of which the potential comes first.

    Each cell has a NamedTuple of its own for them, and this class stands for all of those.
    """

    _fields: tuple[str, ...]

    def __new__(cls, *variables: Tensor) -> Self:
        return super().__new__(cls, variables)

    @property
    def u(self) -> Tensor:
        return self[0]


class Timing(NamedTuple):
    """For each item of the batch, in each frame. A reset comes first, in a skipped frame too.

    Attributes:
        mask: where it is false, the frame is skipped.
        reset: where it is true, the state starts afresh.
        dt: the time that each of the frame's steps covers.
    """

    mask: Tensor | None = None
    reset: Tensor | None = None
    dt: Tensor | None = None


class Clip(NamedTuple):
    """A model's inputs over time.

    Attributes:
        x: a tensor, a tree of tensors, or ``None``.
        inputs: further ones, by keyword.
        length: the number of frames.
        timed: each tensor has time as its first axis. Otherwise one frame is held throughout.
    """

    x: Any
    inputs: dict[str, Any]
    length: int = 1
    timed: bool = False
    timing: Timing | None = None

    @property
    def dt(self) -> Tensor | None:
        return None if self.timing is None else self.timing.dt

    def map(self, function: Callable[[Tensor], Tensor]) -> "Clip":
        if isinstance(self.x, Tensor) and not self.inputs and self.timing is None:
            return Clip(function(self.x), {}, self.length, self.timed)
        x, inputs, timing = tree_map_only(Tensor, function, (self.x, self.inputs, self.timing))
        return Clip(x, inputs, self.length, self.timed, timing)

    def frame(self, time: int) -> "Clip":
        x, inputs, _, _, timing = self.map(lambda t: t[time]) if self.timed else self
        return Clip(x, inputs, 1, False, timing)

    def split(self, size: int) -> Iterator["Clip"]:
        if size >= self.length:
            yield self
            return
        # One split, not many slices: each slice's gradient would be as large as the whole.
        pieces = iter(zip(*(t.split(size) for t in tensors(self) if self.timed), strict=True))
        for start in range(0, self.length, size):
            part = iter(next(pieces, ()))
            length = min(size, self.length - start)
            yield self.map(lambda t: next(part, t))._replace(length=length)  # noqa: B023

    def frames(self) -> Iterator["Clip"]:
        for piece in self.split(1024):
            x = piece.x
            is_alone = self.timed and not (piece.inputs or piece.timing)
            if is_alone and isinstance(x, Tensor):
                yield from (Clip(frame, {}) for frame in x.unbind())
            elif is_alone and type(x) is dict and x and all(map(torch.is_tensor, x.values())):
                for frames in zip(*[each.unbind() for each in x.values()], strict=True):
                    yield Clip(dict(zip(x, frames, strict=True)), {})
            else:
                yield from (single.frame(0) for single in piece.split(1))


class Request(NamedTuple):
    """How to run, and what to keep.

    Attributes:
        steps: for which each frame is held.
        last: keep only the last frame, with no axis for time.
        record: keep this function of each frame.
        keep: of each frame, the ``"output"``, the whole ``"state"``, or that state's ``"u"``.
        checkpoint: keep less for the backward pass, and compute the rest again.
        smooth: a runner that can gives a filter's output in the light of all frames, in place of
            what ``keep`` names.
    """

    steps: int = 1
    last: bool = False
    record: Callable[[Any], Any] | None = None
    keep: str = "output"
    checkpoint: bool = False
    smooth: bool = False


ONE_STEP = Request(last=True)
Run = Callable[[Any, Clip, Request, torch.Generator | None], tuple[Any, Any]]


class Runner(Protocol):
    """Lives for one call of a layer, so nothing that it has built can go stale."""

    def run(
        self, state: Any, clip: Clip, request: Request, generator: torch.Generator | None
    ) -> tuple[Any, Any]:
        """The outputs, time first, and the last state."""


class FieldRunner(Runner, Protocol):
    noisy: bool

    @property
    def largest_gain(self) -> float:
        """The longest step of the potential, in time constants."""


def joined(join: Callable[[list[Tensor]], Tensor], trees: list[Any]) -> Any:
    if isinstance(trees[0], Tensor):
        return join(trees)
    return tree_map(lambda *leaves: join([torch.as_tensor(leaf) for leaf in leaves]), *trees)
