"""Where a field comes to rest, whether it stays there, and how that changes with a parameter.

These work on any cell with a ``derivative``. They compute on a copy of it, on the CPU and in
float64, without its noise and whatever its integrator. Their results have no gradient.
"""

from torchdnf.analysis.continuation import Branch, branch
from torchdnf.analysis.steady import eigenvalues, steady_state

__all__ = ["Branch", "branch", "eigenvalues", "steady_state"]
