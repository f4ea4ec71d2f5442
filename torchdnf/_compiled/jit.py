"""How the loops are compiled, cached and spread over threads."""

import hashlib
from collections.abc import Callable
from concurrent.futures import ThreadPoolExecutor
from pathlib import Path
from typing import Any

import numba

# Without numba's runtime a loop cannot allocate, and pays no reference counting for its slices.
_OPTIONS: dict[str, Any] = {"nogil": True, "error_model": "numpy", "_nrt": False}
_INTERNAL = {**_OPTIONS, "no_cpython_wrapper": True, "no_cfunc_wrapper": True}

_SOURCES = b"".join(path.read_bytes() for path in sorted(Path(__file__).parent.glob("*.py")))
_DIGEST = hashlib.sha256(_SOURCES).hexdigest()[:10]


def entry(function: Callable[..., Any]) -> Any:
    """A loop that Python calls, cached on disk wherever a cache can be written."""
    # numba notices edits to a function's own file only, but names the cache after the function.
    function.__qualname__ += f"_{_DIGEST}"
    try:
        return numba.njit(cache=True, **_OPTIONS)(function)
    except RuntimeError:  # neither the package folder nor the user's cache folder is writable
        return numba.njit(**_OPTIONS)(function)


def helper(function: Callable[..., Any]) -> Any:
    """A function that other compiled functions call."""
    return numba.njit(**_INTERNAL)(function)


def inline(function: Callable[..., Any]) -> Any:
    """A helper for inner loops."""
    return numba.njit(forceinline=True, **_INTERNAL)(function)


def spread(job: Callable[[int, int], None], items: int, threads: int) -> None:
    """Call ``job(start, stop)`` on even shares of ``range(items)``.

    The threads end with the call. numba's own pool would outlive it, and hang after a fork.
    """
    threads = min(threads, items)
    if threads <= 1:
        job(0, items)
        return
    edges = [items * thread // threads for thread in range(threads + 1)]
    with ThreadPoolExecutor(threads - 1) as pool:
        others = pool.map(job, edges[1:-1], edges[2:])
        job(0, edges[1])
        list(others)
