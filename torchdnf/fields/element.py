"""The base class of what an architecture holds besides cells."""

from collections.abc import Callable, Iterable
from typing import Any, ClassVar, NamedTuple

import torch
from torch import Tensor

from torchdnf.core import hooks
from torchdnf.core.internals import has_hooks
from torchdnf.core.kernels import count_channels
from torchdnf.core.modules import internal
from torchdnf.core.parameters import Channelwise

Shape = tuple[int, ...]
ANY_NUMBER = -1  # of inputs, but at least one


class Context(NamedTuple):
    """What an element knows of the run. ``full`` is its input's ``(B, C, *space)``."""

    full: Shape
    dt: Tensor
    backend: str
    generator: torch.Generator | None
    gradient: bool
    start: Tensor


# From the inputs, the element's own state and each trial's clock, to its output and new state.
Step = Callable[[list[Tensor], Any, Tensor], tuple[Tensor, Any]]


class Element(Channelwise):
    """A projection of your own is a subclass with a ``forward(x)`` on the sum of its inputs.

    If it changes the spatial shape, it also defines ``output_shape``.

    Examples:
        >>> class Mirror(dnf.architecture.Element):
        ...     def forward(self, x):
        ...         return x.flip(-1)
    """

    # How many inputs it takes apart; None sums any number of them.
    _arity: ClassVar[int | None] = None
    # Whether it can work on an input that is only broadcastable to the full shape.
    _pointwise: ClassVar[bool] = False

    def output_shape(self, shape: Shape) -> Shape:
        """The spatial shape of the output, given that of the input."""
        return shape

    @property
    @internal
    def input_arity(self) -> int | None:
        return self._arity

    @property
    @internal
    def takes_broadcast(self) -> bool:
        return self._pointwise

    def own_channels(self, ndim: int) -> int:
        return 1  # what the axes of a subclass's parameters mean is not known here

    @internal
    def channel_count(self, ndim: int) -> int:
        """How many channels it and its parts are made for; 1 serves any number."""
        return count_channels(self, ndim)

    @internal
    def trial_count(self) -> int:
        """How many trials its numbers are for; 1 serves any number."""
        return 1

    @internal
    def fixed_shape(self) -> Shape | None:
        return None

    @internal
    def first_state(self, zeros: Tensor, shapes: list[Shape]) -> Any:
        """A NamedTuple that starts with the output, for an element with a state of its own."""
        return None

    @internal
    def heard_step(self, context: Context) -> Step:
        """Its step, which its hooks see."""
        hooks.recompute(self)
        return self.make_step(context)

    @internal
    def make_step(self, context: Context) -> Step:
        return lambda inputs, state, clock: (self(*inputs), None)


class SteppedElement(Element):
    """An element whose step needs a state or the clock, and so is not a function of its inputs."""

    @internal
    def forward(self, *inputs: Tensor, step: Callable[..., Tensor]) -> Tensor:
        """It is called only so that its hooks run."""
        return step(*inputs)

    def heard_step(self, context: Context) -> Step:
        step = super().heard_step(context)
        if not has_hooks(self):
            return step

        def called(inputs: list[Tensor], state: Any, clock: Tensor) -> tuple[Tensor, Any]:
            def forward(*given: Tensor) -> Tensor:
                nonlocal state
                output, state = step(list(given), state, clock)
                return output

            return self(*inputs, step=forward), state

        return called


def spread(value: Tensor, ndim: int) -> Tensor:
    """A shared or per-channel parameter, against ``(B, C, *space)``."""
    return value.view(-1, *[1] * ndim)


def trial_count(counts: Iterable[Any]) -> Any:
    """The number of trials that all agree on; 1 serves any number."""
    found = 1
    for count in counts:
        if count != 1 and found not in (1, count):
            raise ValueError(f"the numbers of trials disagree: {found} and {count}")
        found = found if count == 1 else count
    return found
