"""Dynamic neural fields and self-organizing maps as PyTorch layers."""

import importlib
import sys
import traceback
from typing import Any

__version__ = "0.1.0"

_LOADED_ON_USE = ("analysis", "cosivina", "plot", "sklearn", "training", "video")
# The variable in which each of Python's importers holds the name that it was asked for.
_IMPORTERS = {"importlib._bootstrap": "name", "runpy": "mod_name"}


def _is_on_the_way_to_the_command() -> bool:
    """Whether Python imports the package only to reach ``cli``, whose help needs no torch.

    Any other import has to load everything, since ``torch.load`` may be its very next line.
    """
    asked = set()
    for frame, _ in traceback.walk_stack(None):
        variable = _IMPORTERS.get(frame.f_globals.get("__name__", ""))
        if variable is not None:
            asked.add(frame.f_locals.get(variable))
    asked -= {None, __name__}
    return bool(asked) and asked <= {"torchdnf.cli", "torchdnf.__main__"}


def _load_public_names() -> None:
    public = importlib.import_module("torchdnf._public")
    globals()["__all__"] = public.__all__
    for name in public.__all__:
        globals()[name] = getattr(public, name)


if "torch" in sys.modules or not _is_on_the_way_to_the_command():
    from torchdnf._public import *  # noqa: F403
    from torchdnf._public import __all__ as __all__


def __getattr__(name: str) -> Any:
    if "torchdnf._public" not in sys.modules:
        _load_public_names()
        return getattr(sys.modules[__name__], name)
    if name in _LOADED_ON_USE:
        return importlib.import_module(f"{__name__}.{name}")
    raise AttributeError(f"module {__name__!r} has no attribute {name!r}")
