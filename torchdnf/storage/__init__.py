"""Files that hold a whole module."""

from torchdnf.storage.files import (
    FORMAT_VERSION,
    allowing_numpy,
    check_version,
    new_folder,
    read,
    read_from,
    replacing,
    stamped,
    write,
)
from torchdnf.storage.modules import describe, load, rebuild, save

__all__ = [
    "FORMAT_VERSION", "allowing_numpy", "check_version", "describe", "load", "new_folder", "read",
    "read_from", "rebuild", "replacing", "save", "stamped", "write",
]  # fmt: skip
