"""The steps of ``torchdnf organize``."""

import copy
import itertools
import tempfile
import threading
from collections.abc import Callable, Iterable, Iterator
from contextlib import contextmanager
from pathlib import Path
from typing import Any, NamedTuple

import numpy as np
import torch
from tqdm import tqdm

from torchdnf import metrics, storage
from torchdnf.core import checks, stopping
from torchdnf.maps import Map, fitting, recipes, warm_up
from torchdnf.organize import exports, sources
from torchdnf.organize.exports import Findings
from torchdnf.organize.report import write_report
from torchdnf.plot import summaries
from torchdnf.plot.scales import Scales
from torchdnf.readers import codes
from torchdnf.readers.dataset import Dataset, require_at_most
from torchdnf.readers.tables import TableOptions

MOST_UNITS = 10_000
MOST_WEIGHTS = 30_000_000
_OUTPUTS = ("map.pt", "assignments.csv", "prototypes.csv", "report.html")
_SCALES: dict[str, bool | str] = {"none": False, "standard": True, "robust": "robust", "log": "log"}


class NewMap(NamedTuple):
    shape: tuple[int, int] | None = None
    method: str = "field"
    lattice: str = "rectangular"
    boundary: str = "zeros"
    distance: str = "euclidean"
    scale: str = "standard"
    warm_up: int = 0


def organize(
    source: Path,
    out: Path,
    start: NewMap | Path,
    table: TableOptions,
    updates: int | None,
    seed: int,
    device: str = "cpu",
    clusters: int | None = None,
) -> None:
    """``start`` is a saved map or the settings of a new one. With no updates it is only applied."""
    _require_free(out)
    where = checks.device(device)
    saved = storage.read(start) if isinstance(start, Path) else {}
    table = table._replace(missing=tuple(table.missing or saved.get("missing", ())))
    data = sources.read(source, table, saved)
    if data.image_shape is None:
        data.notes += codes.suspected(data)
    known, missing = sources.known_rows(source, data)
    x = data.values if known.all() else data.values[known]
    generator = torch.Generator().manual_seed(seed)
    if isinstance(start, NewMap):
        shape = start.shape or recipes.shape_for(len(x))
        updates = updates or fitting.updates_for(len(x), shape)
        som = _new_map(start, shape, data, updates, generator)
        warming = warm_up.checked(som, start.warm_up, updates)
    else:
        som = _saved_map(saved, start, x.shape[1])
        warming = 0
        updates = fitting.updates_for(len(x), som.shape) if updates is None else updates
    if clusters is not None and checks.whole("--clusters", clusters) > som.alive.sum():
        raise ValueError(f"--clusters can be at most the map's {int(som.alive.sum())} units")
    som.missing |= missing > 0
    _describe(data, som)
    if isinstance(start, NewMap):
        som.initialize(x, generator=generator)
        _unscale_last(som, sum(map(len, data.categories.values())))

    out.mkdir(parents=True, exist_ok=True)
    lessons = fitting.train(som, x, updates, generator, warming) if updates else ()
    kept = ("features", "categories", "white", "ground")
    about = {key: saved.get(key, getattr(data, key)) for key in kept}
    about |= {"image_shape": data.image_shape, "missing": list(table.missing)}
    about |= {"clusters": clusters or saved.get("clusters"), "classes": saved.get("classes")}
    # Its name keeps it out of the way of the next run, should this one break off.
    names = ("unfinished.pt", *(f"unfinished-{number}.pt" for number in range(2, 1000)))
    unfinished = next(out / name for name in names if not (out / name).exists())
    try:
        with stopping.held_back() as stop_if_asked:
            try:
                _train(som, x, updates, lessons, data, out / "logs", stop_if_asked)
            finally:
                if updates:
                    _save(som, about, unfinished)
        _write_results(source, out, som, x, known, data, about, where, trained=updates > 0)
    except (ValueError, OSError, KeyboardInterrupt) as error:
        if unfinished.exists():
            error.add_note(
                f"The map is kept, after {int(som.samples_seen):,} samples. Use it with "
                f"--map {unfinished}, and add --train to train it further."
            )
        raise
    unfinished.unlink(missing_ok=True)


def _save(som: Map, about: dict[str, Any], path: Path) -> None:
    storage.write(storage.stamped({"module": storage.describe(som), **about}), path)


