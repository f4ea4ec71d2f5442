"""How the loops are compiled and cached."""

import functools
import hashlib
import inspect
import logging
import threading
from collections.abc import Callable
from pathlib import Path
from types import FunctionType, ModuleType
from typing import Any

import numba
import numpy as np
from numba.core import event

from torchdnf.engine.cpu.simd import VECTOR_BYTES
from torchdnf.engine.cpu.structs import annotations, numba_type

# Without numba's runtime a loop cannot allocate, and pays no reference counting.
_OPTIONS: dict[str, Any] = {"error_model": "numpy", "_nrt": False}
_INTERNAL = {**_OPTIONS, "no_cpython_wrapper": True, "no_cfunc_wrapper": True}

_compiled: dict[tuple[Callable[..., None], np.dtype[Any]], Any] = {}
_lock = threading.Lock()


def helper(function: Callable[..., Any]) -> Any:
    """A function that stages call by name, and that is compiled into each."""
    return numba.njit(**_INTERNAL)(function)


def inline(function: Callable[..., Any]) -> Any:
    """A helper for inner loops."""
    return numba.njit(forceinline=True, **_INTERNAL)(function)


def compiled(stage: Callable[..., None], precision: np.dtype[Any]) -> int:
    """The address of a stage: a plain function, which is compiled for its annotations.

    It may close over modules, as a stage that is made for one rule does, and over nothing else.
    """
    if (stage, precision) not in _compiled:
        with _lock:
            if (stage, precision) not in _compiled:
                _compiled[stage, precision] = _compile(stage, precision)
    return int(_compiled[stage, precision].address)


def _compile(stage: Any, precision: np.dtype[Any]) -> Any:
    kinds = [kind for name, kind in annotations(stage).items() if name != "return"]
    signature = numba.void(*(numba_type(kind, numba.from_dtype(precision)) for kind in kinds))
    function = FunctionType(stage.__code__, stage.__globals__, closure=stage.__closure__)
    function.__qualname__ = f"{stage.__name__}_{_digest(stage, precision)}"
    with event.install_listener("numba:run_pass", _NOTICE):
        try:
            return numba.cfunc(signature, cache=True, **_OPTIONS)(function)
        except numba.core.errors.NumbaError:
            raise
        except Exception:  # no folder can be written, or a cached file is damaged
            return numba.cfunc(signature, **_OPTIONS)(function)


def _digest(stage: Any, precision: np.dtype[Any]) -> str:
    """All that the machine code depends on, which then names its files in the cache.

    numba itself notices edits to the function's own file only. And where two variants share an
    index, processes that compile at the same time can leave it pointing to the wrong one.
    """
    rules: list[ModuleType] = [cell.cell_contents for cell in stage.__closure__ or ()]
    folders = {Path(inspect.getfile(part)).parent for part in (stage, *rules, _digest)}
    target = numba.core.registry.cpu_target.target_context.codegen().magic_tuple()
    facts = (
        [rule.__name__ for rule in rules],
        sorted(map(_sources, folders)),
        (precision.name, VECTOR_BYTES, target, numba.__version__),
    )
    return hashlib.sha256(repr(facts).encode()).hexdigest()[:12]


@functools.cache
def _sources(folder: Path) -> bytes:
    return hashlib.sha256(b"".join(map(Path.read_bytes, sorted(folder.rglob("*.py"))))).digest()


class _Notice(event.Listener):
    """Speaks when the compiler first runs, which it does not for a cached stage."""

    given = False

    def on_start(self, _: event.Event) -> None:
        if not self.given:
            self.given = True
            logging.getLogger("torchdnf").warning(
                "torchdnf is compiling its loops for this kind of model. That takes some seconds, "
                "and later runs reuse the result."
            )

    def on_end(self, _: event.Event) -> None:
        pass


_NOTICE = _Notice()
