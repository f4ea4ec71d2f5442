"""The state of the global random generators, as data that a checkpoint can hold safely."""

import random
from typing import Any

import numpy as np
import torch


def current(device: torch.device) -> dict[str, Any]:
    kind, keys, *rest = np.random.get_state()
    states = {
        "python": random.getstate(),
        "numpy": (kind, np.asarray(keys).tolist(), *rest),
        "cpu": torch.get_rng_state(),
    }
    if device.type in ("cuda", "mps"):
        states[device.type] = getattr(torch, device.type).get_rng_state(device)
    return states


def restore(states: dict[str, Any], device: torch.device) -> None:
    random.setstate(states["python"])
    np.random.set_state(states["numpy"])
    torch.set_rng_state(states["cpu"].cpu())
    if device.type in ("cuda", "mps") and device.type in states:
        getattr(torch, device.type).set_rng_state(states[device.type].cpu(), device)