def _write_results(
    source: Path,
    out: Path,
    som: Map,
    x: np.ndarray,
    known: np.ndarray,
    data: Dataset,
    about: dict[str, Any],
    where: torch.device,
    trained: bool,
) -> None:
    # A GPU gets float32, which is all that some have. The saved map keeps its precision.
    scorer = som if where.type == "cpu" else copy.deepcopy(som).to(where, torch.float32)
    units, distances = (result.cpu() for result in scorer.nearest_units(x))
    classes = about["classes"]
    if data.label is not None and (trained or classes is None):
        labels = list(itertools.compress(data.text[data.label], known))
        classes = exports.unit_classes(som, units[:, 0], labels) or classes
    usual = min(len(set(classes)), 12) if classes else 6
    clusters = about["clusters"] or min(usual, int(som.alive.sum()))
    groups = metrics.unit_clusters(som, clusters).flatten()
    found = Findings(known, units[:, 0], distances, groups, classes)
    errors = {
        "Quantisation error": float(distances.mean()),
        "Topographic error": metrics.topographic_error(scorer, x) if som.alive.sum() > 1 else 0.0,
    }
    advice = _advice(som, found) if trained else []
    data.notes += advice
    # The results appear together at the end, so a run that is killed leaves none in the way.
    with tempfile.TemporaryDirectory(".partial", ".", out) as name:
        _save(som, about | {"clusters": clusters, "classes": classes}, Path(name, "map.pt"))
        exports.write_assignments(Path(name, "assignments.csv"), som, data, found)
        exports.write_prototypes(Path(name, "prototypes.csv"), som, data, found)
        write_report(Path(name, "report.html"), source.resolve().name, som, data, found, errors)
        _require_free(out)
        for output in _OUTPUTS:
            Path(name, output).rename(out / output)
    print(*(f"{name}: {value:.4g}" for name, value in errors.items()), *advice, sep="\n")
    print(f"Open {out / 'report.html'}. The map, two CSV files and the logs are beside it.")


def _require_free(out: Path) -> None:
    if taken := [name for name in _OUTPUTS if (out / name).exists()]:
        raise FileExistsError(f"{out / taken[0]} exists already; choose another --out")


def _unscale_last(som: Map, count: int) -> None:
    """One-hot features stay 0 or 1. Scaled, a rare value would outweigh all else."""
    if count and som.center is not None:
        som.prototypes[..., -count:] = som.in_data_units(som.prototypes)[..., -count:]
        for name, buffer in som.named_buffers(recurse=False):
            if name in ("center", "scale", "knee"):
                buffer[-count:] = 1 if name == "scale" else 0


def _new_map(
    settings: NewMap,
    shape: tuple[int, int],
    data: Dataset,
    updates: int,
    generator: torch.Generator,
) -> Map:
    require_at_most("the map", shape[0] * shape[1], MOST_UNITS, "units")
    weights = shape[0] * shape[1] * data.values.shape[1]
    require_at_most("the map", weights, MOST_WEIGHTS, "units times features; use a smaller --shape")
    if data.image_shape and settings.scale in ("robust", "log"):
        raise ValueError("images are not scaled by column, so --scale does not apply")
    return recipes.build(
        settings.method,
        shape,
        data.values.shape[1],
        updates,
        lattice=settings.lattice,
        boundary=settings.boundary,
        distance=settings.distance,
        standardize=data.image_shape is None and _SCALES[settings.scale],
        generator=generator,
        dtype=torch.float32 if data.image_shape else torch.float64,
    )


def _saved_map(saved: dict[str, Any], path: Path, features: int) -> Map:
    som = storage.rebuild(saved, path)
    if not isinstance(som, Map) or som.in_features != features:
        raise ValueError(f"{path} is not a map for data with {features} features")
    return som


def _describe(data: Dataset, som: Map) -> None:
    scaled = ", each scaled by itself (see --scale)" if som.center is not None else ""
    lines = [f"{len(data.values):,} samples with {som.in_features:,} features{scaled}."]
    if data.features:
        lines.append(f"Used: {', '.join(data.features)}")
    if data.unused:
        lines.append(
            "Not used: " + ", ".join(f"{name} ({why})" for name, why in data.unused.items())
        )
    lines += [*data.notes, f"The map is a {' x '.join(map(str, som.shape))} {type(som).__name__}."]
    for line in lines:  # a file's text must not drive the terminal
        print("".join(sign if sign.isprintable() else " " for sign in line))


def _train(
    som: Map,
    x: np.ndarray,
    updates: int,
    lessons: Iterable[int],
    data: Dataset,
    logs: Path,
    stop_if_asked: Callable[[], None],
) -> None:
    some = torch.from_numpy(x[:: 1 + len(x) // 2000].astype(np.float64))
    scales = Scales()
    with _writer(logs) as writer, tqdm(total=updates, unit=" samples", disable=not updates) as bar:

        def log() -> None:
            for tag, item in summaries.of_map(som, some, data.image_shape, scales):
                summaries.log([writer], f"map/{tag}", item, int(som.samples_seen))

        log()
        for count in lessons:
            before = bar.n
            bar.update(count)
            stop_if_asked()
            if 4 * before // updates < 4 * bar.n // updates:  # after each quarter
                log()


@contextmanager
def _writer(logs: Path) -> Iterator[Any]:
    """TensorBoard's. On a full disk its thread would print a traceback of what it raises here."""
    from torch.utils.tensorboard import SummaryWriter

    usual = threading.excepthook
    threading.excepthook = lambda end: None if isinstance(end.exc_value, OSError) else usual(end)
    try:
        with SummaryWriter(str(storage.new_folder(logs))) as writer:
            yield writer
    finally:
        threading.excepthook = usual


def _advice(som: Map, found: Findings) -> list[str]:
    units = int(som.alive.sum())
    used = len(found.units.unique())
    if 2 * used >= units:
        return []
    advice = "Try a smaller --shape"
    if len(found.units) >= units:
        advice = (
            "Outliers, long tails or repeated rows do that. Try --scale log, or a smaller --shape"
        )
    return [f"Warning: {units - used} of the {units} units stay empty. {advice}."]
