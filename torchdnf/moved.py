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
}


def keep_old_paths() -> None:
    for path, homes in MOVED.items():
        old = sys.modules[path] = ModuleType(path, __doc__)
        for name, home in homes.items():
            setattr(old, name, getattr(importlib.import_module(home), name))
        package, _, name = path.rpartition(".")
        setattr(importlib.import_module(package), name, old)
