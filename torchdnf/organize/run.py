"""The steps of ``torchdnf organize``."""

import copy
import csv
import re
from pathlib import Path
from typing import Any, NamedTuple

import numpy as np
import torch
from tqdm import tqdm

from torchdnf import metrics, storage
from torchdnf.core import checks
from torchdnf.maps import Map, recipes
from torchdnf.organize.report import write_report
from torchdnf.plot import summaries
from torchdnf.plot.scales import Scales
from torchdnf.readers.arrays import read_array
from torchdnf.readers.dataset import Dataset, require_at_most
from torchdnf.readers.images import read_folder
from torchdnf.readers.tables import TableOptions, read_table

MOST_FEATURES, MOST_UNITS = 10_000, 10_000
_OUTPUTS = ("map.pt", "assignments.csv", "report.html", "logs")


class NewMap(NamedTuple):
    shape: tuple[int, int] | None = None
    method: str = "field"
    lattice: str = "rectangular"
    boundary: str = "zeros"
    distance: str = "euclidean"
    scale: bool = True


def organize(
    source: Path,
    out: Path,
    start: NewMap | Path,
    table: TableOptions,
    updates: int | None,
    seed: int,
    device: str = "cpu",
) -> None:
    """``start`` is a saved map or the settings of a new one. With no updates it is only applied."""
    if taken := [name for name in _OUTPUTS if (out / name).exists()]:
        raise FileExistsError(f"{out / taken[0]} exists already; choose another --out")
    where = checks.device(device)
    saved = storage.read(start) if isinstance(start, Path) else {}
    data = _read(source, table, saved)
    known = _known_rows(source, data)
    x = data.values if known.all() else data.values[known]
    generator = torch.Generator().manual_seed(seed)
    if isinstance(start, NewMap):
        shape = start.shape or recipes.shape_for(len(x))
        updates = updates or recipes.updates_for(len(x), shape)
        som = _new_map(start, shape, data, updates, generator)
    else:
        som = _saved_map(saved, start, x.shape[1])
        updates = recipes.updates_for(len(x), som.shape) if updates is None else updates
    som.missing |= _count_missing(data) > 0
    _describe(data, som)
    if isinstance(start, NewMap):
        som.initialize(x, generator=generator)

    out.mkdir(parents=True, exist_ok=True)
    _train(som, x, updates, generator, data, out / "logs")
    about = {"features": saved.get("features", data.features), "image_shape": data.image_shape}
    storage.write(storage.stamped({"module": storage.describe(som), **about}), out / "map.pt")
    # A GPU gets float32, which is all that some have. The saved map keeps its precision.
    scorer = som if where.type == "cpu" else copy.deepcopy(som).to(where, torch.float32)
    units, distances = (result.cpu() for result in scorer.nearest_units(x))
    _write_assignments(
        out / "assignments.csv", data, known, som.unit_lattice.indices(units[:, 0]), distances
    )
    errors = {
        "Quantisation error": float(distances.mean()),
        "Topographic error": metrics.topographic_error(scorer, x) if som.alive.sum() > 1 else 0.0,
    }
    write_report(out / "report.html", source.resolve().name, som, data, known, distances, errors)
    print(*(f"{name}: {value:.4g}" for name, value in errors.items()), sep="\n")
    print(f"Open {out / 'report.html'}. The map, assignments.csv and the logs are beside it.")


def _new_map(
    settings: NewMap,
    shape: tuple[int, int],
    data: Dataset,
    updates: int,
    generator: torch.Generator,
) -> Map:
    require_at_most("the map", shape[0] * shape[1], MOST_UNITS, "units")
    return recipes.build(
        settings.method,
        shape,
        data.values.shape[1],
        updates,
        lattice=settings.lattice,
        boundary=settings.boundary,
        distance=settings.distance,
        standardize=settings.scale and data.image_shape is None,
        generator=generator,
        dtype=torch.float32 if data.image_shape else torch.float64,
    )


def _saved_map(saved: dict[str, Any], path: Path, features: int) -> Map:
    som = storage.rebuild(saved, path)
    if not isinstance(som, Map) or som.in_features != features:
        raise ValueError(f"{path} is not a map for data with {features} features")
    return som


