"""Several fields wired together, and the elements that go between them."""

from torchdnf.architecture.dynamics import Delay, Hebbian, LeakyCell, MemoryTrace, Node
from torchdnf.architecture.model import Architecture
from torchdnf.architecture.projections import (
    Convolve,
    Dense,
    Diagonal,
    Expand,
    Product,
    Reshape,
    Resize,
    Scale,
    Sum,
    Transpose,
)
from torchdnf.architecture.sources import GaussianStimulus, Noise, Stimulus
from torchdnf.fields.element import Element

__all__ = [
    "Architecture",
    "Convolve",
    "Delay",
    "Dense",
    "Diagonal",
    "Element",
    "Expand",
    "GaussianStimulus",
    "Hebbian",
    "LeakyCell",
    "MemoryTrace",
    "Node",
    "Noise",
    "Product",
    "Reshape",
    "Resize",
    "Scale",
    "Stimulus",
    "Sum",
    "Transpose",
]
