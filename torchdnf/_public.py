"""The names of ``torchdnf`` itself. Importing them also tells ``torch.load`` of our states."""

from torchdnf import architecture, maps, metrics, presets, stimuli
from torchdnf.architecture import Architecture
from torchdnf.core.cross_channel import CrossChannel
from torchdnf.core.kernels import Gaussian, Kernel, KernelSum, Learned, Uniform, VonMises
from torchdnf.core.rates import AbsSigmoid, Heaviside, Ramp, Sigmoid, SpatialSoftmax
from torchdnf.fields.adaptive import AdaptiveFieldCell, AdaptiveState
from torchdnf.fields.amari import FieldCell
from torchdnf.fields.binp import BINPCell
from torchdnf.fields.cell import Cell
from torchdnf.fields.local_inhibition import LocalInhibitionCell
from torchdnf.fields.state import FieldState, detach
from torchdnf.fields.touchstone import TouchstoneCell
from torchdnf.filter.cell import NormalizedFieldCell
from torchdnf.filter.layer import FieldFilter
from torchdnf.filter.tuning_curves import TuningCurves
from torchdnf.groups import parameter_groups
from torchdnf.layers.block import FieldBlock
from torchdnf.layers.explain import explain
from torchdnf.layers.recurrent import Recurrent
from torchdnf.layers.settle import Settle
from torchdnf.loss import position_loss
from torchdnf.maps import DSOM, FieldMap, KohonenMap
from torchdnf.maps.layers.cell import MapCell
from torchdnf.maps.layers.convolution import MapConv2d
from torchdnf.maps.layers.quantizer import MapQuantizer
from torchdnf.maps.layers.retina import OnOff
from torchdnf.maps.layers.sheet import HebbianSheet
from torchdnf.moved import keep_old_paths
from torchdnf.readout import credible_region, decode, spread
from torchdnf.storage import load, save
from torchdnf.tracker import FieldTracker
from torchdnf.velocity.cell import VelocityFieldCell
from torchdnf.velocity.path import PathIntegrator, PathState
from torchdnf.velocity.projection import VelocityProjection

__all__ = [
    "DSOM",
    "AbsSigmoid",
    "AdaptiveFieldCell",
    "AdaptiveState",
    "Architecture",
    "BINPCell",
    "Cell",
    "CrossChannel",
    "FieldBlock",
    "FieldCell",
    "FieldFilter",
    "FieldMap",
    "FieldState",
    "FieldTracker",
    "Gaussian",
    "Heaviside",
    "HebbianSheet",
    "Kernel",
    "KernelSum",
    "KohonenMap",
    "Learned",
    "LocalInhibitionCell",
    "MapCell",
    "MapConv2d",
    "MapQuantizer",
    "NormalizedFieldCell",
    "OnOff",
    "PathIntegrator",
    "PathState",
    "Ramp",
    "Recurrent",
    "Settle",
    "Sigmoid",
    "SpatialSoftmax",
    "TouchstoneCell",
    "TuningCurves",
    "Uniform",
    "VelocityFieldCell",
    "VelocityProjection",
    "VonMises",
    "architecture",
    "credible_region",
    "decode",
    "detach",
    "explain",
    "load",
    "maps",
    "metrics",
    "parameter_groups",
    "position_loss",
    "presets",
    "save",
    "spread",
    "stimuli",
]

keep_old_paths()
