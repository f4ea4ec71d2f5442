"""The compiled runner. Importing a module from here imports numba.

``runner`` is the way in. It turns a rule into a ``plan`` and a call into a ``job``, which the loop
in ``forward`` runs. With gradients, ``node`` wraps that loop and the one in ``backward``.

A loop reaches its stages (rates, a lateral method, a rule, an integrator) through their addresses.
So each is compiled once, when a call first needs it, however they are combined.
"""
