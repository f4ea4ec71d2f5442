"""Runs a loop on several threads, and lets Ctrl-C end it.

Each thread calls the same loop on the same job. They share the job's ``counters``, by which
each takes a workspace, takes items until none is left, and learns that it should stop.
"""

import ctypes
import functools
import os
from array import array
from collections.abc import Callable, Sequence
from concurrent import futures
from typing import Any, NamedTuple

import torch

from torchdnf.core.internals import LIBRARY
from torchdnf.engine.cpu.runtime import jit
from torchdnf.engine.cpu.runtime.packing import Packed, Precision

THREAD, ITEM, STOP = range(3)

# Work is counted in vector multiplications, of which a core does a few per nanosecond.
_WORTH_A_THREAD = 200_000
_WORTH_WATCHING = 100_000_000
_Loop = ctypes.CFUNCTYPE(None, ctypes.c_void_p)  # calling it releases the interpreter's lock
_PROCESS = os.getpid()


class Prepacked(NamedTuple):
    """A job that is in memory already. ``owner`` holds all that it points to."""

    counters: "array[int] | memoryview"
    address: int
    owner: object


def new_counters() -> "array[int]":
    return array("q", (0, 0, 0))


def count_for(items: int, work: float) -> int:
    """How many threads pay for ``items`` independent pieces that come to this much work."""
    return max(1, min(torch.get_num_threads(), items, int(work / _WORTH_A_THREAD)))


def launch(
    loop: Callable[[Any], None], job: Any, precision: Precision, threads: int, work: float
) -> None:
    """Call ``loop(job)`` on ``threads`` threads, and wait for them.

    The job is a struct, or a ``Prepacked`` one. Either starts with its counters.
    """
    function = loop_of(loop, precision)
    packed = job if isinstance(job, Prepacked) else Packed(job, precision)
    brief = work < _WORTH_WATCHING
    if brief and threads == 1:
        function(packed.address)
    elif brief and os.getpid() == _PROCESS and (parallel := _openmp()):  # it hangs after a fork
        parallel(function, packed.address, threads, 0)
    else:
        _in_pool(function, [Prepacked(job.counters, packed.address, packed)] * threads, threads)


def launch_each(
    loop: Callable[[Any], None], jobs: Sequence[Prepacked], precision: Precision, work: float
) -> None:
    """For jobs that take one thread each, and that come to this much work together."""
    if (threads := count_for(len(jobs), work)) > 1:
        _in_pool(loop_of(loop, precision), jobs, threads)
        return
    for job in jobs:
        launch(loop, job, precision, 1, work / len(jobs))


def _in_pool(function: Any, jobs: Sequence[Prepacked], threads: int) -> None:
    # Python handles a signal only between its own instructions, so this thread just waits.
    with futures.ThreadPoolExecutor(threads) as pool:
        try:
            running = [pool.submit(_run, function, job) for job in jobs]
            while futures.wait(running, timeout=0.1).not_done:
                pass
        finally:
            for job in jobs:
                job.counters[STOP] = 1


def _run(function: Any, job: Prepacked) -> None:
    """Holds on to the job's memory, which a second Ctrl-C could otherwise free under the loop."""
    function(job.address)


@functools.cache
def loop_of(loop: Callable[[Any], None], precision: Precision) -> Any:
    return _Loop(jit.compiled(loop, precision))


@functools.cache
def _openmp() -> Any:
    """The way into torch's own threads, if it has one.

    They spin for some milliseconds after each of torch's operations, and would take the cores from
    threads of ours for as long.
    """
    try:
        parallel = ctypes.CDLL(LIBRARY).GOMP_parallel
    except (OSError, AttributeError):
        return None
    parallel.argtypes = _Loop, ctypes.c_void_p, ctypes.c_uint, ctypes.c_uint
    parallel.restype = None
    return parallel
