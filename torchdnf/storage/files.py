"""Files that are replaced only when whole, and read only when sound."""

import os
import re
import uuid
from collections.abc import Iterator
from contextlib import AbstractContextManager, contextmanager
from pathlib import Path
from typing import IO, Any

import numpy as np
import torch

from torchdnf.storage import damage

FORMAT_VERSION = 1
_KEY = "torchdnf_format"


def stamped(content: dict[str, Any]) -> dict[str, Any]:
    return content | {_KEY: FORMAT_VERSION}


@contextmanager
def replacing(path: str | os.PathLike[str]) -> Iterator[Path]:
    """A file beside ``path`` to write to, which takes its place if the block succeeds."""
    target = Path(path).expanduser()
    target.parent.mkdir(parents=True, exist_ok=True)
    partial = target.with_name(f".{target.name}.{uuid.uuid4().hex[:8]}.partial")
    try:
        yield partial
        with partial.open("rb+") as file:
            os.fsync(file.fileno())
        partial.replace(target)
    finally:
        partial.unlink(missing_ok=True)


def write(content: dict[str, Any], path: str | os.PathLike[str]) -> None:
    with replacing(path) as partial, partial.open("wb") as file:
        try:
            torch.save(content, file)
        except RuntimeError as error:  # with which torch hides a full disk
            if isinstance(error.__context__, OSError):
                raise OSError(f"cannot write {path}: {error.__context__}") from error
            raise


def read(path: str | os.PathLike[str], *, ours: bool = True) -> dict[str, Any]:
    with Path(path).expanduser().open("rb") as file:
        return read_from(file, path, ours=ours)


def read_from(
    file: IO[bytes], name: object, *, ours: bool = True, trusted: bool = False
) -> dict[str, Any]:
    """With ``trusted``, code in the file may run. The file is left where it was."""
    start = file.tell()
    size = damage.checked_size(file, name)
    file.seek(start)
    try:
        with allowing_numpy():
            content = torch.load(file, map_location="cpu", weights_only=not trusted)
    except Exception as error:  # torch has no one type for a file that it cannot read
        raise ValueError(f"{name} {_fault(error, ours)}") from error
    file.seek(start)
    if not isinstance(content, dict) or (ours and _KEY not in content):
        raise ValueError(f"{name} is not a torchdnf file: it has no format version")
    check_version(content, name)
    damage.check_claims(content, size, name)
    return content


def _fault(error: Exception, ours: bool) -> str:
    foreign = re.search(r"Unsupported global: GLOBAL (\S+)", str(error))
    if foreign and ours:
        return (
            f"holds a {foreign[1]}, so it is not a torchdnf file, which holds no code. If you "
            f"trust it, open it with torch.load(weights_only=False)"
        )
    if foreign:
        return (
            f"holds a {foreign[1]}, which cannot be opened without running its code. If you "
            f"trust a checkpoint, give Lightning weights_only=False"
        )
    if isinstance(error, MemoryError) or "allocate memory" in str(error):
        return "needs more memory than is free"
    if isinstance(error, ImportError | AttributeError):
        return f"holds code that cannot be found: {error}"
    return "is truncated, damaged, or not a torchdnf file"


def allowing_numpy() -> AbstractContextManager[Any]:
    """Callbacks often keep numpy's numbers, which hold no code, but which torch does not expect."""
    scalar_builder = np.float64(0).__reduce__()[0]
    array_builder = np.empty(0).__reduce__()[0]
    builders: list[Any] = [scalar_builder, array_builder, np.ndarray, np.dtype]
    kinds: set[Any] = {type(np.dtype(code)) for code in "?" + np.typecodes["AllInteger"] + "efd"}
    known = torch.serialization.get_safe_globals()  # which leaving the block must not take away
    return torch.serialization.safe_globals([e for e in (*builders, *kinds) if e not in known])


def check_version(content: dict[str, Any], source: object) -> None:
    version = content.get(_KEY, FORMAT_VERSION)
    if not isinstance(version, int) or version > FORMAT_VERSION:
        raise ValueError(
            f"{source} has format version {version}, and this torchdnf reads up to "
            f"{FORMAT_VERSION}: upgrade torchdnf"
        )


def new_folder(wanted: Path) -> Path:
    """Make a folder. If ``name`` or ``name-1`` is taken, make ``name-2`` or the next free one."""
    wanted.parent.mkdir(parents=True, exist_ok=True)
    folder = wanted
    number = 1
    while True:
        try:
            folder.mkdir()
        except FileExistsError:
            number += 1
            folder = wanted.with_name(f"{wanted.name.removesuffix('-1')}-{number}")
        else:
            return folder
