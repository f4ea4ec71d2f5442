"""The samples that ``torchdnf organize`` is given, read as a saved map expects them."""

from pathlib import Path
from typing import Any

import numpy as np

from torchdnf.readers import codes
from torchdnf.readers.arrays import read_archive, read_array
from torchdnf.readers.dataset import Dataset, require_at_most
from torchdnf.readers.images import read_folder
from torchdnf.readers.tables import TableOptions, read_table

MOST_FEATURES = 10_000


def read(source: Path, table: TableOptions, saved: dict[str, Any]) -> Dataset:
    if not source.exists():
        raise FileNotFoundError(f"{source} does not exist")
    kind = source.suffix.lower()
    if source.is_dir():
        _require_no_options(source, table)
        if not saved:
            return read_folder(source)
        # A map that does not say what is white took 16 bits to be used in full.
        white = saved.get("white", {"I": 65535.0})
        return read_folder(source, saved.get("image_shape"), white, saved.get("ground", "white"))
    if kind in (".npy", ".npz"):
        others = table._replace(missing=())
        if kind == ".npz":
            others = others._replace(columns=None, label=None)
        _require_no_options(source, others)
        as_images = not saved or saved.get("image_shape") is not None
        if kind == ".npy":
            data = read_array(source, as_images)
        else:
            data = read_archive(source, table.columns, table.label, as_images)
        data.values = codes.without(data.values, table.missing)
        return data
    if saved and table.one_hot:
        raise ValueError("a saved --map has its own --one-hot columns")
    if features := saved.get("features"):
        coded = saved.get("categories", {})
        plain = features[: len(features) - sum(map(len, coded.values()))]
        table = table._replace(columns=table.columns or plain, one_hot=coded)
    return read_table(source, table)


def _require_no_options(source: Path, table: TableOptions) -> None:
    if table != TableOptions():
        raise ValueError(f"{source} is not a table, so the options for tables do not apply")


def _blocks(data: Dataset) -> list[np.ndarray]:
    return np.array_split(data.values, 1 + data.values.size // 2**22)


def known_rows(source: Path, data: Dataset) -> tuple[np.ndarray, int]:
    """Which samples have at least one value, and how many values are missing."""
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
    if missing := sum(int(np.isnan(block).sum()) for block in _blocks(data)):
        data.notes.append(f"{missing:,} values are missing, and are left out of the distances.")
    if not known.all():
        data.notes.append(f"{(~known).sum():,} samples have no value at all, and get no unit.")
    return known, missing
