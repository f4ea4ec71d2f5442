"""Ctrl-C and SIGTERM, held back until a loop reaches a place where its results are whole."""

import signal
import threading
from collections.abc import Callable, Iterator
from contextlib import contextmanager


class Stopped(KeyboardInterrupt):
    """``status`` is the exit code that a shell expects after the signal."""

    def __init__(self, number: int) -> None:
        self.status = 128 + number


@contextmanager
def held_back() -> Iterator[Callable[[], None]]:
    """A function that raises ``Stopped`` if a signal has come. A second signal does not wait."""
    received: list[int] = []

    def receive(number: int, _: object) -> None:
        check()
        received.append(number)

    def check() -> None:
        if received:
            raise Stopped(received[0])

    may_handle = threading.current_thread() is threading.main_thread()
    numbers = (signal.SIGINT, signal.SIGTERM) if may_handle else ()
    before = {number: signal.signal(number, receive) for number in numbers}
    try:
        yield check
    finally:
        for number, handler in before.items():
            signal.signal(number, handler)
    check()
