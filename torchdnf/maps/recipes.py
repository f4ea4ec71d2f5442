"""Maps that need no tuning, for the estimator and the command line."""

import math
from collections.abc import Sequence
from typing import Any

from torchdnf.core import checks
from torchdnf.maps.base import Map
from torchdnf.maps.rules.binp import binp_map
from torchdnf.maps.rules.dsom import DSOM
from torchdnf.maps.rules.field import FieldMap
from torchdnf.maps.rules.kohonen import KohonenMap
from torchdnf.maps.warm_up import first_width

METHODS = ("field", "dsom", "kohonen", "binp")


def shape_for(samples: int) -> tuple[int, int]:
    """About ``5 sqrt(samples)`` units (Vesanto & Alhoniemi 2000), with an even side of 4 to 30."""
    side = 2 * min(15, max(2, round(math.sqrt(5 * math.sqrt(samples)) / 2)))
    return side, side


def build(method: str, shape: Sequence[int], in_features: int, updates: int, **options: Any) -> Map:
    checks.one_of("method", method, METHODS)
    if method == "kohonen":
        sigma = (first_width(shape), 0.75)
        return KohonenMap(shape, in_features, sigma=sigma, duration=updates, **options)
    if method == "dsom":
        return DSOM(shape, in_features, **options)
    return (FieldMap if method == "field" else binp_map)(shape, in_features, **options)
