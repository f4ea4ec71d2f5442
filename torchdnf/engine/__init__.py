"""Runs a description of a model. It knows no cell, map or architecture.

1. A model describes itself (``spec``).
2. ``dispatch.choose`` picks a runner: the steps in torch (``eager``), the compiled loops in
   ``cpu``, the fused rollouts in ``gpu``, or from a device back to the ``host``. For the fast
   ones, ``codegen`` traces the model's equation.
3. The runner takes a state and inputs over time, and returns outputs and a state (``protocol``).

``prepared`` is the way in. It does steps 1 and 2 once for each kind of call, and keeps the outcome.
"""
