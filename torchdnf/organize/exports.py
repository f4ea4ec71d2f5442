"""What a map says of each unit and each sample, and the CSV files that hold it."""

import csv
import re
from collections.abc import Iterable, Sequence
from pathlib import Path
from typing import NamedTuple

import numpy as np
import torch
from torch import Tensor

from torchdnf.maps import Map
from torchdnf.readers import numbers
from torchdnf.readers.dataset import Dataset


class Findings(NamedTuple):
    """``known`` marks the samples that have a unit and a distance. The rest is by unit."""

    known: np.ndarray
    units: Tensor
    distances: Tensor
    clusters: Tensor
    classes: list[str] | None


def unit_classes(som: Map, units: Tensor, labels: Sequence[str]) -> list[str] | None:
    """Each unit's commonest label. One that wins no labeled sample takes the nearest unit's."""
    names, index = np.unique(np.array(labels, object), return_inverse=True)
    classes_there = numbers.classes_among(names)
    usable = np.array([name in classes_there for name in names])[index]
    if not usable.any():
        return None
    pairs, votes = np.unique(units.numpy()[usable] * len(names) + index[usable], return_counts=True)
    ranked = pairs[np.lexsort((-pairs, votes))]  # so that the commonest comes last, and stays
    own = dict(zip((ranked // len(names)).tolist(), names[ranked % len(names)], strict=True))
    flat = som.flat_prototypes
    classes = list(own.values())
    nearest = torch.cat(
        [som.sample_space.table(p, flat[list(own)]).argmin(1) for p in flat.split(512)]
    )
    return [own.get(unit, classes[other]) for unit, other in enumerate(nearest.tolist())]


def write_assignments(path: Path, som: Map, data: Dataset, found: Findings) -> None:
    first = ["row", "column", "distance"]
    of_units = _of_units(som, found)
    theirs = [f"data {name}" if name.lower() in first else name for name in data.text]
    results = zip(found.units.tolist(), found.distances.tolist(), strict=True)

    def line(has_values: bool, *texts: str) -> list[object]:
        if not has_values:
            return ["", "", "", *texts, *[""] * (len(of_units[0]) - 2)]
        unit, distance = next(results)
        return [*of_units[unit][:2], f"{distance:.6g}", *texts, *of_units[unit][2:]]

    rows = (line(*row) for row in zip(found.known, *data.text.values(), strict=True))
    _write(path, [*first, *theirs, *_ours(["cluster", "predicted"], found, theirs)], rows)


def write_prototypes(path: Path, som: Map, data: Dataset, found: Findings) -> None:
    names = data.features or [f"feature {index}" for index in range(som.in_features)]
    hits = found.units.bincount(minlength=som.alive.numel()).tolist()
    values = som.in_data_units(som.flat_prototypes).numpy()
    rows = (
        [*about[:2], count, *about[2:], *(f"{value:.7g}" for value in row.tolist())]
        for about, count, row in zip(_of_units(som, found), hits, values, strict=True)
    )
    ours = _ours(["row", "column", "hits", "cluster", "predicted"], found, names)
    _write(path, [*ours, *names], rows)


def _of_units(som: Map, found: Findings) -> list[list[object]]:
    places = som.unit_lattice.indices(torch.arange(som.alive.numel()))[:, [0, -1]]
    rows = torch.cat([places, found.clusters[:, None]], 1).tolist()
    if found.classes is None:
        return rows
    return [[*row, name] for row, name in zip(rows, found.classes, strict=True)]


def _ours(names: list[str], found: Findings, theirs: Sequence[str]) -> list[str]:
    """Our columns' names, kept apart from the data's. With no classes the last is left out."""
    taken = {name.lower() for name in theirs}
    names = names if found.classes else names[:-1]
    return [f"map {name}" if name in taken else name for name in names]


def _write(path: Path, header: list[str], rows: Iterable[Sequence[object]]) -> None:
    with path.open("w", encoding="utf-8", errors="replace", newline="") as file:
        writer = csv.writer(file)
        writer.writerow(map(_inert, header))
        writer.writerows(map(_inert, row) for row in rows)


def _inert(cell: object) -> object:
    """Text that a spreadsheet will not run as a formula."""
    if not (isinstance(cell, str) and cell.startswith(("=", "+", "-", "@", "\t", "\r"))):
        return cell
    is_number = re.fullmatch(r"[+-]?[\d.]+(e[+-]\d+)?", cell)
    return cell if is_number else f"'{cell}"
