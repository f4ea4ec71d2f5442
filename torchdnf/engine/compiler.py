"""Whether the compiled loops can be used. They cannot if numba fails to load or to compile."""

import functools
import importlib
import warnings
from typing import Any


class CompilerError(Exception):
    """numba or LLVM has failed. The exception that it raised is the cause of this one."""


_failures: list[str] = []


def obstacle() -> str | None:
    """Why there are no compiled loops in this process, if that is so."""
    return _obstacle_to_loading() or (_failures[0] if _failures else None)


@functools.cache
def runner_type() -> Any:
    """``CompiledRunner``, which is imported only now because it brings numba with it."""
    return importlib.import_module("torchdnf.engine.cpu.field.runner").CompiledRunner


def failed(error: CompilerError) -> None:
    """From now on torch takes all steps. It warns once."""
    _give_up("numba cannot compile", error.__cause__ or error)


@functools.cache
def _obstacle_to_loading() -> str | None:
    try:
        if vars(importlib.import_module("numba").config)["DISABLE_JIT"]:
            return "NUMBA_DISABLE_JIT is set"  # the loops cannot run as Python
        runner_type()
    except Exception as error:  # a numba that does not suit its numpy may raise anything
        _give_up("numba cannot be loaded", error)
    return None


def _give_up(what: str, error: BaseException) -> None:
    if not _failures:
        _failures.append(f"{what} ({type(error).__name__}: {str(error).strip()[:300]})")
        warnings.warn(
            f"{_failures[0]}, so torch takes all steps, with the same results but more slowly",
            RuntimeWarning,
            stacklevel=2,
        )