def _read(source: Path, table: TableOptions, saved: dict[str, Any]) -> Dataset:
    if not source.exists():
        raise FileNotFoundError(f"{source} does not exist")
    is_table = source.is_file() and source.suffix.lower() != ".npy"
    if not is_table and table != TableOptions():
        raise ValueError(f"{source} is not a table, so the options for tables do not apply")
    if source.is_dir():
        return read_folder(source, saved.get("image_shape"))
    if not is_table:
        return read_array(source)
    return read_table(
        source, table._replace(columns=table.columns or saved.get("features") or None)
    )


def _blocks(data: Dataset) -> list[np.ndarray]:
    return np.array_split(data.values, 1 + data.values.size // 2**22)


def _count_missing(data: Dataset) -> int:
    return sum(int(np.isnan(block).sum()) for block in _blocks(data))


def _known_rows(source: Path, data: Dataset) -> np.ndarray:
    """Which samples have at least one value."""
    require_at_most(source, data.values.shape[1], MOST_FEATURES, "features")
    infinite = np.concatenate([np.isinf(block).any(1) for block in _blocks(data)])
    if infinite.any():
        row = int(infinite.argmax())
        raise ValueError(
            f"{source}: element [{row}, {np.isinf(data.values[row]).argmax()}] is infinite"
        )
    known = np.concatenate([~np.isnan(block).all(1) for block in _blocks(data)])
    if not known.any():
        raise ValueError(f"{source} has no values")
    if missing := _count_missing(data):
        data.notes.append(f"{missing:,} values are missing, and are left out of the distances.")
    if not known.all():
        data.notes.append(f"{(~known).sum():,} samples have no value at all, and get no unit.")
    return known


def _describe(data: Dataset, som: Map) -> None:
    scaled = ", each scaled to mean 0 and deviation 1" if som.center is not None else ""
    lines = [f"{len(data.values):,} samples with {som.in_features:,} features{scaled}."]
    lines += [f"Used: {', '.join(data.features)}"] if data.features else []
    if data.unused:
        lines.append(
            "Not used: " + ", ".join(f"{name} ({why})" for name, why in data.unused.items())
        )
    lines += [*data.notes, f"The map is a {' x '.join(map(str, som.shape))} {type(som).__name__}."]
    for line in lines:  # a file's text must not drive the terminal
        print("".join(sign if sign.isprintable() else " " for sign in line))


def _train(
    som: Map, x: np.ndarray, updates: int, generator: torch.Generator, data: Dataset, logs: Path
) -> None:
    from torch.utils.tensorboard import SummaryWriter

    some, scales = torch.from_numpy(x[:: 1 + len(x) // 2000].astype(np.float64)), Scales()
    with (
        SummaryWriter(str(logs)) as writer,
        tqdm(total=updates, unit=" samples", disable=not updates) as bar,
    ):

        def log() -> None:
            for tag, item in summaries.of_map(som, some, data.image_shape, scales):
                summaries.log(writer, f"map/{tag}", item, int(som.samples_seen))

        log()
        for count in recipes.train(som, x, updates, generator) if updates else ():
            before = bar.n
            bar.update(count)
            if 4 * before // updates < 4 * bar.n // updates:
                log()


def _write_assignments(
    path: Path, data: Dataset, known: np.ndarray, winners: torch.Tensor, distances: torch.Tensor
) -> None:
    ours = ["row", "column", "distance"]
    theirs = [f"data {name}" if name.lower() in ours else name for name in data.text]
    places = zip(winners.numpy()[:, 0], winners.numpy()[:, -1], distances.numpy(), strict=True)
    with (
        storage.replacing(path) as partial,
        partial.open("w", encoding="utf-8", errors="replace", newline="") as file,
    ):
        writer = csv.writer(file)
        writer.writerow([*ours, *map(_inert, theirs)])
        for has_values, *texts in zip(known, *data.text.values(), strict=True):
            row, column, distance = next(places) if has_values else ("", "", None)
            writer.writerow(
                [row, column, "" if distance is None else f"{distance:.6g}", *map(_inert, texts)]
            )


def _inert(text: str) -> str:
    """Text that a spreadsheet will not run as a formula."""
    formula = text.startswith(("=", "+", "-", "@", "\t", "\r"))
    return f"'{text}" if formula and not re.fullmatch(r"[+-]?[\d.]+", text) else text
