"""A way to see what maps and cells are given, which unlike a hook leaves their fast paths on."""

import sys
from collections.abc import Callable, Iterator
from contextlib import AbstractContextManager, contextmanager, nullcontext
from contextvars import ContextVar
from typing import Any

import torch
from torch import Tensor, nn

from torchdnf.core import checks

Observer = Callable[[nn.Module, Tensor | None, Any], None]
OBSERVERS: ContextVar[tuple[Observer, ...]] = ContextVar("observers", default=())


@contextmanager
def observing(observer: Observer) -> Iterator[None]:
    """Within the block, and in this thread, call ``observer(module, input, state)``."""
    OBSERVERS.set((*OBSERVERS.get(), observer))
    try:
        yield
    finally:
        OBSERVERS.set(tuple(other for other in OBSERVERS.get() if other is not observer))


@contextmanager
def unwatched() -> Iterator[None]:
    """Within the block no observer is called."""
    outer = OBSERVERS.set(())
    try:
        yield
    finally:
        OBSERVERS.reset(outer)


def eagerly() -> AbstractContextManager[Any]:
    """Within the block compiled models run as plain Python, where they can be observed."""
    if "torch._dynamo" not in sys.modules:
        return nullcontext()
    return torch.compiler.set_stance("force_eager")


def is_watched() -> bool:
    return not torch.compiler.is_compiling() and bool(OBSERVERS.get()) and checks.is_eager()


def notify(module: nn.Module, x: Tensor | None, state: Any = None) -> None:
    if is_watched():
        for observer in OBSERVERS.get():
            observer(module, x, state)
