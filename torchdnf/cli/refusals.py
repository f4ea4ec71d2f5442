"""Tells a refusal of ours, which needs no traceback, from a fault in any code."""

import sysconfig
import traceback
from pathlib import Path

_PACKAGE = Path(__file__).parents[1]
_LIBRARIES = [
    Path(sysconfig.get_path(name)) for name in ("stdlib", "purelib", "platlib", "scripts")
]


def cause_of(error: BaseException | None) -> str | None:
    """The message of a ``raise`` of ours, also where a library has wrapped it in its own error."""
    while error is not None:
        frames = traceback.extract_tb(error.__traceback__)
        if frames and _is_a_raise_of_ours(frames[-1]):
            callers = [frame for frame in frames if _is_the_users(frame)]
            where = "".join(f"{at.filename}, line {at.lineno}: " for at in callers[-1:])
            return "\n".join([f"{where}{error}", *getattr(error, "__notes__", ())])
        error = error.__cause__
    return None


def _is_a_raise_of_ours(frame: traceback.FrameSummary) -> bool:
    return Path(frame.filename).is_relative_to(_PACKAGE) and str(frame.line).startswith("raise ")


def _is_the_users(frame: traceback.FrameSummary) -> bool:
    path = Path(frame.filename)
    is_a_library = any(map(path.is_relative_to, [_PACKAGE, *_LIBRARIES]))
    return path.is_relative_to(Path.cwd()) and not is_a_library
