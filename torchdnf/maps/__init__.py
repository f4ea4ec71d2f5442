"""Maps that organize themselves, and the tunings and gates of a ``FieldMap``."""

from torchdnf.maps.base import Map
from torchdnf.maps.gates import ExcitationGate, PotentialGate
from torchdnf.maps.rules.dsom import DSOM
from torchdnf.maps.rules.field import FieldMap
from torchdnf.maps.rules.kohonen import KohonenMap
from torchdnf.maps.streams import MapState
from torchdnf.maps.tunings import (
    ContrastTuning,
    CosineTuning,
    ExponentialTuning,
    GaussianTuning,
    LinearTuning,
)

__all__ = [
    "DSOM",
    "ContrastTuning",
    "CosineTuning",
    "ExcitationGate",
    "ExponentialTuning",
    "FieldMap",
    "GaussianTuning",
    "KohonenMap",
    "LinearTuning",
    "Map",
    "MapState",
    "PotentialGate",
]
