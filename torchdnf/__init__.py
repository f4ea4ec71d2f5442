"""Dynamic neural fields as PyTorch layers."""

from torchdnf import stimuli
from torchdnf.core.kernels import Gaussian, Kernel, KernelSum, Learned, Uniform, VonMises
from torchdnf.core.rates import Ramp, Sigmoid
from torchdnf.fields.amari import FieldCell
from torchdnf.fields.cell import Cell
from torchdnf.fields.recurrent import Recurrent, Settle
from torchdnf.fields.state import FieldState, detach
from torchdnf.readout import decode
