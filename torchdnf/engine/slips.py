"""What a user's ``derivative`` may return, and what it is told if it returns something else."""

from collections.abc import Sequence
from numbers import Real
from typing import Any

from torch import Tensor

from torchdnf.engine.protocol import State


def one_for_each(results: Any, state: State) -> Sequence[Any]:
    """A tensor or a number for each variable. A single one needs no tuple round it."""
    found = results if isinstance(results, (tuple, list)) else (results,)
    if len(found) != len(state) or not all(isinstance(each, (Tensor, Real)) for each in found):
        kinds = ", ".join([type(each).__name__ for each in found])
        wanted = ", ".join([f"{name}=..." for name in state._fields])
        raise TypeError(
            f"derivative must return the rate of change of each variable, as in "
            f"`return {type(state).__name__}({wanted})`, but it returned {kinds or 'nothing'}"
        )
    return found


def changes_like(results: Any, state: State) -> State:
    """Each as a tensor with the shape and the dtype of its variable."""
    changes = []
    pairs = zip(state, one_for_each(results, state), strict=True)
    for name, (variable, change) in zip(state._fields, pairs, strict=True):
        if not isinstance(change, Tensor):
            change = variable.new_full((), float(change))
        sizes = zip(change.shape[::-1], variable.shape[::-1], strict=False)
        if change.ndim > variable.ndim or any(own != 1 and own != full for own, full in sizes):
            raise ValueError(
                f"derivative returned {tuple(change.shape)} for {name}, which is "
                f"{tuple(variable.shape)}. A sum over space needs keepdim=True, and a parameter "
                f"for each channel needs an axis of size 1 for each axis of space"
            )
        changes.append(change.to(variable.dtype).expand_as(variable))
    return type(state)(*changes)


def check_source(rate: Any, u: Tensor) -> None:
    if not isinstance(rate, Tensor) or rate.ndim < 3 or rate.shape[-1] != u.shape[-1]:
        got = tuple(rate.shape) if isinstance(rate, Tensor) else type(rate).__name__
        raise TypeError(
            f"lateral takes one (batch, channels, *space) tensor, as in "
            f"`lateral(self.rate(state.u))`, but derivative gave it {got}"
        )
