"""Each kind of map, and each space that its samples may lie in."""

import torchdnf as dnf

KINDS = [dnf.DSOM, dnf.KohonenMap, dnf.FieldMap]
SPACES = [
    {},
    {"distance": "cosine"},
    {"distance": "manhattan"},
    {"period": 0.9},
    {"missing": True},
    {"missing": True, "distance": "cosine"},
    {"missing": True, "distance": "manhattan", "period": 0.7},
]
