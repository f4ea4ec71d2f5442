"""Pictures of maps and fields. Each function takes ``ax=``, draws on it and returns it."""

from torchdnf.plot.fields import activity, kernel
from torchdnf.plot.maps import (
    component_plane,
    hit_map,
    label_map,
    mesh,
    outlier_scores,
    receptive_fields,
    u_matrix,
    unit_clusters,
)
from torchdnf.plot.wiring import wiring

__all__ = [
    "activity",
    "component_plane",
    "hit_map",
    "kernel",
    "label_map",
    "mesh",
    "outlier_scores",
    "receptive_fields",
    "u_matrix",
    "unit_clusters",
    "wiring",
]
