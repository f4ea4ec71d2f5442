"""How good a map is, and what a field is doing. Those over samples work in chunks."""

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

__all__ = [
    "hit_map",
    "label_accuracy",
    "label_map",
    "outlier_scores",
    "quantization_error",
    "topographic_error",
    "tracking_error",
    "u_matrix",
    "unit_clusters",
]
