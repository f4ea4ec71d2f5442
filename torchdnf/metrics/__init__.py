"""How good a map is, and what a field is doing. Those over samples work in chunks."""

from torchdnf.metrics.bumps import Bumps, find_bumps
from torchdnf.metrics.fields import tracking_error
from torchdnf.metrics.maps import (
    hit_map,
    label_accuracy,
    label_map,
    outlier_scores,
    quantization_error,
    topographic_error,
    u_matrix,
    unit_clusters,
)
from torchdnf.metrics.measured import MeasuredFields, Probes, measured_fields
from torchdnf.metrics.orientation import OrientationMap, orientation_map
from torchdnf.metrics.quality import response_quality
from torchdnf.metrics.receptive import receptive_field

__all__ = [
    "Bumps",
    "MeasuredFields",
    "OrientationMap",
    "Probes",
    "find_bumps",
    "hit_map",
    "label_accuracy",
    "label_map",
    "measured_fields",
    "orientation_map",
    "outlier_scores",
    "quantization_error",
    "receptive_field",
    "response_quality",
    "topographic_error",
    "tracking_error",
    "u_matrix",
    "unit_clusters",
]
