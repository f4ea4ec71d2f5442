"""What a map takes as samples, and what it refuses."""

import math

import numpy as np
import torch
from torch import Tensor

from torchdnf.core import checks, guards

Samples = Tensor | np.ndarray


def as_tensor(x: Samples) -> Tensor:
    if isinstance(x, Tensor):
        return x
    return torch.from_numpy(x.astype(x.dtype.newbyteorder("="), order="C"))


def require_rows(x: Samples, features: int, owner: str) -> None:
    if not isinstance(x, Tensor | np.ndarray):
        raise TypeError(f"{owner} expects a tensor or an array, got {type(x)}")
    if x.ndim != 2 or x.shape[1] != features:
        hint = "; use x[None]" if x.shape == (features,) else ""
        if x.ndim > 2 and math.prod(x.shape[1:]) == features:
            hint = "; use x.flatten(1)"
        raise ValueError(f"{owner} expects (batch, {features}), got {tuple(x.shape)}{hint}")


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
