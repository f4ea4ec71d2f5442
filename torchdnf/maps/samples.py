"""What a map takes as samples, and what it refuses."""

import math
from typing import Any

import numpy as np
import torch
from torch import Tensor

from torchdnf.core import checks, guards

Samples = Tensor | np.ndarray


def as_tensor(x: Samples) -> Tensor:
    if isinstance(x, Tensor):
        return x
    return torch.from_numpy(x.astype(x.dtype.newbyteorder("="), order="C"))


def as_array(x: Any, owner: str) -> Samples:
    """A tensor or an array as it is, and a DataFrame or nested lists as an array."""
    if isinstance(x, Tensor):
        return x
    try:
        if isinstance(x, np.ndarray) and x.dtype != object:
            return x
        if hasattr(x, "iloc"):  # pandas has a missing value of its own
            return x.to_numpy(np.float64, na_value=np.nan)
        return np.asarray(x, np.float64)
    except (TypeError, ValueError) as error:
        raise TypeError(
            f"{owner} expects rows of numbers, got {type(x).__name__}: {error}"
        ) from error


def rows_of(given: Any, features: int, owner: str) -> Samples:
    x = as_array(given, owner)
    if x.ndim != 2 or x.shape[1] != features:
        hint = "; use x[None]" if x.shape == (features,) else ""
        if x.ndim > 2 and math.prod(x.shape[1:]) == features:
            hint = "; use x.flatten(1)"
        raise ValueError(f"{owner} expects (batch, {features}), got {tuple(x.shape)}{hint}")
    return x


def require_values(x: Tensor, missing: bool, first_row: int) -> None:
    def bad() -> Tensor:
        return x.isinf() | (x.isnan().all(1, keepdim=True) if missing else x.isnan())

    def refuse() -> None:
        if not checks.is_finite([x]) and (where := bad()).any():
            row, column = where.nonzero()[0].tolist()
            advice = "if NaN marks missing values, pass missing=True"
            if missing:
                advice = "a sample needs at least one value, and no infinite one"
            raise ValueError(
                f"sample {first_row + row} has {x[row, column].item()} as feature {column} "
                f"(NaN or infinity); {advice}"
            )

    guards.check(refuse, x, probe=(lambda: guards.flagged(bad())) if missing else None)
