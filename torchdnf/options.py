"""The keywords that presets pass on, spelled out so that editors and config files know them."""

from collections.abc import Sequence
from typing import TypedDict

import torch
from torch import nn

from torchdnf.core.kernels import Kernel
from torchdnf.core.parameters import Device, PerAxis, PerChannel
from torchdnf.fields.cell import Cell


class _Placement(TypedDict, total=False):
    device: Device
    dtype: torch.dtype | None


class _Layout(_Placement, total=False):
    channels: int | None
    backend: str
    shape: Sequence[int] | None


class _Dynamics(_Layout, total=False):
    rate: nn.Module | None
    resting: PerChannel
    tau: PerChannel
    dt: float
    clamp: tuple[float, float] | None
    noise: PerChannel | None
    integrator: str
    update: str


class _Space(_Dynamics, total=False):
    ndim: int | None
    boundary: str | Sequence[str]
    afferent: Kernel | None


class FieldOptions(_Space, total=False):
    kernel: Kernel | None


class AdaptiveOptions(FieldOptions, total=False):
    adaptation: PerChannel
    tau_adaptation: PerChannel


class BINPOptions(_Space, total=False):
    excitation: Kernel
    inhibition: Kernel
    excitation_gain: PerChannel
    inhibition_gain: PerChannel
    back_inhibition: PerChannel
    saturation: str


class TouchstoneOptions(_Layout, total=False):
    sigma: PerAxis
    ndim: int | None


class VelocityOptions(_Dynamics, total=False):
    sublayers: int | None
    amplitude: PerChannel | None
    sigma: PerAxis | None
    shift: PerChannel | None
    encoding: str


class FieldMapOptions(_Placement, total=False):
    cell: Cell | None
    tuning: nn.Module | None
    gate: nn.Module | None
    reset: bool
    steps: int
    learning_rate: float
    boundary: str | Sequence[str] | None
    lattice: str
    distance: str
    period: float | None
    missing: bool
    standardize: bool | str
    generator: torch.Generator | None
