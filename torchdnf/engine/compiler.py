"""Remembers that numba has failed, after which torch takes all steps."""

import warnings


class CompilerError(Exception):
    """numba or LLVM has failed. The exception that it raised is the cause of this one."""


_failures: list[str] = []


def failure() -> str | None:
    """What has gone wrong in this process, if anything has."""
    return _failures[0] if _failures else None


def failed(error: CompilerError) -> None:
    give_up("numba cannot compile", error.__cause__ or error)


def give_up(what: str, error: BaseException) -> None:
    """It warns the first time."""
    if not _failures:
        _failures.append(f"{what} ({type(error).__name__}: {str(error).strip()[:300]})")
        warnings.warn(
            f"{_failures[0]}, so torch takes all steps, with the same results but more slowly",
            RuntimeWarning,
            stacklevel=2,
        )
