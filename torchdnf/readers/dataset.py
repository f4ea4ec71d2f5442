"""What every reader of samples returns."""

from dataclasses import dataclass, field
from pathlib import Path

import numpy as np


@dataclass
class Dataset:
    """Samples, and what is known about them.

    Attributes:
        values: ``(samples, features)``, with NaN for a missing value.
        features: their names; empty where the source has none.
        text: the columns that say which sample is which.
        label: the one of those that holds a class.
        unused: why each other column is no feature.
        notes: what the reader decided, for the user to check.
        image_shape: ``(channels, height, width)`` if the samples are images.
        categories: for each column that is one-hot, the values that have a feature.
        white: the level that stands for white in images of more than 8 bits, by their kind.
        ground: the color behind the transparent parts of images.
    """

    values: np.ndarray
    features: list[str] = field(default_factory=list)
    text: dict[str, list[str]] = field(default_factory=dict)
    label: str | None = None
    unused: dict[str, str] = field(default_factory=dict)
    notes: list[str] = field(default_factory=list)
    image_shape: tuple[int, ...] | None = None
    categories: dict[str, list[str]] = field(default_factory=dict)
    white: dict[str, float] = field(default_factory=dict)
    ground: str = "white"


def require_at_most(path: Path | str, count: int, limit: int, what: str) -> None:
    if count > limit:
        raise ValueError(f"{path} has {count:,}, which is over the limit of {limit:,} {what}")
