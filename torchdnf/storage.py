"""Files that hold a whole module: its structure, its settings and its tensors."""

import os
import re
import uuid
from collections.abc import Iterator
from contextlib import AbstractContextManager, contextmanager
from pathlib import Path
from typing import Any

import numpy as np
import torch
from torch import Tensor, nn

from torchdnf.core.modules import BOOKKEEPING
from torchdnf.core.parameters import Device

FORMAT_VERSION = 1
_KEY = "torchdnf_format"


def save(module: nn.Module, path: str | os.PathLike[str]) -> None:
    """Write a map or a cell, so that ``load`` needs nothing but the file.

    An existing file is replaced only once the new one is complete. The file holds no code, so a
    module with parts of your own is refused: store its ``state_dict()``.

    Examples:
        >>> dnf.save(dnf.DSOM((4, 6), in_features=3), tmp_path / "map.pt")
        >>> dnf.load(tmp_path / "map.pt").prototypes.shape
        torch.Size([4, 6, 3])
    """
    write(stamped({"module": describe(module)}), path)


def load(
    path: str | os.PathLike[str], *, device: Device = None, dtype: torch.dtype | None = None
) -> Any:
    """The module that ``save`` wrote, on the CPU unless a device is given.

    It also takes the trained module out of a checkpoint of ``torchdnf.training``.
    """
    return rebuild(read(path), path).to(device=device, dtype=dtype)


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
        torch.save(content, file)


def read(path: str | os.PathLike[str], *, ours: bool = True) -> dict[str, Any]:
    with Path(path).expanduser().open("rb") as file, allowing_numpy():
        try:
            content = torch.load(file, map_location="cpu", weights_only=True)
        except Exception as error:  # torch has no one type for a file that it cannot read
            foreign = re.search(r"Unsupported global: GLOBAL (\S+)", str(error))
            if foreign and ours:
                raise ValueError(
                    f"{path} holds a {foreign[1]}, so it is not a torchdnf file, which holds no "
                    f"code. If you trust it, open it with torch.load(weights_only=False)"
                ) from error
            if foreign:
                raise ValueError(
                    f"{path} holds a {foreign[1]}, which cannot be opened without running its "
                    f"code. If you trust a checkpoint, give Lightning weights_only=False"
                ) from error
            raise ValueError(f"{path} is truncated, damaged, or not a torchdnf file") from error
    if not isinstance(content, dict) or (ours and _KEY not in content):
        raise ValueError(f"{path} is not a torchdnf file: it has no format version")
    check_version(content, path)
    return content


def allowing_numpy() -> AbstractContextManager[Any]:
    """Callbacks often keep numpy's numbers, which hold no code, but which torch does not expect."""
    builders: list[Any] = [
        np.float64(0).__reduce__()[0],
        np.empty(0).__reduce__()[0],
        np.ndarray,
        np.dtype,
    ]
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


def describe(module: nn.Module) -> list[dict[str, Any]]:
    """One plain record for each module of the tree, children by their index."""
    names = {kind: name for name, kind in _classes().items()}
    parts = dict(module.named_modules())
    index = {id(part): number for number, part in enumerate(parts.values())}
    records = []
    for where, part in parts.items():
        settings = {key: value for key, value in vars(part).items() if key not in BOOKKEEPING}
        foreign = [key for key, value in settings.items() if not _is_plain(value)]
        if foreign or type(part) not in names:
            culprit = ".".join(filter(None, [type(module).__name__, where, *foreign[:1]]))
            raise TypeError(
                f"cannot save {culprit}: a file holds only the modules of torchdnf and torch.nn, "
                f"and no code. Save the state_dict() instead."
            )
        records.append(
            {
                "class": names[type(part)],
                "settings": settings,
                "parameters": dict(part._parameters),
                "buffers": dict(part._buffers),
                "children": {key: index.get(id(child)) for key, child in part._modules.items()},
            }
        )
    return records


def rebuild(content: dict[str, Any], source: object) -> nn.Module:
    if "module" not in content:
        raise ValueError(f"{source} holds weights only: build the module and load its state_dict")
    classes = _classes()
    try:
        records = content["module"]
        parts = [object.__new__(classes[record["class"]]) for record in records]
        for part, record in zip(parts, records, strict=True):
            nn.Module.__init__(part)
            vars(part).update(record["settings"])
            part._parameters.update(record["parameters"])
            part._buffers.update(record["buffers"])
            for key, child in record["children"].items():
                part._modules[key] = None if child is None else parts[child]
        return parts[0]
    except (KeyError, IndexError, TypeError) as error:
        raise ValueError(
            f"{source} is damaged, or needs a newer torchdnf: cannot find {error}"
        ) from error


def _classes() -> dict[str, type[nn.Module]]:
    """What a file may name: the public names, which outlast any move of the code."""
    ours = {kind.__name__: kind for kind in _subclasses(nn.Module, "torchdnf.")}
    theirs = {f"nn.{name}": kind for name, kind in vars(nn).items() if isinstance(kind, type)}
    return ours | {name: kind for name, kind in theirs.items() if issubclass(kind, nn.Module)}


def _subclasses(kind: type[nn.Module], package: str) -> Iterator[type[nn.Module]]:
    for child in kind.__subclasses__():
        if child.__module__.startswith(package):
            yield child
            yield from _subclasses(child, package)


def _is_plain(value: object) -> bool:
    if type(value) in (tuple, list):
        return all(map(_is_plain, value))  # type: ignore[call-overload]
    if type(value) is dict:
        return all(map(_is_plain, value.items()))
    return value is None or type(value) in (bool, int, float, str, Tensor)


def new_folder(wanted: Path) -> Path:
    """Make a folder. If ``name`` or ``name-1`` is taken, make ``name-2`` or the next free one."""
    wanted.parent.mkdir(parents=True, exist_ok=True)
    folder, number = wanted, 1
    while True:
        try:
            folder.mkdir()
        except FileExistsError:
            number += 1
            folder = wanted.with_name(f"{wanted.name.removesuffix('-1')}-{number}")
        else:
            return folder
