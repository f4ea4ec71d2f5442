"""A whole module as plain records: its structure, its settings and its tensors."""

import graphlib
import os
from collections.abc import Iterator
from typing import Any

import torch
from torch import Tensor, nn

from torchdnf.core.handles import give_handle
from torchdnf.core.modules import BOOKKEEPING
from torchdnf.core.parameters import Device
from torchdnf.core.resetting import Resettable
from torchdnf.storage.files import read, stamped, write

# torch walks a module by recursion, and a shared part once for each way to it.
_DEEPEST = 100
_MOST_VISITS = 10**6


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
        _check(records, source)
        parts = [object.__new__(classes[record["class"]]) for record in records]
        for part, record in zip(parts, records, strict=True):
            nn.Module.__init__(part)
            if isinstance(part, Resettable):
                give_handle(part)
            vars(part).update(record["settings"])
            part._parameters.update(record["parameters"])
            part._buffers.update(record["buffers"])
            for key, child in record["children"].items():
                part._modules[key] = None if child is None else parts[child]
        return parts[0]
    except (KeyError, IndexError, TypeError, AttributeError) as error:
        raise ValueError(
            f"{source} is damaged, or needs a newer torchdnf: cannot find {error}"
        ) from error


def _check(records: list[dict[str, Any]], source: object) -> None:
    children = {}
    for number, record in enumerate(records):
        children[number] = [child for child in record["children"].values() if child is not None]
        values = [*record["parameters"].values(), *record["buffers"].values()]
        if (
            not all(type(child) is int and 0 <= child < len(records) for child in children[number])
            or not all(value is None or isinstance(value, Tensor) for value in values)
            or not BOOKKEEPING.isdisjoint(record["settings"])
        ):
            raise ValueError(f"{source} is damaged: its {record['class']} has impossible parts")
    depth = dict[int, int]()
    visits = dict[int, int]()
    try:
        for number in graphlib.TopologicalSorter(children).static_order():
            depth[number] = 1 + max((depth[child] for child in children[number]), default=0)
            visits[number] = 1 + sum(visits[child] for child in children[number])
            if depth[number] > _DEEPEST or visits[number] > _MOST_VISITS:
                raise ValueError(
                    f"{source} is too large: the limits are {_MOST_VISITS:,} modules, nested "
                    f"{_DEEPEST} deep"
                )
    except graphlib.CycleError as error:
        name = records[error.args[1][0]]["class"]
        raise ValueError(f"{source} is damaged: its {name} contains itself") from error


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
