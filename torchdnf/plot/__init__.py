"""Pictures of maps and fields. Each function takes ``ax=``, draws on it and returns it."""

from torchdnf.plot.branches import branch
from torchdnf.plot.fields import activity, activity_over_time
from torchdnf.plot.maps import (
    component_plane,
    component_planes,
    hit_map,
    label_map,
    mesh,
    nearest_samples,
    orientation_map,
    outlier_scores,
    receptive_fields,
    u_matrix,
    unit_clusters,
)
from torchdnf.plot.measured import measured_fields
from torchdnf.plot.weights import input_fields, kernel, parameters
from torchdnf.plot.wiring import wiring

__all__ = [
    "activity",
    "activity_over_time",
    "branch",
    "component_plane",
    "component_planes",
    "hit_map",
    "input_fields",
    "kernel",
    "label_map",
    "measured_fields",
    "mesh",
    "nearest_samples",
    "orientation_map",
    "outlier_scores",
    "parameters",
    "receptive_fields",
    "u_matrix",
    "unit_clusters",
    "wiring",
]
