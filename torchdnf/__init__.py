"""Dynamic neural fields and self-organizing maps as PyTorch layers."""

import importlib
from types import ModuleType

from torchdnf import maps, metrics, presets, stimuli
from torchdnf.core.kernels import Gaussian, Kernel, KernelSum, Learned, Uniform, VonMises
from torchdnf.core.rates import Ramp, Sigmoid
from torchdnf.fields.amari import FieldCell
from torchdnf.fields.cell import Cell
from torchdnf.fields.recurrent import Recurrent, Settle
from torchdnf.fields.state import FieldState, detach
from torchdnf.maps import DSOM, FieldMap, KohonenMap
from torchdnf.readout import decode
from torchdnf.storage import load, save

__version__ = "0.1.0"

__all__ = [
    "DSOM",
    "Cell",
    "FieldCell",
    "FieldMap",
    "FieldState",
    "Gaussian",
    "Kernel",
    "KernelSum",
    "KohonenMap",
    "Learned",
    "Ramp",
    "Recurrent",
    "Settle",
    "Sigmoid",
    "Uniform",
    "VonMises",
    "decode",
    "detach",
    "load",
    "maps",
    "metrics",
    "presets",
    "save",
    "stimuli",
]

_LOADED_ON_USE = ("plot", "training")


def __getattr__(name: str) -> ModuleType:
    if name in _LOADED_ON_USE:
        return importlib.import_module(f"{__name__}.{name}")
    raise AttributeError(f"module {__name__!r} has no attribute {name!r}")
