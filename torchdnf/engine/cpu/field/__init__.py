"""Whole rollouts of a field in compiled loops.

``runner`` is the way in. It holds a ``plan`` of the field, and ``binding`` reads today's numbers.
``launch`` hands a call's tensors to the loop in ``forward``. With gradients, ``autograd`` wraps
that loop and the one in ``backward``. Both call the ``stages`` that were generated from the field's
equation.
"""
