"""Where classes lived in earlier releases. Pickles and configs store those paths."""

import importlib
import sys
from types import ModuleType

# For each module that is gone, its classes and where they are now.
MOVED = {
    "torchdnf.fields.recurrent": {
        "Recurrent": "torchdnf.layers.recurrent",
        "Settle": "torchdnf.layers.settle",
    },
    "torchdnf.training.footage": {"VideoData": "torchdnf.training.video_data"},
}


class _OldModule(ModuleType):
    """It imports a class only when a file asks for it, since some need Lightning."""

    def __getattr__(self, name: str) -> type:
        if name not in MOVED[self.__name__]:
            raise AttributeError(f"module {self.__name__!r} has no attribute {name!r}")
        return getattr(importlib.import_module(MOVED[self.__name__][name]), name)


def keep_old_paths() -> None:
    for path in MOVED:
        old = _OldModule(path, __doc__)
        sys.modules[path] = old
        package, _, name = path.rpartition(".")
        if package in sys.modules:
            setattr(sys.modules[package], name, old)
