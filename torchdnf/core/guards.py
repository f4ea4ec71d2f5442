"""Checks of values, which refuse the same on every device, and share one wait for it."""

import math
from collections.abc import Callable, Iterable, Iterator
from contextlib import AbstractContextManager, contextmanager, nullcontext
from contextvars import ContextVar
from typing import NamedTuple

import torch
from torch import Tensor

from torchdnf.core import checks

_MOST_WAITING = 32  # each may keep a batch alive


class Guard(NamedTuple):
    refuse: Callable[[], object]
    probes: list[Tensor]  # a number each, and not finite if there is something to refuse


_waiting: ContextVar[list[Guard] | None] = ContextVar("guards", default=None)


def check(
    refuse: Callable[[], object], *on: Tensor, probe: Callable[[], Tensor] | None = None
) -> None:
    """Call ``refuse``, which raises if ``on`` is bad. A device is asked for just one number first.

    Args:
        probe: gives a tensor that is finite if all is well. By default ``on`` itself must be.
    """
    if checks.is_eager_cpu(*on):
        refuse()
    elif checks.is_eager(*on) and not (on[0].is_cuda and torch.cuda.is_current_stream_capturing()):
        with torch.no_grad():
            probes = [*map(_largest, _real(on if probe is None else [probe()]))]
        if (waiting := _waiting.get()) is None:
            _settle([Guard(refuse, probes)])
            return
        if len(waiting) >= _MOST_WAITING:
            _settle(waiting)
        waiting.append(Guard(refuse, probes))


def durations(dt: Tensor) -> None:
    def refuse() -> None:
        if not (dt.isfinite() & (dt >= 0)).all():
            raise ValueError("each dt must be finite, and zero or positive")

    check(refuse, dt, probe=dt.sqrt)


def flagged(bad: Tensor) -> Tensor:
    """A probe from booleans."""
    return torch.where(bad, math.nan, 0.0)


def together() -> AbstractContextManager[None]:
    """The checks within the block wait for the device once, at the end of the outermost one."""
    if torch.compiler.is_compiling() or _waiting.get() is not None:
        return nullcontext()
    return _collecting([], then_settle=True)


def postponed(waiting: list[Guard]) -> AbstractContextManager[None]:
    """The checks within the block join ``waiting``, which the caller must ``settle``."""
    return nullcontext() if torch.compiler.is_compiling() else _collecting(waiting, False)


def settle(waiting: list[Guard] | None = None) -> None:
    """Wait now, before something that cannot be undone."""
    _settle((_waiting.get() or []) if waiting is None else waiting)


def all_clear() -> Tensor | None:
    """Whether the waiting checks will all pass, as a boolean that is still on the device."""
    waiting = [] if torch.compiler.is_compiling() else _waiting.get() or []
    probes = [probe for guard in waiting for probe in guard.probes]
    return torch.stack(probes).amax() < math.inf if probes else None


@contextmanager
def _collecting(waiting: list[Guard], then_settle: bool) -> Iterator[None]:
    outer = _waiting.set(waiting)
    try:
        yield
    except BaseException:
        waiting.clear()
        raise
    finally:
        _waiting.reset(outer)
    if then_settle:
        _settle(waiting)


def _settle(waiting: list[Guard]) -> None:
    guards = list(waiting)
    probes = [probe for guard in waiting for probe in guard.probes]
    waiting.clear()
    if not probes:
        return
    numbers = iter(torch.stack([probe.to(probes[0].device) for probe in probes]).tolist())
    for guard in guards:
        own = [next(numbers) for _ in guard.probes]
        if not all(map(math.isfinite, own)):
            guard.refuse()


def _real(values: Iterable[Tensor]) -> Iterator[Tensor]:
    return (value for value in values if value.is_floating_point() and value.numel())


def _largest(values: Tensor) -> Tensor:
    return torch.linalg.vector_norm(values, math.inf)
