"""Recordings that are not part of the project. Tests that need them skip without them."""

import os
from pathlib import Path

import pytest


def recorded(name):
    path = Path(os.environ.get("TORCHDNF_DATA", "data")) / name
    if not path.exists():
        pytest.skip(f"set TORCHDNF_DATA to a folder that holds {name}")
    return path
