"""Runs a description of a model. It knows no cell, map or architecture.

1. A model describes itself (``description``).
2. ``choice.choose`` picks a runner: ``steps`` in torch, the compiled loops in ``cpu``, the
   fused rollouts in ``gpu``, or from a device back to the ``host``.
3. The runner takes a state and inputs over time, and returns outputs and a state (``protocol``).
"""
