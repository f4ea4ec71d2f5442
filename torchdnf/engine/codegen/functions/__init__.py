"""What torch's functions and a tensor's methods do to a traced ``Value``.

``FUNCTIONS`` has them by the name that torch gives them, and each takes torch's own arguments. They
are written with the operations of ``ops``, and follow torch in the gradient at a kink too. A name
that is missing here ends the trace, and torch then takes the steps.
"""

from torchdnf.engine.codegen.functions.elementwise import relu
from torchdnf.engine.codegen.functions.reductions import Extreme, PartialSum, amax, total
from torchdnf.engine.codegen.functions.table import FUNCTIONS, VIEWS

__all__ = ["FUNCTIONS", "VIEWS", "Extreme", "PartialSum", "amax", "relu", "total"]
