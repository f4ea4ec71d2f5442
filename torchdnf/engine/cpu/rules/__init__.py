"""What one unit does, for a vector of units. The cells in ``fields`` state the same in torch.

A rule's module has:

- ``derivative(constants, u, v, drive, lateral, other)``: each variable's rate of change times its
  time constant. ``other`` is a second lateral sum. A model with one variable ignores ``v``.
- if it can be trained, ``adjoint(constants, u, v, du, dv)``: from the adjoints of those two results
  to those of ``u``, of ``v``, of the drive and the lateral sum alike, and of the first constant.
  ``derivative`` is then plain arithmetic, since second derivatives run it on tensors.

A rule that does not act unit by unit has stages of its own instead: ``step``, and likewise
``step_back``, ``gather`` and ``gather_back``. Each takes the place of the engine's. ``STATES`` and
``STATES_BACK`` say how much room they need in ``Work.stages``.
"""
